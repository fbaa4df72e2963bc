"""Random combinations of BoTorch's features give `SingleTaskGP`'s results. `test_botorch.py` runs this file."""

import random
from typing import NamedTuple

import pytest
import torch
from botorch import acquisition, fit_gpytorch_mll
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import qHypervolumeKnowledgeGradient
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from gpytorch_vecchia._errors import UnsupportedError
from gpytorch_vecchia.botorch import SingleTaskVecchiaGP
from gpytorch_vecchia.model.prediction.distribution import PredictiveCovarianceLinearOperator
from tests.models import rand

CLOSE = {"rtol": 1e-4, "atol": 1e-5}


class Case(NamedTuple):
    outputs: int = 1
    known: bool = False
    normalised: bool = False
    outcome: str = "standardised"
    listed: bool = False  # Whether each output has its own model
    data_batch: tuple = ()
    test_batch: tuple = ()
    rows: int = 20


def drawn(seed, **fixed):
    pick = random.Random(seed).choice
    torch.manual_seed(seed)
    flags = [pick([False, True]) for _ in range(3)]
    case = Case(pick([1, 2, 3]), *flags[:2], pick(["standardised", "none"]), flags[2], (), pick([(), (3,), (2, 2)]))
    return case._replace(**fixed)


def models_of(case):
    x = rand(*case.data_batch, case.rows, 2)
    y = 3 + torch.stack([((3 + k) * x[..., 0]).sin() + k * x[..., 1] for k in range(case.outputs)], -1)
    y, noise = y + 0.1 * torch.randn_like(y), 0.01 + 0.02 * torch.rand_like(y) if case.known else None
    scales = 0.2 + 0.3 * rand(*case.data_batch, case.outputs, 1, 2)

    def single(kind, own):
        count = y[..., own].shape[-1]
        outcome = {"none": None, "log": Log(), "standardised": Standardize(count, batch_shape=x.shape[:-2])}
        transforms = {
            "outcome_transform": outcome[case.outcome],
            "input_transform": Normalize(2) if case.normalised else None,
        }
        model = kind(x, y[..., own], None if noise is None else noise[..., own], **transforms)
        model.covar_module.lengthscale = scales[..., own, :, :].view_as(model.covar_module.lengthscale)
        return model

    def whole(kind):
        if case.listed:
            return ModelListGP(*(single(kind, slice(k, k + 1)) for k in range(case.outputs)))
        return single(kind, slice(None))

    return [whole(kind) for kind in (SingleTaskVecchiaGP, SingleTaskGP)]


def with_known_noise(exact):
    """Given a noise in place of its learned one, the exact model heeds it in the variance but not in the mean."""
    for model in getattr(exact, "models", [exact]):
        model.likelihood = FixedNoiseGaussianLikelihood(model.likelihood.noise.detach().expand_as(model.train_targets))


def moments(model, x, **options):
    posterior = model.posterior(x, **options)
    return posterior.mean, posterior.variance


def sampler(count=3):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


@pytest.mark.parametrize("seed", range(24))
def test_posteriors_of_any_batch_and_after_loading(seed):
    case = drawn(seed, data_batch=[(), (2,), (3, 2)][seed % 3])
    case = case._replace(outcome="log", listed=False) if seed % 4 == 0 and not case.known else case
    models, x = models_of(case), rand(*case.test_batch, *case.data_batch, 4, 2)
    for options in ({}, {"observation_noise": True}, {"observation_noise": 0.1 + rand(4, case.outputs)}):
        assert_close(*(moments(model, x, **options) for model in models), **CLOSE)
    if case.outcome != "log":
        total = ScalarizedPosteriorTransform(1 + rand(case.outputs))
        assert_close(*(m.posterior(x, posterior_transform=total).mvn.covariance_matrix for m in models), **CLOSE)
    drawn(seed)
    loaded = models_of(case)[0]
    for parameter in loaded.parameters():
        parameter.data += 0.1
    loaded.load_state_dict(models[0].train().state_dict())
    assert_close(moments(loaded, x), moments(models[1], x), **CLOSE)


@pytest.mark.parametrize("seed", range(24))
def test_fantasies_of_fantasies(seed):
    case = drawn(seed)
    models, new, x = models_of(case), rand(2, *case.test_batch, 2, 2), rand(*case.test_batch, 4, 2)
    noise = {"observation_noise": 0.2 + rand(2, case.outputs)} if seed % 2 else {}
    if noise:
        with_known_noise(models[1])
    for model in models:
        model.posterior(x)
    first = [model.fantasize(new[0], sampler(), **noise) for model in models]
    second = [model.fantasize(new[1].expand(3, *new.shape[1:]), sampler(2), **noise) for model in first]
    # Several outputs take their random numbers in another order, which moves the fantasies' means.
    kept = slice(None) if case.outputs == 1 or case.listed else 1
    for each in (first, second):
        assert_close(*(moments(model, x)[kept] for model in each), **CLOSE)


@pytest.mark.parametrize("seed", range(16))
def test_conditioning_and_subsets(seed):
    case = drawn(seed, **{"normalised": False} if drawn(seed).listed else {})  # A list conditions on raw inputs.
    models, x, new, y = models_of(case), rand(*case.test_batch, 4, 2), rand(3, 2), 3 + rand(3, case.outputs)
    noise = {"noise": 0.1 + rand(3, case.outputs)} if case.known or seed % 2 else {}
    if noise:
        with_known_noise(models[1])
    for model in models:
        model.posterior(x)
    inputs = [new] * case.outputs if case.listed else new
    assert_close(*(moments(model.condition_on_observations(inputs, y, **noise), x) for model in models), **CLOSE)
    chosen, whole = sorted({case.outputs - 1, seed % case.outputs}), moments(models[1], x)
    assert_close(moments(models[0].subset_output(chosen), x), [each[..., chosen] for each in whole], **CLOSE)


@pytest.mark.parametrize("name", ["LogEI", "qUCB", "qKG", "lookahead", "qNIPV"])
@pytest.mark.parametrize("seed", range(5))
def test_acquisitions(seed, name):
    case = drawn(seed, listed=True) if name in ("qKG", "lookahead") and drawn(seed).outputs > 1 else drawn(seed)
    models, points, total = models_of(case), rand(6, 2), ScalarizedPosteriorTransform(1 + rand(case.outputs))
    x = rand(3, {"LogEI": 1, "qKG": 5, "lookahead": 7}.get(name, 2), 2).requires_grad_()

    def function(model):
        model.posterior(points)
        options = {"posterior_transform": total}
        return {
            "LogEI": lambda: acquisition.LogExpectedImprovement(model, 4.0, **options),
            "qUCB": lambda: acquisition.qUpperConfidenceBound(model, 2.0, sampler(8), **options),
            "qKG": lambda: acquisition.qKnowledgeGradient(model, 3, sampler(), **options),
            "lookahead": lambda: acquisition.qMultiStepLookahead(
                model, [1, 1], samplers=[sampler(2), sampler(2)], **options
            ),
            "qNIPV": lambda: acquisition.qNegIntegratedPosteriorVariance(model, points, sampler(1), **options),
        }[name]()

    ours, exact = map(function, models)
    assert_close(ours(x), exact(x), **CLOSE)
    assert torch.autograd.gradcheck(ours, x, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("known", [False, True])
def test_decoupled_evaluations(known):
    values, models, x = [], models_of(drawn(0, outputs=2, listed=True, known=known)), rand(3, 5, 2)
    for model in models:
        torch.manual_seed(1)
        model.posterior(x)
        options = {"num_fantasies": 2, "num_pareto": 2, "X_evaluation_mask": torch.tensor([[False, True]])}
        values.append(qHypervolumeKnowledgeGradient(model, x.new_zeros(2), **options)(x))
    assert_close(*values, **CLOSE)


@pytest.mark.parametrize("seed", range(6))
def test_the_usual_fitting_line(seed):
    """With 20 rows, the objective has several maxima."""
    case = drawn(seed, listed=False, outcome="standardised", data_batch=[(), (2,)][seed % 2], rows=80)
    models, x = models_of(case), rand(5, 2)
    for model in models:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_close(*(moments(model, x) for model in models), rtol=0.02, atol=1e-3)


@pytest.mark.parametrize("outputs", [1, 2])
def test_thompson_sampling_forms_no_matrix(outputs, monkeypatch):
    x, candidates = rand(1000, 3), rand(10_000, 3)
    y = 50 - 100 * (x - 0.3).square().sum(1, keepdim=True).expand(-1, outputs) + torch.randn(1000, outputs)
    model = SingleTaskVecchiaGP(x, y)
    monkeypatch.setattr(PredictiveCovarianceLinearOperator, "to_dense", None)
    first = acquisition.GenericMCObjective(lambda samples, X: samples[..., 0])
    with torch.no_grad():
        chosen = MaxPosteriorSampling(model, first, replacement=False)(candidates, num_samples=4)
        draws = (posterior := model.posterior(candidates[:3000])).rsample(torch.Size([100]))
    assert (chosen - 0.3).norm(dim=1).max() < 0.2
    assert ((draws - posterior.mean).square() / posterior.variance).mean().item() == pytest.approx(1, abs=0.15)


def test_a_given_noise_outlives_the_fantasy_or_is_refused():
    single, both = (models_of(Case(outputs))[0] for outputs in (1, 2))
    x, y, noise = rand(3, 2), 3 + rand(3, 2), 1 + rand(3, 2)
    fantasy = single.condition_on_observations(x, y[:, :1], noise=noise[:, :1])
    assert_close(moments(fantasy, x), moments(fantasy.train(), x))
    with pytest.raises(UnsupportedError, match="can only predict"):
        both.condition_on_observations(x, y, noise=noise).train()
