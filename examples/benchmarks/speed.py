"""Our time against GPBoost's on the paper's simulation, with default settings and code already compiled."""

import math

import torch

from examples import common
from examples.benchmarks import peer
from gpytorch_vecchia import CholeskySolver, fit

PRECONDITIONERS = ("pivoted_cholesky", "vadu", "fitc", "incomplete_cholesky")
TRUTH = (1.0, common.RANGE)


def fastest_evaluation(data, threads, preconditioners):
    """Each preconditioner is stopped once it can no longer be the fastest."""
    runs, limit = {}, None
    for name in preconditioners:
        with common.stopwatch() as clock:
            runs[name] = peer.run(
                "evaluate", limit, x=data.x, y=data.y, threads=threads, parameters=TRUTH, preconditioner=name
            )
        if math.isfinite(runs[name].get("value", math.nan)):
            limit = min(limit or math.inf, clock.seconds + 2)
        else:
            del runs[name]
    return min(runs.items(), key=lambda run: run[1]["seconds"])


def main(argv=None):
    args, threads = common.parser_for(__doc__).parse_args(argv), torch.get_num_threads()
    small, large = (400, 600) if args.quick else (20_000, 100_000)
    warm = common.simulate(*((small, small) if args.quick else (10_000, 3000)))
    common.cold_loss(model := common.binary_model(warm), gradient=True)
    common.moments(model, warm.x_test)
    table, ratios = common.Table("work", "ours (s)", "GPBoost (s)", "ratio", "remark"), []

    def row(work, ours, theirs, remark=""):
        ratios.append(theirs / ours)
        table.row(work, ours, theirs, f"{ratios[-1]:.1f}×", remark)

    for n in (small,) if args.quick else (small, large):
        data = common.simulate(n)
        model = common.binary_model(data)
        name, theirs = fastest_evaluation(data, threads, PRECONDITIONERS[:1] if args.quick else PRECONDITIONERS)

        def set_up(model=model):
            model.refresh_neighbors()
            return model._vecchia_cache.largest_graph.pattern.overlaps

        row(f"ordering, neighbours and pattern, n = {n:,}", common.timed(set_up, repeats=3)[0], theirs["set-up"])
        seconds, _ = common.timed(common.cold_loss, model, repeats=5)
        row(f"one evaluation, n = {n:,}", seconds, theirs["seconds"], f"GPBoost with {name}")
        both, _ = common.timed(common.cold_loss, model, True, repeats=5)
        table.row(f"value and gradient, n = {n:,}", both, "", "", f"{both / seconds:.2f} times the value")

    data = common.simulate(small, small)
    seconds, _ = common.timed(
        lambda: fit(common.objective(common.binary_model(data, common.matern())), progress=False), repeats=3
    )
    row(f"whole fit, n = {small:,}", seconds, peer.run("fit", x=data.x, y=data.y, threads=threads)["fit"])

    model = common.binary_model(data)
    model.refresh_neighbors()
    seconds, (_, variance) = common.timed(lambda: common.moments(model.train(), data.x_test), repeats=3)
    theirs = peer.run("predict", x=data.x, y=data.y, threads=threads, parameters=TRUTH, x_test=data.x_test)
    exact = common.moments(common.binary_model(data, solver=CholeskySolver()), data.x_test)[1]
    errors = [common.rmse(torch.as_tensor(each) / exact - 1) for each in (variance, theirs["variance"])]
    remark = f"variances off Cholesky's by {errors[0]:.2%}; GPBoost's by {errors[1]:.2%}"
    row(f"means and variances, {small:,} test points", seconds, theirs["seconds"], remark)
    return ratios


if __name__ == "__main__":
    main()
