"""Labels and points that a dtype cannot tell apart are kept apart, or refused."""

import copy

import gpytorch
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia.kernels import GroupKernel
from tests.models import K, Model, evaluate, field, matern, moments, rand, stock

LEVELS = np.arange(60) % 10
UTM = torch.tensor([5e5, 5e6], dtype=torch.float64)
BLOCKS = pytest.mark.parametrize("block_size", [None, 1000])


def build(x, kernel=None, **options):
    n = len(x[0] if isinstance(x, tuple) else x)
    return Model(x, torch.arange(n).double().sin(), stock.GaussianLikelihood(), kernel, **options)


def groups(x, **options):
    return build(x, K.ScaleKernel(GroupKernel()), **options)


HUGE = {
    "tensor": lambda: torch.tensor(LEVELS + 2**60),
    "negative": lambda: -LEVELS - 2**60,
    "uint64": lambda: LEVELS.astype(np.uint64) + np.uint64(2**63),
    "uint64 tensor": lambda: torch.from_numpy(LEVELS.astype(np.uint64) + np.uint64(2**63)),
    "list": lambda: [int(level) + 2**70 for level in LEVELS],
    "mixed list": lambda: [[0.5, int(level) + 2**60] for level in LEVELS],
    "frame": lambda: pd.DataFrame({"x": 0.5, "id": LEVELS + 2**60}),
    "nullable": lambda: pd.DataFrame({"x": 0.5, "id": pd.array(LEVELS + 2**60, "Int64")}),
    "categories": lambda: pd.DataFrame({"x": 0.5, "id": pd.Categorical(LEVELS + 2**60)}),
    "series": lambda: pd.Series(LEVELS + 2**60, dtype="uint64"),
    "polars": lambda: pl.DataFrame({"x": np.ones(60), "id": LEVELS + 2**60}),
    "second input": lambda: (rand(60, 1), LEVELS.astype(np.uint64) + np.uint64(2**63)),
}


@BLOCKS
@pytest.mark.parametrize("kind", HUGE)
def test_integers_that_would_merge_are_refused(kind, block_size):
    if kind == "second input" and block_size:  # It is used in place, and keeps its dtype.
        assert build(HUGE[kind](), block_size=block_size).train_inputs[1].dtype == torch.uint64
        return
    with pytest.raises(ValueError, match="cannot tell apart"):
        build(HUGE[kind](), block_size=block_size)


def test_nanoseconds_that_stay_apart_are_times_like_any_other():
    seconds = torch.randperm(1000)[:60]
    times = 1_700_000_000_123_456_789 + 10**9 * seconds
    pair = (
        (build(times, matern(1e11)).double(), times[:5] + 10**8),
        (build(seconds, matern(100)).double(), seconds[:5] + 0.1),
    )
    assert_close(*(moments(*each) for each in pair), rtol=1e-4, atol=1e-5)


@BLOCKS
@pytest.mark.parametrize("case", ["labels", "coordinates", "seconds"])
def test_narrowing_that_would_merge_rows_is_refused_and_changes_nothing(case, block_size):
    x = {
        "labels": torch.tensor(LEVELS + 2**25),
        "coordinates": UTM + 5 * rand(60, 2),
        "seconds": 1.7e9 + 600 * rand(60),
    }
    model = build(x[case], block_size=block_size).double()
    with pytest.raises(ValueError, match="float32"):
        model.float()
    assert model.covar_module.outputscale.dtype == torch.float64
    assert torch.equal(model.train_inputs[0].flatten().double(), x[case].flatten().double())


def test_test_labels_keep_their_digits_under_a_float32_model():
    model = groups(torch.tensor(LEVELS)).eval()
    new = torch.tensor([2**25, 2**25 + 1, 3])
    expected = copy.deepcopy(model).double()(new).covariance_matrix
    assert expected[0, 1] == 0
    assert_close(model(new).covariance_matrix, expected, check_dtype=False, rtol=1e-5, atol=1e-6)
    with pytest.raises(ValueError, match="cannot tell apart"):
        groups(torch.tensor(LEVELS + 2**24 - 9).float()).eval()(torch.tensor([2**24 + 1]))


@pytest.mark.parametrize("mean", [gpytorch.means.ConstantMean, lambda: gpytorch.means.LinearMean(2)])
def test_test_points_keep_their_digits_on_a_float32_grid(mean):
    grid = UTM + torch.cartesian_prod(*[torch.arange(8.0)] * 2)
    model, x = build(grid.float(), matern(2.0).float(), mean=mean()).requires_grad_(False), UTM + 7 * rand(5, 2)
    for parameter in model.mean_module.parameters():
        parameter.zero_()
    expected = moments(copy.deepcopy(model).double(), x)
    assert_close(moments(model, x), expected, check_dtype=False, rtol=1e-5, atol=1e-5)


@BLOCKS
@pytest.mark.parametrize("x", [lambda: UTM + 10 * rand(300, 2), lambda: 1.7e9 + 60 * torch.arange(300.0).double()])
def test_float32_inputs_that_have_merged_are_refused(x, block_size):
    with pytest.raises(ValueError, match="nearby points merge"):
        build(x().float(), block_size=block_size)


HONEST = {
    "a wide area": lambda: UTM + 2000 * rand(300, 2),
    "repeated sites": lambda: (UTM + 2000 * rand(10, 2)).repeat(30, 1),
    "a metre grid with gaps and repeats": lambda: UTM + torch.randint(15, (300, 2)),
    "the same in the south": lambda: 2 * UTM + torch.randint(15, (300, 2)),
    "a half-metre grid": lambda: UTM + torch.cartesian_prod(*[torch.arange(15) / 2] * 2),
    "days in seconds": lambda: 1.7e9 + 86400 * torch.arange(300.0).double(),
    "a constant column": lambda: torch.cat([rand(300, 1), torch.full((300, 1), 5e6 + 0.1, dtype=torch.float64)], 1),
}


@pytest.mark.parametrize("case", HONEST)
def test_rows_that_float32_tells_apart_are_accepted(case):
    x = HONEST[case]()
    assert torch.equal(build(x).float().train_inputs[0], build(x.float()).train_inputs[0])


@pytest.mark.parametrize(
    "kernel", [matern, lambda scale: matern(scale) * K.RBFKernel().double().initialize(lengthscale=9.0)]
)
def test_the_kernel_loses_no_digits_to_an_offset(kernel):
    x = torch.cartesian_prod(*[torch.arange(8.0)] * 2)
    near, far = (build(x + offset, kernel(2.0)).float() for offset in (0, UTM.float()))
    assert_close((evaluate(far), moments(far, x[:5] + 0.5 + UTM.float())), (evaluate(near), moments(near, x[:5] + 0.5)))


def test_a_later_input_is_not_wrapped_or_truncated():
    class Labelled(Model):
        def forward(self, x, labels):
            return super().forward(torch.cat([x, labels], 1))

    x = rand(60, 1)
    model = Labelled((x, torch.tensor(LEVELS, dtype=torch.uint8)), field(x), stock.GaussianLikelihood()).double().eval()
    assert_close(model(x[:2], torch.tensor([3, 4])).mean, model(x[:2], torch.tensor([3.0, 4.0])).mean)
    for labels in ([3, 259], [3.0, 4.5]):
        with pytest.raises(ValueError, match="do not fit"):
            model(x[:2], torch.tensor(labels))


def test_inputs_stored_in_half_precision_are_read_as_float32():
    x = rand(60, 2).half()
    assert torch.equal(*(moments(build(each), x[:5]) for each in (x, x.float())))
