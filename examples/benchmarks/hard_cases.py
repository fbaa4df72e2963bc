"""Where incomplete Cholesky struggles: "auto" against each good preconditioner, for one value and gradient."""

from statistics import median

from gpytorch.kernels import RBFKernel

from examples import common
from gpytorch_vecchia import IterativeSolver

NAMES = ("auto", "zirc", "vadu", "lva", "lrac")


def main(argv=None):
    quick = common.parser_for(__doc__).parse_args(argv).quick
    cases = {
        "Matérn 3/2, range 0.05": (common.matern(0.05), 2),
        "Matérn 5/2, range 0.25": (common.matern(0.25, nu=2.5), 2),
        "RBF, range 0.05": (common.scaled(RBFKernel(), 0.05), 2),
        "RBF, range 0.25": (common.scaled(RBFKernel(), 0.25), 2),
        "RBF, range 0.002, 1 dimension": (common.scaled(RBFKernel(), 0.002), 1),
        "Matérn 3/2, 10 dimensions": (common.matern(1.0), 10),
    }
    warm = common.simulate(*((200, 20) if quick else (10_000, 1000)))
    common.moments(common.binary_model(warm), 2 * warm.x_test)
    table, ratios = (
        common.Table(
            "case", *(f"{name} (s)" for name in NAMES), "auto chose", "auto / best", "predict (s)", "variance error"
        ),
        [],
    )
    for case, (kernel, dimensions) in cases.items():
        data = common.simulate(*((200, 20) if quick else (20_000, 1000)), kernel=kernel, dimensions=dimensions)
        model = common.binary_model(data, kernel)
        common.cold_loss(model, gradient=True)
        chosen, runs = model.diagnostics.preconditioner, {name: [] for name in NAMES}
        for _ in range(1 if quick else 7):  # In turns, so that a slow spell of the machine falls on all alike
            for name, times in runs.items():
                if not times or times[0] < 10 * runs["auto"][0]:
                    model.solver = IterativeSolver(name)
                    times.append(common.timed(common.cold_loss, model, True)[0])
        seconds = [median(times) for times in runs.values()]
        ratios.append(seconds[0] / min(seconds[1:]))
        model.solver = IterativeSolver()
        predicting, (_, variance) = common.timed(common.moments, model, data.x_test)
        exact = model(data.x_test[:100]).covariance_matrix.diagonal()  # From solves, with no Monte Carlo error
        error = common.rmse(variance[:100] / exact - 1)
        table.row(case, *(f"{each:.2f}" for each in seconds), chosen, f"{ratios[-1]:.2f}", predicting, f"{error:.2%}")
    return ratios


if __name__ == "__main__":
    main()
