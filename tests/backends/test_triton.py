"""The Triton back end against the compiled one: in Triton's interpreter, and on a GPU if there is one."""

import os
import random
import subprocess
import sys
import warnings
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from examples.benchmarks.counting import TritonCount
from examples.benchmarks.device_counts import (
    ARCHITECTURES,
    DeepModel,
    count_deep_step,
    deep_step,
    kernel_variants,
    resources,
)
from gpytorch_vecchia import IterativeSolver, PredictionOptions, backends, fit, settings
from gpytorch_vecchia._errors import MemoryLimitError
from gpytorch_vecchia.backends import Pattern, backend_for, compiled, portable
from gpytorch_vecchia.backends.layered import stacked
from gpytorch_vecchia.numerics.neighbors.on_device import search_on_device
from tests.conftest import NEEDS_GPU
from tests.models import evaluate, gradient, make_factor, make_model, moments, objective, rand

triton = pytest.importorskip("triton")

from triton.runtime import interpreter  # noqa: E402

from gpytorch_vecchia.backends import gpu  # noqa: E402
from gpytorch_vecchia.backends.gpu import ancestors, check, launch, verdicts  # noqa: E402
from gpytorch_vecchia.backends.gpu.plan import PLANS, Plan, by_levels, by_tiles, pieces_of, plan_for  # noqa: E402

pytestmark = pytest.mark.slow

CPU = torch.device("cpu")
CLOSE = {"rtol": 1e-11, "atol": 1e-12, "check_device": False}


@pytest.fixture
def interpreted(monkeypatch):
    """Interprets kernels, with each launch's programs shuffled. TRITON_INTERPRET would hold for the whole process."""
    twin = cache(interpreter.InterpretedFunction)
    builder, shuffler = interpreter.interpreter_builder, random.Random(0)
    set_program = builder.set_grid_idx

    def run(kernel, programs, args, constants):
        order = shuffler.sample(range(programs), programs)
        builder.set_grid_idx = lambda x, y, z: set_program(order[x], y, z)
        library = interpreter._patch_lang(triton.language.sum.fn)  # For Triton's own functions, which kernels call
        try:
            with np.errstate(all="ignore"):
                twin(kernel.function.fn)[(programs,)](*args, **constants)
        finally:
            library.restore()
            del builder.set_grid_idx

    monkeypatch.setattr(launch.Kernel, "launch", run)
    monkeypatch.setattr(triton.JITFunction, "__call__", lambda self, *a, **k: twin(self.fn).rewrite()(*a, **k))
    monkeypatch.setattr(launch, "interpreting", lambda: True)


@pytest.fixture(params=["interpreter", pytest.param("cuda", marks=NEEDS_GPU)])
def device(request):
    if request.param == "cuda":
        return torch.device("cuda", torch.cuda.device_count() - 1)  # Of several, one that is not the current one
    request.getfixturevalue("interpreted")
    return CPU


def problem(device, m=3, chains=2, tile=2):
    """A pattern, and a, d and W on it."""
    pattern = check.racing_pattern(device, chains, tile, m, by_tiles)
    n = len(pattern)
    return pattern, rand(n, m).to(device) * pattern.mask / m, 1 + rand(n).to(device), 1 + rand(n).to(device)


def strided(tensor):
    return torch.stack([tensor, tensor + 1], -1)[..., 0] if torch.is_tensor(tensor) else tensor


@pytest.mark.parametrize(("plan", "chains", "tile", "m"), [(by_levels, 2, 3, 5), (by_tiles, 1, 6, 10)])
def test_each_kernel_matches_the_compiled_back_end(device, plan, chains, tile, m):
    ours, theirs = (check.cases(check.racing_pattern(where, chains, tile, m, plan)) for where in (device, CPU))
    for (name, call), (_, reference) in zip(ours, theirs, strict=True):
        expected = reference(portable if name == "radial.backward" else compiled)  # Only that moves the points.
        assert_close(call(gpu), expected, **CLOSE, msg=lambda text, name=name: f"{name}: {text}")


@pytest.mark.usefixtures("interpreted")
def test_shuffling_exposes_a_wrong_schedule():
    pattern, *parts = problem(CPU)
    PLANS[pattern] = Plan(by_tiles(pattern).bounds.flip(0), [(0, 7)], 2)  # All in one launch, which is right in turn
    assert not torch.allclose(*(each.zirc(pattern, *parts, 0.0, False).excess for each in (gpu, compiled)))


def test_a_piece_waits_for_all_that_it_reads_and_only_for_lower_tickets():
    pattern = make_factor(6000, 10).pattern
    pieces, rows = pieces_of(pattern), np.nonzero(pattern.host >= 0)
    for turns, sign in ((pieces.down.numpy(), 1), (pieces.up.numpy(), -1)):
        turn = np.empty(len(pattern), int)
        for k, (_, start, stop, _) in enumerate(turns):
            turn[start:stop] = k
        later, earlier = (turn[rows[0]], turn[pattern.host[rows]])[::sign]
        assert ((later == earlier) | (earlier < turns[later, 3])).all() and (turns[:, 3] <= np.arange(len(turns))).all()
    assert pieces.depth < len(pieces.down) / 2


@pytest.mark.parametrize("columns", [1, 6])
def test_solves_over_uneven_tiles_of_several_pieces(device, columns):
    even, a, _, _ = problem(device, m=11, chains=3, tile=12)
    pattern = Pattern(even.host, device, tiles=np.array([0, 3, 5, 80, 111]))
    x, reference = rand(len(a), columns), compiled.triangle(pattern.on(CPU), a.cpu())
    for transposed in (False, True):
        assert_close(gpu.triangle(pattern, a).solve(x.to(device), transposed), reference.solve(x, transposed), **CLOSE)


def test_inputs_may_be_strided_and_are_left_alone(device):
    def on_strided(name, *args):
        given = [strided(arg) for arg in args]
        result = getattr(gpu, name)(*given)
        assert all(torch.equal(*pair) for pair in zip(given, args, strict=True) if torch.is_tensor(pair[0]))
        return result

    backend = SimpleNamespace(**{name: partial(on_strided, name) for name in vars(backends.Backend) if name[0] != "_"})
    backend.radial, backend.add_gathered, backend.advance, backend.turn = (
        gpu.radial,
        gpu.add_gathered,
        gpu.advance,
        gpu.turn,
    )
    pattern, a, *_ = problem(device, m=2, tile=1)
    for name, call in check.cases(pattern):
        check.compare(name, call(backend), call(portable))
    x = rand(3, len(a)).to(device).T
    for transposed in (False, True):
        assert_close(*(each.triangle(pattern, a).solve(x, transposed) for each in (gpu, portable)), **CLOSE)


def test_empty_inputs(device):
    pattern, a, d, _ = problem(device)
    n, neighbors, x = len(a), pattern.neighbors, rand(len(a), 2).to(device)
    assert gpu.gather(neighbors[:0], a[:0], x).shape == (0, 2)
    assert torch.equal(gpu.scatter(neighbors[:0], a[:0], x[:0], n), 0 * x)
    assert torch.equal(gpu.edge_products(neighbors, x[:, :0], x[:, :0]), 0 * a)
    assert gpu.triangle(pattern, a).gram_solve(d, x[:, :0]).shape == (n, 0)
    assert [len(part) for part in gpu.inverse_quadratics(pattern, a, d, neighbors[:0], a[:0], True)] == [0, 0]


def test_breakdowns_are_reported(device):
    pattern, a, d, weights = problem(device)
    assert gpu.zirc(pattern, a, d, -50 * weights, 0.0, False) is None
    covariances = d.new_full((pattern.pairs.slots,), 3.0)
    stress = gpu.solve_neighbors(pattern, covariances, d, 0 * d, None)[2]
    assert torch.equal(stress.isfinite(), pattern.counts < 2)


def test_wide_rows_and_the_guard_run_in_plain_torch(monkeypatch):
    launched = set()
    monkeypatch.setattr(launch.Kernel, "launch", lambda kernel, *_: launched.add(kernel.name))
    for _, call in check.cases(problem(CPU, m=launch.WIDEST_ROW + 1, chains=1)[0]):
        call(gpu)
    args = *problem(CPU), 0.0, True
    assert_close(gpu.zirc(*args), compiled.zirc(*args))
    others = {"add_gathered", "add_dots", "advance", "turn"}
    assert launched == {"gather", "scatter", "edge_products", "gram", "gram_derivative", "solve", *others}


def test_the_cheaper_plan_is_chosen_and_kept():
    chain, star = (
        np.arange(-1, 299, dtype=np.int32)[:, None],
        np.minimum(np.arange(-1, 299, dtype=np.int32), 0)[:, None],
    )
    assert len(plan_for(Pattern(chain, CPU)).steps) < 10
    pattern = Pattern(star, CPU)
    assert plan_for(pattern).steps == [(0, 1), (1, 300)] and plan_for(pattern) is plan_for(pattern)


def test_variances_keep_their_scratch_within_the_memory_limit(device, monkeypatch):
    pattern, a, d, _ = problem(device)
    args = pattern, a, d, torch.randint(len(a), (70, 2), dtype=torch.int32).to(device), rand(70, 2).to(device), True
    sweep, sizes = ancestors._solve_on_ancestors.sweep, []

    def measured(plan, panels, *args, **options):
        sizes.append(sum(tensor.untyped_storage().nbytes() for tensor in args[3:6]))  # Marks, places and work
        sweep(plan, panels, *args, **options)

    monkeypatch.setattr(ancestors._solve_on_ancestors, "sweep", measured)
    expected = portable.inverse_quadratics(*args)
    with settings.memory_limit(limit := 145 * len(a)):
        assert_close(gpu.inverse_quadratics(*args), expected, **CLOSE)
    assert len(sizes) > 4 and max(sizes) <= limit
    with settings.memory_limit(100), pytest.raises(MemoryLimitError, match="variances"):
        gpu.inverse_quadratics(*args)


def small_model():
    torch.manual_seed(0)
    model = make_model(10, "gaussian", num_neighbors=3, solver=IterativeSolver("zirc", num_probes=4))
    model.prediction_options = PredictionOptions(num_samples=4)
    return model


@pytest.mark.filterwarnings("ignore:fit did not converge")
def test_a_small_fit_and_prediction(device):
    x, results = rand(3, 2), []
    for name, where in (("auto", CPU), ("triton", device)):
        model = small_model().to(where)
        with settings.backend(name):
            fit(objective(model), max_iterations=1, progress=False)
            results.append((list(model.parameters()), moments(model, x.to(where))))
    assert_close(*results, rtol=1e-6, atol=1e-8, check_device=False)


@pytest.mark.usefixtures("interpreted")
def test_counting_without_running_gives_the_real_count():
    counts = []
    for dry in (True, False):
        model = small_model()
        model.refresh_neighbors()
        with TritonCount(dry) as count:
            gradient(evaluate(model), model)
        counts.append((count.launches, count.kernels, count.synchronisations))
    assert counts[0] == counts[1] and counts[0][1] > 10


@pytest.fixture
def first_use(monkeypatch, tmp_path):
    """What "auto" does with a GPU, for the CPU and in a new process each time, whose self-check runs some `code`."""

    def use(code):
        monkeypatch.setattr(backends, "_CHECKED", {})
        monkeypatch.setattr(launch, "WIDTH_CHECKS", {})
        monkeypatch.setattr(verdicts, "_command", lambda _, width: [sys.executable, "-c", code, str(width)])
        return backends._checked_triton(CPU)

    monkeypatch.setattr(verdicts, "FOLDER", tmp_path)
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    return use


def test_the_full_self_check_has_work_that_races_and_room_for_rounding():
    pattern = check.racing_pattern(CPU, *check.SIZE, by_tiles)
    assert plan_for(pattern).steps == [(0, 1), (1, 129), (129, 257), (257, 385)]
    first, stop = pattern.levels.spans[-1]
    written = pattern.neighbors[pattern.levels.order[first:stop].long()]
    assert len(written.unique()) < written.numel() / 2
    for name, call in check.cases(pattern):
        check.compare(name, call(compiled), call(portable))


def test_the_deep_pattern_is_as_deep_and_full_as_a_real_one():
    pieces = pieces_of(pattern := check.deep_pattern(CPU, *check.DEPTH, 20))
    assert pieces.depth == 140 and (pieces.down[:, 2] - pieces.down[:, 1] == 32).all()
    assert pattern.counts.double().mean() > 19 and len(pieces.sources) > 5 * len(pattern)


TINY = """
import torch
from gpytorch_vecchia.backends import gpu, portable
from gpytorch_vecchia.backends.gpu import check
{}
check.self_check(torch.device("cpu"), (1, 1, 2), (2, 1))
"""


def test_the_self_check_runs_in_a_child_and_its_verdict_is_kept(first_use, monkeypatch):
    assert first_use(TINY.format("")) is gpu and first_use("raise SystemExit(1)") is gpu
    monkeypatch.setattr(triton, "__version__", "another")
    with pytest.warns(RuntimeWarning, match="exit status was 1"):
        assert first_use("raise SystemExit(1)") is portable


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (TINY.format("gpu.scatter = lambda *args: portable.scatter(*args).float().double()"), "scatter is off by"),
        (TINY.format("gpu.scatter = lambda *args: portable.scatter(*args) * torch.nan"), "scatter is off by nan"),
        ("import os; os.abort()", "exit status was -6"),
        ("while True: pass", "did not end within"),
    ],
    ids=["inexact", "nan", "crash", "hang"],
)
def test_a_failed_self_check_warns_once_and_falls_back(first_use, monkeypatch, code, cause):
    monkeypatch.setattr(verdicts, "TIME_LIMIT", 1.0 if "while" in code else verdicts.TIME_LIMIT)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert first_use(code) is backends._checked_triton(CPU) is portable
    assert len(caught) == 1 and cause in str(caught[0].message)


def test_each_width_is_checked_on_its_first_use(first_use, monkeypatch):
    assert first_use("import sys; sys.exit(sys.argv[1] == '8')") is gpu
    args = *problem(CPU), 0.0, False
    monkeypatch.setattr(launch.Kernel, "launch", None)
    with pytest.warns(RuntimeWarning, match="up to 8 neighbours"):
        gpu.zirc(*args)
    assert_close(gpu.zirc(*args), compiled.zirc(*args))


def test_rows_wider_than_a_solve_loads_ahead(device):
    check.check_waiting(check.deep_pattern(device, 3, 1, 45), 2)


def test_layered_patterns_in_the_kernels(device):
    x = rand(70, 3).to(device)
    pattern = stacked([search_on_device(x, x, 3, None).pattern] * 2)
    a, d, rhs = rand(140, 3).to(device) * pattern.mask / 3, 1 + rand(140).to(device), rand(140, 2).to(device)
    found = gpu.zirc(pattern, a, d, d, 0.0, False), gpu.triangle(pattern, a).gram_solve(d, rhs)
    assert "host" not in vars(pattern)
    plain, a, d = Pattern(pattern.host, CPU), a.cpu(), d.cpu()
    expected = compiled.zirc(plain, a, d, d, 0.0, False), compiled.triangle(plain, a).gram_solve(d, rhs.cpu())
    assert_close(found, expected, **CLOSE)


def test_a_deep_kernels_step_copies_nothing_of_size_n_to_the_host():
    assert count_deep_step(6000).largest_download <= 256 * 8  # The rows by which a change of metric is noticed


def test_a_deep_kernel_trains_as_on_the_cpu():
    losses = []
    for context in (nullcontext, partial(TritonCount, dry=True)):
        optimizer = torch.optim.SGD((model := DeepModel(3000)).parameters(), lr=0.3)
        with context():
            losses.append([deep_step(model, optimizer).item() for _ in range(4)])
    assert losses[1] == pytest.approx(losses[0], abs=0.004) and losses[0][3] < losses[0][0] - 0.01


def test_auto_takes_triton_for_cuda_unless_results_must_repeat(monkeypatch):
    tensor = SimpleNamespace(device=torch.device("cuda", 0))
    monkeypatch.setattr(backends, "_CHECKED", {tensor.device: gpu})
    assert backend_for(tensor) is gpu
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert backend_for(tensor) is portable


@NEEDS_GPU
def test_the_full_self_check_passes_on_a_gpu():
    assert backend_for(rand(1).cuda()) is gpu


def test_forcing_triton_says_what_is_missing(monkeypatch):
    with settings.backend("triton"), pytest.raises(RuntimeError, match="TRITON_INTERPRET=1"):
        backend_for(rand(1))
    for name in [name for name in sys.modules if name.startswith(gpu.__name__)]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.delattr(backends, "gpu")
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(backends, "_CHECKED", {})
    with settings.backend("triton"), pytest.raises(ImportError, match="needs Triton"):
        backend_for(rand(1))
    assert backends._checked_triton(CPU) is portable


def test_triton_is_imported_on_demand_and_its_own_switch_selects_the_interpreter():
    script = """
import sys, torch, gpytorch_vecchia
assert "triton" not in sys.modules
x = torch.ones(1, 1, dtype=torch.float64)
with gpytorch_vecchia.settings.backend("triton"):
    assert gpytorch_vecchia.backends.backend_for(x).gather(x.int() - 1, 2 * x, 3 * x) == 6
"""
    environment = {**os.environ, "TRITON_INTERPRET": "1"}
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=Path(__file__).parents[2], check=True)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_compiles_without_spills(architecture):
    variants = kernel_variants(m=20)
    modules = [module for name, module in sys.modules.items() if name.startswith(gpu.__name__)]
    kernels = {each.name for module in modules for each in vars(module).values() if isinstance(each, launch.Kernel)}
    assert {name.split(",")[0] for name in variants} == kernels
    assert not [name for name, variant in variants.items() if resources(*variant, architecture)[1]]
