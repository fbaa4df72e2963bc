"""Models of several components: evaluations beside one field's, and fits beside another checkout's and lme4's."""

import json
import os
import shutil
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean
from sklearn.metrics import log_loss

from examples import common
from gpytorch_vecchia import fit, likelihoods, summary
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from gpytorch_vecchia.kernels import GeneralMaternKernel, GroupKernel
from gpytorch_vecchia.operators import VecchiaCovarianceLinearOperator

SIMULATED = "one field", "districts", "space plus time", "space-time", "four classes"
REAL = "houses", "varying slope", "zipcodes", "cod", "cod AR(1)", "owls"
COD = "density ~ C(year) + s(depth) + field(X, Y) + field(X, Y, ar1=year)"
OWLS = "count ~ nao + (1 | year) + field(X, Y) + field(X, Y, by=year) + field(X, Y, slope=nao)"
LME4 = """suppressMessages(library(lme4)); d <- read.csv(commandArgs(TRUE)[1])
cat(system.time(lmer(y ~ service + (1 | s) + (1 | d) + (1 | dept), d, REML = FALSE))[["elapsed"]])"""


def group(column):
    return GroupKernel(active_dims=[column])


def having_variance(kernel, variance):
    return ScaleKernel(kernel).double().initialize(outputscale=variance)


def simulated(name, n):
    """Counts with a mean near ten, at about the true parameters. The third column is a district, a day or a year."""
    torch.manual_seed(0)
    x, space = torch.rand(n, 3).double(), common.matern(common.RANGE, active_dims=[0, 1])
    with torch.no_grad():
        fields = VecchiaCovarianceLinearOperator.from_kernel(
            common.matern(common.RANGE), x[:, :2]
        ).zero_mean_mvn_samples(4)
    f, kernel, likelihood = 2 + fields[0], space, likelihoods.PoissonLogLinkLikelihood()
    if name == "four classes":
        labels = torch.distributions.Categorical(logits=fields.T).sample()
        return common.Classifier(x[:, :2], labels, common.matern(common.RANGE, batch_shape=torch.Size([4]))).double()
    if name == "districts":
        x[:, 2] = 20 * (20 * x[:, 0]).floor() + (20 * x[:, 1]).floor()
        f, kernel = f + torch.randn(400)[x[:, 2].long()] / 2, space + having_variance(group(2), 0.25)
    if name == "space plus time":
        x[:, 2] *= 365
        f, kernel = f + (x[:, 2] / 10).sin(), space + common.matern(20.0, 0.5, active_dims=[2])
        likelihood = gpytorch.likelihoods.GaussianLikelihood().initialize(noise=0.1)
    if name == "space-time":
        x[:, 2] = (10 * x[:, 2]).floor()
        moving = (
            common.matern(0.1, active_dims=[0, 1]).base_kernel * common.matern(3.0, 0.5, active_dims=[2]).base_kernel
        )
        f, kernel = f + (9 * x[:, 0] + x[:, 2]).sin() / 2, space + having_variance(moving, 0.5)
    mean = ConstantMean().initialize(constant=2.0)
    return common.SpatialGP(x, likelihood.double()(f).sample(), likelihood, kernel, mean).double()


def real(name, read):
    """From GPyTorch's default parameters. The columns from the fourth on have slopes."""
    field, space = GeneralMaternKernel(nu=1.0, active_dims=[0, 1]), partial(MaternKernel, 1.5, active_dims=[0, 1])
    likelihood = likelihoods.GammaLikelihood()
    if name == "houses":
        sales = read("lucas_house")
        x, y, kernel = sales[["x", "y"]], sales.price, ScaleKernel(space())
    elif name in ("varying slope", "zipcodes"):
        sales = read("king_county").query("index % 5 > 0")
        area = np.log(sales.sqft_living)
        x, y = sales[["long", "lat", "zipcode"]].assign(area=area - area.mean()), sales.price
        kernel = ScaleKernel(space()) + (
            ScaleKernel(group(2)) if name == "zipcodes" else space() * LinearKernel(active_dims=[3])
        )
    elif name.startswith("cod"):
        tows, likelihood = read("pcod"), likelihoods.TweedieLikelihood()
        x, y = tows[["X", "Y", "year"]].assign(d=np.log(tows.depth), d2=np.log(tows.depth) ** 2), tows.density
        kernel = ScaleKernel(field) + ScaleKernel(
            field * (group(2) if name == "cod" else MaternKernel(0.5, active_dims=[2]))
        )
    elif name == "owls":
        counts, likelihood = read("snowy_owl"), likelihoods.NegativeBinomialLogLinkLikelihood()
        x, y = counts[["X", "Y", "year", "nao"]], counts["count"]
        kernel = (
            ScaleKernel(field)
            + ScaleKernel(field * group(2))
            + ScaleKernel(group(2))
            + field * LinearKernel(active_dims=[3])
        )
    else:
        ratings, likelihood = read("insteval"), gpytorch.likelihoods.GaussianLikelihood()
        x, y = ratings[["s", "d", "dept", "service"]], ratings.y
        kernel = ScaleKernel(group(0)) + ScaleKernel(group(1)) + ScaleKernel(group(2))
    mean = (LinearMean(x.shape[1] - 3), slice(3, None)) if x.shape[1] > 3 else (ConstantMean(),)
    return common.SpatialGP(
        *(torch.tensor(each.to_numpy(float)) for each in (x, y)), likelihood, kernel, *mean
    ).double()


def warm_evaluation(model):
    """The least time of a value and gradient after a small step, as within a fit."""
    times = []
    for step in (0, 0.05, -0.05):
        for parameter in model.covar_module.parameters():
            parameter.detach().add_(step)
        times.append(common.timed(lambda: common.total_loss(model).backward())[0])
    return min(times[1:])


def evaluations(args):
    table = common.Table("model", "rows", "evaluation (s)", "over one field", "preconditioner", "iterations", "error")
    for n, names in [(300, SIMULATED)] if args.quick else [(20_000, SIMULATED), (100_000, ("one field", "space-time"))]:
        first = None
        for name in names:
            seconds = warm_evaluation(model := simulated(name, n))
            first, run = first or seconds, model.diagnostics
            table.row(
                name, n, seconds, f"{seconds / first:.1f}×", run.preconditioner, run.cg_iterations, run.standard_error
            )


def fitted(model, with_summary=True):
    mll = common.objective(model)
    result = fit(mll, progress=False)
    errors = f", errors: {summary(mll).standard_errors is not None}" if with_summary else ""
    noise = model.diagnostics.standard_error
    return f"{-result.loss * len(model.train_targets):.2f} ± {noise:.2f} in {result.evaluations}{errors}"


def sparse_counts(n):
    """With a median near one, where Laplace's method is not enough."""
    data = common.simulate(1, n)
    return pd.DataFrame(data.x_test.numpy(), columns=["X", "Y"]).assign(y=torch.poisson(data.f_test.exp()).numpy())


def by_formula(formula, family, rows, with_summary=False):
    estimator = VecchiaGPRegressor(formula=formula, family=family).fit(rows)
    if with_summary:
        estimator.summary()
    model = estimator.model_
    return lambda: f"{-common.total_loss(model.train()):.2f} in {estimator.n_iter_} steps"


def predicted(data, **options):
    mean, variance = common.moments(common.binary_model(data, **options), data.x_test)
    return f"RMSE {common.rmse(mean - data.f_test):.4f}, mean variance {variance.mean():.5f}"


def jobs(folder, n):
    """Each piece of work, ready to be timed. Its result shows what it reached, or is a function that does."""
    data = common.simulate(5 * n, 15 * n)
    yield "set-up, value and gradient", lambda: f"{common.cold_loss(common.binary_model(data), True):.2f}"
    yield "means and variances, whole", partial(predicted, data)
    yield "means and variances, in blocks", partial(predicted, data, block_size=n)
    yield "estimator of counts", partial(by_formula, "y ~ field(X, Y)", "poisson", sparse_counts(n))
    yield (
        "fit of the paper's simulation",
        partial(fitted, common.binary_model(common.simulate(n), common.matern()), False),
    )
    model = simulated("space-time", n)
    x_test = torch.rand(n, 3).double().index_copy(1, torch.tensor([2]), model.train_inputs[0][:, 2:])
    yield "variances of space-time", lambda: f"mean {common.moments(model, x_test)[1].mean():.4f}"
    if folder is None:
        return

    def read(name):
        return pd.read_csv(folder / f"{name}.csv.gz")

    for name in REAL:
        yield f"fit and summary of {name}", partial(fitted, real(name, read))
    yield "estimator and summary of cod", partial(by_formula, COD, "tweedie", read("pcod"), True)
    yield "estimator of owls", partial(by_formula, OWLS, "negative_binomial", read("snowy_owl"))
    yield "fit of lectures", partial(fitted, real("lectures", read), False)
    loans = read("credit")
    table = pd.get_dummies(loans.drop(columns="Status"), dtype=float)
    table, train = table.fillna(table.median()), loans.index % 5 > 0

    def classify():
        classifier = VecchiaGPClassifier().fit(table[train], loans.Status[train])
        return f"log loss {log_loss(loans.Status[~train], classifier.predict_proba(table[~train])):.4f}"

    yield "classifier on credit", classify


def timings(args):
    for _, work in jobs(None, 300 if args.quick else 3000):  # This loads the compiled code.
        work()
    found = {}
    for name, work in jobs(args.folder, 300 if args.quick else 20_000):
        if not args.only or any(word in name for word in args.only):
            seconds, reached = common.timed(work)
            found[name] = seconds, reached() if callable(reached) else reached
    return found


def side_by_side(args, argv):
    """This checkout's timings and the baseline's. They take turns in new processes, and each keeps its median."""
    command, roots = [sys.executable, __file__, *argv, "--as-json"], (Path(__file__).parents[2], args.baseline)
    runs = [
        [json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(root)})) for root in roots]
        for _ in range(args.rounds)
    ]
    return [
        {name: sorted(run[name] for run in own)[len(own) // 2] for name in own[0]} for own in zip(*runs, strict=True)
    ]


def fits(args, argv):
    ours, theirs = side_by_side(args, argv) if args.baseline else (timings(args), {})
    table = common.Table("work", "ours (s)", "reached", "baseline (s)", "reached", "ratio")
    for name, (seconds, reached) in ours.items():
        other, theirs_reached = theirs.get(name, (np.nan, ""))
        table.row(name, seconds, reached, *((other, theirs_reached, f"{other / seconds:.1f}×") if theirs else "---"))
    if "fit of lectures" in ours and shutil.which("Rscript"):
        seconds = float(
            subprocess.check_output(["Rscript", "-e", " ; ".join(LME4.splitlines()), args.folder / "insteval.csv.gz"])
        )
        print(f"\nlme4 fits lectures in {seconds:.1f} s.")


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--folder", type=Path, help="holds the real data sets")
    parser.add_argument("--baseline", type=Path, help="another checkout of this project, which does the same fits")
    parser.add_argument("--rounds", type=int, default=1, help="of the comparison with the baseline")
    parser.add_argument("--only", nargs="+", help="words of which a fit's name must have one; skips the evaluations")
    parser.add_argument("--as-json", action="store_true", help="print the fits' timings as JSON")
    args = parser.parse_args(argv := sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Laplace's method is what is compared, whether or not it is advised.
        if args.as_json:
            print(json.dumps(timings(args)))
            return
        if not args.only:
            evaluations(args)
        fits(args, argv)


if __name__ == "__main__":
    main()
