"""A softmax's bound against dense fits, and every form that many outputs can take against the others."""

import copy
import pickle
import random

import pytest
import torch
from gpytorch.likelihoods import DirichletClassificationLikelihood
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_vecchia import CholeskySolver, IterativeSolver, leave_one_out
from gpytorch_vecchia.likelihoods import CategoricalLogitLikelihood, row_weights
from gpytorch_vecchia.model.engine import Engine
from tests.models import evaluate, gradient, moments, rand, slope_and_difference
from tests.numerics.inference.test_variational import dense_variational
from tests.structured import DenseJointLaplace, Outputs, dense_prior, group, labels, rows, scaled, space


def model_of(n, c, kind="softmax", scale=1.5, lengthscale=0.3, groups=False, **options):
    x, batch = rows(n), torch.Size([c])
    y = torch.cat([torch.arange(c), labels(x, c)[c:]])
    kernel = scaled(space(lengthscale), (scale * (0.5 + rand(c))).tolist(), batch_shape=batch)
    kernel = kernel + scaled(group(3), (0.2 + rand(c)).tolist(), batch_shape=batch) if groups else kernel
    if kind == "softmax":
        return Outputs(x, y, CategoricalLogitLikelihood(c), kernel, c, **options).double()
    likelihood = DirichletClassificationLikelihood(y, learn_additional_noise=True, dtype=torch.float64)
    return Outputs(x, likelihood.transformed_targets.T, likelihood, kernel, c, **options).double()


def dense_bound(model):
    """The greatest bound over all normal posteriors and all linear a, with ψ averaged over a fine grid."""
    prior, y = model.forward(*model.train_inputs), model.train_targets.long()
    mean, root = prior.mean.detach(), torch.linalg.cholesky(dense_prior(prior)[1].detach())
    (n, c), z = mean.shape, torch.linspace(-7, 7, 281).double()
    masses, own = (-z.square() / 2).softmax(0), torch.eye(c).bool()[y][..., None]
    free = [0 * mean, torch.eye(n * c).double(), 0 * mean + 1 / c, 0 * mean[:, :1] + 1]
    shift, factor, slopes, level = (each.requires_grad_() for each in free)

    def marginals():
        return mean + (root @ shift.flatten()).view(n, c), (root @ factor.tril()).view(n, c, -1)

    def loss():
        optimiser.zero_grad()
        centre, spread = marginals()
        u = (centre - level)[..., None] + (spread - slopes[:, None] @ spread).norm(dim=2, keepdim=True) * z
        bound = level[:, 0] - 1 + (u.exp().where(own | (u < 0), 1 + u) @ masses).sum(1)
        divergence = (shift.square().sum() + factor.tril().square().sum() - n * c) / 2 - factor.diag().abs().log().sum()
        (value := divergence + bound.sum() - centre[torch.arange(n), y].sum()).backward()
        return value

    optimiser = torch.optim.LBFGS(free, max_iter=400, tolerance_change=1e-12, line_search_fn="strong_wolfe")
    optimiser.step(loss)
    centre, spread = (each.detach() for each in marginals())
    return -loss().detach() / n, torch.stack([centre, spread.square().sum(2)])


@pytest.mark.parametrize(("n", "c"), [(14, 3), (12, 9)])
def test_it_is_the_greatest_bound(n, c, either_form):
    model = model_of(n, c, inference="variational", num_neighbors=n, solver=CholeskySolver())
    value, expected = dense_bound(model)
    assert_close(evaluate(model), value, rtol=0, atol=3e-5)
    assert_close(moments(model, *model.train_inputs), expected, rtol=2e-3, atol=1e-3)


def test_it_is_near_the_fit_to_the_softmax_itself():
    model = model_of(18, 3, inference="variational")
    value, (means, variances) = dense_variational(model)
    assert 0 < value - evaluate(model) < 0.02
    found = moments(model, *model.train_inputs)
    assert ((found[0] - means) / variances.sqrt()).abs().max() < 0.06 and (found[1] / variances - 1).abs().max() < 0.1


@pytest.mark.parametrize("inference", ["laplace", "variational"])
@pytest.mark.parametrize("groups", [False, True])
def test_gradients_by_output(inference, groups):
    model = model_of(30, 6, groups=groups, inference=inference, weights=(3 * rand(30)).floor())
    assert Engine(model).quiet_evidence({}).data.design.by_output is not None
    slope, difference = slope_and_difference(model, 1e-3)
    assert slope == pytest.approx(difference, rel=1e-3, abs=5e-5)


@pytest.mark.parametrize("kind", ["softmax", "dirichlet"])
@pytest.mark.parametrize("groups", [False, True])
def test_by_output_is_the_dense_laplace_approximation(kind, groups):
    model, new = model_of(25, 5, kind, groups=groups), rows(4)
    dense, value = DenseJointLaplace(original := copy.deepcopy(model), new), evaluate(model)
    count = model.train_targets.numel()
    assert_close(value, dense.value / count)
    assert_close(gradient(value, model), gradient(dense.value / count, original), rtol=1e-5, atol=1e-7)
    latent = pickle.loads(pickle.dumps(model)).eval()(new)
    assert_close((latent.mean, latent.covariance_matrix), (dense.mean, dense.covariance), rtol=1e-6, atol=1e-6)
    assert_close(latent.variance.flatten(), dense.covariance.diagonal(), rtol=1e-6, atol=1e-6)
    assert_close(latent.sample(torch.Size([20_000])).flatten(1).T.cov(), dense.covariance, rtol=0, atol=0.07)


@pytest.mark.parametrize(
    ("kind", "inference"), [("softmax", "laplace"), ("softmax", "variational"), ("dirichlet", "laplace")]
)
@pytest.mark.parametrize("groups", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_many_sparse_classes_agree_with_the_exact_factor(kind, inference, groups, iterative, device):
    model, new = model_of(150, 10, kind, groups=groups, inference=inference, num_neighbors=10), rows(20)
    exact = copy.deepcopy(model)
    exact.solver, model.solver = CholeskySolver(), IterativeSolver(num_probes=256)
    value, right = evaluate(model.to(device)), evaluate(exact)
    assert model.diagnostics.converged and model.diagnostics.preconditioner != "cholesky"
    assert abs(value.item() - right.item()) * model.train_targets.numel() < 4 * model.diagnostics.standard_error + 0.02
    slopes = gradient(right, exact)
    assert (gradient(value, model) - slopes).norm() < 0.05 * slopes.norm()
    found, (means, variances) = moments(model, new.to(device)).cpu(), moments(exact, new)
    assert ((found[0] - means) / variances.sqrt()).abs().max() < 0.05 and (found[1] / variances - 1).abs().max() < 0.1


def test_leaving_out_uncoupled_outputs():
    model = model_of(20, 4, "dirichlet")
    prior, y = model.forward(*model.train_inputs), model.train_targets.flatten()
    noise = model.likelihood.noise.T.flatten()
    precision = torch.linalg.inv(dense_prior(prior)[1] + noise.diag()).detach()
    left_out = leave_one_out(model)
    assert_close(left_out.mean.flatten(), y - precision @ (y - prior.mean.flatten()) / precision.diagonal())
    assert_close(left_out.variance.flatten(), 1 / precision.diagonal() - noise)


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 40))])
def test_the_sites_settle_from_wild_starts(seed):
    pick = random.Random(seed).choice
    torch.manual_seed(seed)
    c, scale, lengthscale = pick([2, 3, 12, 30]), pick([0.01, 30, 300, 1e4]), pick([0.02, 0.3, 30])
    model = model_of(60, c, scale=scale, lengthscale=lengthscale, inference="variational")
    model.means.constant = pick([0, 30]) * torch.randn(c)
    assert evaluate(model).isfinite() and model.diagnostics.converged


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.untyped_storage().nbytes() // 8)
        return result


@pytest.mark.parametrize("kind", ["softmax", "dirichlet"])
def test_no_tensor_grows_faster_than_the_classes(kind, either_form):
    sizes = []
    for c in (20, 80):
        model = model_of(120, c, kind, inference="variational")
        with Largest() as seen:
            evaluate(model).backward()
        sizes.append(seen.entries)
    assert sizes[1] <= 4.1 * sizes[0]


@pytest.mark.parametrize("shape", [(5, 4), (5, 4, 1), (5, 4, 4)])
def test_the_forms_of_the_weights_agree_with_their_matrices(shape):
    weights, left, right = rand(*shape).requires_grad_(), rand(5, 4, 2), rand(5, 4, 2)
    matrices = row_weights.as_matrices(weights)
    assert_close(row_weights.weighted(weights, right), matrices @ right)
    assert_close(row_weights.diagonal_of(weights), matrices.diagonal(0, 1, 2))
    assert_close(row_weights.summed_matrix(weights), matrices.sum(0))
    (slopes,) = torch.autograd.grad((left * (matrices @ right)).sum(), weights)
    assert_close(row_weights.products(weights, left, right), slopes)
