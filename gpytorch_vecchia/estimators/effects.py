"""One term's curve, levels or map, with its band."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._entry import entry_point
from .._errors import require_count, require_level, require_memory
from .._warnings import warn_numerical
from ..analysis.reporting import Summary, maps, pictures
from ..analysis.reporting.names import apart_from
from ..analysis.reporting.pictures import ESTIMATES
from ..analysis.reporting.sampling import latent_draws
from ..likelihoods import CategoricalLogitLikelihood
from ..model.engine import Engine
from ..model.engine.data import sampled_rows
from ..model.gp import evaluating
from ..model.prediction import Randomness
from .centring import constants
from .description import Description
from .effect_points import Part, Points, parts_of, plain_name
from .encoding import Placed
from .models import TableGP
from .parameters import summands_of
from .readers import Numbers
from .tables import as_frame, suggestion
from .terms import Levels, Smooth

_ALONG_CURVE, _IN_RANGE = (100, 2000), 10  # The fewest and the most points, and how many a range should have
_REFERENCE_ROWS = 2000  # Over which a term is centred


class Effect(pd.DataFrame):
    """A data frame of a term's variables, and its ``estimate``, ``std_error``, ``lower`` and ``upper`` there."""

    _metadata = ["_term", "_axes", "_labels", "_is_place", "_area"]
    _area: str | None = None

    def plot(self, ax: Any = None, value: str | None = None, shapes: Any = None) -> Any:
        """Draw the effect, and give the Matplotlib axes, as an array if there are several panels.

        Args:
            ax: axes to draw on, one for each panel.
            value: the column that a map shows. By default it is the estimate, with its standard error beside it if
                there is room.
            shapes: for a map of an areal term, each area's centre or outline by its label. That is a dictionary or a
                series of points, of rings of points, or of Shapely's geometries, or a data frame of two coordinates.
        """
        panels = [name for name in ("output", "effect") if name in self and name not in self._labels + self._axes]
        table, title = pd.DataFrame(self), f"Effect of {self._term}"
        if value is not None and (value not in ESTIMATES or not (len(self._axes) == 2 or shapes is not None)):
            raise ValueError(f"value is for a map, and must be one of {ESTIMATES}, not {value!r}.")
        if shapes is not None:
            if self._area is None:
                raise ValueError(f"shapes are for an areal term, which {self._term} is not.")
            others = [name for name in self._labels if name != self._area]
            return maps.of_areas(table, self._area, shapes, panels + others, title, value, ax)
        if not self._axes:
            return pictures.levels(table, self._labels, panels, title, ax)
        if len(self._axes) == 1:
            return pictures.curves(table, self._axes[0], self._labels, panels, title, ax)
        if len(self._axes) == 2:
            return maps.of_points(table, self._axes, panels + self._labels, title, value, self._is_place, ax)
        raise ValueError(f"An effect along {self._axes} has no one picture. Draw the table's columns yourself.")


@entry_point
@torch.no_grad()
def effect_of(
    model: TableGP,
    description: Description,
    summary: Callable[[], Summary],
    name: str,
    at: Any,
    level: float,
    num_samples: int,
    seed: int | None,
    parameter_uncertainty: bool,
) -> Effect:
    """As the estimators' `effect`."""
    require_level(level)
    require_count(num_samples, "num_samples", least=2)
    encoding, engine, summary = description.encoding, evaluating(model), cache(summary)
    at = None if at is None else as_frame(at)
    training, tables, known = engine.data.inputs[0].cpu().numpy(), {}, dict[str, None]()
    for placed in encoding.placed:
        parts = parts_of(encoding, placed)
        known |= dict.fromkeys(parts)
        if (part := {plain_name(key): each for key, each in parts.items()}.get(plain_name(str(name)))) is None:
            continue
        outputs = [k for k, each in enumerate(description.predictors) if each is placed]
        points = Points(encoding, placed, part, training, at, _along_curve(model, description, outputs, part))
        is_curve = all(placed.predictor.terms[k].picture == "curve" for k in part.summands) and bool(points.axes)
        reference, centring = _centring(description, placed, part, training, is_curve)
        if any(isinstance(placed.predictor.terms[k], Levels) for k in part.summands):
            numbers = [_of_levels(summary(), description, k, placed, part, points.x, level) for k in outputs]
        elif part.summands:
            random = Randomness(seed, engine.input_kinds[0].device)
            draws = _draws(
                model,
                description,
                placed,
                part,
                points.x,
                reference,
                centring,
                num_samples,
                random,
                parameter_uncertainty,
            )
            numbers = [_of_draws(draws[:, :, k], level) for k in outputs]
        else:
            numbers = [
                _of_coefficients(summary(), description, k, placed, part, points.x, reference, level) for k in outputs
            ]
        for k, own in zip(outputs, numbers, strict=True):
            tables[k] = points.table.rename(columns=_apart).assign(**dict(zip(ESTIMATES, own, strict=True)))
            if points.effects is not None:
                tables[k].insert(0, "effect", points.effects)
    if not tables:
        raise ValueError(f"The model has no term {name!r}. {suggestion(name, known).replace('columns', 'terms')}")
    for k, table in tables.items() if len(description.outputs) > 1 else ():
        table.insert(0, "output", description.outputs[k])
    result = Effect(pd.concat([tables[k] for k in sorted(tables)], ignore_index=True))
    result._axes, result._labels = (list(map(_apart, each)) for each in (points.axes, points.labels))
    result._term, result._is_place, result._area = name, points.is_place, points.area and _apart(points.area)
    return result


def _apart(name: str) -> str:
    return apart_from(name, (*ESTIMATES, "output", "effect"))


def _along_curve(model: TableGP, description: Description, outputs: list[int], part: Part) -> int:
    """So many points that a curve's range or period spans several."""
    placed, shares = description.predictors[outputs[0]], [1.0]
    for k, number in product(outputs, part.summands):
        term, roles = placed.pairs[number]
        if (
            isinstance(term, Smooth)
            and isinstance(reader := next(iter(part.variables.values())), Numbers)
            and reader.seen
        ):
            kernel, encoding = summands_of(model, placed, k)[number], description.encoding
            reach = next(float(row.value) for row in term.rows(roles, kernel, encoding, 1.0) if row.name == "range")
            x = Engine(model).data.inputs[0][:, roles["coordinates"][0]]
            span = (
                np.ptp(reader.seen)
                if term.period
                else float(x.max() - x.min()) * encoding.scale[roles["coordinates"][0]]
            )
            shares.append(min(reach, (term.period or math.inf) / 2) / span if 0 < span < math.inf else 1.0)
    return int(np.clip(_IN_RANGE / min(shares), *_ALONG_CURVE))


def _centring(
    description: Description, placed: Placed, part: Part, training: np.ndarray, is_curve: bool
) -> tuple[np.ndarray, Callable[[Tensor], Tensor]]:
    """The training rows over which an effect is centred, and the functions of a row that it is centred by."""
    own = [each for k, each in description.centring if description.predictors[k] is placed]
    own = [each for each in own if each.summand in part.summands and each.levels]
    levels = list(dict.fromkeys([*(level for each in own for level in each.levels), *[None] * is_curve]))
    rows = sampled_rows(len(training), _REFERENCE_ROWS * bool(levels)).numpy()
    return training[rows], partial(constants, levels or [None], own[0].slope if own else [])


def _draws(
    model: TableGP,
    description: Description,
    placed: Placed,
    part: Part,
    points: np.ndarray,
    reference: np.ndarray,
    centring: Callable[[Tensor], Tensor],
    count: int,
    random: Randomness,
    parameter_uncertainty: bool,
) -> np.ndarray:
    """(samples, points, outputs) in the data's units, less their fit by the `centring` on any `reference` rows."""
    engine, x = evaluating(model), np.concatenate([points, reference])
    outputs = len(description.predictors)
    require_memory(8 * count * len(x) * outputs, f"Keeping samples at {len(x):,} points", "Lower num_samples")
    at_points, at_reference = np.split(centring(torch.from_numpy(x)).numpy(), [len(points)])
    for each in description.encoding.placed:
        x[:, [j for j in (*range(each.slopes.start, each.slopes.stop), *each.offsets) if j not in part.fixed]] = 0
    inputs = torch.from_numpy(x).to(engine.input_kinds[0])
    options: dict[str, Any] = {"mean_uncertainty": True, "parameter_uncertainty": parameter_uncertainty}
    options |= {
        "summands": [own for k in part.summands for own in placed.summands_of(k)],
        "with_mean": bool(part.fixed),
    }
    result, groups = np.empty((count, len(x), outputs)), torch.zeros_like(inputs[:, 0], dtype=torch.int64)
    with engine.together():
        for (rows, samples, f), _ in latent_draws(engine, (inputs,), groups, count, random, **options):
            result[samples, rows.cpu().numpy()] = f.reshape(len(f), len(rows), outputs).cpu().numpy()
    own = result[:, : len(points)]
    own -= at_points @ (np.linalg.pinv(at_reference) @ result[:, len(points) :]) if len(reference) else 0
    if isinstance(model.likelihood, CategoricalLogitLikelihood):  # Only the prior knows what all classes share.
        own -= own.mean(2, keepdims=True)
    own *= description.units
    return own


def _of_draws(draws: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    mean, (lower, upper) = draws.mean(0), np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return mean, draws.std(0, ddof=1), np.minimum(lower, mean), np.maximum(upper, mean)


def _of_levels(
    summary: Summary,
    description: Description,
    output: int,
    placed: Placed,
    part: Part,
    points: np.ndarray,
    level: float,
) -> tuple[np.ndarray, ...]:
    """The summary's own rows for a fixed effect of many levels. A baseline has none, and is zero."""
    term, codes = placed.predictor.terms[part.summands[0]], points[:, placed.terms[part.summands[0]]["by"][0]]
    (levels,) = (each for each in description.levels if each.output == output and each.term is term)
    table = summary.to_frame(level)[list(ESTIMATES)].reindex(description.level_keys(levels), fill_value=0.0)
    return tuple(table.to_numpy()[codes.astype(int)].T)


def _of_coefficients(
    summary: Summary,
    description: Description,
    output: int,
    placed: Placed,
    part: Part,
    points: np.ndarray,
    reference: np.ndarray,
    level: float,
) -> tuple[np.ndarray, ...]:
    """A combination of the summary's own coefficients, so that the two agree."""
    encoding, columns = description.encoding, part.fixed
    scale = np.where(np.isinf(encoding.scale[columns]), 0, encoding.scale[columns])
    origin = reference[:, columns].mean(0) * scale if len(reference) else -encoding.centre[columns]
    weights = points[:, columns] * scale - origin
    keys = [description.keys(output)[1 + j - placed.slopes.start] for j in columns]
    numbers = summary._combined(keys, torch.from_numpy(weights * (np.abs(weights) > 1e-12 * scale)), level)
    if bool(numbers[1].isnan().any()):
        warn_numerical(f"This effect has no band. {' '.join(note for note in summary.notes if 'no standard' in note)}")
    return tuple(each.cpu().numpy() for each in numbers)
