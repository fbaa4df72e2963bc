"""Models and data for tests. Saved models in `model/saved` refer to `Model` by this module's name."""

import copy

import gpytorch
import torch
from torch.testing import assert_close

from gpytorch_vecchia import (
    EPMarginalLogLikelihood,
    LaplaceMarginalLogLikelihood,
    VariationalMarginalLogLikelihood,
    VecchiaGP,
)
from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia.operators import VecchiaPrecisionLinearOperator

from .reference import DenseLaplace

K, stock = gpytorch.kernels, gpytorch.likelihoods


class Model(VecchiaGP):
    """Most tests compare with a dense Laplace approximation, so this model names that kind unless told another."""

    def __init__(self, x, y, likelihood, kernel=None, mean=None, network=None, inference="laplace", **options):
        super().__init__(x, y, likelihood, inference=inference, **options)
        self.mean_module = mean or gpytorch.means.ConstantMean()
        self.covar_module = kernel or matern()
        self.network = network or torch.nn.Identity()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(self.network(x)))


class CloglogLikelihood(stock._OneDimensionalLikelihood):
    """A user's likelihood: `forward` and nothing else."""

    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(0.7))

    def forward(self, f):
        return torch.distributions.Bernoulli(logits=(self.slope * f).exp().expm1().log())


class Own(stock.Likelihood):
    """A user's likelihood, from a function that gives the distribution."""

    def __init__(self, family):
        super().__init__()
        self.family = family

    def forward(self, f):
        return self.family(f)


def with_values(module, **values):
    module = module.double()
    for name, value in values.items():
        setattr(module, name, torch.as_tensor(value, dtype=torch.float64))
    return module


def matern(lengthscale=0.3, nu=1.5, **options):
    return with_values(
        K.ScaleKernel(with_values(K.MaternKernel(nu, **options), lengthscale=lengthscale)), outputscale=1.2
    )


LIKELIHOODS = {
    "logit": lambda n: ours.BernoulliLogitLikelihood(),
    "binomial": lambda n: ours.BinomialLogitLikelihood(torch.randint(0, 12, (n,))),
    "poisson": lambda n: ours.PoissonLogLinkLikelihood(),
    "negative_binomial": lambda n: with_values(ours.NegativeBinomialLogLinkLikelihood(), concentration=3),
    "gamma": lambda n: with_values(ours.GammaLikelihood(), concentration=4),
    "gaussian": lambda n: with_values(stock.GaussianLikelihood(), noise=0.1),
    "fixed_noise": lambda n: stock.FixedNoiseGaussianLikelihood(0.05 + rand(n), learn_additional_noise=True),
    "probit": lambda n: stock.BernoulliLikelihood(),
    "stock_poisson": lambda n: stock.PoissonLikelihood(),
    "stock_negative_binomial": lambda n: stock.NegativeBinomialLikelihood(),
    "beta": lambda n: with_values(stock.BetaLikelihood(), scale=8),
    "student_t": lambda n: with_values(stock.StudentTLikelihood(), noise=0.3, deg_free=4),
    "users_own": lambda n: CloglogLikelihood(),
}


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def field(x):
    x = x.view(len(x), -1)
    return (6 * x[:, 0]).sin() + (4 * x[:, -1]).cos()


def make_model(x, family="logit", kernel=None, **options):
    """A float64 model of data drawn from the likelihood around a smooth field. `x` may be a number of points."""
    x = rand(x, 2) if isinstance(x, int) else x
    likelihood = LIKELIHOODS[family](len(x)).double()
    return Model(x, likelihood(field(x)).sample(), likelihood, kernel, **options).double()


def objective(model):
    kinds = {"variational": VariationalMarginalLogLikelihood, "ep": EPMarginalLogLikelihood}
    return kinds.get(model.inference, LaplaceMarginalLogLikelihood)(model.likelihood, model)


def evaluate(model):
    return objective(model.train())(model(*model.train_inputs), model.train_targets)


def gradient(value, model):
    parts = torch.autograd.grad(value, [p for p in model.parameters() if p.requires_grad], materialize_grads=True)
    return torch.cat([part.flatten() for part in parts]).cpu()


def slope_and_difference(model, step):
    """The objective's slope along a random direction: by its gradient, and by a central difference."""
    slope, values = gradient(evaluate(model), model), []
    start = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    direction = torch.randn_like(start)
    for each in (step, -step):
        torch.nn.utils.vector_to_parameters(start + each * direction, model.parameters())
        values.append(evaluate(model).item())
    return (slope @ direction).item(), (values[0] - values[1]) / (2 * step)


def moments(model, x):
    latent = model.eval()(x)
    return torch.stack([latent.mean, latent.variance])


def assert_matches_dense(model, x_test, device="cpu", tolerance=1e-7):
    """Value, gradient, and the predictive mean, variance and covariance, with every point a neighbour."""
    model.num_neighbors = len(model.train_targets)
    original = copy.deepcopy(model)
    dense = DenseLaplace(original, x_test)
    value = evaluate(model.to(device))
    assert model.diagnostics.converged
    assert_close(value.cpu(), dense.value, rtol=tolerance, atol=tolerance)
    assert_close(gradient(value, model), gradient(dense.value, original), rtol=30 * tolerance, atol=30 * tolerance)
    latent = model.eval()(x_test.to(device))
    close = {"rtol": 30 * tolerance, "atol": 30 * tolerance, "check_device": False}
    assert_close(latent.mean, dense.mean, **close)
    assert_close(latent.variance, dense.covariance.diagonal(), **close)
    assert_close(latent.covariance_matrix, dense.covariance, **close)


def make_precision(n=200, m=6, kernel=None, device="cpu", **options):
    kernel = (kernel or matern(0.1)).to(device)
    return VecchiaPrecisionLinearOperator.from_kernel(kernel, rand(n, 2).to(device), m, **options)


def make_factor(*args, **options):
    return make_precision(*args, **options)._factor.detach()
