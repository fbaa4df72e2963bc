import multiprocessing
import subprocess
import sys

import numba
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from gpytorch_vecchia.backends import jit
from tests.models import evaluate, make_model, matern


def test_the_thread_count_does_not_change_the_value(two_threads):
    model = make_model(3000, kernel=matern(0.1))
    threaded = evaluate(model).item()
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)
    assert evaluate(model).item() == pytest.approx(threaded, abs=1e-9)


def test_no_global_state_changes():
    script = """
import numba, torch, gpytorch
torch.set_num_threads(2)
from tests.models import *
from gpytorch_vecchia import fit
model, x = make_model(2500), rand(5, 2)
def state():
    flags = gpytorch.settings.lazily_evaluate_kernels.on(), gpytorch.settings.cg_tolerance.value()
    return torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist(), flags
before = state()
fit(objective(model), progress=False)
moments(model, x)
assert state() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=__file__.rpartition("tests")[0])


class Evaluating(TensorDataset):
    def __getitem__(self, index):
        torch.manual_seed(0)
        with torch.no_grad():
            return evaluate(make_model(2500))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes).*")
def test_forked_loader_workers_can_evaluate_after_the_parent_has(two_threads):
    data = Evaluating(torch.zeros(2))
    expected = data[0].item()
    loader = DataLoader(data, num_workers=2, multiprocessing_context="fork", timeout=120)
    assert [value.item() for value in loader] == pytest.approx([expected] * 2, abs=1e-9)


def test_code_compiles_with_nowhere_to_cache_it_and_says_so(monkeypatch, capsys):
    monkeypatch.setattr(jit._CompileNotice, "shown", False)
    scope = {}
    exec("def double(x): return 2 * x", scope)  # With no source file, Numba finds no cache folder.
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(scope["double"])
    assert jit.run(jit.compiled(scope["double"]), 4) == 8
    assert "compiling" in capsys.readouterr().err
