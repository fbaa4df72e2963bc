"""Standard errors and totals in blocks, where correlation crosses the borders."""

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, aggregate, block_rows, fit, standard_errors
from gpytorch_vecchia.kernels import GroupKernel
from gpytorch_vecchia.model.composite import engine_of, regions
from gpytorch_vecchia.model.prediction.randomness import normal_by_row
from tests.model.blocks.helpers import ANY_REACH
from tests.models import K, Model, matern, objective, rand, stock, with_values

pytestmark = [ANY_REACH, pytest.mark.filterwarnings("ignore:.*(spans|span|across|in several) .*blocks")]


def drawn(x, kernel, noise=0.3, **options):
    y = torch.linalg.cholesky(kernel(x).to_dense().detach() + noise * torch.eye(len(x))) @ torch.randn(len(x)).double()
    likelihood = with_values(stock.GaussianLikelihood(), noise=noise)
    return Model(x, y, likelihood, kernel, solver=CholeskySolver(), **options).double()


@pytest.mark.slow
def test_standard_errors_are_godambes():
    model = drawn(x := rand(600, 2), matern(0.4), block_size=75, num_neighbors=90)
    fit(objective(model), progress=False)
    same, kernel = torch.zeros(600, 600).double(), model.covar_module
    for rows in block_rows(model):
        same[rows[:, None], rows] = 1

    def covariance(theta):
        r = 3**0.5 * torch.cdist(x, x) / theta[3]
        return theta[2] * (1 + r) * (-r).exp() + theta[0] * torch.eye(600)

    def loss(theta):
        normal = torch.distributions.MultivariateNormal(theta[1].expand(600), same * covariance(theta))
        return -normal.log_prob(model.train_targets)

    natural = model.likelihood.noise, model.mean_module.constant, kernel.outputscale, kernel.base_kernel.lengthscale
    theta = torch.cat([each.detach().flatten() for each in natural])
    hessian, whole = torch.autograd.functional.hessian(loss, theta), covariance(theta)
    inverse, slopes = (same * whole).inverse(), torch.func.jacfwd(covariance)(theta).permute(2, 0, 1)
    forms = inverse @ (same * slopes) @ inverse @ (whole * (1 - same))
    between = torch.einsum("iab,jba->ij", forms, forms) / 2
    between[1, 1] = inverse.sum(0) @ (whole * (1 - same)) @ inverse.sum(0)
    expected = (hessian.inverse() @ (hessian + between) @ hessian.inverse()).diagonal().sqrt()
    found = torch.cat([each.flatten() for each in standard_errors(objective(model)).values()])
    assert_close(found, expected, rtol=0.06, atol=0)
    assert ((expected / hessian.inverse().diagonal().sqrt())[1:3] > 1.2).all()


@pytest.mark.parametrize(
    "structure", ["field", pytest.param("groups", marks=pytest.mark.slow), pytest.param("time", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("mean_uncertainty", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_totals_over_many_blocks_have_the_error_of_the_blocks_own_predictions(structure, mean_uncertainty, monkeypatch):
    """In two years with data and in one without."""
    monkeypatch.setattr(regions, "_SMALL", 100)
    monkeypatch.setattr(regions.Regions, "is_pooled", False)
    kernel = matern(0.1, active_dims=[0, 1])
    if structure == "groups":
        kernel = kernel + with_values(K.ScaleKernel(GroupKernel(active_dims=[2])), outputscale=0.3)
    elif structure == "time":
        kernel = kernel * with_values(K.MaternKernel(0.5, active_dims=[2]), lengthscale=3.0)
    model = drawn(torch.cat([rand(1200, 2), torch.arange(1200)[:, None] % 2], 1), kernel, 2.0, block_size=150)
    side = torch.linspace(0, 1, 20).double()
    grid = torch.cartesian_prod(side, side, torch.arange(3.0).double())
    options = {"by": grid[:, 2], "seed": 0, "num_samples": 1500, "mean_uncertainty": mean_uncertainty}
    found = aggregate(model.eval(), grid, **options).stddev
    (x,), sums = model.train_inputs, (grid[:, 2] == torch.arange(3)[:, None]).double()
    whole = kernel(torch.cat([x, grid])).to_dense().detach() + 2 * (torch.arange(2400) < 1200).double().diag()
    weights, of_constant = torch.zeros(3, 1200).double(), torch.zeros(1200).double()
    for places, region in engine_of(model).regions((grid,)):
        own = whole[region.rows]
        weights[:, region.rows] += torch.linalg.solve(own[:, region.rows], own[:, 1200 + places] @ sums[:, places].T).T
    for rows in block_rows(model):
        of_constant[rows] = whole[rows][:, rows].inverse().sum(0)
    weights += mean_uncertainty * (sums.sum(1) - weights.sum(1)).outer(of_constant / of_constant.sum())
    errors = torch.cat([weights, -sums], 1)
    assert_close(found, (errors @ whole @ errors.T).diagonal().sqrt(), rtol=0.08, atol=0)


def test_a_rows_noise_is_normal_and_ignores_its_company():
    noise = normal_by_row(torch.arange(2000), (2, 25), 7)
    assert torch.equal(normal_by_row(torch.tensor([5, 3]), (2, 25), 7), noise[[5, 3]])
    assert stats.kstest(noise.flatten(), "norm").pvalue > 0.01
    both = torch.cat([noise, normal_by_row(torch.arange(2000), (2, 25), 8)], 1).flatten(1)
    assert (both.T.corrcoef() - torch.eye(100)).abs().max() < 0.11 and noise.sum(0).std() == pytest.approx(
        2000**0.5, rel=0.3
    )
