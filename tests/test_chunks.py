"""`in_chunks` gives the plain call's values and gradients, with one chunk's activations alive at a time."""

import sys
from collections import namedtuple
from copy import deepcopy
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.utils.grid import ScaleToBounds
from torch import distributed, nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, LaplaceMarginalLogLikelihood, VecchiaGP, fit, in_chunks
from gpytorch_vecchia.likelihoods import BernoulliLogitLikelihood

close = partial(assert_close, rtol=1e-9, atol=1e-11)


def dense(*middle):
    return nn.Sequential(nn.Linear(3, 8), *middle, nn.Tanh(), nn.Linear(8, 2)).double()


def rows(n=23):
    return torch.randn(n, 3, dtype=torch.float64)


def gradients(output, leaves, **options):
    return torch.autograd.grad(output.sin().sum(), list(leaves), **options)


def chunk_by_chunk(network, x, size):
    return torch.cat([network(part) for part in x.split(size)])


class ImageGP(VecchiaGP):
    def __init__(self, x, y, chunk_size, **options):
        super().__init__(x, y, BernoulliLogitLikelihood(), num_neighbors=8, **options)
        torch.manual_seed(1)
        self.network = nn.Sequential(nn.Conv2d(1, 2, 3), nn.Tanh(), nn.Flatten(), nn.Linear(8, 3))
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=1.5))
        self.chunk_size = chunk_size
        self.double()

    def forward(self, x):
        x = x.view(-1, 1, 4, 4)
        features = in_chunks(self.network, x, self.chunk_size) if self.chunk_size else self.network(x)
        return gpytorch.distributions.MultivariateNormal(features[:, 0], self.covar_module(features[:, 1:]))


def images(n=90):
    x = torch.randn(n, 16, dtype=torch.float64)
    return x, torch.bernoulli(x.flatten(1)[:, 5].mul(2).sigmoid())


def objective(model):
    return LaplaceMarginalLogLikelihood(model.likelihood, model)


@pytest.mark.parametrize("size", [1, 5, 22, 23, 100, np.int64(4)])
def test_values_and_gradients_reach_parameters_captured_tensors_and_inputs(size):
    network, x, source = dense(), rows().requires_grad_(), torch.randn(2, dtype=torch.float64, requires_grad=True)
    captured, leaves = source.exp(), [x, source, *network.parameters()]

    def function(part):
        return network(part) * captured

    chunked, plain = in_chunks(function, x, size), function(x)
    close(chunked, plain)
    expected = gradients(plain, leaves, retain_graph=True)
    close(gradients(chunked, leaves, retain_graph=True), expected)
    close(gradients(chunked, leaves), expected)


def test_second_derivatives():
    assert torch.autograd.gradgradcheck(partial(in_chunks, dense(), chunk_size=2), rows(5).requires_grad_())


def test_tuples_go_in_and_come_out():
    network, x, labels, Result = dense(), rows(), torch.arange(23), namedtuple("Result", "features labels")
    result = in_chunks(lambda part, label: Result(network(part) * label[:, None], label + 1), (x, labels), 5)
    assert isinstance(result, Result) and torch.equal(result.labels, labels + 1)
    expected = gradients(network(x) * labels[:, None], network.parameters())
    close(gradients(result.features, network.parameters()), expected)
    close(in_chunks(lambda part: (part,), x, 5), (x,))


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("n", [0, 23])
def test_each_gradient_mode_with_and_without_rows(mode, n):
    network = dense()
    with mode():
        x = rows(n)
        result = in_chunks(network, x, 5)
        close(result, network(x))
    assert result.shape == (n, 2) and result.requires_grad == (mode is torch.enable_grad)


def test_the_objective_its_gradient_and_predictions_on_images():
    (x, y), (x_new, _), found = images(), images(40), []
    for size in (None, 16):
        model, new = ImageGP(x, y, size), x_new.clone().requires_grad_()
        value = objective(model)(model(x), y)
        value.backward()
        slopes, latent = [parameter.grad for parameter in model.parameters()], model.eval()(new)
        found.append((value, slopes, latent.mean, latent.variance, gradients(latent.mean, [new])))
    assert found[0][1][0].abs().max() > 1e-3
    close(*found)


@pytest.mark.filterwarnings("ignore:fit did not converge")
def test_fit_takes_the_same_steps():
    x, y = images()
    models = [ImageGP(x, y, size, solver=CholeskySolver()) for size in (None, 16)]
    plain, chunked = (fit(objective(model), max_iterations=4, progress=False).history for model in models)
    close(plain, chunked)
    assert_close(*(list(model.parameters()) for model in models))
    assert chunked[-1] < chunked[0] - 0.02


class Watched(nn.Module):
    """Counts the rows of hidden activations whose memory is in use, whenever a chunk starts or is differentiated."""

    def __init__(self, view):
        super().__init__()
        self.first, self.last, self.view = nn.Linear(3, 8).double(), nn.Linear(8, 2).double(), view
        self.made, self.most = [], 0

    def alive(self):
        return sum(count for storage, count in self.made if not storage.expired())

    def look(self, *_):
        self.most = max(self.most, self.alive())

    def forward(self, x):
        hidden = self.first(x).tanh()
        self.made.append((StorageWeakRef(hidden.untyped_storage()), len(x)))
        self.look()
        if hidden.requires_grad:
            hidden.register_hook(self.look)
        return hidden[:, :2] if self.view else self.last(hidden)


@pytest.mark.parametrize("view", [False, True], ids=["new output", "view of an activation"])
@pytest.mark.parametrize("use", ["no_grad", "frozen", "backward", "grad", "retain_graph"])
def test_only_one_chunks_activations_are_alive(use, view):
    def most_alive(call):
        network = Watched(view).requires_grad_(use != "frozen")
        with torch.set_grad_enabled(use != "no_grad"):
            output = call(network, rows(50))
        if use == "backward":
            output.sum().backward()
        elif output.requires_grad:
            gradients(output, network.first.parameters(), retain_graph=use == "retain_graph")
        return network.most, network.alive()

    assert most_alive(partial(in_chunks, chunk_size=10)) == (10, 0)
    assert most_alive(lambda network, x: network(x))[0] == 50


def test_dropout_has_the_same_masks_in_both_passes():
    network, x, found = dense(nn.Dropout(0.5)), rows(), []
    for call in (in_chunks, chunk_by_chunk):
        torch.manual_seed(1)
        output, between = call(network, x, 5), torch.rand(3)
        found.append((output, between, gradients(output, network.parameters()), torch.rand(3)))
    close(*found)


def test_a_lazy_layer_does_not_shift_the_masks():
    x = rows().requires_grad_()
    network = nn.Sequential(nn.LazyLinear(8, bias=False, dtype=torch.float64), nn.Dropout(0.5))
    output = in_chunks(network, x, 5)
    close(torch.autograd.grad(output.sum(), x)[0], 2 * (output != 0).double() @ network[0].weight)


def test_autocast_reaches_the_network_in_both_passes():
    network, x, found = dense().float(), rows().float().requires_grad_(), []
    for call in (in_chunks, chunk_by_chunk):
        with torch.autocast("cpu", dtype=torch.bfloat16):
            output = call(network, x, 5)
        found.append((output, gradients(output, [x])))
    assert found[0][0].dtype == torch.bfloat16
    close(*found)


class Holder:
    def __init__(self, network):
        self.network = network

    def __call__(self, x):
        return self.network(x)


WRAPPERS = {
    "module": lambda network: network,
    "method": lambda network: network.forward,
    "closure": lambda network: lambda x: network(x),
    "partial": lambda network: partial(nn.Sequential.forward, network),
    "object": Holder,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(
    "layer",
    [partial(nn.BatchNorm1d, 8), partial(nn.BatchNorm1d, 8, momentum=None), partial(ScaleToBounds, -1.0, 1.0)],
    ids=["batch norm", "cumulative batch norm", "bounds"],
)
def test_layers_that_mix_rows_are_refused_and_left_as_they_were(layer, wrapper):
    network = dense(layer())
    before = deepcopy(network.state_dict())
    with pytest.raises(ValueError, match=f"{type(network[1]).__name__} the statistics of one chunk"):
        in_chunks(WRAPPERS[wrapper](network), rows(), 5)
    close(network.state_dict(), before)
    assert not network[1]._forward_pre_hooks


def test_batch_norm_without_running_statistics_is_refused_in_evaluation_mode_too():
    with torch.no_grad(), pytest.raises(ValueError, match="GroupNorm"):
        in_chunks(dense(nn.BatchNorm1d(8, track_running_stats=False)).eval(), rows(), 5)


@pytest.mark.parametrize("layer", [nn.GroupNorm(2, 8), nn.LayerNorm(8), nn.BatchNorm1d(8).eval()], ids=str)
def test_the_refusals_remedies_give_the_plain_result(layer):
    both, x = nn.Sequential(dense(layer), ScaleToBounds(-1.0, 1.0)), rows()
    chunked, plain = both[1](in_chunks(lambda part: both[0](part), x, 5)), both(x)
    close((chunked, gradients(chunked, both.parameters())), (plain, gradients(plain, both.parameters())))


class Counting(nn.Identity):
    def __init__(self):
        super().__init__()
        self.register_buffer("seen", torch.tensor(0))

    def forward(self, x):
        self.seen += len(x)
        return x


def test_the_backward_pass_does_not_update_buffers_again():
    network, x = dense(Counting()), rows()
    in_chunks(network, x, 5).sum().backward()
    assert network[1].seen == len(x)


def test_batch_norm_is_left_alone_in_a_single_chunk():
    network, x = dense(nn.BatchNorm1d(8)), rows()
    close(in_chunks(network, x, 23), network(x))


@pytest.mark.parametrize("normalised", [nn.utils.parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_spectral_normalisation_takes_one_step_as_in_the_plain_call(normalised):
    (network, twin), x = [dense(normalised(nn.Linear(8, 8))) for _ in range(2)], rows()
    for parameter in network.parameters():
        nn.init.normal_(parameter)  # The power iteration is now far from its limit.
    twin.load_state_dict(network.state_dict())
    close(gradients(in_chunks(network, x, 5), network.parameters()), gradients(twin(x), twin.parameters()))
    with torch.no_grad():
        close(in_chunks(network, x, 5), twin(x))
    close(network.state_dict(), twin.state_dict())


def test_a_network_that_changes_before_the_backward_pass_is_refused():
    networks, x = nn.ModuleList([dense(), dense()]), rows()
    late = sum(in_chunks(lambda z: net(z), x, 5) for net in networks)  # noqa: B023
    with pytest.raises(RuntimeError, match="must bind the loop's variable"):
        late.sum().backward()
    bound, plain = sum(in_chunks(lambda z, net=net: net(z), x, 5) for net in networks), sum(net(x) for net in networks)
    close(gradients(bound, networks.parameters()), gradients(plain, networks.parameters()))


class Chunked(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = dense()

    def forward(self, x):
        return in_chunks(self.network, x, 5)


@pytest.mark.skipif(sys.platform != "linux" or not distributed.is_available(), reason="needs gloo on Linux's loopback")
@pytest.mark.parametrize("options", [{}, {"find_unused_parameters": True}, {"static_graph": True}], ids=str)
def test_distributed_data_parallel_sees_each_gradient_once(options, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        model = Chunked()
        wrapped = nn.parallel.DistributedDataParallel(model, **options)
        for x in (rows(), rows(), rows(12)):
            model.zero_grad()
            wrapped(x).sin().sum().backward()
            found = tuple(parameter.grad for parameter in model.parameters())
            close(found, gradients(model.network(x), model.parameters()))
    finally:
        distributed.destroy_process_group()


X = torch.zeros(7, 3)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((X, torch.sin, 2), TypeError, "network must be a module or a function, not Tensor"),
        ((torch.sin, X.numpy(), 2), TypeError, "x must be a tensor or a tuple of tensors, not ndarray"),
        ((torch.sin, (), 2), TypeError, "a tuple of nothing"),
        ((torch.add, (X, 1), 2), TypeError, "a tuple of Tensor and int"),
        ((torch.sin, X[0, 0], 2), ValueError, "x must have rows"),
        ((torch.add, (X, X[:5]), 2), ValueError, r"\(7, 3\), \(5, 3\)"),
        *[((torch.sin, X, size), ValueError, "chunk_size must be an integer") for size in (0, -1, 2.0, None, True)],
        *[((lambda x: {"f": x}, X, size), TypeError, "tuple of tensors, not dict") for size in (2, 7)],
        *[((torch.sum, X, size), ValueError, "a row for each input row") for size in (2, 7)],
        ((torch.t, X, 3), ValueError, r"shape \(3, 1\) for 1 rows"),
        ((lambda x: x @ x.T, X, 4), ValueError, "for the first chunk, but of"),
    ],
)
def test_bad_arguments_are_explained(arguments, error, message):
    with pytest.raises(error, match=message):
        in_chunks(*arguments)
