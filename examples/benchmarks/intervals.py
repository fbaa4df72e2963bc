"""Intervals of totals, coefficients and curves: their cover on sparse surveys, beside NUTS, and their time."""

import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import torch
from joblib import Parallel, delayed

from examples import common
from examples.benchmarks import sampled_totals
from examples.benchmarks.simulated_survey import FORMULAS, WARMTH, depth_effect, simulate
from gpytorch_vecchia import aggregate, fit
from gpytorch_vecchia.estimators import VecchiaGPRegressor

# The years that were surveyed, and how many there are. Those after the last survey are forecasts.
SMALL = {"yearly": (range(5), 5), "persistent": ([0, 1, 2, 4, 6], 8)}
LARGE = {"yearly": (range(10), 10), "persistent": ([0, 1, 2, 3, 5, 6, 7, 8], 10)}
QUADRATIC = "catch ~ 0 + C(year) + warmth + depth + I(depth**2) + field(X, Y)"
TIMED = {
    "one field": ("yearly", QUADRATIC),
    "lasting and yearly fields": ("yearly", f"{QUADRATIC} + field(X, Y, by=year)"),
    "lasting and yearly fields, a smooth": ("yearly", FORMULAS["yearly"]),
    "lasting and AR(1) fields, a smooth": ("persistent", FORMULAS["persistent"]),
}


def one_survey(seed, tows_a_year):
    """By kind of quantity, rows of the truth, the estimate, the ends of its 90% interval, and a total's mean."""
    design = list(FORMULAS)[seed % 2]
    surveyed, years = SMALL[design]
    tows, grid, levels = simulate(design, seed, surveyed, years, tows_a_year, (14, 14))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        survey = VecchiaGPRegressor(formula=FORMULAS[design], family="tweedie").fit(tows)
        index = survey.aggregate(grid, by="year", seed=seed)
        table, curve = survey.summary().to_frame(0.9), survey.effect("s(depth)", level=0.9)

    def rows(truth, estimates):
        return np.column_stack([truth, estimates[["estimate", "lower", "upper"]]])

    kinds = [
        f"index, {design}: " + ("surveyed" if year in surveyed else "gap" if year < max(surveyed) else "forecast")
        for year in range(years)
    ]
    totals = np.column_stack([rows(grid.groupby("year").density.sum(), index.to_frame(0.9)), index.mean])
    found = {kind: totals[np.equal(kinds, kind)] for kind in dict.fromkeys(kinds)}
    slope, level = np.polyfit(tows.depth, depth_effect(tows.depth), 1)  # The curve's share of the coefficients
    names = [f"C(year)[{year}]" for year in surveyed] if design == "yearly" else ["Intercept"]
    found["slopes"] = rows([WARMTH, slope], table.loc[["warmth", "depth"]])
    found["intercepts and years"] = rows(levels[: len(names)] + level, table.loc[names])
    found["curve"] = rows(depth_effect(curve.depth) - depth_effect(tows.depth).mean(), curve)
    return found, (tows.catch == 0).mean(), [str(each.message) for each in seen]


def _ratio(found, truth):
    """Of their means over the surveys, with its standard error."""
    ratio = found.mean() / truth.mean()
    return f"{ratio:.3f} ± {(found - ratio * truth).std() / truth.mean() / len(truth) ** 0.5:.3f}"


def cover(args):
    count, tows = (2, 40) if args.quick else (args.surveys, args.tows)
    work = (delayed(one_survey)(seed, tows) for seed in range(args.first, args.first + count))
    results, zeros, messages = zip(*Parallel(1 if args.quick else -1)(work), strict=True)
    print(f"{count} surveys with {np.mean(zeros):.0%} zeros. {sum(map(bool, messages))} gave a warning.")
    for message in {message for each in messages for message in each}:
        print(message)
    by_kind = defaultdict(list)
    for kind, rows in (item for result in results for item in result.items()):
        by_kind[kind].append(rows)
    table = common.Table("quantity", "surveys", "truth below", "truth above", "cover", "estimate/truth", "mean/truth")
    for kind, parts in sorted(by_kind.items()):
        means, root = np.array([part.mean(0) for part in parts]).T, len(parts) ** 0.5
        below, above = np.array([(np.mean(p[:, 0] < p[:, 2]), np.mean(p[:, 0] > p[:, 3])) for p in parts]).T
        covered = f"{1 - np.mean(below + above):.1%} ± {(below + above).std() / root:.1%}"
        ratios = [_ratio(means[k], means[0]) if kind.startswith("index") else "" for k in (1, -1)]
        table.row(kind, len(parts), f"{below.mean():.1%}", f"{above.mean():.1%}", covered, *ratios)
    return by_kind


def nuts(args):
    """Each end's distance from NUTS's, as a share of the width of that's interval."""
    table, worst = common.Table("data", "region", "NUTS", "ours", "off by", "with known parameters"), 0.0
    sets = [sampled_totals.data(seed, 20 if args.quick else 80) for seed in range(1 if args.quick else 2)]
    chains = Parallel(len(sets))(delayed(sampled_totals.by_nuts)(*each, 10 if args.quick else 6000) for each in sets)
    for seed, ((x, y, cells, regions), chain) in enumerate(zip(sets, chains, strict=True)):
        fit(common.objective(model := sampled_totals.model(x, y)), progress=False)
        right = chain.quantile(torch.tensor([0.05, 0.95]).double(), 0)
        options = {"by": regions, "num_samples": 100 if args.quick else 20_000, "seed": 0}
        ours, known = (
            torch.stack(aggregate(model, cells, parameter_uncertainty=flag, **options).interval(0.9))
            for flag in (True, False)
        )
        errors = [((each - right).abs() / right.diff(dim=0)).amax(0) for each in (ours, known)]
        for k, region in enumerate(sampled_totals.REGIONS):
            ends = ("{:.1f} to {:.1f}".format(*each[:, k]) for each in (right, ours))
            table.row(seed, region, *ends, *(f"{each[k]:.1%}" for each in errors))
        worst = max(worst, float(errors[0].max()))
    return worst


def speed(args):
    calls = "first total, in fits", "a later one", "with known parameters"
    table = common.Table("model", "rows", "cells", "fit (s)", *calls)
    for name, (design, formula) in TIMED.items():
        survey, (surveyed, years) = VecchiaGPRegressor(formula=formula, family="tweedie"), LARGE[design]
        sizes = [(160, (3, 3))] if args.quick else [(2400, (3, 3)), (10_000, (70, 50))]  # The first compiles.
        for rows, shape in sizes:
            tows, grid, _ = simulate(design, 0, surveyed, years, rows // len(surveyed), shape)
            fitting, _ = common.timed(survey.fit, tows)
            total = partial(survey.aggregate, grid, by="year", seed=0, num_samples=1000 if len(grid) > 1000 else 20)
            flags = (True, True, False) if len(grid) > 1000 else (True,)
            times = [common.timed(partial(total, parameter_uncertainty=flag))[0] / fitting for flag in flags]
        table.row(name, len(tows), len(grid), f"{fitting:.1f}", *(f"{each:.2f}" for each in (3 * times)[:3]))


STUDIES = {study.__name__: study for study in (cover, nuts, speed)}


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--tows", type=int, default=120, help="in each of a survey's five years")
    parser.add_argument("--first", type=int, default=0, help="the first survey's seed")
    args = parser.parse_args(argv)
    return {name: STUDIES[name](args) for name in args.studies}


if __name__ == "__main__":
    main()
