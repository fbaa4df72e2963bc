import copy
import pickle
from pathlib import Path

import gpytorch
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, fit
from gpytorch_vecchia.model.engine import graphs
from tests.models import K, Model, evaluate, field, make_model, moments, objective, rand, stock


def frame_model(**options):
    frame = pd.DataFrame(rand(60, 2).numpy(), columns=["east", "north"])
    return frame, Model(frame, field(torch.tensor(frame.to_numpy())), stock.GaussianLikelihood(), **options)


def test_columns_go_by_label():
    frame, model = frame_model()
    expected, other = moments(model, frame), frame.assign(site="a")[["site", "north", "east"]]
    assert torch.equal(moments(pickle.loads(pickle.dumps(model)), other), expected)
    for data in (other, frame.to_numpy()):
        model.set_train_data(data)
        assert torch.equal(moments(model, other), expected)
    assert torch.equal(moments(model, pd.DataFrame(frame.to_numpy())), expected)
    for names in (["x", "y"], ["east", "up"], ["north", "up"]):
        for call in (model, model.set_train_data):
            with pytest.raises(ValueError, match="trained on"):
                call(frame.set_axis(names, axis=1))


def test_a_pickle_without_labels_takes_frames_by_position():
    folder = Path(__file__).parent / "saved"
    saved = torch.load(folder / "format_1_state.pt", weights_only=True)
    model = torch.load(folder / "format_1_model.pt", weights_only=False)
    model.solver = CholeskySolver()
    frame = pd.DataFrame(saved["x"].numpy(), columns=["a", "b"])
    assert_close(moments(model, frame), saved["moments"], rtol=1e-4, atol=1e-6)


def test_large_integers_keep_their_digits():
    small = torch.randint(0, 1000, (50, 2))
    assert Model(small, rand(50), stock.GaussianLikelihood()).train_inputs[0].dtype == torch.float32
    model = Model(small + 5_000_000, rand(50), stock.GaussianLikelihood())
    assert torch.equal(model.train_inputs[0], small.double() + 5_000_000)
    assert torch.equal(moments(model, small + 5_000_001), moments(model, small.double() + 5_000_001))


@pytest.mark.parametrize("first", ["step", "fit", "inference"])
def test_float64_data_promote_float32_parameters(first):
    frame, model = frame_model(mean=gpytorch.means.LinearMean(2))
    expected, optimizer = copy.deepcopy(model).double(), torch.optim.Adam(model.parameters())
    if first == "fit":
        fit(objective(model), progress=False)
    elif first == "inference":
        with torch.inference_mode():
            assert_close(moments(model, frame), moments(expected, frame))
    before = model.mean_module.weights.clone()
    evaluate(model).backward()
    optimizer.step()
    assert all(p.dtype == p.grad.dtype == torch.float64 for p in model.parameters())
    assert not torch.equal(model.mean_module.weights, before)


def test_float32_data_follow_float64_parameters():
    model = Model(torch.rand(30, 2), rand(30), stock.GaussianLikelihood(), mean=gpytorch.means.LinearMean(2).double())
    expected, x = copy.deepcopy(model).double(), torch.rand(4, 2)
    assert_close(moments(model, x), moments(expected, x))


def test_a_promotion_that_does_not_help_is_undone():
    network = torch.nn.Linear(2, 2)
    network.register_forward_pre_hook(lambda _, x: x[0].float())
    _, model = frame_model(network=network)
    evaluate(model)
    assert network.weight.dtype == torch.float32
    model.mean_module = gpytorch.means.LinearMean(2)
    with pytest.raises(RuntimeError, match="dtype"):
        evaluate(model)
    assert network.weight.dtype == model.mean_module.weights.dtype == torch.float32


@pytest.mark.parametrize("in_place", [False, True])
def test_shuffled_rows_get_their_own_neighbours(in_place):
    model, order = make_model(300, num_neighbors=5), torch.randperm(300)
    model.refresh_schedule = None
    expected, (x,), y = evaluate(model), model.train_inputs, model.train_targets
    x, y = (x.copy_(x[order]), y.copy_(y[order])) if in_place else (x[order], y[order])
    with gpytorch.settings.debug(False):
        assert_close(objective(model)(model(x), y), expected)
    assert_close(evaluate(copy.deepcopy(model)), expected)
    assert_close(evaluate(model), expected)


def test_the_graph_survives_conversion_and_saving(monkeypatch):
    model = make_model(100, kernel=K.RBFKernel() + K.MaternKernel())
    model.refresh_schedule, loaded = None, copy.deepcopy(model)
    evaluate(model)
    loaded.load_state_dict(model.state_dict())
    monkeypatch.setattr(graphs, "_search", None)
    for other in (loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model).float(), model.float().double()):
        evaluate(other)
