import multiprocessing
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from gpytorch_vecchia.backends import jit
from tests.models import evaluate, make_model, matern

NEEDS_FORK = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")


def run_script(script):
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2], timeout=600)


def test_the_thread_count_does_not_change_the_value(two_threads):
    model = make_model(3000, kernel=matern(0.1))
    threaded = evaluate(model).item()
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)
    assert evaluate(model).item() == pytest.approx(threaded, abs=1e-9)


@pytest.mark.slow
def test_no_global_state_changes():
    script = """
import multiprocessing, numba, torch, gpytorch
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
assert numba.config.NUMBA_NUM_THREADS == 1 or numba.threading_layer()  # The pool has started.
multiprocessing.set_start_method("spawn")
moments(model, rand(2000, 2))
assert multiprocessing.get_start_method(allow_none=True) == "spawn"
"""
    run_script(script)


@NEEDS_FORK
@pytest.mark.slow
def test_plain_forks_can_evaluate_after_the_parent_has_used_two_threads():
    script = """
import multiprocessing, os, signal, torch
torch.set_num_threads(2)
from tests.models import *
def value(_=None):
    torch.manual_seed(0)
    model = make_model(2500)
    evidence = evaluate(model)
    evidence.backward()
    return evidence.item() + moments(model, rand(5, 2))[0].sum().item()
expected = value()
if (child := os.fork()) == 0:
    signal.alarm(200)
    os._exit(0 if abs(value() - expected) < 1e-9 and torch.get_num_threads() == 1 else 1)
assert os.waitpid(child, 0)[1] == 0
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert all(abs(result - expected) < 1e-9 for result in pool.map_async(value, range(2)).get(200))
assert torch.get_num_threads() == 2 and abs(value() - expected) < 1e-9
"""
    run_script(script)


class Evaluating(TensorDataset):
    def __getitem__(self, index):
        torch.manual_seed(0)
        with torch.no_grad():
            return evaluate(make_model(2500))


@NEEDS_FORK
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes).*")
def test_forked_loader_workers_can_evaluate_after_the_parent_has(two_threads):
    data = Evaluating(torch.zeros(2))
    expected = data[0].item()
    loader = DataLoader(data, num_workers=2, multiprocessing_context="fork", timeout=120)
    assert [value.item() for value in loader] == pytest.approx([expected] * 2, abs=1e-9)


def test_code_compiles_with_nowhere_to_cache_it_and_says_so(monkeypatch, capsys):
    monkeypatch.setattr(jit._CompileNotice, "shown", False)
    scope = {}
    exec("def double(x): return 2 * x", scope)  # Only the back ends' own functions are cached.
    assert jit.run(jit.compiled(scope["double"]), 4) == 8
    assert "compiling" in capsys.readouterr().err
