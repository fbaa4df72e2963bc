"""Fit and score five real data sets from raw units, beside GPBoost and GPyTorch's variational models."""

from pathlib import Path

import gpytorch
import torch

from examples import common, variational
from examples.benchmarks import datasets, peer
from gpytorch_vecchia import PredictionOptions, fit, metrics
from gpytorch_vecchia.likelihoods import ResponseDistribution


@torch.no_grad()
def scores(response, y):
    return common.rmse(response.mean - y), metrics.log_score(response, y).item(), metrics.crps(response, y).item()


@torch.no_grad()
def predict(model, x):
    response = ResponseDistribution(model.likelihood, model.eval()(x))
    return response, response.mean, response.stddev


def draw_maps(path, x, mean, deviation):
    with common.figure(path, 2, width=4.6, height=3.4) as axes:
        for axis, values, title in zip(axes, (mean, deviation), ("Predictive mean", "Standard deviation"), strict=True):
            low, high = values.quantile(values.new_tensor([0.01, 0.99]))
            dots = axis.scatter(*x[:, :2].T, c=values, s=min(30_000 / len(x), 8), linewidths=0, vmin=low, vmax=high)
            axis.figure.colorbar(dots, shrink=0.8)
            axis.set(title=title, aspect="equal", xticks=[], yticks=[])


def gpboost_row(data, limit, ours):
    options = {"family": data.family, "nu": data.nu, "threads": torch.get_num_threads()}
    result = peer.run("fit", limit, x=data.x, y=data.y, x_test=data.x_test, **options)
    if "predict" not in result:  # Ten seconds generously cover starting its process.
        return "", "", "", result.get("fit", "stopped"), "stopped", f"over {(limit - 10) / ours:.0f}×", ""
    response = torch.distributions.Normal(torch.tensor(result["mean"]), torch.tensor(result["variance"]).sqrt())
    if data.family != "gaussian":  # Its latent predictions, under our quadrature
        likelihood = datasets.LIKELIHOODS[data.family]().double()
        if data.family == "gamma":
            likelihood.concentration = result["extra"][0]
        response = likelihood.marginal(response)
    estimates = describe(*result["parameters"][-2:], result["coefficients"].tolist())
    ratio = (result["fit"] + result["predict"]) / ours
    return *scores(response, data.y_test), result["fit"], result["predict"], f"{ratio:.1f}×", estimates


def describe(variance, lengthscale, coefficients):
    return f"variance {variance:.3g}, range {lengthscale:.3g}, β {' '.join(f'{b:.3g}' for b in coefficients)}"


def variational_row(kind, data, fitted, seconds):
    """On standardised inputs, started from our fit, with the better of two learning rates."""
    spread = data.x.std(0)
    spread[:2] = spread[:2].mean()
    x, x_test = ((rows - data.x.mean(0)) / spread for rows in (data.x, data.x_test))
    x[:, 2:], x_test[:, 2:] = 1e-3 * x[:, 2:], 1e-3 * x_test[:, 2:]  # So that covariates do not sway VNNGP's neighbours
    with torch.no_grad():
        prior_mean = fitted.forward(data.x).mean
        slopes = torch.linalg.lstsq(
            torch.cat([1e3 * x[:, 2:], torch.ones(len(x), 1)], 1), prior_mean[:, None], driver="gelsd"
        )

    start = common.moments(fitted, data.x) if kind == "VNNGP" else None

    def build():
        kernel = common.matern(
            fitted.covar_module.base_kernel.lengthscale.item() / spread[0].item(), active_dims=[0, 1]
        )
        kernel.outputscale = fitted.covar_module.outputscale.detach()
        likelihood = datasets.LIKELIHOODS[data.family]().double()
        likelihood.load_state_dict(fitted.likelihood.state_dict())
        mean = CovariateMean(slopes.solution[:, 0].clone())
        if kind == "SVGP":
            return variational.SVGP(x[torch.randperm(len(x))[:512]], kernel, mean).double(), likelihood
        return variational.VNNGP(x, kernel, mean, start).double(), likelihood

    rates = (0.003, 0.02) if kind == "SVGP" else (0.001, 0.01)
    training, model = common.timed(variational.tuned, build, x, data.y, rates, seconds)
    predicting, response = common.timed(variational.predict, *model, x_test)
    return *scores(response, data.y_test), training, predicting, "", ""


class CovariateMean(gpytorch.means.Mean):
    def __init__(self, coefficients):
        super().__init__()
        self.coefficients = torch.nn.Parameter(coefficients)

    def forward(self, x):
        return 1e3 * x[..., 2:] @ self.coefficients[:-1] + self.coefficients[-1]


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("folder", type=Path, help="holds the five .csv.gz files")
    parser.add_argument("--sets", nargs="+", choices=datasets.SETS, default=list(datasets.SETS))
    parser.add_argument(
        "--peers", nargs="*", choices=["GPBoost", "SVGP", "VNNGP"], default=["GPBoost", "SVGP", "VNNGP"]
    )
    parser.add_argument("--limit", type=float, help="stop GPBoost after so many seconds on a set")
    parser.add_argument("--budget", type=float, default=30, help="seconds of variational training for each rate")
    args = parser.parse_args(argv)
    warm = common.simulate(3000, 3000)
    fit(common.objective(model := common.binary_model(warm)), progress=False)
    common.moments(model, 2 * warm.x_test)  # Some lie in a gap, which has routines of its own.

    header = "data", "method", "RMSE", "log score", "CRPS", "fit (s)", "predict (s)", "time / ours", "estimates"
    table, rows = common.Table(*header), {}

    def report(name, method, *cells):
        rows[name, method] = cells
        table.row(name, method, *(f"{cell:.6g}" if isinstance(cell, float) else cell for cell in cells[:2]), *cells[2:])

    for name in args.sets:
        data = datasets.load(args.folder, name, thin=60 if args.quick else 1)
        model = data.model()
        fitting, _ = common.timed(lambda model=model: fit(common.objective(model), progress=False))
        predicting, (response, *maps) = common.timed(predict, model, data.x_test)
        kernel, coefficients = (
            model.covar_module,
            [b for p in reversed(list(model.mean_module.parameters())) for b in p.flatten().tolist()],
        )
        estimates = describe(kernel.outputscale.item(), kernel.base_kernel.lengthscale.item(), coefficients)
        report(name, "ours", *scores(response, data.y_test), fitting, predicting, "", estimates)
        if name == "heaton_satellite":  # Its test rows fill large gaps, where other test points help.
            model.prediction_options = PredictionOptions(condition_on="all")
            seconds, (response, *maps) = common.timed(predict, model, data.x_test)
            report(name, 'ours, condition_on="all"', *scores(response, data.y_test), fitting, seconds, "", "")
        draw_maps(args.figures / f"{name}.png", data.x_test, *maps)
        for kind in args.peers:
            if kind == "GPBoost":
                report(name, kind, *gpboost_row(data, args.limit, fitting + predicting))
            elif data.family in ("gamma", "bernoulli_logit"):
                report(name, kind, *variational_row(kind, data, model, 0.2 if args.quick else args.budget))
    return rows


if __name__ == "__main__":
    main()
