import math

import gpytorch
import pandas as pd
import pytest
import torch

from gpytorch_vecchia import LaplaceMarginalLogLikelihood, settings
from gpytorch_vecchia import likelihoods as ours
from tests.models import K, Model, evaluate, make_model, moments, objective, rand, stock


def with_row(tensor, value, row=3):
    return tensor.index_fill(0, torch.tensor([row, row + 2]), value)


@pytest.mark.parametrize(
    ("likelihood", "good", "bad", "fix"),
    [
        (ours.BernoulliLogitLikelihood(), 1, -1, r"\(y \+ 1\) / 2"),
        (stock.BernoulliLikelihood(), 1, -1, r"\(y \+ 1\) / 2"),
        (ours.GammaLikelihood(), 1, 0, "strictly positive"),
        (ours.PoissonLogLinkLikelihood(), 1, 2.5, "whole numbers"),
        (ours.NegativeBinomialLogLinkLikelihood(), 1, -1, "whole numbers"),
        (ours.BinomialLogitLikelihood(4), 1, 5, "trials"),
        (stock.BetaLikelihood(), 0.5, 1, "between 0 and 1"),
        (stock.GaussianLikelihood(), 1, math.nan, "Drop or fill"),
    ],
)
def test_targets_outside_the_support(likelihood, good, bad, fix):
    with pytest.raises(ValueError, match=f"train_targets.* row 3.*{fix}"):
        Model(rand(10, 2), with_row(good + 0 * rand(10), bad), likelihood)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": with_row(rand(10, 2), math.inf)}, "train_inputs has NaN or infinity in row 3"),
        ({"x": rand(9, 2)}, "length 10, but train_inputs has 9 rows"),
        ({"x": rand(0, 2), "y": rand(0)}, "at least one row"),
        ({"x": pd.DataFrame({"a": ["north"] * 10})}, "numbers only"),
        ({"y": torch.ones(10, dtype=torch.long, device="meta")}, "on device meta"),
        ({"x": rand(2, 10, 2)}, "A batch of data sets needs targets with that batch"),
        ({"y": rand(10, 3), "likelihood": stock.MultitaskGaussianLikelihood(2)}, "2"),
        ({"likelihood": stock.SoftmaxLikelihood(2, 3)}, "row 0"),
        ({"likelihood": stock.GaussianLikelihood(batch_shape=torch.Size([2]))}, "Batched"),
        ({"likelihood": stock.LaplaceLikelihood()}, "no curvature"),
        ({"likelihood": stock.FixedNoiseGaussianLikelihood(rand(4))}, "one variance for each row"),
        ({"likelihood": stock.GaussianLikelihood}, "an instance"),
        ({"num_neighbors": 0}, "num_neighbors"),
        ({"ordering": "sorted"}, "ordering"),
        ({"ordering": torch.zeros(10, dtype=torch.long)}, "each of 0"),
        ({"solver": "cholesky"}, "solver"),
        ({"seed": -1}, "seed"),
        ({"x": rand(5000, 2), "y": rand(5000), "num_neighbors": 4000}, "memory limit.*num_neighbors.*block_size"),
        ({"x": rand(50_000, 2), "y": rand(50_000), "num_neighbors": 10**5}, "memory limit.*num_neighbors.*block_size"),
    ],
)
def test_refusals_at_construction(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Model(**{"x": rand(10, 2), "y": rand(10), "likelihood": stock.GaussianLikelihood(), **arguments})


@pytest.mark.parametrize(
    "arguments",
    [
        {"y": rand(10, 2)},
        {"y": rand(10, 2), "likelihood": stock.MultitaskGaussianLikelihood(2)},
        {"kernel": K.RBFKernel(batch_shape=torch.Size([2]))},
        {"mean": gpytorch.means.ConstantMean(batch_shape=torch.Size([2]))},
    ],
)
def test_several_outputs_need_a_multitask_prior(arguments):
    model = Model(**{"x": rand(10, 2), "y": rand(10), "likelihood": stock.GaussianLikelihood(), **arguments})
    with pytest.raises(ValueError, match="MultitaskMultivariateNormal"):
        evaluate(model)


def test_a_users_likelihood_without_curvature_is_refused():
    class Absolute(stock._OneDimensionalLikelihood):
        def forward(self, f):
            return torch.distributions.Laplace(f, 1.0)

    with pytest.raises(NotImplementedError, match="no curvature"):
        Model(rand(10, 2), rand(10), Absolute())


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda m: m(with_row(rand(8, 2), math.nan)), "NaN or infinity in row 3"),
        (lambda m: m(rand(8, 3)), "3 columns, but train_inputs has 2"),
        (lambda m: m.set_train_data(targets=m.train_targets - 1), "outside the support"),
        (lambda m: m.set_train_data(rand(7, 2), strict=False), "7 rows"),
        (lambda m: m.train()(rand(60, 2)), "training inputs"),
        (lambda m: objective(m)(m(*m.train_inputs), m.train_targets), r"model.train\(\)"),
        (lambda m: objective(m.train())(m(*m.train_inputs), m.train_targets[1:]), "length 59"),
        (lambda m: objective(m.train())(m(*m.train_inputs), m.train_targets, trials=3), "constructor"),
        (lambda m: LaplaceMarginalLogLikelihood(m, m.likelihood), "likelihood comes first"),
        (lambda m: m.likelihood(m(rand(8, 2))).log_prob(with_row(0 * rand(8), 2)), "row 3"),
    ],
)
def test_misuse_is_named_and_leaves_the_model_as_it_was(misuse, message):
    model, x = make_model(60), rand(5, 2)
    before = moments(model, x)
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        misuse(model)
    assert torch.equal(moments(model, x), before)


def test_a_kernel_that_returns_nan_names_the_row():
    class Root(K.RBFKernel):
        def forward(self, x1, x2, diag=False, **options):
            scales = x1[..., 0].sqrt() * x2[..., 0].sqrt() if diag else x1[..., :1].sqrt() * x2[..., :1].sqrt().mT
            return scales * super().forward(x1, x2, diag=diag)

    x = rand(30, 2)
    x[11, 0] = -1
    with pytest.raises(ValueError, match="kernel returned NaN.*row 11"):
        evaluate(make_model(x, kernel=Root()))


def test_an_overflowing_mean_is_explained():
    model = make_model(30, "poisson")
    model.mean_module.constant = 1e4
    with pytest.raises(ValueError, match="scale the covariates"):
        evaluate(model)


def test_the_memory_limit_can_be_moved():
    with settings.memory_limit(1000), pytest.raises(MemoryError):
        make_model(100)
