"""What the answers after a fit cost beside the fit, and how often the tests reject a null that is true."""

import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import torch
from scipy import special

from examples import common
from examples.benchmarks.mixed import counts
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor

ROWS_IN_GROUP = 20
CALLS = {
    "`summary`": lambda fitted, rows: fitted.summary(),
    "`tests`": lambda fitted, rows: fitted.tests(),
    "`marginal_means` and contrasts": lambda fitted, rows: fitted.marginal_means("gear").contrasts(),
    "`simulate`": lambda fitted, rows: fitted.simulate(rows, 10, seed=0),
    "`simulate`, new effects": lambda fitted, rows: fitted.simulate(rows, 100, new_effects=True, seed=0),
    "`predict`, link scale": lambda fitted, rows: fitted.predict(rows, True, scale="link"),
    "`predict`, without the field": lambda fitted, rows: fitted.predict(rows, exclude="field(X, Y)"),
    "`predict_distribution`, intervals": lambda fitted, rows: fitted.predict_distribution(rows).interval(),
    "`plot_residuals`": lambda fitted, rows: fitted.plot_residuals(seed=0),
    "`aggregate`, by two columns": lambda fitted, rows: fitted.aggregate(rows, by=["gear", "region"], seed=0),
}


def times(args):
    """Each call is the first on a copy of the fitted estimator, so that it pays for all that it needs."""
    rows = counts(600 if args.quick else 20_000, with_field=True)
    rows = rows.assign(gear=np.array(list("pqrs"))[rows.index % 4], region=rows.X > 0.5)
    estimator, found = VecchiaGPRegressor(formula="y ~ gear + a + field(X, Y)", family="poisson"), {}
    estimator.fit(rows).aggregate(rows[:100], num_samples=16)  # This compiles all that is timed.
    fit, saved = common.timed(lambda: estimator.fit(rows))[0], pickle.dumps(estimator)
    table = common.Table("call", "first call (s)", "over the fit", "later calls, over the fit")
    for name, call in CALLS.items():
        first, later = (common.timed(partial(call, own, rows))[0] for own in [pickle.loads(saved)] * 2)
        table.row(name, first, first / fit, later / fit)
        found[name] = first / fit
    return found


def p_values(family, groups, deviation, seed):
    """A treatment goes to half the groups. Neither it, nor the covariate a, nor the group h has any effect."""
    rng, n = np.random.default_rng([seed, groups]), groups * ROWS_IN_GROUP
    rows = pd.DataFrame({"g": np.arange(n) // ROWS_IN_GROUP, "h": np.arange(n) % 5, "a": rng.random(n)})
    f, rows["treated"] = rng.normal(0, deviation, groups)[rows.g], rows.g % 2
    draws = {
        "gaussian": f + rng.normal(size=n),
        "poisson": rng.poisson(np.exp(1 + f)),
        "binary": rng.random(n) < special.expit(f),
    }
    kind = VecchiaGPClassifier if family == "binary" else partial(VecchiaGPRegressor, family=family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        formula = "y ~ treated + (1 | g)" + " + s(a) + (1 | h)" * (seed % 4 == 0)
        found = kind(formula=formula).fit(rows.assign(y=draws[family])).tests().p_value
    return found.reindex(["treated", "s(a)", "(1 | h)"]).to_numpy()


def sizes(args):
    table, found = common.Table("family", "groups", "treatment (%)", "smooth (%)", "variance (%)"), {}
    with ProcessPoolExecutor(2, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        for family in ("gaussian", "poisson", "binary"):
            for groups in (4,) if args.quick else (4, 8, 30):
                seeds = range(4 if args.quick else args.repeats)
                p = np.array(list(pool.map(partial(p_values, family, groups, args.deviation), seeds, chunksize=8)))
                found[family, groups] = 100 * (p < 0.05).sum(0) / np.isfinite(p).sum(0)
                table.row(family, groups, *found[family, groups])
    return found


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("study", choices=["times", "sizes"], nargs="?", default="times")
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--deviation", type=float, default=0.7, help="of the groups' effects")
    args = parser.parse_args(argv)
    return (times if args.study == "times" else sizes)(args)


if __name__ == "__main__":
    main()
