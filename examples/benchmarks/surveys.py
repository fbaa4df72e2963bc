"""Survey, survival and ordinal data from raw units, beside sdmTMB's published estimates and GPBoost."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import LinearKernel, ScaleKernel
from gpytorch.means import LinearMean

from examples import common
from examples.benchmarks import peer
from gpytorch_vecchia import VecchiaGP, aggregate, fit, likelihoods, metrics, summary
from gpytorch_vecchia.kernels import GeneralMaternKernel, GroupKernel


class SurveyGP(VecchiaGP):
    """Columns are two coordinates, a year, and covariates. As in sdmTMB, a part's fields have ν = 1 and one range."""

    def __init__(self, x, y, likelihood, parts=1, year_effects=False, **options):
        super().__init__(x, y, likelihood, **common.THE_PAPERS | options)
        self.means = torch.nn.ModuleList(LinearMean(x.shape[1] - 3) for _ in range(parts))
        self.kernels = torch.nn.ModuleList(survey_kernel(year_effects) for _ in range(parts))

    def forward(self, x):
        parts = [MultivariateNormal(m(x[:, 3:]), k(x)) for m, k in zip(self.means, self.kernels, strict=True)]
        return parts[0] if len(parts) == 1 else MultitaskMultivariateNormal.from_independent_mvns(parts)


def survey_kernel(year_effects):
    """A spatial and a yearly field. With `year_effects`, also yearly intercepts and a slope that varies in space."""
    field, year = GeneralMaternKernel(nu=1.0, active_dims=[0, 1]), GroupKernel(active_dims=[2])
    kernel = ScaleKernel(field) + ScaleKernel(field * year)
    return kernel + ScaleKernel(year) + field * LinearKernel(active_dims=[3]) if year_effects else kernel


def columns(frame, *covariates, first=("X", "Y", "year")):
    return torch.tensor(np.column_stack([frame[list(first)].to_numpy(float), *covariates]))


def with_depth(frame):
    depth = np.log(frame["depth"])
    return columns(frame, depth, depth**2)


def fitted(model, args):
    torch.manual_seed(0)
    mll = common.objective(model.double())
    seconds, result = common.timed(lambda: fit(mll, progress=False, max_iterations=2 if args.quick else 200))
    print(
        f"\n{type(model.likelihood).__name__}: {seconds:.1f} s, {result.evaluations} evaluations, {result.converged=}"
    )
    return model


def estimates(model, args):
    """Print the table, with ranges and standard deviations as sdmTMB gives them."""
    if args.quick:
        return
    print(report := summary(common.objective(model)))
    for name, errors in report.standard_errors.items():
        value, error = report.estimates[name].flatten()[0].item(), errors.flatten()[0].item()
        if name.endswith("lengthscale"):
            print(f"{name}: range {2 * value:.4g} ± {2 * error:.2g}")
        elif name.endswith(("outputscale", "variance")):
            print(f"{name}: standard deviation {value**0.5:.3g} ± {error / (2 * value**0.5):.2g}")


def draw_maps(path, x, maps):
    with common.figure(path, len(maps), width=4.4) as axes:
        for axis, (title, values) in zip(axes, maps.items(), strict=True):
            axis.figure.colorbar(axis.scatter(*x[:, :2].T, c=values, s=min(40_000 / len(x), 22), linewidths=0))
            axis.set(title=title, aspect="equal", xticks=[], yticks=[])


def presence(read, args):
    frame = read("pcod")
    x = columns(frame, frame["depth_scaled"], frame["depth_scaled"] ** 2)
    estimates(fitted(SurveyGP(x, frame["present"], likelihoods.BernoulliLogitLikelihood()), args), args)


def density(read, args):
    frame, grid = read("pcod"), read("pcod_grid")
    estimates(
        model := fitted(SurveyGP(with_depth(frame), frame["density"], likelihoods.TweedieLikelihood()), args), args
    )
    cells = pd.concat([grid.assign(year=year) for year in sorted(set(frame["year"]))])
    count = 20 if args.quick else 500
    totals = aggregate(model.eval(), with_depth(cells), weights=4e-3, by=cells["year"], num_samples=count, seed=0)
    table = common.Table("year", "tonnes", "lower", "upper")
    for year, *values in zip(totals.labels, totals.estimate, *totals.interval(0.95), strict=True):
        table.row(year, *(f"{value:.0f}" for value in values))
    with torch.no_grad():
        latent, (spatial, yearly) = model(x := with_depth(grid.assign(year=2017))), model.components(x)
        maps = {
            "log density, 2017": latent.mean.clamp_min(-3),
            "spatial field": spatial.mean,
            "2017's field": yearly.mean,
        }
    draw_maps(args.figures / "pcod.png", x, maps)


def coarse(read, args):
    """The same on a 10 km grid. Like a mesh of that spacing, it leaves finer variation to the likelihood."""
    frame = read("pcod")
    frame = frame.assign(X=frame["X"].round(-1), Y=frame["Y"].round(-1))
    estimates(fitted(SurveyGP(with_depth(frame), frame["density"], likelihoods.TweedieLikelihood()), args), args)


def coarse_owls(read, args):
    """On a grid with the spacing of sdmTMB's mesh."""
    frame = read("snowy_owl")
    owls(
        lambda _: frame.assign(X=1.5 * (frame["X"] / 1.5).round(), Y=1.5 * (frame["Y"] / 1.5).round()), args, "laplace"
    )


def owls(read, args, inference="auto"):
    """At their own locations, most counts say so little that the default leaves Laplace's method."""
    frame, likelihood = read("snowy_owl"), likelihoods.NegativeBinomialLogLinkLikelihood()
    model = SurveyGP(columns(frame, frame["nao"]), frame["count"], likelihood, year_effects=True, inference=inference)
    estimates(fitted(model, args), args)


def held_out(x, y):
    test = torch.arange(len(y)) % 5 == 0
    y = torch.tensor(np.asarray(y))
    return x[~test], y[~test], x[test], y[test]


@torch.no_grad()
def scores(response, y):
    return metrics.log_score(response, y).item(), metrics.crps(response, y).item(), common.rmse(response.mean - y)


def zeros(read, args):
    """Tweedie against a hurdle, each with spatial and yearly fields."""
    frame, rows = read("pcod"), {}
    x, y, x_test, y_test = held_out(with_depth(frame), frame["density"])
    kinds = {
        "Tweedie": (likelihoods.TweedieLikelihood(), 1),
        "hurdle": (likelihoods.HurdleLikelihood(likelihoods.GammaLikelihood()), 2),
    }
    for name, (likelihood, parts) in kinds.items():
        model = fitted(SurveyGP(x, y, likelihood, parts), args)
        with torch.no_grad():
            response = likelihood(model.eval()(x_test))
            rows[name] = *scores(response, y_test), response.log_prob(y_test)
    table = common.Table("model", "log score", "CRPS", "RMSE")
    for name, row in rows.items():
        table.row(name, *row[:3])
    gaps = rows["Tweedie"][3] - rows["hurdle"][3]
    print(f"\nThe log scores' difference has a standard error of {gaps.std() / len(gaps) ** 0.5:.3f}.")
    return rows["Tweedie"][0], rows["hurdle"][0]


def gpboost(read, args):
    """Tweedie with one Matérn 3/2 field, which both libraries can express."""
    frame = read("pcod")
    x, y, x_test, y_test = held_out(with_depth(frame)[:, [0, 1, 3, 4]], frame["density"])

    def ours():
        kernel, likelihood = common.matern(active_dims=[0, 1]), likelihoods.TweedieLikelihood()
        model = common.SpatialGP(x, y, likelihood, kernel, LinearMean(2), slice(2, None)).double()
        fit(common.objective(model), progress=False)
        return model, common.moments(model, x_test)

    seconds, (model, _) = common.timed(ours, repeats=1 if args.quick else 3)
    theirs = peer.run("fit", x=x, y=y, x_test=x_test, family="tweedie", threads=torch.get_num_threads())
    likelihood = likelihoods.TweedieLikelihood().double()
    likelihood.dispersion, likelihood.power = theirs["extra"]
    latent = torch.distributions.Normal(torch.tensor(theirs["mean"]), torch.tensor(theirs["variance"]).sqrt())
    table, found = common.Table("method", "log score", "CRPS", "RMSE", "dispersion", "power", "seconds"), []
    for name, own, prediction, time in (
        ("ours", model.likelihood, model(x_test), seconds),
        ("GPBoost", likelihood, latent, theirs["fit"] + theirs["predict"]),
    ):
        found.append(scores(own.marginal(prediction), y_test))
        table.row(name, *found[-1], own.dispersion.item(), own.power.item(), time)
    return found[0][0], found[1][0]


def leukaemia(read, args):
    """A field and district intercepts. Left free, the field shrinks to single patients, so it is also held wide."""
    frame = read("leukaemia")
    x = columns(frame, frame[["age", "sex", "wbc", "tpi"]], first=("xcoord", "ycoord", "district"))
    for lengthscale in (None, 0.1):
        field = common.matern(lengthscale, active_dims=[0, 1])
        field.base_kernel.requires_grad_(lengthscale is None)
        kernel = field + ScaleKernel(GroupKernel(active_dims=[2]))
        likelihood = likelihoods.WeibullLikelihood(censored=frame["cens"] == 0)
        model = common.SpatialGP(x, frame["time"], likelihood, kernel, LinearMean(4), slice(3, None))
        estimates(fitted(model, args), args)
    with torch.no_grad():
        field = model.eval().components(x)[0]
        maps = {"factor on survival time": field.mean.exp(), "the field's standard deviation": field.stddev}
    draw_maps(args.figures / "leukaemia.png", x, maps)


def grades(read, args):
    frame = read("king_county")
    levels, labels = np.unique(frame["grade"], return_inverse=True)
    x, y, x_test, y_test = held_out(
        columns(frame, np.log(frame["sqft_living"]), frame["yr_built"], first=("long", "lat")), labels
    )
    table, found = {}, []
    for name, variance in (("covariates only", 1e-8), ("with a field", None)):
        kernel = common.matern(active_dims=[0, 1])
        if variance is not None:
            kernel.requires_grad_(False).initialize(outputscale=variance, **{"base_kernel.lengthscale": 0.01})
        likelihood = likelihoods.OrdinalLikelihood(len(levels))
        model = fitted(common.SpatialGP(x, y, likelihood, kernel, LinearMean(2), slice(2, None)), args)
        with torch.no_grad():
            response = likelihood(model.eval()(x_test))
            table[name] = (
                metrics.log_score(response, y_test).item(),
                (response.probs.argmax(1) == y_test).double().mean().item(),
            )
    printed = common.Table("model", "log score", "grade exactly right")
    for name, row in table.items():
        printed.row(name, *row)
        found.append(row[0])
    with torch.no_grad():
        maps = {
            "expected grade": response.probs @ torch.tensor(levels).double(),
            "field": model.components(x_test)[0].mean,
        }
    draw_maps(args.figures / "king_county_grades.png", x_test, maps)
    return found


STUDIES = {
    study.__name__: study for study in (presence, density, coarse, owls, coarse_owls, zeros, gpboost, leukaemia, grades)
}


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("folder", type=Path, help="holds the .csv.gz files")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    args = parser.parse_args(argv)

    def read(name):
        frame = pd.read_csv(args.folder / f"{name}.csv.gz")
        return frame[:: max(len(frame) // 300, 1)] if args.quick else frame

    return {name: STUDIES[name](read, args) for name in args.studies}


if __name__ == "__main__":
    main()
