"""Whether each term matters."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import special, stats
from torch import Tensor

from .._entry import entry_point
from .._progress import bar_if_slow
from ..analysis.reporting.estimates import spread_of
from ..analysis.uncertainty.spread import Spread
from ..model.engine import Engine
from ..model.objective import objective_of
from .description import Description
from .encoding import Placed
from .models import TableGP
from .null_models import ratio_of_coefficients, ratio_of_term
from .readers import Expression, Indicators
from .syntax import as_fixed
from .terms import Levels

_SKEWED = 1.3  # The ratio of an interval's sides, beyond which Wald's statistic misleads


class _Test(NamedTuple):
    test: str
    statistic: float = math.nan
    df: float = math.nan
    denominator_df: float = math.nan
    p_value: float = math.nan


def _fixed_terms(fixed: Description, placed: Placed) -> Iterator[tuple[str, frozenset[str], list[int]]]:
    """Each one's name, its factors, and its places among the intercept and the slopes."""
    for reader, columns in fixed.encoding.readers_of(range(placed.slopes.start, placed.slopes.stop)):
        places = [1 + j - placed.slopes.start for j in columns]
        if not isinstance(reader, Expression):
            yield (
                (name := (reader.codes if isinstance(reader, Indicators) else reader).names[0]),
                frozenset([name]),
                places,
            )
            continue
        for name, factors in reader.recipe.factors.items():
            if name != "1":
                yield name, frozenset(factors), [places[reader.names.index(each)] for each in reader.recipe.terms[name]]


def _denominator(degrees: np.ndarray) -> float:
    """Fai and Cornelius's, from those of independent contrasts."""
    if degrees.min() <= 2:
        return float(degrees.min())
    excess = float(np.mean(2 / (degrees - 2)))
    return 2 + 2 / excess if excess else math.inf


class _Tests:
    def __init__(self, model: TableGP, fixed: Description) -> None:
        self._model, self._fixed = model, fixed
        names, self._values, self._spread = spread_of(objective_of(model), fixed)
        self._rows, values = {name: k for k, name in enumerate(names)}, self._values
        low, high = self._spread._replace(freedom=None).interval(values, (values - torch.inf, values + torch.inf), 0.95)
        self._is_skewed = ((high - values) / (values - low)).log().abs().nan_to_num(math.inf) > math.log(_SKEWED)
        self._is_skewed &= self._spread.errors.isfinite()

    def _contrasts(self, own: list[int], relatives: list[int]) -> tuple[Tensor, Spread]:
        """Independent ones of some rows, given the `relatives`' estimates. Any that is not estimable is left out."""
        chosen = torch.ones_like(self._values).diag()[own + relatives]
        spread = self._spread.through(chosen)
        units = spread.root.norm(dim=1).clamp_min(1e-100)[:, None]
        root, (free, sizes, _) = spread.root / units, torch.linalg.svd(spread.null / units, full_matrices=False)
        covariance, count = root @ root.T + 1e8 * free[:, sizes > 0.05] @ free[:, sizes > 0.05].T, len(own)
        given = covariance[:count, count:] @ torch.linalg.pinv(covariance[count:, count:], atol=1e-9, hermitian=True)
        weights = torch.cat([torch.ones_like(units[:count, 0]).diag(), -given], 1)
        eigenvalues, vectors = torch.linalg.eigh(weights @ covariance @ weights.T)
        weights = vectors[:, (eigenvalues > 1e-7) & (eigenvalues < 1e4)].T @ weights / units.T @ chosen
        spread = self._spread.through(weights)
        return weights @ self._values / spread.root.norm(dim=1), spread

    def of_coefficients(self, outputs: list[int], places: list[int], containing: list[int]) -> _Test:
        """Of type II, which is that in a model without the terms `containing` this one."""
        own, relatives = ([(k, j) for k in outputs for j in each] for each in (places, containing))
        rows = [[self._rows[self._fixed.keys(k)[j]] for k, j in each] for each in (own, relatives)]
        scores, spread = self._contrasts(*rows)
        if not (count := len(scores)):
            return _Test("none, since it is held or not identified")
        name, total, degrees = "F", float(scores.square().sum()), _denominator(spread.degrees.cpu().numpy())
        if bool(self._is_skewed[rows[0] + rows[1]].any()):
            name, total = "F from the likelihood ratio", ratio_of_coefficients(self._model, own, relatives)
        return _Test(name, total / count, count, degrees, float(stats.f.sf(total / count, count, min(degrees, 1e9))))

    def of_term(self, output: int, number: int, trend: _Test | None) -> _Test:
        """Under the null, a variance ends at zero about half the time. A smooth's `trend` is independent of it."""
        if isinstance(self._fixed.predictors[output].predictor.terms[number], Levels):
            return _Test("none, since it has too many levels")
        ratio, count = ratio_of_term(self._model, self._fixed, output, number)
        if not count:
            return _Test("none, since it is held")
        if trend is not None and trend.df > 0:
            ratio += (
                float(stats.chi2.isf(trend.p_value, trend.df)) if trend.p_value > 1e-300 else trend.statistic * trend.df
            )
            count += int(trend.df)
        fewer = special.chdtrc(count - 1, ratio) if count > 1 else float(ratio < 1e-3)
        return _Test("likelihood ratio", ratio, count, math.nan, float(fewer + special.chdtrc(count, ratio)) / 2)


@entry_point
def tests_of(model: TableGP, fixed: Description, are_classes: bool) -> pd.DataFrame:
    """As the estimators' `tests`. If the outputs `are_classes`, a term is tested in all of them at once."""
    tests, found, numbers = _Tests(model, fixed), dict[str, _Test](), list(range(len(fixed.outputs)))
    groups = [numbers] if are_classes else [[k] for k in numbers]
    total = sum(len(fixed.predictors[own[0]].terms) for own in groups)
    with bar_if_slow(Engine(model).is_first_rank, total=total, desc="Testing", unit=" terms") as bar:
        for outputs in groups:
            placed, prefix = fixed.predictors[outputs[0]], fixed.prefixes[outputs[0]] * (not are_classes)
            terms, own = list(_fixed_terms(fixed, placed)), dict[str, _Test]()
            for name, factors, places in terms:
                containing = [j for _, others, columns in terms if factors < others for j in columns]
                own[name] = tests.of_coefficients(outputs, places, containing)
            by_text = {"".join(name.split()).strip("`"): name for name in own}

            def named(expression: str, known: dict[str, str] = by_text) -> str | None:
                return known.get("".join(as_fixed(expression).split()).strip("`"))

            implied = set(map(named, placed.predictor.implied))
            found |= {prefix + name: each for name, each in own.items() if name not in implied}
            for number, term in enumerate(placed.predictor.terms):
                trend = next((own.get(named(each) or "") for each in term.fixed), None)
                found[prefix + term.name] = tests.of_term(outputs[0], number, trend)
                bar.update()
    table = pd.DataFrame(list(found.values()), pd.Index(list(found), name="term"), _Test._fields)
    return table[[*_Test._fields[1:], "test"]]
