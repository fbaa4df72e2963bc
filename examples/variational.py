"""GPyTorch's variational models, for comparison."""

import time

import gpytorch
import torch
from gpytorch import variational

from examples import common
from gpytorch_vecchia.likelihoods import ResponseDistribution


class SVGP(gpytorch.models.ApproximateGP):
    """Learned inducing points in the space of `network`'s outputs, with natural gradients for q."""

    def __init__(self, inducing, kernel, mean, network=None):
        distribution = variational.NaturalVariationalDistribution(len(inducing))
        super().__init__(variational.VariationalStrategy(self, inducing, distribution))
        self.covar_module, self.mean_module, self.network = kernel, mean, network or torch.nn.Identity()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, x, **options):
        return super().__call__(self.network(x), **options)

    def optimizers(self, likelihood, n, rate):
        others = [*self.hyperparameters(), *likelihood.parameters()]
        return [gpytorch.optim.NGD(self.variational_parameters(), n, lr=0.1), torch.optim.Adam(others, lr=rate)]

    def batch(self, x):
        rows = torch.randint(len(x), (1024,))
        return self(x[rows]), rows


class VNNGP(gpytorch.models.ApproximateGP):
    """Every training point is an inducing point, with mean-field q and 20 neighbours.

    An epoch updates each point's q about once, so from a cold start it needs hundreds. `start` gives q's mean and
    variance instead. Install faiss: without it, GPyTorch builds a tree for every point.
    """

    def __init__(self, x, kernel, mean, start):
        distribution = variational.MeanFieldVariationalDistribution(len(x))
        size = min(1024, len(x) // 2)
        super().__init__(variational.NNVariationalStrategy(self, x, distribution, k=20, training_batch_size=size))
        self.covar_module, self.mean_module = kernel, mean
        distribution.variational_mean.data = start[0].clone()
        distribution._variational_stddev.data = start[1].sqrt() / 2  # Mean-field variances are the smaller.
        self.variational_strategy.variational_params_initialized.fill_(1)

    forward = SVGP.forward

    def __call__(self, x, **options):
        return self.variational_strategy(x=x, **options)

    def optimizers(self, likelihood, n, rate):
        return [torch.optim.Adam([*self.parameters(), *likelihood.parameters()], lr=rate)]

    def batch(self, x):
        return self(None), self.variational_strategy.current_training_indices


def train(model, likelihood, x, y, rate, seconds):
    """Minibatch steps for `seconds`, with rates that decay to zero. Returns the mean ELBO of the last fifth."""
    elbo, history = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(x)), []
    optimizers = model.optimizers(likelihood, len(x), rate)
    rates, start = [optimizer.param_groups[0]["lr"] for optimizer in optimizers], time.perf_counter()
    while (progress := (time.perf_counter() - start) / seconds) < 1 or len(history) < 5:
        output, rows = model.batch(x)
        value = elbo(output, y[rows])
        model.zero_grad()
        likelihood.zero_grad()
        (-value).backward()
        for optimizer, initial in zip(optimizers, rates, strict=True):
            optimizer.param_groups[0]["lr"] = initial * min(1, max(2 * (1 - progress), 0), (len(history) + 1) / 20)
            optimizer.step()
        history.append(value.item())
    return torch.tensor(history[-(len(history) // 5) :]).mean().item()


def tuned(build, x, y, rates, seconds):
    """The (model, likelihood) from `build` with the best ELBO over the learning `rates`."""
    runs = []
    for rate in rates:
        torch.manual_seed(0)
        model, likelihood = build()
        runs.append((train(model, likelihood, x, y, rate, seconds), model, likelihood))
    return max(runs, key=lambda run: run[0])[1:]


@torch.no_grad()
def predict(model, likelihood, x):
    mean, variance = torch.cat([torch.stack(common.moments(model, part)) for part in x.split(2048)], 1)
    return ResponseDistribution(likelihood, torch.distributions.Normal(mean, variance.sqrt()))
