"""Additive and mixed models beside mgcv and lme4, and small models beside `ExactGP`. R is needed for the former."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import gpytorch
import numpy as np
import pandas as pd
import torch

from examples import common
from gpytorch_vecchia.estimators import VecchiaGPRegressor
from gpytorch_vecchia.operators import VecchiaCovarianceLinearOperator

SMOOTHS = "y ~ s(a) + s(b) + s(c)"
FIRST_FIT = """
import numpy as np, pandas as pd
from gpytorch_vecchia.estimators import VecchiaGPRegressor
rng = np.random.default_rng(0)
rows = pd.DataFrame({"t": np.arange(180) % 10, "g": np.arange(180) // 10})
rows["y"] = rng.normal(size=18)[rows.g] + rows.t * rng.normal(1, 0.2, 18)[rows.g] + rng.normal(size=180)
fitted = VecchiaGPRegressor(formula="y ~ t + (t | g)").fit(rows)
fitted.summary(), fitted.predict(rows, return_std=True)
"""


def counts(n, with_field=False, seed=0):
    """Three curves, of which one is nearly straight."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.random((n, 5)), columns=["a", "b", "c", "X", "Y"])
    f = 0.5 + 0.7 * np.sin(2 * np.pi * rows.a) + np.exp(-20 * (rows.b - 0.4) ** 2) - 0.6 * rows.c**2
    if with_field:
        x, f = torch.tensor(rows[["X", "Y"]].to_numpy()), f.to_numpy()
        torch.manual_seed(seed)
        with torch.no_grad():
            prior = VecchiaCovarianceLinearOperator.from_kernel(common.matern(0.1), x)
            f = f + 0.5 * prior.zero_mean_mvn_samples(1)[0].numpy()
    return rows.assign(y=rng.poisson(np.exp(f)))


def ticks(seed=0):
    """As in lme4's grouseticks: 403 chicks in 118 broods at 63 places, with an effect for each chick."""
    rng = np.random.default_rng(seed)
    brood = np.sort(np.append(np.arange(118), rng.integers(118, size=285)))
    place = np.append(np.arange(63), rng.integers(63, size=55))[brood]
    rows = pd.DataFrame({"chick": np.arange(403), "brood": brood, "place": place})
    rows["year"], rows["height"] = rng.choice(["a", "b", "c"], 118)[brood], rng.normal(size=63)[place]
    f = 0.4 + rows.year.map({"a": 0, "b": 1.2, "c": -1}) - 0.8 * rows.height + rng.normal(0, 0.54, 403)
    return rows.assign(y=rng.poisson(np.exp(f + rng.normal(0, 0.75, 118)[brood] + rng.normal(0, 0.53, 63)[place])))


def in_r(rows, call, repeats):
    """The median of the seconds that a call on the data frame `d` takes, after one to warm up. NaN without R."""
    if shutil.which("Rscript") is None:
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "rows.csv", index=False)
        script = (
            "suppressMessages({library(mgcv); library(lme4)}); d <- read.csv(commandArgs(TRUE)[1]);"
            f"times <- replicate({repeats + 1}, system.time({call})[[3]]); cat(median(times[-1]))"
        )
        return float(subprocess.run(["Rscript", "-e", script, path], capture_output=True, check=True).stdout)


def ours(rows, formula, family, repeats):
    def seconds():
        start = time.perf_counter()
        assert VecchiaGPRegressor(formula=formula, family=family).fit(rows).converged_
        return time.perf_counter() - start

    return median([seconds() for _ in range(repeats + 1)][1:])


def smooths(args):
    rows = counts(args.rows)
    own = ours(rows, SMOOTHS, "poisson", args.repeats)
    yield "three smooths", own, "`gam`", in_r(rows, f"gam({SMOOTHS}, poisson, d, method='REML')", args.repeats)
    yield "the same", own, "`bam`, discrete", in_r(rows, f"bam({SMOOTHS}, poisson, d, discrete=TRUE)", args.repeats)


def field(args):
    rows = counts(args.rows, with_field=True)
    own, plain = (ours(rows, f"{each} + field(X, Y)", "poisson", args.repeats) for each in (SMOOTHS, "y ~ a + b + c"))
    yield "three smooths and a field", own, "ours with three slopes", plain


def mixed(args):
    formula, rows = "y ~ year + height + (1 | brood) + (1 | chick) + (1 | place)", ticks()
    yield "ticks", ours(rows, formula, "poisson", 5), "`glmer`", in_r(rows, f"glmer({formula}, d, poisson)", 5)
    real = {
        "sleepstudy": "Reaction ~ Days + (Days | Subject)",
        "insteval": "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
    }
    for name, formula in real.items() if args.folder else ():
        rows = pd.read_csv(args.folder / f"{name}.csv.gz")
        rows, repeats = rows[:2000] if args.quick else rows, args.repeats if len(rows) > 1000 else 9
        yield name, ours(rows, formula, "gaussian", repeats), "`lmer`", in_r(rows, f"lmer({formula}, d)", repeats)


def first(args):
    """Whole processes that share a cache of compiled code, which starts empty."""
    with tempfile.TemporaryDirectory() as folder:
        command, environment = [sys.executable, "-c", FIRST_FIT], os.environ | {"NUMBA_CACHE_DIR": folder}
        times = [common.timed(lambda: subprocess.run(command, env=environment, check=True))[0] for _ in range(2)]
    yield "the first small fit, as a process", times[0], "the second", times[1]


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), common.matern()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def step(args):
    """Both have their defaults. They take turns, so that both meet the same noise."""
    x = torch.rand(200, 2, generator=torch.Generator().manual_seed(0)).double()
    y = (5 * x[:, 0]).sin() + 0.3 * (97 * x[:, 1]).sin()
    parts = gpytorch.likelihoods.GaussianLikelihood(), common.matern(), gpytorch.means.ConstantMean()
    model = common.SpatialGP(x, y, *parts, num_neighbors="auto", inference="auto").double()
    exact = Exact(x, y).double()
    pairs = (model, common.objective(model)), (exact, gpytorch.mlls.ExactMarginalLogLikelihood(exact.likelihood, exact))
    runs = [(each.train(), mll, torch.optim.Adam(each.parameters(), 0.01), []) for each, mll in pairs]
    for _ in range(10 if args.quick else 300):
        for each, mll, optimiser, times in runs:
            start = time.perf_counter()
            optimiser.zero_grad()
            (-mll(each(x), y)).backward()
            optimiser.step()
            times.append(time.perf_counter() - start)
    yield "a training step on 200 rows", median(runs[0][3]), "`ExactGP`", median(runs[1][3])


STUDIES = {study.__name__: study for study in (smooths, field, mixed, first, step)}


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--folder", type=Path, help="holds sleepstudy.csv.gz and insteval.csv.gz")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    args = parser.parse_args(argv)
    args.rows, args.repeats = (600, 1) if args.quick else (20_000, 3)
    table, found = common.Table("work", "ours (s)", "peer", "its time (s)", "ratio"), {}
    for study in args.studies:
        for name, own, peer, theirs in STUDIES[study](args):
            table.row(name, own, peer, theirs, own / theirs)
            found[name] = own
    return found


if __name__ == "__main__":
    main()
