"""A trawl survey with known truth, in which most tows catch nothing."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from examples import common

TERMS = "warmth + s(depth) + field(X, Y)"
FORMULAS = {
    "yearly": f"catch ~ 0 + C(year) + {TERMS} + field(X, Y, by=year)",
    "persistent": f"catch ~ {TERMS} + field(X, Y, ar1=year)",
}
WARMTH, DISPERSION, PERSISTENCE = 0.3, 5.0, 0.7


class Survey(NamedTuple):
    tows: pd.DataFrame
    grid: pd.DataFrame  # A row for each cell and year, with its true density
    levels: np.ndarray  # Of each year, with the mean of the fields over the tows, which a fit counts as theirs


def depth_effect(depth):
    """A liking for about 130 m."""
    return 1.5 * np.exp(-(((depth - 130) / 60) ** 2))


def _fields(places, lengthscale, count):
    """Matérn 3/2 with variance one. Up to 2,000 places, they are exact."""
    kernel, x = common.matern(lengthscale), torch.from_numpy(places)
    with torch.no_grad():
        if len(x) > 2000:
            return (
                common.VecchiaCovarianceLinearOperator.from_kernel(kernel, x, 50).zero_mean_mvn_samples(count).numpy()
            )
        root = torch.linalg.cholesky(kernel(x).to_dense() + 1e-9 * torch.eye(len(x)))
        return (root @ torch.randn(len(x), count, dtype=torch.float64)).T.numpy()


def simulate(design, seed, surveyed, years, tows_a_year, shape):
    """A sea of 100 × 100 km in `shape` cells, with a lasting field and one that changes over the `years`.

    In the "yearly" `design` each year has its own level and a new field. In the "persistent" one the field is AR(1).
    """
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    cells = (np.indices(shape).reshape(2, -1).T + 0.5) * 100 / np.array(shape)
    places = np.concatenate([cells, random.uniform(0, 100, (len(surveyed) * tows_a_year, 2))])
    lasting, changing = 0.8 * _fields(places, 15.0, 1)[0], 0.6 * _fields(places, 20.0, years)
    persistence = PERSISTENCE * (design == "persistent")
    for year in range(1, years):
        changing[year] = persistence * changing[year - 1] + (1 - persistence**2) ** 0.5 * changing[year]
    levels = -0.5 + random.normal(0, 0.3, years) * (design == "yearly")
    depth = 40 + 2.2 * places[:, 0] + 20 * np.sin(places[:, 1] / 9)

    def rows(at, year):
        warmth = np.sin(places[at, 0] / 5 + year) + np.cos(places[at, 1] / 7 - 2 * year)
        log = levels[year] + WARMTH * warmth + depth_effect(depth[at]) + lasting[at] + changing[year, at]
        columns = {"X": places[at, 0], "Y": places[at, 1], "year": year, "depth": depth[at], "warmth": warmth}
        return pd.DataFrame(columns | {"density": np.exp(log)})

    tows = rows(np.arange(len(cells), len(places)), np.repeat(surveyed, tows_a_year))
    of_lasting = lasting[len(cells) :].mean()
    of_changing = changing[tows.year, np.arange(len(cells), len(places))].reshape(len(surveyed), -1).mean(1)
    scale = DISPERSION / 2 * tows.density**0.5  # A Tweedie of power 1.5 adds up a Poisson number of exponentials.
    tows["catch"] = random.gamma(random.poisson(tows.density / scale), scale)
    grid = rows(np.tile(np.arange(len(cells)), years), np.repeat(np.arange(years), len(cells)))
    of_changing = of_changing if design == "yearly" else of_changing.mean()
    return Survey(tows, grid, levels[list(surveyed)] + of_lasting + of_changing)
