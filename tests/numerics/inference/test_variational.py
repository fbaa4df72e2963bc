"""Variational inference against a dense fit that maximises the bound directly, and EP for several outputs."""

import copy
import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultitaskMultivariateNormal as Multi
from gpytorch.distributions import MultivariateNormal as Normal
from torch.testing import assert_close

from gpytorch_vecchia import (
    CholeskySolver,
    IterativeSolver,
    LaplaceMarginalLogLikelihood,
    PredictionOptions,
    VariationalMarginalLogLikelihood,
    block_rows,
    leave_one_out,
)
from gpytorch_vecchia.kernels import GroupKernel
from tests.model.blocks.helpers import ANY_REACH, parts_of
from tests.models import (
    K,
    Model,
    evaluate,
    gradient,
    make_model,
    matern,
    moments,
    objective,
    ours,
    rand,
    slope_and_difference,
    with_values,
)
from tests.numerics.inference.test_propagation import dense_ep
from tests.structured import DenseJointLaplace, dense_prior, outputs_model, rows

TWO = torch.Size([2])


class TwoFields(Model):
    def forward(self, x):
        return Multi.from_batch_mvn(Normal(self.mean_module(x).expand(2, -1), self.covar_module(x)))


def two_part(likelihood, n, inference="variational", **options):
    kernel = with_values(
        K.ScaleKernel(with_values(K.MaternKernel(1.5, batch_shape=TWO), lengthscale=0.3)), outputscale=1.2
    )
    y = likelihood.double().forward(torch.randn(n, 2).double() + 0.5).sample()
    return TwoFields(rand(n, 2), y, likelihood, kernel, inference=inference, **options).double()


def build(kind, n, **options):
    if kind == "zero_inflated":
        return two_part(ours.ZeroInflatedLikelihood(ours.PoissonLogLinkLikelihood()), n, **options)
    if kind == "hurdle":
        return two_part(ours.HurdleLikelihood(ours.GammaLikelihood()), n, **options)
    options = {"inference": "variational"} | options
    if kind in ("categorical", "softmax", "varying_noise", "families", "multitask"):
        return outputs_model(kind, rows(n), **options)
    model = make_model(n, kind, **options)
    if kind == "student_t":  # Outliers have negative sites.
        model.set_train_data(targets=model.train_targets + 4 * (torch.arange(n) % 6 == 0))
    return model


def dense_variational(model):
    """The greatest bound over all means and Cholesky factors, by L-BFGS, with f's means and variances."""
    (x,), y, likelihood = model.train_inputs, model.train_targets, copy.deepcopy(model.likelihood).requires_grad_(False)
    prior = model.forward(x)
    n, mean = len(x), prior.mean.detach()
    c, root = mean.numel() // n, torch.linalg.cholesky(dense_prior(prior)[1].detach())
    line, masses = np.polynomial.hermite_e.hermegauss({1: 60, 2: 20, 3: 9}[c])
    nodes = torch.tensor(list(itertools.product(line, repeat=c)))
    weights = torch.tensor(list(itertools.product(masses / masses.sum(), repeat=c))).prod(1)
    shift, factor = torch.zeros(n * c).double().requires_grad_(), (0.7 * torch.eye(n * c).double()).requires_grad_()

    def marginals():
        spread = (root @ factor.tril()).view(n, c, -1)
        return mean.view(n, c) + (root @ shift).view(n, c), spread @ spread.mT

    def loss():
        optimiser.zero_grad()
        centre, covariances = marginals()
        f = centre + torch.einsum("ijk,lk->lij", torch.linalg.cholesky(covariances), nodes)
        divergence = (shift @ shift + factor.tril().square().sum() - n * c) / 2 - factor.diagonal().abs().log().sum()
        value = divergence - weights @ likelihood.forward(f.squeeze(2)).log_prob(y).sum(1)
        value.backward()
        return value

    optimiser = torch.optim.LBFGS([shift, factor], max_iter=500, tolerance_change=1e-12, line_search_fn="strong_wolfe")
    optimiser.step(loss)
    centre, covariances = (each.detach() for each in marginals())
    return -loss().detach() / n, torch.stack([centre.view_as(mean), covariances.diagonal(0, 1, 2).reshape(mean.shape)])


KINDS = ["logit", "poisson", "student_t", "beta", "categorical", "zero_inflated", "hurdle", "varying_noise"]


@pytest.mark.parametrize("kind", [kind.replace("categorical", "softmax") for kind in KINDS])
def test_it_is_the_dense_variational_fit(kind, device):
    """A softmax without mixing weights has a bound of its own, and a dense fit in test_many_classes.py."""
    model = build(kind, 18, num_neighbors=18, solver=CholeskySolver() if kind == "student_t" else None)
    value, expected = dense_variational(model)
    assert_close(evaluate(model.to(device)).cpu(), value, rtol=0, atol=3e-5)
    assert_close(moments(model, *model.train_inputs).cpu(), expected, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "inference"), [*((kind, "variational") for kind in KINDS[2:]), ("hurdle", "ep"), ("families", "ep")]
)
def test_gradients_match_finite_differences(kind, inference):
    model = build(kind, 24, num_neighbors=24, inference=inference, weights=2 * rand(24))
    slope, difference = slope_and_difference(model, 1e-3)
    assert slope == pytest.approx(difference, rel=1e-3, abs=5e-5)


def test_gaussian_noise_is_exact():
    model = build("multitask", 30, num_neighbors=30)
    dense = DenseJointLaplace(model, x := rows(3))
    assert_close(evaluate(model) * model.train_targets.isfinite().sum(), dense.value, rtol=1e-6, atol=0)
    assert_close(model.eval()(x).mean, dense.mean, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("kind", ["student_t", pytest.param("zero_inflated", marks=pytest.mark.slow)])
def test_iterative_methods_serve_indefinite_sites(kind, device):
    model, x = build(kind, 700, solver=CholeskySolver()).to(device), rand(6, 2).to(device)
    value, exact = evaluate(model), model.eval()(x)
    slope, weights = gradient(value, model), model._vecchia_cache.predictor.posterior.sites.weights
    assert (weights if weights.dim() == 1 else torch.linalg.eigvalsh(weights)).min() < -0.01
    model.solver = IterativeSolver()
    estimate, latent = evaluate(model), model.eval()(x)
    assert model.diagnostics.converged and 700 * abs(estimate - value) < 4 * model.diagnostics.standard_error + 0.02
    assert_close(700 * gradient(estimate, model), 700 * slope, rtol=0.03, atol=0.2)
    assert_close((latent.mean, latent.variance), (exact.mean, exact.variance), rtol=0.04, atol=0.005)
    assert_close(latent.sample(torch.Size([3000])).var(0), exact.variance, rtol=0.1, atol=0)
    model.prediction_options = PredictionOptions(variance="simulation")
    assert_close(model(x).variance, exact.variance, rtol=0.12, atol=0)


@pytest.mark.parametrize("kind", ["poisson", "zero_inflated"])
def test_a_weight_is_so_many_copies(kind):
    counts = torch.arange(15) % 3
    model = build(kind, 15, num_neighbors=15, weights=counts)
    (x,), y, other = model.train_inputs, model.train_targets, copy.deepcopy(model)
    other.set_train_data(x.repeat_interleave(counts, 0), y.repeat_interleave(counts), False, weights=torch.ones(15))
    assert_close(evaluate(model), evaluate(other), rtol=1e-6, atol=0)
    assert_close(moments(model, x), moments(other, x), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("kind", ["poisson", "categorical"])
def test_leaving_one_out_is_near_refitting(kind):
    model = build(kind, 40, num_neighbors=40)
    (x,), left_out = model.train_inputs, leave_one_out(model)
    model.set_train_data(x[1:], model.train_targets[1:], strict=False)
    assert_close(torch.stack([left_out.mean[:1], left_out.variance[:1]]), moments(model, x[:1]), rtol=0.03, atol=0.02)


@ANY_REACH
@pytest.mark.parametrize(("kind", "inference"), [("zero_inflated", "variational"), ("hurdle", "ep")])
def test_blocks_batches_and_saving(kind, inference):
    model = build(kind, 60, num_neighbors=60, inference=inference, block_size=30)
    (x,), y, value = model.train_inputs, model.train_targets, evaluate(model)
    alone = sum(evaluate(part) * len(part.train_targets) for part in parts_of(model))
    batches = sum(objective(model)(model(x[own], train_rows=own), y[own]) * len(own) for own in block_rows(model))
    assert_close((alone / 60, batches / 60, evaluate(model)), (value,) * 3, rtol=1e-6, atol=0)
    other = copy.deepcopy(model)
    other.inference = "laplace"
    other.load_state_dict(model.state_dict())
    for loaded in (other, pickle.loads(pickle.dumps(model))):
        assert loaded.inference == inference and torch.equal(moments(loaded, x[:3]), moments(model, x[:3]))


def test_each_objective_names_the_right_one():
    laplace, variational = build("logit", 10, inference="laplace"), build("logit", 10)
    with pytest.raises(ValueError, match="use VariationalMarginalLogLikelihood"):
        LaplaceMarginalLogLikelihood(variational.likelihood, variational)
    with pytest.raises(ValueError, match="use LaplaceMarginalLogLikelihood"):
        VariationalMarginalLogLikelihood(laplace.likelihood, laplace)


def test_a_hurdle_under_ep_is_its_two_parts():
    model = build("hurdle", 30, num_neighbors=30, inference="ep")
    (x,), y, x_test, total = model.train_inputs, model.train_targets, rand(3, 2), 0
    parts = (ours.BernoulliLogitLikelihood(), x, (y > 0).double()), (model.likelihood.positive, x[y > 0], y[y > 0])
    for output, (likelihood, inputs, targets) in enumerate(parts):
        value, expected = dense_ep(Model(inputs, targets, likelihood, matern()).double(), x_test)
        assert_close(moments(model, x_test)[..., output], expected, rtol=1e-4, atol=1e-4)
        total += value * len(targets)
    assert_close(evaluate(model) * 30, total, rtol=0, atol=1e-3)


def test_correlated_species_under_ep_are_one_field_over_places_and_species():
    y = (rand(12, 2) < 0.4).double()
    kernel = K.MultitaskKernel(K.MaternKernel(1.5), 2).double()
    kernel.task_covar_module.covar_factor.data.fill_(1.2)

    class Joint(Model):
        def forward(self, x):
            return Multi(torch.zeros(len(x), 2).double(), self.covar_module(x))

    model = Joint(rand(12, 2), y, ours.BernoulliLogitLikelihood(), kernel, inference="ep", num_neighbors=12).double()
    (x,), product = model.train_inputs, K.MaternKernel(1.5, active_dims=[0, 1]) * K.IndexKernel(2, active_dims=[2])
    product.double().kernels[1].load_state_dict(kernel.task_covar_module.state_dict(), strict=False)
    long = torch.cat([x.repeat_interleave(2, 0), (torch.arange(24) % 2)[:, None]], 1)
    value, expected = dense_ep(Model(long, y.flatten(), model.likelihood, product).double(), long)
    assert_close(evaluate(model), value, rtol=0, atol=1e-5)
    assert_close(moments(model, x).flatten(1), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("noise", [1e-2, 1e-4])
def test_ep_follows_a_likelihood_that_is_much_sharper_than_the_cavity(noise):
    """Independent standard normals that are censored at zero have a skew-normal posterior."""
    likelihood, x = with_values(ours.CensoredGaussianLikelihood(lower=0.0), noise=noise), torch.arange(5.0).double()
    model = Model(x, 0 * x, likelihood, GroupKernel(), inference="ep").double()
    mean = -math.sqrt(2 / math.pi / (1 + noise))
    assert evaluate(model).item() == pytest.approx(math.log(0.5), abs=3e-4)
    assert moments(model, x[:1]).flatten().tolist() == pytest.approx([mean, 1 - mean**2], rel=2e-3)


@pytest.mark.parametrize("noise", [0.012, 0.02, 0.027, 0.037])
def test_the_errors_of_many_similar_rows_do_not_add_up(noise):
    likelihood, x = with_values(ours.CensoredGaussianLikelihood(lower=1.0), noise=noise), torch.arange(400.0).double()
    model = Model(x, 0 * x, likelihood, GroupKernel(), inference="ep").double()
    expected = torch.special.log_ndtr(torch.tensor((1 + noise) ** -0.5).double())
    assert abs(400 * (evaluate(model) - expected)) < 0.01


@pytest.mark.parametrize("inference", ["ep", "variational"])
def test_an_output_without_a_field_keeps_its_curvature(inference):
    model = build("hurdle", 40, inference=inference)
    model.covar_module = K.ScaleKernel(model.covar_module.base_kernel, outputscale_constraint=Positive()).double()
    model.covar_module.raw_outputscale.data[0] = -torch.inf
    evaluate(model)
    assert_close(
        model._vecchia_cache.warm_start.sites.weights[:, 0], torch.full((40,), 0.25).double(), atol=1e-4, rtol=0
    )


def test_the_gradient_stays_quiet_as_a_task_covariance_becomes_singular():
    model = outputs_model("multitask", rows(300), solver=CholeskySolver())
    model.likelihood, (tasks,) = (
        ours.BernoulliLogitLikelihood(),
        [m for m in model.modules() if isinstance(m, K.IndexKernel)],
    )
    model.set_train_data(targets=(model.train_targets > 0).double())
    tasks.var = torch.full_like(tasks.var, 1e-7)
    exact = 300 * torch.autograd.grad(evaluate(model), tasks.covar_factor)[0]
    model.solver = IterativeSolver("zirc")
    assert_close(300 * torch.autograd.grad(evaluate(model), tasks.covar_factor)[0], exact, rtol=0, atol=0.3)
