"""A small model of counts whose totals NUTS can draw with everything unknown. It needs Pyro."""

import gpytorch
import torch
from gpytorch.priors import LogNormalPrior
from torch.distributions import LogNormal, NegativeBinomial

from examples import common
from gpytorch_vecchia.likelihoods import NegativeBinomialLogLinkLikelihood

PRIORS = {"variance": (0.0, 1.0), "lengthscale": (-1.2, 0.7), "concentration": (1.0, 1.0)}  # Of their logarithms
REGIONS = "sampled", "beside it", "far from it"


def _covariance(first, second, variance, lengthscale):
    distances = 3**0.5 * (first[:, None, :2] - second[:, :2]).norm(dim=2) / lengthscale
    return variance * (1 + distances) * (-distances).exp()


def data(seed, n=80):
    """Places in the unit square with a covariate, their counts, and 25 cells in each of three such squares."""
    torch.manual_seed(seed)
    x = torch.cat([torch.rand(n, 2), torch.randn(n, 1)], 1).double()
    field = torch.linalg.cholesky(_covariance(x, x, 0.8, 0.3) + 1e-9 * torch.eye(n)) @ torch.randn(n).double()
    y = NegativeBinomial(4.0, logits=0.4 * x[:, 2] + field - torch.tensor(4.0).log()).sample()
    side = (torch.arange(5.0).double() + 0.5) / 5
    cells = torch.cat([torch.cartesian_prod(side + shift, side) for shift in (0, 0.7, 2)])
    return x, y, torch.cat([cells, torch.randn(75, 1)], 1), torch.arange(3).repeat_interleave(25)


def model(x, y):
    priors = {name: LogNormalPrior(*each) for name, each in PRIORS.items()}
    field = gpytorch.kernels.MaternKernel(1.5, active_dims=[0, 1], lengthscale_prior=priors["lengthscale"])
    kernel = gpytorch.kernels.ScaleKernel(field, outputscale_prior=priors["variance"])
    likelihood = NegativeBinomialLogLinkLikelihood(concentration_prior=priors["concentration"])
    return common.SpatialGP(x, y, likelihood, kernel, gpytorch.means.LinearMean(1), [2], inference="ep").double()


def by_nuts(x, y, cells, regions, count):
    """The regions' totals in ten maps for each of `count` steps, with flat priors on the two coefficients."""
    from pyro.infer import MCMC, NUTS

    priors, nudge = LogNormal(*torch.tensor(list(PRIORS.values())).double().T), 1e-8 * torch.eye(len(x))

    def potential(point):
        logs, (constant, slope), white = point["all"].split([3, 2, len(x)])
        variance, lengthscale, concentration = logs.clamp(-10, 10).exp()
        f = (
            constant
            + slope * x[:, 2]
            + torch.linalg.cholesky(_covariance(x, x, 1.0, lengthscale) + nudge) @ white * variance.sqrt()
        )
        counts = NegativeBinomial(concentration, logits=f - logs[2], validate_args=False).log_prob(y).sum()
        return white @ white / 2 - counts - (priors.base_dist.log_prob(logs)).sum()

    torch.manual_seed(0)
    start = {"all": torch.zeros(5 + len(x), dtype=torch.float64)}
    chain = MCMC(NUTS(potential_fn=potential), count, max(count // 10, 10), initial_params=start, disable_progbar=True)
    chain.run()
    totals, both = [], torch.cat([x, cells])
    for point in chain.get_samples()["all"]:
        logs, (constant, slope), white = point.split([3, 2, len(x)])
        root = torch.linalg.cholesky(_covariance(both, both, 1.0, logs[1].exp()) + 1e-8 * torch.eye(len(both)))
        numbers = torch.cat([white.expand(10, -1), torch.randn(10, len(cells)).double()], 1)
        f = constant + slope * cells[:, 2] + numbers @ root[len(x) :].T * (logs[0] / 2).exp()
        totals.append(f.new_zeros(10, 3).index_add(1, regions, f.exp()))
    return torch.cat(totals)
