import numpy as np
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia.backends import Pattern, compiled, plans, threads
from gpytorch_vecchia.backends.plans import Pass
from gpytorch_vecchia.numerics.latent import SparseFactor
from tests.models import make_factor, rand

pytestmark = pytest.mark.usefixtures("two_threads")


def stacked():
    """A narrow block, whose padding points at rows that other tiles use, before a tiled and a plain one."""
    parts = make_factor(3000, 1), make_factor(9000, 8), make_factor(3000, 8, ordering="maxmin")
    values = torch.cat([torch.nn.functional.pad(part.values, (0, 8 - part.values.shape[1])) for part in parts])
    return SparseFactor(Pattern.stack([part.pattern for part in parts]), values, torch.cat([p.scale for p in parts]))


def badly_cut():
    factor = make_factor(9000, 8, ordering="maxmin")
    pattern = Pattern(factor.pattern.host, factor.pattern.device, tiles=np.arange(0, 9001, 3))
    return SparseFactor(pattern, factor.values, factor.scale)


@pytest.mark.parametrize("build", [lambda: make_factor(12_000, 8), stacked, badly_cut])
def test_every_sweep_gives_the_same_bits_on_one_thread_and_on_two(build):
    factor = build()
    pattern, a, d, blocks = factor.pattern, factor.values, factor.scale, [rand(len(factor), k) for k in (1, 16, 40)]

    def results():
        found = [compiled.add_to_pairs(pattern, a, a, a)]
        for x in blocks:
            found += [factor.matmul(x, d), factor.solve(x), factor.root_matmul(x), factor.triangular_solve(x)]
        for relaxation in (0.0, 0.4):
            result = compiled.zirc(pattern, a, d, 0.2 + 0 * d, relaxation, False)
            found += [*result, *compiled.zirc_backward(pattern, a, d, relaxation, result, a, 1 / d)]
        return found

    runs = [results() for _ in range(3)]
    torch.set_num_threads(1)
    assert_close(runs, [results()] * 3, rtol=0, atol=0)


@pytest.mark.parametrize(("panels", "tasks"), [(1, 16), (2, 16), (3, 2), (3, 7), (40, 6)])
def test_a_plan_for_many_threads_covers_each_row_and_panel_once_and_solves_in_any_order(panels, tasks):
    factor = make_factor(12_000, 8)
    plan = plans.sweeps(factor.pattern.schedule, (Pass.DOWN,), panels, tasks)
    done, neighbors = np.zeros((len(factor), panels), int), factor.pattern.neighbors.numpy()
    for step in np.split(plan.jobs, plan.steps[1:-1]):
        for _, start, stop, left, right in step:
            assert done[neighbors[start:stop][neighbors[start:stop] < start], left:right].all()
        for _, start, stop, left, right in step:
            done[start:stop, left:right] += 1
    assert (done == 1).all() and tasks / 2 < plan.tasks <= tasks


def test_more_tasks_than_threads_do_not_wait_for_each_other():
    factor, x = make_factor(12_000, 8), rand(12_000, 1)
    out, plan = np.empty(12_000), plans.sweeps(factor.pattern.schedule, (Pass.DOWN,), 1, 16)
    matrix = map(compiled.arrays.array, (factor.pattern.neighbors, factor.values, factor.pattern.counts))
    compiled.triangular._sweep.run(plan, False, *matrix, np.empty(0), x[:, 0].numpy(), out)
    assert np.array_equal(out, factor.triangular_solve(x)[:, 0])


def test_an_error_on_a_thread_reaches_the_caller_and_frees_the_pool():
    with pytest.raises(ZeroDivisionError):
        threads.map_on_threads(lambda k: 1 / k, [3, 2, 1, 0])
    assert threads.map_on_threads(lambda k: sum(threads.map_on_threads(abs, [k, -k])), [1, 2, 3]) == [2, 4, 6]
