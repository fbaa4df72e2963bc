"""The paper's comparison of predictive variances by simulation and by Lanczos, with our default, n = 5,000."""

from examples import common
from gpytorch_vecchia import CholeskySolver, PredictionOptions


def main(argv=None):
    args = common.parser_for(__doc__).parse_args(argv)
    n, sizes = (300, (32,)) if args.quick else (5000, (32, 200, 1000))
    data = common.simulate(n, n)
    exact = common.moments(common.binary_model(data, solver=CholeskySolver()), data.x_test)[1]
    model, results = common.binary_model(data), {}
    common.moments(model, data.x_test)
    table = common.Table("estimator", "draws or rank", "seconds", "relative RMSE", "relative bias")
    with common.figure(args.figures / "variances.png", width=5.5) as (axis,):
        for name in ("auto", "simulation", "lanczos", "lanczos_l1", "lanczos_l2"):
            points = []
            for size in sizes:
                model.prediction_options = PredictionOptions(variance=name, num_samples=size, rank=size)
                seconds, (_, variance) = common.timed(common.moments, model, data.x_test)
                results[name] = common.rmse(variance / exact - 1)
                table.row(name, size, seconds, f"{results[name]:.2%}", f"{(variance / exact - 1).mean():+.2%}")
                points.append((seconds, results[name]))
            axis.loglog(*zip(*points, strict=True), "o-", label=name)
        axis.set(xlabel="seconds", ylabel="relative RMSE against Cholesky")
        axis.legend()
    return results


if __name__ == "__main__":
    main()
