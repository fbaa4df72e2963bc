"""A fit that is stopped goes on from its file."""

import errno
import itertools
import os
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, fit
from gpytorch_vecchia.analysis.fitting.descent import Descent
from tests.model.blocks.helpers import rough_model
from tests.model.test_saving import SAVED
from tests.models import evaluate, make_model, moments, objective, rand


def new_model(**options):
    torch.manual_seed(0)
    return rough_model(800, fitted=True, **{"num_neighbors": 8, "solver": CholeskySolver()} | options)


def stop_after(iterations, monkeypatch, model, path):
    advance, calls = Descent.advance, iter(range(iterations))

    def interrupted(self):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return advance(self)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Descent, "advance", interrupted)
        fit(objective(model), progress=False, checkpoint=path)


@pytest.mark.parametrize("block_size", [None, 200])
@pytest.mark.parametrize("iterations", [0, 3])
@pytest.mark.slow
def test_a_resumed_fit_takes_the_same_path(block_size, iterations, tmp_path, monkeypatch):
    straight, resumed, path = new_model(block_size=block_size), new_model(block_size=block_size), tmp_path / "fit.pt"
    expected = fit(objective(straight), progress=False)
    stop_after(iterations, monkeypatch, new_model(block_size=block_size), path)
    result = fit(objective(resumed), progress=False, checkpoint=str(path))
    assert result.converged and result.evaluations <= expected.evaluations - iterations
    assert_close(result.history, expected.history, rtol=1e-5, atol=0)
    assert_close(list(resumed.parameters()), list(straight.parameters()), rtol=0, atol=5e-3)
    again, loaded, x = new_model(block_size=block_size), new_model(block_size=block_size), rand(5, 2)
    assert fit(objective(again), progress=False, checkpoint=path).evaluations == 1
    loaded.load_state_dict(torch.load(path, weights_only=True)["model"])
    assert_close(moments(loaded, x), moments(resumed, x))
    assert [each.name for each in tmp_path.iterdir()] == ["fit.pt"]


@pytest.mark.slow
def test_each_call_has_a_budget_of_its_own(tmp_path):
    for done in (2, 4):
        with pytest.warns(match="call fit again"):
            result = fit(objective(new_model()), max_iterations=2, progress=False, checkpoint=tmp_path / "fit.pt")
        assert result.iterations == done


@pytest.mark.slow
def test_fixed_values_are_the_scripts_and_not_the_files(tmp_path):
    for value in (0.5, 2.0):
        model = new_model()
        model.covar_module.outputscale = value
        model.covar_module.raw_outputscale.requires_grad_(False)
        result = fit(objective(model), progress=False, checkpoint=tmp_path / "fit.pt")
        assert model.covar_module.outputscale.item() == pytest.approx(value)
        assert result.converged and result.loss == pytest.approx(-evaluate(model).item())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda model: model.set_train_data(targets=model.train_targets + 1), "training data"),
        (lambda model: model.mean_module.requires_grad_(False), "trainable parameters"),
        (lambda model: setattr(model, "num_neighbors", 9), "num_neighbors"),
    ],
)
@pytest.mark.slow
def test_another_fits_file_is_refused_and_both_are_left_alone(change, named, tmp_path, monkeypatch):
    stop_after(1, monkeypatch, new_model(), path := tmp_path / "fit.pt")
    change(model := new_model())
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"other {named}. Delete it"):
        fit(objective(model), checkpoint=path)
    assert path.read_bytes() == before and not any(parameter.any() for parameter in model.parameters())
    path.unlink()
    assert fit(objective(model), progress=False, checkpoint=path).converged


def test_a_bad_file_or_folder_is_refused_before_any_work(tmp_path, monkeypatch):
    model, path = new_model(), tmp_path / "fit.pt"
    stop_after(0, monkeypatch, new_model(), path)
    whole, saved = path.read_bytes(), torch.load(path, weights_only=True)
    for content in (b"", b"x,y\n1,2\n", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a checkpoint of fit, or is damaged"):
            fit(objective(model), checkpoint=path)
    for content, message in ((model.state_dict(), "not a checkpoint"), (saved | {"checkpoint": 99}, "Upgrade")):
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            fit(objective(model), checkpoint=path)
    with pytest.raises(FileNotFoundError, match="cannot be written"):
        fit(objective(model), checkpoint=tmp_path / "absent" / "fit.pt")
    with pytest.raises(IsADirectoryError, match="a folder"):
        fit(objective(model), checkpoint=tmp_path)
    with pytest.raises(TypeError, match="path of a file"):
        fit(objective(model), checkpoint=True)
    assert not any(parameter.any() for parameter in model.parameters())


@pytest.mark.slow
def test_a_write_that_is_cut_short_leaves_the_last_file(tmp_path, monkeypatch):
    stop_after(2, monkeypatch, new_model(), path := tmp_path / "fit.pt")
    before = path.read_bytes()

    def cut_short(content, file):
        file.write(b"half")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(torch, "save", cut_short)
        fit(objective(new_model()), progress=False, checkpoint=path)
    assert path.read_bytes() == before and fit(objective(new_model()), progress=False, checkpoint=path).converged


@pytest.mark.parametrize("recovers", [True, False])
@pytest.mark.parametrize(
    ("owner", "step", "error"),
    [
        (torch, "save", RuntimeError("unexpected pos")),
        (os, "fsync", OSError(errno.ENOSPC, "No space left on device")),
        (Path, "replace", PermissionError(errno.EACCES, "Access is denied")),
    ],
)
def test_a_failed_write_warns_and_the_fit_goes_on(owner, step, error, recovers, tmp_path, monkeypatch):
    path, works, calls = tmp_path / "fit.pt", getattr(owner, step), itertools.count()

    def failing(*args):
        if (call := next(calls)) > 0 and not (recovers and call > (4 if step == "replace" else 2)):
            raise error
        return works(*args)

    monkeypatch.setattr(owner, step, failing)
    with pytest.warns(RuntimeWarning, match="fit.pt could not be written") as caught:
        result = fit(objective(make_model(60, "gamma")), progress=False, checkpoint=path)
    assert result.converged and result.iterations > 2 and list(tmp_path.iterdir()) == [path]
    assert ["final" in str(each.message) for each in caught] == ([False] if recovers else [False, True])
    assert len(torch.load(path, weights_only=True)["progress"]["history"]) == (len(result.history) if recovers else 1)


def test_a_file_that_is_held_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    works, calls = Path.replace, itertools.count()

    def held(*args):
        if next(calls) % 2 == 0:
            raise PermissionError(errno.EACCES, "Access is denied")
        return works(*args)

    monkeypatch.setattr(Path, "replace", held)
    result = fit(objective(make_model(60, "gamma")), progress=False, checkpoint=tmp_path / "fit.pt")
    assert len(torch.load(tmp_path / "fit.pt", weights_only=True)["progress"]["history"]) == len(result.history)


def test_a_file_that_can_never_be_replaced_is_refused_at_once_but_not_one_on_a_full_disk(tmp_path, monkeypatch):
    model, codes = make_model(60, "poisson"), iter([errno.EROFS, errno.ENOSPC])
    fit(objective(model), progress=False, checkpoint=tmp_path / "fit.pt")

    def refuse(path):
        raise OSError(next(codes), "refused")

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(OSError, match="cannot be written"):
        fit(objective(model), progress=False, checkpoint=tmp_path / "fit.pt")
    assert fit(objective(model), progress=False, checkpoint=tmp_path / "fit.pt").converged


def test_a_checkpoint_in_format_1_still_resumes(tmp_path):
    """It stopped after two iterations on the data of the pickled model. Never regenerate either."""
    (path := tmp_path / "fit.pt").write_bytes((SAVED / "checkpoint_1.pt").read_bytes())
    history = torch.load(path, weights_only=True)["progress"]["history"]
    model = torch.load(SAVED / "format_4_model.pt", weights_only=False)
    result = fit(objective(model), progress=False, checkpoint=path)
    assert result.converged and len(history) == 3
    assert_close([400 * loss for loss in result.history[:3]], history, rtol=1e-6, atol=0)
