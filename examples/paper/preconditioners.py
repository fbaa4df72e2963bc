"""The paper's preconditioner comparison: time and precision of the likelihood at three ranges, n = 5,000."""

import warnings

import torch
from linear_operator.utils.warnings import NumericalWarning

from examples import common
from gpytorch_vecchia import CholeskySolver, IterativeSolver
from gpytorch_vecchia.preconditioners import ZIRCPreconditioner

GOOD = {
    "auto": "auto",
    "zirc on Q's pattern": ZIRCPreconditioner("precision"),
    **{name: name for name in ("vadu", "lva", "lrac")},
}
POOR = {name: name for name in ("diagonal", "pivoted_precision", "row_subset")}


def main(argv=None):
    args = common.parser_for(__doc__).parse_args(argv)
    n, seeds = (150, 2) if args.quick else (5000, 10)
    table = common.Table("range", "preconditioner", "seconds", "CG iterations", "RMSE of the value", "reported error")
    results = {}
    with common.figure(args.figures / "preconditioners.png", 3) as axes:
        for axis, lengthscale in zip(axes, (0.01, 0.05, 0.25), strict=True):
            kernel = common.matern(lengthscale)
            model = common.binary_model(common.simulate(n, kernel=kernel), kernel, solver=CholeskySolver())
            exact = common.cold_loss(model)
            for name, preconditioner in (GOOD | POOR).items():
                model.solver, runs = IterativeSolver(preconditioner, max_iterations=300), []
                with warnings.catch_warnings(action="ignore", category=NumericalWarning):
                    for seed in range(seeds if name in GOOD else 1):
                        model.seed = seed
                        runs.append(common.timed(common.cold_loss, model))
                seconds, values = torch.tensor(runs, dtype=torch.float64).T
                error, last = common.rmse(values - exact), model.diagnostics
                iterations = last.cg_iterations if last.converged else "not converged"
                table.row(lengthscale, name, seconds.median().item(), iterations, error, last.standard_error)
                axis.loglog(seconds.median(), error, "o" if last.converged else "x", label=name)
                results[lengthscale, name] = error
            axis.set(title=f"range {lengthscale}", xlabel="seconds", ylabel="RMSE against Cholesky")
            axis.tick_params(which="minor", labelbottom=False)
        axes[0].legend(fontsize=7)
    return results


if __name__ == "__main__":
    main()
