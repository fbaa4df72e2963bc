"""Deep kernels on images: trailing shapes, chunks, mini-batches, and the example that uses them all."""

import copy
import math
import pickle
import sys

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from examples import images
from examples.benchmarks import image_memory
from gpytorch_vecchia import CholeskySolver, VecchiaGP, block_rows, fit, in_chunks, leave_one_out, summary
from gpytorch_vecchia.likelihoods import BinomialLogitLikelihood, CategoricalLogitLikelihood

from .models import LIKELIHOODS, evaluate, gradient, matern, moments, objective, rand

N, SHAPE = 90, (2, 4, 3)
BLOCKS = pytest.mark.parametrize("block_size", [None, 30])
EXACT = {"rtol": 1e-9, "atol": 1e-11}


class Deep(VecchiaGP):
    """Every instance starts from the same parameters. Flat rows are read as images."""

    def __init__(self, x, y, likelihood=None, chunk_size=N, scale=1, **options):
        super().__init__(x, y, likelihood or LIKELIHOODS["logit"](0), **options)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(1)
            self.network = nn.Sequential(nn.Conv2d(2, 3, 2), nn.Tanh(), nn.Flatten(), nn.Linear(18, 2))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), matern(0.02)
        self.chunk_size, self.scale = chunk_size, scale
        self.double()

    def forward(self, x):
        pictures = x.unflatten(1, SHAPE) if x.dim() == 2 else x
        features = in_chunks(self.network, pictures / self.scale, self.chunk_size)
        return MultivariateNormal(self.mean_module(features), self.covar_module(features))


@pytest.fixture
def data():
    x = rand(N, *SHAPE)
    return x, torch.bernoulli((8 * (x[:, 0].mean((1, 2)) - 0.5)).sigmoid())


def value_and_gradient(model, rows=None, x=None):
    if rows is None:
        value = evaluate(model)
    else:
        x = model.train_inputs[0][rows] if x is None else x
        value = objective(model.train())(model(x, train_rows=rows), model.train_targets[rows])
    slopes = gradient(value, model)
    assert slopes.norm() > 1e-3
    return value.detach(), slopes


def adam_epoch(model, **batching):
    x, y = model.train_inputs[0], model.train_targets
    optimizer, mll = torch.optim.Adam(model.parameters(), lr=0.002), objective(model.train())
    for x_batch, y_batch, rows in DataLoader(TensorDataset(x, y, torch.arange(len(x))), **batching):
        optimizer.zero_grad()
        (-mll(model(x_batch, train_rows=rows), y_batch)).backward()
        optimizer.step()


@BLOCKS
def test_images_equal_their_flattened_rows(data, block_size):
    (x, y), x_new = data, rand(6, *SHAPE)
    shaped, flat = (Deep(inputs, y, block_size=block_size) for inputs in (x, x.flatten(1)))
    assert_close(value_and_gradient(shaped), value_and_gradient(flat), **EXACT)
    assert_close(moments(shaped, x_new), moments(flat, x_new.flatten(1)), **EXACT)
    assert_close(shaped(x_new.unflatten(0, (2, 3))).mean, shaped(x_new).mean.view(2, 3), **EXACT)


@pytest.mark.parametrize("shape", [SHAPE, (5, 24), (5, 2, 3, 4)])
def test_images_of_another_shape_are_refused(data, shape):
    with pytest.raises(ValueError, match=r"must have shape \(\.\.\., rows, 2, 4, 3\)"):
        Deep(*data).eval()(rand(*shape))


@BLOCKS
@pytest.mark.parametrize("rows", [None, torch.arange(10, 50)], ids=["all", "batch"])
def test_chunked_gradients_equal_unchunked_ones(data, block_size, rows):
    chunked, whole = (Deep(*data, chunk_size=size, block_size=block_size) for size in (7, N))
    seen = []
    chunked.network.register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0])))
    assert_close(value_and_gradient(chunked, rows), value_and_gradient(whole, rows), **EXACT)
    assert max(seen) == 7


@BLOCKS
@pytest.mark.parametrize("case", ["plain", "weights", "trials", "noise", "ep", "augmented"])
def test_a_mini_batch_is_a_data_set_of_its_own(data, case, block_size):
    (x, y), rows = data, torch.randperm(N)[:40]
    amounts, trials = 0.5 + rand(N), torch.randint(1, 9, (N,))

    def options(own):
        return {
            "weights": {"weights": amounts[own]},
            "trials": {"likelihood": BinomialLogitLikelihood(trials[own])},
            "noise": {"likelihood": gpytorch.likelihoods.FixedNoiseGaussianLikelihood(amounts[own])},
            "ep": {"inference": "ep"},
        }.get(case, {})

    x_batch = x[rows].flip(-1) if case == "augmented" else x[rows]
    whole, alone = Deep(x, y, block_size=block_size, **options(slice(None))), Deep(x_batch, y[rows], **options(rows))
    assert_close(value_and_gradient(whole, rows, x_batch), value_and_gradient(alone), **EXACT)


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize("size", [10, 40], ids=["as many rows as classes", "more"])
@pytest.mark.usefixtures("sparse")  # A model with a block_size is never dense.
def test_a_mini_batch_of_classes_is_a_data_set_of_its_own(categorical, size):
    x, y, _, _ = images.digits(n=60)
    rows = torch.cat([(y == 9).nonzero()[:1, 0], (y != 9).nonzero()[: size - 1, 0]])
    whole, alone = (images.ImageGP(x[own], y[own], categorical).double() for own in (slice(None), rows))
    alone.network = whole.network
    assert isinstance(whole.likelihood, CategoricalLogitLikelihood) == categorical
    assert_close(value_and_gradient(whole, rows), value_and_gradient(alone), **EXACT)


def test_a_mini_batch_gets_its_share_of_the_log_priors(data):
    (x, y), rows, prior = data, torch.arange(30), gpytorch.priors.NormalPrior(rand(()), rand(()) + 1)
    whole, alone = Deep(x, y), Deep(x[rows], y[rows])
    whole.covar_module.register_prior("outputscale_prior", prior, "outputscale")
    expected = evaluate(alone) + prior.log_prob(alone.covar_module.outputscale) / N
    assert_close(value_and_gradient(whole, rows), (expected.detach(), gradient(expected, alone)), **EXACT)


@BLOCKS
def test_the_loop_leaves_the_data_alone_and_prediction_uses_them_all(data, block_size):
    (x, y), x_new = data, rand(6, *SHAPE)
    model, fresh = (Deep(x.clone(), y.clone(), block_size=block_size, inference="laplace") for _ in range(2))
    inputs, targets, before = model.train_inputs[0], model.train_targets, moments(model, x_new)
    adam_epoch(model, batch_size=89, shuffle=True)  # The last batch has one row.
    assert model.train_inputs[0] is inputs and model.train_targets is targets
    assert torch.equal(inputs, x) and torch.equal(targets, y)
    for name in ("network", "mean_module", "covar_module"):
        getattr(fresh, name).load_state_dict(getattr(model, name).state_dict())
    assert_close(moments(model, x_new), moments(fresh, x_new), **EXACT)
    assert not torch.allclose(moments(model, x_new)[0], before[0])


def test_blocks_as_batches_add_up_to_the_objective(data):
    model = Deep(*data, block_size=30, num_neighbors=N, solver=CholeskySolver())
    blocks = block_rows(model)
    assert len(blocks) > 1 and torch.equal(torch.cat(blocks).sort().values, torch.arange(N))
    parts = [[each * len(rows) / N for each in value_and_gradient(model, rows)] for rows in blocks]
    assert_close(tuple(map(sum, zip(*parts, strict=True))), value_and_gradient(model), rtol=1e-6, atol=1e-8)


def test_blocks_as_batches_follow_the_features_when_refreshed(data):
    model = Deep(*data, block_size=30)
    before = block_rows(model)
    adam_epoch(model, batch_sampler=before)
    assert all(map(torch.equal, block_rows(model), before))
    model.refresh_neighbors()
    assert not all(map(torch.equal, block_rows(model), before))


@BLOCKS
def test_bytes_reach_forward_as_floats_of_the_same_value(data, block_size):
    x, y = (255 * data[0]).to(torch.uint8), data[1]
    bytes_, floats = (Deep(inputs, y, scale=255, block_size=block_size) for inputs in (x, x.double()))
    assert bytes_.train_inputs[0].dtype == (torch.uint8 if block_size else torch.float64)
    assert_close(value_and_gradient(bytes_), value_and_gradient(floats), **EXACT)
    rows = torch.arange(20)
    assert_close(value_and_gradient(bytes_, rows, x[rows]), value_and_gradient(floats, rows), **EXACT)
    assert_close(moments(bytes_, x[:5].flip(1)), moments(floats, x[:5].flip(1).double()), **EXACT)


@BLOCKS
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([0, 1], "each of the batch's rows"),
        ([[0, 1, 2]], "each of the batch's rows"),
        ([True, False, True], "torch.bool"),
        ([0, 1, N], f"from 0 to {N - 1}, but has {N}"),
        ([0, 1, -1], "but has -1"),
        ([0, 1, 2.5], "but has 2.5"),
    ],
)
def test_bad_train_rows_are_refused(data, rows, message, block_size):
    with pytest.raises(ValueError, match=f"train_rows .*{message}"):
        Deep(*data, block_size=block_size)(data[0][:3], train_rows=rows)


@BLOCKS
def test_mistakes_in_the_loop_are_named(data, block_size):
    (x, y), model = data, Deep(*data, block_size=block_size)
    with pytest.raises(RuntimeError, match="train_rows=rows"):
        model(x[:3])
    with pytest.raises(ValueError, match="target has length 90"):
        objective(model)(model(x[:3], train_rows=range(3)), y)
    with pytest.raises(RuntimeError, match=r"model\.train\(\)"):
        model.eval()(x[:3], train_rows=range(3))


@pytest.mark.slow
@BLOCKS
@pytest.mark.filterwarnings("ignore:fit did not converge")
def test_fit_and_what_follows_it_equal_the_flattened_models(data, block_size):
    results = []
    for x in (data[0], data[0].flatten(1)):
        model = Deep(x, data[1], chunk_size=20, block_size=block_size)
        model.network.requires_grad_(False)
        model.covar_module.base_kernel.requires_grad_(False)
        before = evaluate(model).item()
        fit(objective(model), max_iterations=3, progress=False)
        assert evaluate(model).item() > before
        report, left_out = summary(objective(model)), leave_one_out(model)
        assert "outputscale" in str(report) and left_out.mean.shape == (N,)
        results.append((evaluate(model).detach(), left_out.mean, left_out.variance))
    assert_close(*results, **EXACT)


@BLOCKS
def test_an_image_model_is_saved(data, block_size, tmp_path):
    model, loaded = (Deep(*data, chunk_size=20, block_size=block_size) for _ in range(2))
    adam_epoch(model, batch_size=45)
    torch.save(model.state_dict(), tmp_path / "model.pt")
    loaded.load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True))
    x_new = rand(6, *SHAPE)
    for twin in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(moments(twin, x_new), moments(model, x_new), **EXACT)


@pytest.mark.slow
def test_the_example(capsys):
    results = images.main(["--quick"])
    assert capsys.readouterr().out.count("\n|") == 7
    assert results["Vecchia GP", 2][0] > 0.85
    assert all(results[name, 10][1] < results[name, 2][1] for name in ("softmax layer", "SVGP"))
    assert all(math.isfinite(log_loss) for _, log_loss, _ in results.values())


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_the_memory_benchmark_measures_a_case():
    assert 0 < image_memory.measure("gradient", "chunks and blocks", 50) < math.inf
