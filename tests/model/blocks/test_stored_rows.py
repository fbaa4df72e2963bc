"""An offset that the model stores would be lost in blocks and mini-batches. Any other warning fails a test."""

import pandas as pd
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from torch.testing import assert_close

from gpytorch_vecchia import fit
from gpytorch_vecchia.likelihoods import PoissonLogLinkLikelihood
from tests.models import Model, evaluate, matern, moments, objective, rand

N = 300


class Guarded(Model):
    def forward(self, x):
        mean = self.mean_module(x)
        if len(x) == len(self.exposure):
            mean = mean + torch.tensor(self.exposure.tolist())
        return MultivariateNormal(mean, self.covar_module(x))


class InTraining(Model):
    def forward(self, x):
        offset = self.exposure if self.training and len(x) == N else 0
        return MultivariateNormal(self.mean_module(x) + offset, self.covar_module(x))


class Indexed(Model):
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x) + self.exposure[x[:, 2].long()], self.covar_module(x))


class InColumn(Model):
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x) + x[:, 2], self.covar_module(x))


def build(kind, x, **options):
    y, kernel = (torch.arange(N) % 3).double(), matern(0.02, active_dims=[0, 1])
    return kind(x, y, PoissonLogLinkLikelihood(), kernel, num_neighbors=8, **options).double()


def on_batch(model):
    rows = torch.arange(0, N, 3)
    return objective(model.train())(model(model.train_inputs[0][rows], train_rows=rows), model.train_targets[rows])


BUFFER = getattr(torch.nn, "Buffer", None) or pytest.param(None, marks=pytest.mark.skip("needs torch 2.5"))


@pytest.mark.parametrize("kept_as", [torch.clone, BUFFER, torch.nn.Parameter, torch.Tensor.numpy, pd.Series])
@pytest.mark.parametrize(
    ("block_size", "use"),
    [
        (100, evaluate),
        (100, lambda model: moments(model, rand(3, 2))),
        (100, lambda model: fit(objective(model), progress=False)),
        (None, on_batch),
    ],
)
def test_an_offset_that_forward_passes_over_is_refused(kept_as, block_size, use):
    model = build(Guarded, rand(N, 2), block_size=block_size)
    model.exposure = kept_as(rand(N))
    with pytest.raises(ValueError, match="each training row in exposure, which `forward` does not use"):
        use(model)


def test_so_is_one_that_only_training_uses():
    model = build(InTraining, rand(N, 2))
    model.exposure = rand(N)
    with pytest.raises(ValueError, match="each training row in exposure"):
        on_batch(model)


def test_all_the_rows_at_once_keep_the_offset():
    x = rand(N, 3)
    for block_size in (None, N):
        model = build(Guarded, x[:, :2], block_size=block_size)
        model.exposure = x[:, 2].clone()
        assert_close(evaluate(model), evaluate(build(InColumn, x, block_size=block_size)))


@pytest.mark.parametrize("use", [evaluate, on_batch])
def test_an_offset_in_a_column_equals_one_that_is_looked_up(use):
    x = rand(N, 3)
    indexed = build(Indexed, torch.cat([x[:, :2], torch.arange(N)[:, None]], 1), block_size=100)
    indexed.exposure = x[:, 2].clone()
    assert_close(use(indexed), use(build(InColumn, x, block_size=100)))


@pytest.mark.parametrize("use", [evaluate, on_batch])
def test_labels_copies_of_the_data_and_unused_values_are_left_alone(use):
    x = rand(N, 2)
    model = build(Model, x, block_size=100, weights=rand(N), ordering=torch.randperm(N))
    model.x, model.y, model.sites = x.float(), model.train_targets.numpy()[:, None], pd.Series(["a"] * N)
    model.table, model.depths = pd.DataFrame(rand(N, 4).numpy()), rand(N)
    assert use(model).isfinite()
