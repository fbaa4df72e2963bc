"""The model and the simulated data that the examples share."""

import argparse
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import gpytorch
import torch

from gpytorch_vecchia import (
    EPMarginalLogLikelihood,
    LaplaceMarginalLogLikelihood,
    VariationalMarginalLogLikelihood,
    VecchiaGP,
)
from gpytorch_vecchia.likelihoods import BernoulliLogitLikelihood, CategoricalLogitLikelihood
from gpytorch_vecchia.operators import VecchiaCovarianceLinearOperator

RANGE = 0.05
THE_PAPERS = {"inference": "laplace", "num_neighbors": 20}  # What the peers compute, and what the studies vary from
OBJECTIVES = {
    "auto": LaplaceMarginalLogLikelihood,
    "laplace": LaplaceMarginalLogLikelihood,
    "ep": EPMarginalLogLikelihood,
    "variational": VariationalMarginalLogLikelihood,
}


class SpatialGP(VecchiaGP):
    """Any kernel and mean, by `THE_PAPERS` method unless told otherwise. The mean reads `mean_columns`."""

    def __init__(self, x, y, likelihood, kernel, mean=None, mean_columns=slice(None), **options):
        super().__init__(x, y, likelihood, **THE_PAPERS | options)
        self.mean_module = mean or gpytorch.means.ZeroMean()
        self.covar_module = kernel
        self.mean_columns = mean_columns

    def forward(self, x):
        mean = self.mean_module(x[..., self.mean_columns])
        return gpytorch.distributions.MultivariateNormal(mean, self.covar_module(x))


class Classifier(VecchiaGP):
    """A latent function for each class. The kernel has one batch entry for each."""

    def __init__(self, x, labels, kernel, likelihood=None, **options):
        likelihood = likelihood or CategoricalLogitLikelihood(kernel.batch_shape[0])
        super().__init__(x, labels, likelihood, **THE_PAPERS | options)
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=kernel.batch_shape)
        self.covar_module = kernel

    def forward(self, x):
        batch = gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))
        return gpytorch.distributions.MultitaskMultivariateNormal.from_batch_mvn(batch)


def scaled(base, lengthscale=None):
    """`base` with an output scale. Given a lengthscale, it has that and variance one; otherwise GPyTorch's defaults."""
    kernel = gpytorch.kernels.ScaleKernel(base).double()
    if lengthscale is not None:
        kernel.base_kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
        kernel.outputscale = torch.tensor(1.0, dtype=torch.float64)
    return kernel


def matern(lengthscale=None, nu=1.5, **options):
    return scaled(gpytorch.kernels.MaternKernel(nu=nu, **options), lengthscale)


def simulate(n, n_test=0, seed=0, kernel=None, dimensions=2):
    """The paper's setting: Bernoulli-logit labels of a Matérn 3/2 field on the unit square.

    The field is drawn from a Vecchia approximation with 50 neighbours (30 beyond 300,000 points), far finer than the
    ones that are fitted to it.
    """
    torch.manual_seed(seed)
    x = torch.rand(n + n_test, dimensions, dtype=torch.float64)
    with torch.no_grad():
        covariance = VecchiaCovarianceLinearOperator.from_kernel(
            kernel or matern(RANGE), x, 50 if len(x) <= 300_000 else 30
        )
        field = covariance.zero_mean_mvn_samples(1)[0]
    y = torch.bernoulli(field.sigmoid())
    return SimpleNamespace(x=x[:n], y=y[:n], x_test=x[n:], f_test=field[n:])


def binary_model(data, kernel=None, **options):
    """A model of simulated data, at the true parameters unless given another kernel."""
    return SpatialGP(data.x, data.y, BernoulliLogitLikelihood(), kernel or matern(RANGE), **options).double()


def objective(model):
    return OBJECTIVES[model.inference](model.likelihood, model)


def total_loss(model):
    """The negative log marginal likelihood, not divided by n."""
    return -objective(model)(model(*model.train_inputs), model.train_targets) * len(model.train_targets)


def cold_loss(model, gradient=False):
    """One evaluation from a zero mode, on the neighbours already found."""
    model.set_train_data(targets=model.train_targets)
    with torch.set_grad_enabled(gradient):
        loss = total_loss(model)
        if gradient:
            loss.backward()
    return loss.item()


def moments(model, x):
    """The latent predictive mean and variance."""
    latent = model.eval()(x)
    return latent.mean, latent.variance


def rmse(errors):
    return float(torch.as_tensor(errors).detach().square().mean().sqrt())


@contextmanager
def stopwatch():
    clock = SimpleNamespace(seconds=None)
    start = time.perf_counter()
    yield clock
    clock.seconds = time.perf_counter() - start


def timed(function, *args, repeats=1):
    """The median time of `repeats` calls, and the last result."""
    times = []
    for _ in range(repeats):
        with stopwatch() as clock:
            result = function(*args)
        times.append(clock.seconds)
    return sorted(times)[len(times) // 2], result


def peak_memory():
    """The most bytes that this process has had resident, with the pages of mapped files. Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])


class Table:
    """Prints a Markdown table, a row at a time."""

    def __init__(self, *header):
        print()
        self.row(*header)
        self.row(*["---"] * len(header))

    def row(self, *cells):
        print(
            "| " + " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
            flush=True,
        )


def parser_for(description):
    """Command-line options that every study and benchmark has."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run at a tiny size, to check that everything works")
    parser.add_argument("--figures", type=Path, default=Path(), help="the folder for plots")
    return parser


@contextmanager
def figure(path, columns=1, width=4.0, height=3.4):
    """Gives a row of axes, and saves them."""
    import matplotlib.pyplot as plt

    canvas, axes = plt.subplots(1, columns, figsize=(width * columns, height), layout="constrained", squeeze=False)
    yield axes[0]
    canvas.savefig(path, dpi=80)
    plt.close(canvas)
