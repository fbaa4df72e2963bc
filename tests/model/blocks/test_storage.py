"""Data that stay where they are, and saved models."""

import copy
import pickle

import numpy as np
import pytest
import torch
from gpytorch.utils.warnings import GPInputWarning
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, block_rows, fit
from gpytorch_vecchia.likelihoods import PoissonLogLinkLikelihood
from gpytorch_vecchia.model.engine import detached, working_copy
from tests.model.blocks.helpers import rough_model
from tests.model.test_saving import SAVED, through_a_file
from tests.models import Model, evaluate, matern, moments, objective, rand


def mapped(path, array):
    np.save(path, array)
    return np.load(path, mmap_mode="r")


def counts_model(x, y, lengthscale=30.0, **options):
    options = {"block_size": 200, "num_neighbors": 8, "solver": CholeskySolver()} | options
    return Model(x, y, PoissonLogLinkLikelihood(), matern(lengthscale), **options).double()


@pytest.mark.slow
@pytest.mark.parametrize(("inputs", "targets"), [("f4", "u1"), ("f8", "f4"), ("u2", "u2"), ("i4", "i8")])
def test_mapped_files_are_used_in_place(inputs, targets, tmp_path):
    data = rough_model(800)
    x, y, w = (1000 * data.train_inputs[0]).round(), data.train_targets, rand(800).float()
    files = [mapped(tmp_path / f"{i}.npy", a.numpy().astype(k)) for i, (a, k) in enumerate([(x, inputs), (y, targets)])]
    model = counts_model(*files, weights=(weights := mapped(tmp_path / "w.npy", w.numpy())))
    expected, points = counts_model(x, y, weights=w), 1000 * rand(9, 2)
    assert_close(objective(model)(model(files[0]), files[1]), evaluate(expected))
    assert_close(*(fit(objective(each), progress=False).loss for each in (model, expected)))
    assert_close(moments(model, points), moments(expected, points))
    for each in (model, working_copy(model, detached)):
        kept = *each.train_inputs, each.train_targets, each._train_weights
        assert [tensor.data_ptr() for tensor in kept] == [array.ctypes.data for array in (*files, weights)]
    model.load_state_dict(expected.state_dict())  # The data count as the same.
    unpickled = pickle.loads(pickle.dumps(model))
    assert_close((unpickled.train_inputs, unpickled.train_targets), (model.train_inputs, model.train_targets))


def test_columns_of_one_mapped_table(tmp_path):
    data = rough_model(400)
    x, y = 1000 * data.train_inputs[0], data.train_targets
    table = mapped(tmp_path / "table.npy", torch.cat([x, y[:, None]], 1).numpy())
    model = counts_model(table[:, :2], table[:, 2])
    assert model.train_inputs[0].data_ptr() == table.ctypes.data
    assert evaluate(model) == evaluate(counts_model(x, y))


def test_the_data_stay_when_the_model_is_converted():
    data = rough_model(400)
    model = counts_model(x := 1000 * data.train_inputs[0], data.train_targets)
    before = evaluate(model)
    after = evaluate(model.float())
    assert model.train_inputs[0] is x and after.dtype == moments(model, x[:3]).dtype == torch.float32
    assert_close(after, before.float(), rtol=1e-4, atol=0)
    model.set_train_data(x.float(), data.train_targets.float())
    with pytest.raises(RuntimeError, match="Pass strict=False"):
        model.set_train_data(x.half())


def used_model():
    """Its blocks and neighbours come from lengthscales that it no longer has."""
    model = rough_model(400, block_size=100, num_neighbors=5, seed=3, solver=CholeskySolver())
    model.covar_module, model.refresh_schedule = matern([0.01, 0.04], ard_num_dims=2), None
    evaluate(model)
    model.covar_module.base_kernel.lengthscale = torch.tensor([0.03, 0.02]).double()
    return model


def blank_like(model, **options):
    kernel = matern(ard_num_dims=2)
    return Model(
        model.train_inputs, model.train_targets, model.likelihood, kernel, solver=model.solver, **options
    ).double()


def reloaded(model, **options):
    other = blank_like(model, **options)
    other.load_state_dict(through_a_file(model.state_dict()))
    return other


@pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), reloaded, lambda m: reloaded(m, block_size=7)],
)
def test_a_saved_model_has_the_same_blocks_value_and_predictions(duplicate):
    model, x = used_model(), rand(9, 2)
    other = duplicate(model)
    assert other.block_size == 100 and all(map(torch.equal, block_rows(other), block_rows(model)))
    assert_close(evaluate(other), evaluate(model), rtol=1e-10, atol=0)
    assert_close(moments(other, x), moments(model, x), rtol=1e-10, atol=0)


def test_a_state_does_not_grow_with_the_data():
    assert sum(tensor.numel() for tensor in used_model().state_dict().values()) < 1000


def test_parameters_fitted_on_a_sample_go_into_a_model_in_blocks():
    model = used_model()
    small = blank_like(rough_model(50))
    with pytest.warns(GPInputWarning, match="different training data"):
        model.load_state_dict(small.state_dict())
    assert model.block_size == 100 and len(block_rows(model)) == 4


def test_files_saved_in_format_4_still_open():
    """They hold a `used_model` with its blocks and exact results. Never regenerate them."""
    saved = torch.load(SAVED / "format_4_state.pt", weights_only=True)
    unpickled = torch.load(SAVED / "format_4_model.pt", weights_only=False)
    (other := blank_like(unpickled)).load_state_dict(saved["state_dict"])
    for model in (unpickled, other):
        assert_close(block_rows(model), saved["blocks"], check_dtype=False)
        assert_close(moments(model, saved["x"]), saved["moments"], rtol=1e-4, atol=1e-5)
        assert_close(evaluate(model), saved["value"], rtol=1e-5, atol=0)


def test_a_further_pass_stores_no_new_copy_of_the_neighbours():
    model, found = rough_model(600, block_size=200, num_neighbors=8), []
    for _ in range(2):
        evaluate(model)
        found.append([graph for kept in model._vecchia_cache.store._kept.values() for graph in kept.graphs.values()])
    assert len(found[0]) == 3 and all(old is new for old, new in zip(*found, strict=True))
