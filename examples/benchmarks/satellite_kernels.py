"""Sums of anisotropic kernels on the satellite temperatures, chosen by marginal likelihood on the training rows."""

from pathlib import Path

from examples import common
from examples.benchmarks import datasets, real_data
from gpytorch_vecchia import PredictionOptions, fit

CANDIDATES = {"Matérn 3/2 + 1/2": (1.5, 0.5), "Matérn 5/2 + 3/2": (2.5, 1.5)}


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("folder", type=Path, help="holds heaton_satellite.csv.gz")
    args = parser.parse_args(argv)
    data = datasets.load(args.folder, "heaton_satellite", thin=200 if args.quick else 1)
    table, fitted = common.Table("kernel", "loss", "converged", "lengthscales"), []
    for name, smoothness in CANDIDATES.items():
        short, long = (common.matern(nu=nu, active_dims=[0, 1], ard_num_dims=2) for nu in smoothness)
        short.base_kernel.lengthscale = 0.02  # About two cells
        model = data.model(short + long)
        model.refresh_schedule = None  # The cells are square, so the first neighbours stay good.
        result = fit(common.objective(model), max_iterations=10 if args.quick else 200, progress=False)
        lengthscales = " + ".join(
            "({:.3g}, {:.3g})".format(*part.base_kernel.lengthscale[0].tolist()) for part in (short, long)
        )
        table.row(name, f"{result.loss:.5f}", result.converged, lengthscales)
        fitted.append((result.loss, name, model))

    _, name, model = min(fitted)
    table = common.Table("chosen", "condition on", "RMSE", "log score", "CRPS")
    for condition_on in ("observed", "all"):
        model.prediction_options = PredictionOptions(condition_on=condition_on)
        response, *maps = real_data.predict(model, data.x_test)
        table.row(name, condition_on, *(scores := real_data.scores(response, data.y_test)))
    real_data.draw_maps(args.figures / "heaton_sum.png", data.x_test, *maps)
    return scores


if __name__ == "__main__":
    main()
