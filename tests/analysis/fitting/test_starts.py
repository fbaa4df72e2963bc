import copy

import numpy as np
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.means import LinearMean, MultitaskMean
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_vecchia import fit
from gpytorch_vecchia.analysis.fitting.problem import Problem
from gpytorch_vecchia.analysis.fitting.start import start_from_data
from gpytorch_vecchia.likelihoods import BernoulliLogitLikelihood, GammaLikelihood, PoissonLogLinkLikelihood
from tests.models import K, Model, make_model, matern, objective, rand, stock


@pytest.mark.slow
def test_a_field_that_persists_from_year_to_year_is_found_from_the_defaults():
    sites = rand(120, 2)
    root = torch.linalg.cholesky(matern(0.2)(sites).to_dense().detach() + 1e-8 * torch.eye(120))
    fields = [root @ torch.randn(120).double()]
    for _ in range(5):
        fields.append(0.7 * fields[-1] + 0.51**0.5 * root @ torch.randn(120).double())
    x = torch.cat([sites.repeat(6, 1), torch.arange(2000, 2006).repeat_interleave(120)[:, None]], 1)
    time = K.MaternKernel(0.5, active_dims=[2])
    kernel = K.ScaleKernel(K.MaternKernel(1.5, active_dims=[0, 1]) * time)
    model = Model(x, torch.poisson((1 + torch.cat(fields)).exp()), PoissonLogLinkLikelihood(), kernel).double()
    assert fit(objective(model), progress=False).converged
    assert np.exp(-1 / time.lengthscale.item()) == pytest.approx(0.7, abs=0.15)


def test_random_weights_are_replaced_although_they_beat_zeros():
    x, mean = rand(200, 2), LinearMean(2)
    mean.initialize(weights=torch.tensor([[0.712345], [0.387654]]), bias=torch.tensor([0.512345]))
    model = Model(x, torch.distributions.Gamma(5.0, 5 / 3000).sample((200,)), GammaLikelihood(), mean=mean).double()
    start_from_data(Problem(objective(model)))
    assert mean(x).mean().item() == pytest.approx(np.log(3000), abs=0.3)


@pytest.mark.slow
def test_the_noise_floor_follows_tiny_weights():
    x, weights = rand(300, 2), 1e-6 * (0.5 + rand(300))
    y = (6 * x[:, 0]).sin() + (1e-7 / weights).sqrt() * torch.randn(300)
    model = Model(x, y, stock.GaussianLikelihood(), weights=weights).double()
    assert fit(objective(model), progress=False).converged
    assert model.likelihood.noise.item() == pytest.approx(1e-7, rel=0.25)


@pytest.mark.slow
def test_class_weights_do_not_look_like_a_contradiction():
    x = rand(600, 2)
    y = torch.bernoulli((2 * (6 * x[:, 0]).sin() - 3).sigmoid())
    model = Model(x, y, BernoulliLogitLikelihood(), weights=torch.where(y > 0, 1, 0.1)).double()
    assert fit(objective(model), progress=False).converged


def moved_by_the_start(model, keep):
    before = copy.deepcopy(dict(model.named_parameters()))
    with pytest.warns(NumericalWarning, match="did not converge"):
        fit(objective(model), progress=False, max_iterations=0, keep=keep)
    return {name.split(".")[-1] for name, p in model.named_parameters() if not torch.allclose(p, before[name])}


@pytest.mark.parametrize(
    ("keep", "kept"),
    [
        (lambda model: False, ""),
        (lambda model: True, "noise constant outputscale lengthscale"),
        (lambda model: model.mean_module.constant, "constant"),
        (lambda model: "covar_module.base_kernel.lengthscale", "lengthscale"),
        (lambda model: [model.likelihood, "covar_module.raw_outputscale"], "noise outputscale"),
        (lambda model: model.covar_module.parameters(), "outputscale lengthscale"),
    ],
)
def test_a_raw_value_of_zero_can_be_kept(keep, kept):
    data = make_model(80, "gaussian")
    kernel = K.ScaleKernel(K.MaternKernel(1.5))
    model = Model(data.train_inputs, 3 + data.train_targets, stock.GaussianLikelihood(), kernel).double()
    everything = {"noise", "constant", "outputscale", "lengthscale"}
    assert moved_by_the_start(model, keep(model)) == {f"raw_{name}" for name in everything - set(kept.split())}


@pytest.mark.parametrize("keep", [True, False])
def test_values_that_look_random_can_be_kept(keep):
    x, mean = rand(60, 2), MultitaskMean(LinearMean(2), 2)
    model = Model(x, 100 + rand(60, 2), stock.MultitaskGaussianLikelihood(2), K.MultitaskKernel(K.RBFKernel(), 2), mean)
    model.forward = lambda x: MultitaskMultivariateNormal(mean(x), model.covar_module(x))
    moved = moved_by_the_start(model.double(), keep)
    assert not moved if keep else moved >= {"weights", "covar_factor", "raw_var", "raw_task_noises"}


def test_what_is_not_the_models_cannot_be_kept():
    model = make_model(20)
    for keep in ("lengthscale", model.covar_module.outputscale, [matern()], 1, None):
        with pytest.raises(ValueError, match="keep takes"):
            fit(objective(model), keep=keep)
