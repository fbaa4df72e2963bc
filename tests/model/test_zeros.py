"""Models with a hurdle or zero-inflation, and outputs that have no field."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator, ZeroLinearOperator
from torch.distributions import Gamma, NegativeBinomial, Poisson
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, VecchiaGP, fit, standard_errors
from gpytorch_vecchia.likelihoods import HurdleLikelihood, ZeroInflatedLikelihood
from gpytorch_vecchia.model.engine import Engine
from tests import structured
from tests.models import K, Model, evaluate, gradient, objective, ours
from tests.structured import DenseJointLaplace, Outputs, dense_prior, group, rows, scaled, space, waves

from .test_saving import through_a_file


class TwoParts(VecchiaGP):
    """Each part is linear in the last column. `first` is a kernel, or any function that gives a covariance."""

    def __init__(self, x, y, likelihood, first, second, inference="laplace", **options):
        super().__init__(x, y, likelihood, inference=inference, **options)
        self.means = torch.nn.ModuleList(gpytorch.means.LinearMean(1) for _ in range(2))
        self.first, self.second = first, second

    def forward(self, x):
        parts = zip(self.means, (self.first, self.second), strict=True)
        return MultitaskMultivariateNormal.from_independent_mvns(
            [MultivariateNormal(mean(x[:, -1:]), covariance(x)) for mean, covariance in parts]
        )


def no_field(x):
    return ZeroLinearOperator(len(x), len(x))


def zero_diagonal(x):
    return DiagLinearOperator(x.new_zeros(len(x)))


def frozen_at_zero():
    return scaled(space(), 0.0).requires_grad_(False)


LIKELIHOODS = {
    "delta": lambda: HurdleLikelihood(ours.GammaLikelihood()),
    "truncated": lambda: HurdleLikelihood(ours.NegativeBinomialLogLinkLikelihood()),
    "inflated": lambda: ZeroInflatedLikelihood(ours.PoissonLogLinkLikelihood()),
}


def row_densities(name, likelihood, f, y):
    p, mean = f[:, 0].sigmoid(), f[:, 1].exp()
    if name == "inflated":
        return (p * (y == 0) + (1 - p) * Poisson(mean).log_prob(y).exp()).log()
    size, amounts = likelihood.positive.concentration, y.where(y > 0, 1)
    if name == "delta":
        return torch.where(y > 0, p.log() + Gamma(size, size / mean).log_prob(amounts), (1 - p).log())
    counts = NegativeBinomial(size, mean / (size + mean)).log_prob(amounts) - (1 - (size / (size + mean)) ** size).log()
    return torch.where(y > 0, p.log() + counts, (1 - p).log())


def poisson_information(f):
    """The expected square of the score, summed over the counts."""
    y, p, mean = torch.arange(120.0).double()[:, None], f[:, 0].sigmoid(), f[:, 1].exp()
    drawn = (1 - p) * Poisson(mean).log_prob(y).exp()
    total = p * (y == 0) + drawn
    share = torch.cat([drawn[:1] / total[:1], torch.ones_like(drawn[1:])])
    score = torch.stack([1 - share - p, share * (y - mean)], -1)
    return torch.einsum("yn,yni,ynj->nij", total, score, score)


def two_part_model(name, fields, x, **options):
    likelihood = LIKELIHOODS[name]().double()
    y = likelihood(waves(x, 2)).sample()
    if fields == "correlated":
        kernel = K.MultitaskKernel(K.MaternKernel(1.5), 2, active_dims=[0, 1])
        return Outputs(x, y, likelihood, kernel, 2, **options).double()
    first = {"two": lambda: scaled(space(0.5)), "one": lambda: zero_diagonal}[fields]()
    model = TwoParts(x, y, likelihood, first, scaled(space()), **options).double()
    for mean in model.means:
        mean.initialize(weights=torch.tensor([[0.2]]), bias=torch.tensor([0.1]))
    return model


@pytest.mark.parametrize("fields", ["correlated", "two", "one"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_against_a_dense_laplace_approximation(name, fields, monkeypatch):
    x, x_new = rows(30), rows(4)
    model = two_part_model(name, fields, x, num_neighbors=40, solver=CholeskySolver())
    monkeypatch.setattr(structured, "joint_log_density", lambda *args: row_densities(name, *args).sum())
    dense = DenseJointLaplace(model, x_new, poisson_information if name == "inflated" else None)
    value = 30 * evaluate(model)
    assert_close(value, dense.value, rtol=1e-6, atol=1e-6)
    assert_close(gradient(value, model), gradient(dense.value, model), rtol=1e-4, atol=1e-4)
    mean, covariance = dense_prior(model.eval()(x_new))
    assert_close(mean, dense.mean, rtol=1e-4, atol=1e-4)
    assert_close(covariance, dense.covariance, rtol=1e-4, atol=1e-4)


def test_a_hurdle_with_independent_fields_is_two_models():
    x = rows(60)
    options = {"num_neighbors": 60, "solver": CholeskySolver()}
    y = LIKELIHOODS["delta"]()(waves(x, 2)).sample()
    kernels = torch.nn.ModuleList([scaled(space(0.5)), scaled(space())])
    both = Outputs(x, y, LIKELIHOODS["delta"](), kernels, 2, **options).double()
    presence = Model(x, y > 0, ours.BernoulliLogitLikelihood(), kernels[0], **options).double()
    amount = Model(x[y > 0], y[y > 0], ours.GammaLikelihood(), kernels[1], **options).double()
    assert_close(60 * evaluate(both), 60 * evaluate(presence) + (y > 0).sum() * evaluate(amount))


@pytest.mark.parametrize("first", [lambda: no_field, lambda: zero_diagonal, frozen_at_zero])
def test_an_output_without_a_field_has_no_component(first):
    x, x_new = rows(80), rows(5)
    y = LIKELIHOODS["delta"]()(waves(x, 2)).sample()
    model = TwoParts(x, y, LIKELIHOODS["delta"](), first(), scaled(space()) + scaled(group(3))).double()
    blank = copy.deepcopy(model)
    assert len(Engine(model).structure().components) == 2
    if isinstance(model.first, K.Kernel):  # Its raw scale is −∞, which must not reach the optimiser.
        assert fit(objective(model)).converged
    latent, parts = model.eval()(x_new), model.components(x_new)
    assert_close(latent.mean[:, 0], model.means[0](x_new[:, -1:]))
    assert latent.variance[:, 0].max() < 1e-9 and latent.sample(structured.THREE)[..., 0].std(0).max() < 1e-9
    assert_close(sum(part.mean for part in parts) + model.forward(x_new).mean, latent.mean)
    blank.load_state_dict(through_a_file(model.state_dict()))
    for other in (blank, pickle.loads(pickle.dumps(model))):
        assert_close(other.likelihood(other.eval()(x_new)).mean, model.likelihood(latent).mean)


def test_covariances_that_cannot_be_read_are_refused_with_the_remedy():
    x, y = rows(10), torch.arange(10.0)
    for first in (lambda x: 0 * space()(x), lambda x: DiagLinearOperator(x.new_full((10,), 1e-6))):
        with pytest.raises(TypeError, match="without a field"):
            evaluate(TwoParts(x, y, LIKELIHOODS["delta"](), first, space()).double())
    with pytest.raises(NotImplementedError, match="Give some output a kernel"):
        evaluate(TwoParts(x, y, LIKELIHOODS["delta"](), no_field, no_field).double())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "level"), [("delta", 8.0), ("truncated", 1.5), ("inflated", 1.0), ("inflated", 7.0)])
def test_fit_recovers_both_parts_from_raw_units(name, level):
    x, truth = rows(600), LIKELIHOODS[name]().double()
    if name != "inflated":
        truth.positive.concentration = 3.0
    f = torch.stack([-0.3 + x[:, -1], level + 0.5 * x[:, -1] + 0.6 * waves(x, 1)[:, 0]], 1)
    x[:, -1] *= 100
    kernel = K.ScaleKernel(K.MaternKernel(1.5, active_dims=[0, 1]))
    model = TwoParts(x, truth(f).sample(), LIKELIHOODS[name](), no_field, kernel, num_neighbors=10).double()
    assert fit(mll := objective(model)).converged
    errors = standard_errors(mll)
    for part, slope in enumerate((0.01, 0.005)):
        error = float(errors[f"means.{part}.weights"])
        assert abs(model.means[part].weights.item() - slope) < 3 * error < 0.6 * slope
    assert (model.eval()(x[:200] + 1e-6).mean - f[:200]).square().mean(0).sqrt().max() < 0.3
    if name != "inflated":
        assert model.likelihood.positive.concentration.item() == pytest.approx(3, rel=0.35)


@pytest.mark.parametrize(
    ("name", "y", "message"),
    [
        ("delta", [0, -1.0, 2], "-1 in row 1.*zero or positive"),
        ("truncated", [0, 1, 2.5], "2.5 in row 2.*whole numbers"),
        ("inflated", [0.5, 1, 2], "0.5 in row 0.*whole numbers"),
        ("inflated", [0, torch.nan, 2], "row 1"),
        ("delta", [[0, 1.0]] * 3, "one number for each row"),
    ],
)
def test_bad_targets(name, y, message):
    with pytest.raises(ValueError, match=message):
        TwoParts(rows(3), torch.tensor(y), LIKELIHOODS[name](), no_field, space())
