import os
from pathlib import Path

import pytest
import torch

from gpytorch_vecchia import settings
from gpytorch_vecchia.model.engine import small
from gpytorch_vecchia.numerics.solvers import selection

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already share the cores.
    torch.set_num_threads(1)

NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
LONGEST = ("test_ranks.py", "test_examples.py", "test_solvers.py")


def pytest_addoption(parser):
    slow = "the slow tier: seed sweeps, ranks, Triton, the manual's pages and the benchmarks"
    parser.addoption("--slow", action="store_true", help=f"add {slow}")


def pytest_configure(config):
    """Workers inherit this, and so do their children. Their BLAS and OpenMP threads would spin on each other's core."""
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        for library in ("OMP", "OPENBLAS", "MKL"):
            os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def pytest_collection_modifyitems(config, items):
    """Keep the chosen tier. The longest tests come first, so that no worker is left with one of them at the end."""
    if not config.getoption("slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    items.sort(key=lambda item: item.path.name not in LONGEST)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def sparse(monkeypatch):
    """A small model's components stay sparse, as a large one's would."""
    monkeypatch.setattr(small, "_is_cheaper", lambda *_: False)


@pytest.fixture(params=["sparse", pytest.param("dense", marks=pytest.mark.slow)])
def either_form(request):
    """Runs a test of small models in both the forms that they can take."""
    if request.param == "sparse":
        request.getfixturevalue("sparse")


@pytest.fixture
def iterative(monkeypatch, sparse):
    """The automatic choice treats a small model as it would a large one, and never factors it exactly."""
    monkeypatch.setattr(selection, "MOST_EXACT_ALONE", 0)
    monkeypatch.setattr(selection, "MOST_EXACT_COUPLED", 0)


@pytest.fixture(
    params=["compiled", pytest.param("torch", marks=pytest.mark.slow), pytest.param("cuda", marks=NEEDS_GPU)]
)
def device(request, monkeypatch, sparse):
    """Runs a test on each back end, and gives the device to put the model on. One field stays on the back end."""
    monkeypatch.setattr(selection, "MOST_EXACT_ALONE", 0)
    with settings.backend("torch" if request.param == "torch" else "auto"):
        yield torch.device("cuda:0" if request.param == "cuda" else "cpu")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def data_folder():
    folder = Path(os.environ.get("VECCHIA_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data sets are absent; set VECCHIA_DATA to their folder")
    return folder
