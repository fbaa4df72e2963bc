"""`SingleTaskVecchiaGP` beside `SingleTaskGP`. `test_botorch.py` runs this file in a process of its own."""

import pytest
import torch
from botorch import acquisition, fit_gpytorch_mll
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from torch.testing import assert_close

from gpytorch_vecchia import LaplaceMarginalLogLikelihood
from gpytorch_vecchia._errors import UnsupportedError
from gpytorch_vecchia.botorch import SingleTaskVecchiaGP
from gpytorch_vecchia.likelihoods import BernoulliLogitLikelihood
from tests.models import rand

BOUNDS, CLOSE = torch.tensor([[0.0, 0.0], [10.0, 10.0]]).double(), {"rtol": 1e-3, "atol": 1e-4}


def pair(outputs=1, known=False, **options):
    x = 10 * rand(25, 2)
    y = 5 + (x / 2).sin()[:, :outputs] + 0.1 * torch.randn(25, outputs)
    arguments = x, y, 0.01 + 0.02 * rand(25, outputs) if known else None
    models = [kind(*arguments, input_transform=Normalize(2), **options) for kind in (SingleTaskVecchiaGP, SingleTaskGP)]
    for model in models:
        model.covar_module.lengthscale = 0.2
    return models


def moments(model, x, **options):
    posterior = model.posterior(x, **options)
    return posterior.mean, posterior.variance


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("outputs", [1, 2])
def test_posteriors_and_conditioning(outputs, known):
    models, x, y = pair(outputs, known), 10 * rand(3, 4, 2), 5 + rand(2, outputs)
    for options in ({}, {"observation_noise": True}):
        assert_close(*(moments(model, x, **options) for model in models), **CLOSE)
    assert_close(models[0].posterior(x, output_indices=[0]).mean, models[1].posterior(x).mean[..., :1], **CLOSE)
    noise = {"noise": 0.1 + 0 * y} if known else {}
    assert_close(*(moments(model.condition_on_observations(x[0, :2], y, **noise), x) for model in models), **CLOSE)


def test_the_fit_and_another_outcome_transform():
    models, x = pair(outcome_transform=None), 10 * rand(5, 2)
    models = [type(m)(m.train_inputs[0], m.train_targets[:, None], input_transform=Normalize(2)) for m in models]
    for model in models:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_close(*(moments(model, x) for model in models), rtol=0.02, atol=1e-3)
    assert_close(*(moments(model, x) for model in pair(outcome_transform=Log())), **CLOSE)


@pytest.mark.parametrize("name", ["LogEI", "qLogEI", "qLogNEI", "qKG", "qKG with known noise", "qNIPV"])
def test_acquisitions_and_their_gradients(name):
    results, models, points = [], pair(known="known" in name), 10 * rand(10, 2)
    x = (10 * rand(3, {"LogEI": 1}.get(name, 2 + 4 * name.startswith("qKG")), 2)).requires_grad_()
    for model in models:
        sampler = SobolQMCNormalSampler(torch.Size([4]), seed=0)
        function = {
            "LogEI": lambda m, s: acquisition.LogExpectedImprovement(m, 5.5),
            "qLogEI": lambda m, s: acquisition.qLogExpectedImprovement(m, 4.0, s),
            "qLogNEI": lambda m, s: acquisition.qLogNoisyExpectedImprovement(m, points[:1], s, prune_baseline=False),
            "qKG": lambda m, s: acquisition.qKnowledgeGradient(m, 4, s),
            "qNIPV": lambda m, s: acquisition.qNegIntegratedPosteriorVariance(m, points),
        }[name.split()[0]](model, sampler)
        results.append(function(x))
        assert model is models[1] or torch.autograd.gradcheck(function, x, atol=1e-4, fast_mode=True)
    assert_close(*results, **CLOSE)


def test_the_knowledge_gradient_and_the_hypervolume_are_optimised():
    single, both = pair()[0], pair(2)[0]
    volume = qLogNoisyExpectedHypervolumeImprovement(both, [3, 3], 10 * rand(3, 2))
    for function in (acquisition.qKnowledgeGradient(single, 4), volume):
        found, value = optimize_acqf(function, BOUNDS, 1, 2, 8, options={"maxiter": 3})
        assert found.shape == (1, 2) and value.isfinite()


def test_a_classifier_as_a_constraint():
    x = rand(150, 1)
    feasible = SingleTaskVecchiaGP(x, (x < 0.6).double(), likelihood=BernoulliLogitLikelihood())
    models = ModelListGP(SingleTaskVecchiaGP(x, x + 0.05 * torch.randn_like(x)), feasible)
    fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models, LaplaceMarginalLogLikelihood))
    first = acquisition.GenericMCObjective(lambda samples, X: samples[..., 0])
    function = acquisition.qLogExpectedImprovement(
        models, 0.3, objective=first, constraints=[lambda f: -f[..., 1]], eta=1.0
    )
    assert 0.45 < optimize_acqf(function, BOUNDS[:, :1] / 10, 1, 2, 32)[0].item() < 0.65
    with pytest.raises(UnsupportedError, match="Gaussian noise"):
        feasible.posterior(x[:2], observation_noise=True)


def test_pathwise_samples_are_refused():
    with pytest.raises(NotImplementedError):
        draw_matheron_paths(pair()[0], torch.Size([2]))
