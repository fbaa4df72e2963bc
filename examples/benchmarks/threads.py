"""What a second thread gains, what this code gains over an earlier commit, and a bound for sixteen threads.

Each measurement runs in a new process, and the versions take turns. The earlier commit is read from git.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import torch

from examples import common
from gpytorch_vecchia import fit

ROOT = Path(__file__).parents[2]


def evaluation(data):
    common.cold_loss(model := common.binary_model(data), gradient=True)
    return model


def fit_and_predict(data):
    fit(common.objective(model := common.binary_model(data, common.matern())), progress=False)
    return common.rmse(common.moments(model, data.x_test)[0] - data.f_test)


def times(folder):
    """Medians of three, for whichever version of the package this process has imported."""
    large, small = (torch.load(Path(folder) / name, weights_only=False) for name in ("large", "small"))
    result, matrix = {}, torch.rand(1000, 1000, dtype=torch.float64)
    for threads in (2, 1):
        torch.set_num_threads(threads)
        evaluation(large)
        result[f"evaluation {threads}"] = common.timed(evaluation, large, repeats=3)[0]
        result[f"product {threads}"] = common.timed(torch.matmul, matrix, matrix, repeats=15)[0]
    torch.set_num_threads(2)
    fit_and_predict(small)
    result["fit"], result["error"] = common.timed(fit_and_predict, small, repeats=3)
    return result


def serial_share(n):
    """With idle threads asleep, two threads take s + p / 2 by the clock and s + p of the processors.

    Parts of the search keep two threads busy but not sixteen. The longest task of each is moved from p to s.
    """
    from gpytorch_vecchia.backends.search import tree
    from gpytorch_vecchia.numerics.neighbors import tiles

    torch.set_num_threads(2)
    evaluation(common.simulate(min(n, 40_000)))
    data = common.simulate(n)
    processors = time.process_time()
    clock, model = common.timed(evaluation, data)
    processors = time.process_time() - processors
    longest = []

    def in_turn(function, items):
        seconds, results = zip(*(common.timed(function, item) for item in items), strict=True)
        longest.append(max(seconds))
        return list(results)

    with patch.object(tree, "map_on_threads", in_turn), patch.object(tiles, "map_on_threads", in_turn):
        model.refresh_neighbors()
    schedule = model._vecchia_cache.largest_graph.pattern.schedule
    share = (2 * clock - processors + sum(longest)) / processors
    return {"share": share, "steps": len(schedule.steps) - 1, "path": schedule.speed_up(16)}


def in_new_process(root, task, argument, **environment):
    script = f"import json, runpy; print(json.dumps(runpy.run_path({__file__!r})[{task!r}]({argument!r})))"
    environment = os.environ | environment | {"PYTHONPATH": str(root)}
    return json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=root, env=environment))


def against(commit, rounds):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=subprocess.check_output(["git", "archive", commit], cwd=ROOT), cwd=folder)
        torch.save(common.simulate(100_000), Path(folder) / "large")
        torch.save(common.simulate(20_000, 20_000), Path(folder) / "small")
        runs = [[in_new_process(root, "times", folder) for root in (ROOT, folder)] for _ in range(rounds)]
    ours, old = ({key: statistics.median(run[k][key] for run in runs) for key in runs[0][0]} for k in (0, 1))
    table = common.Table("work", "now", commit, "ratio")
    for work, key in (
        ("set-up, value and gradient, n = 100,000, one thread (s)", "evaluation 1"),
        ("the same on two threads (s)", "evaluation 2"),
        ("fit and predict, n = 20,000, two threads (s)", "fit"),
    ):
        table.row(work, f"{ours[key]:.2f}", f"{old[key]:.2f}", f"{old[key] / ours[key]:.1f}×")
    table.row("its latent RMSE", ours["error"], old["error"], "")
    for work, key in (("two threads over one", "evaluation"), ("the same for a dense matrix product", "product")):
        gains = (statistics.median(run[k][f"{key} 1"] / run[k][f"{key} 2"] for run in runs) for k in (0, 1))
        table.row(work, *(f"{gain:.2f}×" for gain in gains), "")


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--commit", default="3ac0f1d", help="the last release, unless you name another")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args(argv)
    if not args.quick:
        against(args.commit, args.rounds)
    n = 3000 if args.quick else 1_000_000
    found = serial_share(n) if args.quick else in_new_process(ROOT, "serial_share", n, OMP_WAIT_POLICY="passive")
    bound = 1 / (found["share"] + (1 - found["share"]) / found["path"])
    table = common.Table("n", "steps", "the schedule's limit on 16 threads", "serial share", "bound on 16 threads")
    table.row(f"{n:,}", found["steps"], f"{found['path']:.1f}×", f"{found['share']:.1%}", f"{bound:.1f}×")
    return found


if __name__ == "__main__":
    main()
