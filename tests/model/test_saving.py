import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from gpytorch.utils.warnings import GPInputWarning
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, IterativeSolver, PredictionOptions, RefreshSchedule
from gpytorch_vecchia.preconditioners import LRACPreconditioner
from tests.models import Model, evaluate, make_model, matern, moments, rand

SAVED = Path(__file__).parent / "saved"


def used_model(family="gamma"):
    """A model whose neighbours come from lengthscales that it no longer has, and whose options are all changed."""
    model = make_model(
        120, family, matern([0.1, 0.9], ard_num_dims=2), num_neighbors=5, seed=7, ordering=torch.randperm(120)
    )
    model.solver = IterativeSolver(LRACPreconditioner(20), num_probes=16)
    model.refresh_schedule, model.prediction_options = None, PredictionOptions(num_neighbors=7, num_samples=32)
    evaluate(model)
    model.covar_module.base_kernel.lengthscale = torch.tensor([0.5, 0.2]).double()
    return model


def blank_like(model):
    likelihood = type(model.likelihood)()
    return Model(
        model.train_inputs, model.train_targets, likelihood, matern(ard_num_dims=2), solver=model.solver
    ).double()


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_a_reloaded_model_predicts_the_same():
    model, x = used_model(), rand(9, 2)
    other = blank_like(model)
    moments(other, x)
    other.load_state_dict(through_a_file(model.state_dict()))
    assert torch.equal(moments(other, x), moments(model, x))
    assert_close(evaluate(other), evaluate(model))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_predict_the_same_and_are_independent(duplicate):
    model, x = used_model("binomial"), rand(9, 2)
    expected, other = moments(model, x), duplicate(model)
    assert torch.equal(moments(other, x), expected)
    other.mean_module.constant = 2.0
    assert torch.equal(moments(model, x), expected) and not torch.equal(moments(other, x), expected)


def test_a_model_inside_another_module_and_before_any_search():
    model, other = make_model(30), make_model(30)
    other.set_train_data(model.train_inputs, model.train_targets)
    model.refresh_schedule = RefreshSchedule(5, 1.0)
    torch.nn.ModuleList([other]).load_state_dict(torch.nn.ModuleList([model]).state_dict())
    assert other.refresh_schedule == model.refresh_schedule and evaluate(other) == evaluate(model)


def test_loading_over_other_data_is_noticed():
    model, other = used_model(), blank_like(make_model(80, "gamma"))
    with pytest.warns(GPInputWarning, match="different training data"):
        other.load_state_dict(model.state_dict())
    assert torch.equal(other.covar_module.base_kernel.lengthscale, model.covar_module.base_kernel.lengthscale)
    assert moments(other, rand(3, 2)).isfinite().all()


@pytest.mark.parametrize(("entry", "message"), [("format_version", "Upgrade"), ("neighbors", "damaged")])
def test_a_newer_or_damaged_state_is_refused_before_anything_is_loaded(entry, message):
    model = used_model()
    other, state = blank_like(model), model.state_dict()
    before = copy.deepcopy(other.state_dict())
    state[f"vecchia.{entry}"] += 1000
    with pytest.raises(RuntimeError, match=message):
        other.load_state_dict(state)
    assert_close(other.state_dict(), before, rtol=0, atol=0)


def test_files_saved_in_format_1_still_open():
    """The files hold a `used_model` and its exact results. Never regenerate them: add new ones for a new format."""
    saved = torch.load(SAVED / "format_1_state.pt", weights_only=True)
    unpickled = torch.load(SAVED / "format_1_model.pt", weights_only=False)
    reloaded = blank_like(unpickled)
    reloaded.load_state_dict(saved["state_dict"])
    assert unpickled.solver.preconditioner.rank == 20 and unpickled.solver.num_probes == 16
    for model in (unpickled, reloaded):
        assert model.seed == 7 and model.prediction_options.num_samples == 32
        model.solver = CholeskySolver()
        assert_close(moments(model, saved["x"]), saved["moments"], rtol=1e-4, atol=1e-6)
        assert_close(evaluate(model), saved["value"], rtol=1e-5, atol=0)


def test_files_saved_in_format_2_still_open():
    """They hold a field, yearly fields and groups under expectation propagation, with exact results."""
    saved = torch.load(SAVED / "format_2_state.pt", weights_only=True)
    unpickled = torch.load(SAVED / "format_2_model.pt", weights_only=False)
    reloaded = copy.deepcopy(unpickled)
    reloaded.inference, reloaded.num_neighbors = "laplace", 9
    reloaded.refresh_neighbors()
    reloaded.load_state_dict(saved["state_dict"])
    for model in (unpickled, reloaded):
        assert model.inference == "ep" and len(model._vecchia_cache.graphs) == 3
        assert_close(moments(model, saved["x"]), saved["moments"], rtol=1e-4, atol=1e-5)
        assert_close(evaluate(model), saved["value"], rtol=1e-5, atol=0)


def test_files_saved_in_format_3_still_open():
    """They hold a tiled graph, with exact results."""
    saved = torch.load(SAVED / "format_3_state.pt", weights_only=True)
    unpickled = torch.load(SAVED / "format_3_model.pt", weights_only=False)
    reloaded = copy.deepcopy(unpickled)
    reloaded.ordering = "random"
    reloaded.refresh_neighbors()
    reloaded.load_state_dict(saved["state_dict"])
    for model in (unpickled, reloaded):
        assert model.ordering == "tiled" and model._vecchia_cache.largest_graph.pattern.schedule.speed_up(4) > 1.5
        assert_close(moments(model, saved["x"]), saved["moments"], rtol=1e-4, atol=1e-5)
        assert_close(evaluate(model), saved["value"], rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("name", "asked", "kind"), [("release_3ac0f1d", "laplace", "laplace"), ("format_5", "auto", "ep")]
)
def test_a_default_model_keeps_the_choices_that_it_was_saved_with(name, asked, kind):
    """The files hold sparse counts, for which "auto" leaves Laplace's method, with exact results."""
    saved = torch.load(SAVED / f"{name}_state.pt", weights_only=True)
    unpickled = torch.load(SAVED / f"{name}_model.pt", weights_only=False)
    (reloaded := blank_like(unpickled)).inference = "auto"
    reloaded.load_state_dict(saved["state_dict"])
    assert unpickled.diagnostics.inference == kind
    for model in (unpickled, reloaded):
        graph = model._vecchia_cache.largest_graph
        assert_close(moments(model, saved["x"]), saved["moments"], rtol=1e-5, atol=1e-6)
        assert_close(evaluate(model), saved["value"], rtol=1e-6, atol=0)
        assert (model.inference, model.diagnostics.inference, model.num_neighbors) == (asked, kind, 20)
        assert model._vecchia_cache.largest_graph is graph


@pytest.mark.parametrize("n", [3, 40, 3000])
@pytest.mark.usefixtures("sparse")
def test_a_state_holds_too_few_numbers_to_give_coordinates_away_and_still_shows_a_new_metric(n):
    model = make_model(n, "gaussian", matern([1.0, 1.0], ard_num_dims=2))
    evaluate(model)
    (x,), state = model.train_inputs, model.state_dict()
    assert state["vecchia.witnesses"].numel() <= max(x.numel() // 8, 2)
    assert not any(torch.isin(each.double(), x).any() for each in state.values())
    (other := blank_like(model)).load_state_dict(state)
    graph, kernel = other._vecchia_cache.largest_graph, other.covar_module.base_kernel
    for lengthscales, is_kept in (([2.0, 2.0], True), ([2.0, 2.1], False)):
        kernel.lengthscale = torch.tensor(lengthscales).double()
        other.eval()(x[:1])
        assert (other._vecchia_cache.largest_graph is graph) == is_kept


@pytest.mark.parametrize("tiles", [[0, 60], [0, 90, 60, 120], [-5, 120], []])
def test_damaged_tiles_are_refused(tiles):
    state = (model := used_model()).state_dict()
    options = bytes(state["vecchia.options"].tolist()).replace(b'"tiles":null', f'"tiles":{tiles}'.encode())
    with pytest.raises(RuntimeError, match="damaged"):
        blank_like(model).load_state_dict(state | {"vecchia.options": torch.tensor(list(options), dtype=torch.uint8)})
