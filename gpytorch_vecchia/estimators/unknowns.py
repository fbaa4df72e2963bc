"""What training never saw: a new level of a fixed effect, or a missing input where training had none.

It may be like any of training's. So f there is a mixture, over worlds in which a level or a value stands in for it.
"""

from collections.abc import Iterator, Set
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..model.engine import Engine
from .encoding import Encoding
from .models import TableGP
from .readers import Expression, Gaps, Indicators, Numbers, Reader, Unknown
from .tables import column_of

WORLDS = 64
_QUANTILES = 32  # That stand in for a missing number
_ORDERS = 1021  # Of the worlds, among which each new level picks its own
_ROWS = 2**17  # That are predicted together


class _Shift(NamedTuple):
    """How one unknown moves f in its `rows`: by ``moves[choices[world]]``. Rows with one label move together."""

    rows: Tensor
    labels: Tensor
    choices: Tensor
    moves: Tensor


def _repeated(table: np.ndarray, count: int, choices: np.ndarray) -> np.ndarray:
    return np.repeat(table[choices, None], count, 1)


def _unknowns(reader: Reader, frame: pd.DataFrame, encoding: Encoding, training: np.ndarray) -> Iterator[Unknown]:
    """Given the values that the reader gave in training."""
    if isinstance(reader, Expression):
        yield from reader.unknowns(frame)
    elif isinstance(reader, Indicators):
        codes, (table, counts) = reader.codes(frame)[:, 0], np.unique(training.round(), axis=0, return_counts=True)
        if len(rows := np.flatnonzero(codes >= len(reader.codes.levels))):
            yield Unknown(rows, codes[rows], counts / counts.sum(), partial(_repeated, table, len(rows)))
    elif isinstance(reader, Numbers):
        has_effect = any(isinstance(each, Gaps) and each.key == reader.key for each in encoding.readers)
        if not has_effect and len(rows := np.flatnonzero(column_of(frame, reader.key).isna())):
            table = np.quantile(training, (np.arange(_QUANTILES) + 0.5) / _QUANTILES, axis=0, method="inverted_cdf")
            yield Unknown(rows, rows, np.full(_QUANTILES, 1 / _QUANTILES), partial(_repeated, table, len(rows)))


def _may_be_unknown(reader: Reader, frame: pd.DataFrame) -> bool:
    if isinstance(reader, Indicators):
        return bool(np.isnan(reader(frame)).any())
    if isinstance(reader, Numbers):
        return reader.fill is not None and bool(column_of(frame, reader.key).isna().any())
    return isinstance(reader, Expression) and reader.has_levels


class Unknowns:
    """Those in a table, whose encoded rows are `x`. A row's worlds do not depend on the other rows.

    Args:
        unread: columns that the prediction leaves out.
    """

    @torch.no_grad()
    def __init__(
        self, model: TableGP, encoding: Encoding, frame: pd.DataFrame, x: Tensor, unread: Set[int] = frozenset()
    ) -> None:
        self._unread = unread
        self._model, self._encoding, self._x, self._shifts = model, encoding, x, list[_Shift]()
        for reader, columns in encoding.readers_of(range(len(encoding.names))):
            if not unread >= {*columns} and _may_be_unknown(reader, frame):
                known = Engine(model).data.inputs[0][: 0 if isinstance(reader, Expression) else None].cpu().numpy()
                training = np.column_stack([encoding.values_of(j, known) for j in columns])
                self._shifts += (self._shift(each, columns) for each in _unknowns(reader, frame, encoding, training))

    def _shift(self, unknown: Unknown, columns: list[int]) -> _Shift:
        """A fixed effect's average is in the row already, and needs no posterior."""
        encoding, x, rows = self._encoding, self._x, torch.from_numpy(unknown.rows).to(self._x.device)
        worlds = np.random.default_rng([columns[0], unknown.number]).permutation(WORLDS)
        chosen, places = np.unique(unknown.shares.cumsum().searchsorted((worlds + 0.5) / WORLDS), return_inverse=True)
        is_fixed = any(placed.slopes.start <= columns[0] < placed.slopes.stop for placed in encoding.placed)
        predict, means = self._model.forward if is_fixed else self._model, []
        for part in np.array_split(chosen, min(len(chosen), len(chosen) * len(rows) // _ROWS + 1)):
            values = (unknown.values(part) - encoding.centre[columns]) / encoding.scale[columns]
            copies = x[rows].repeat(len(part), 1)
            read = [k for k, j in enumerate(columns) if j not in self._unread]
            copies[:, [columns[k] for k in read]] = torch.from_numpy(values[..., read]).flatten(0, 1).to(x)
            means.append(predict(copies).mean.unflatten(0, (len(part), -1)))
        moves, choices = torch.cat(means), torch.from_numpy(places).to(x.device)
        labels = torch.from_numpy(np.unique(unknown.labels, return_inverse=True)[1]).to(x.device)
        return _Shift(rows, labels, choices, moves - (moves[choices].mean(0) if is_fixed else predict(x[rows]).mean))

    @property
    def rows(self) -> Tensor:
        """A mask of those that have any."""
        mask = torch.zeros_like(self._x[:, 0], dtype=torch.bool)
        for each in self._shifts:
            mask[each.rows] = True
        return mask

    def worlds(self) -> Iterator[tuple[float, Tensor]]:
        """The probability of each that differs, and how it moves f in the `rows`."""
        places = self.rows.cumsum(0) - 1
        table, counts = torch.stack([each.choices for each in self._shifts], 1).unique(dim=0, return_counts=True)
        for choices, count in zip(table, counts.tolist(), strict=True):
            move = self._x.new_zeros(int(places[-1]) + 1, *self._shifts[0].moves.shape[2:])
            for each, choice in zip(self._shifts, choices, strict=True):
                move[places[each.rows]] += each.moves[choice]
            yield count / WORLDS, move

    def sampler(self, count: int, seed: int | None) -> "ShiftSampler":
        return ShiftSampler(self._shifts, len(self._x), count, seed)


class ShiftSampler:
    """Adds the unknowns to draws of f. Each label goes through all the worlds in turn, in orders of its own.

    It starts again after `count` samples, so that any further ones have each world equally often too.
    """

    def __init__(self, shifts: list[_Shift], size: int, count: int, seed: int | None) -> None:
        self._parts, self._count = [], count
        for k, each in enumerate(shifts):
            rng = np.random.default_rng([k, int(torch.randint(2**31, (), device="cpu")) if seed is None else abs(seed)])
            orders = rng.permuted(np.tile(each.choices.cpu().numpy(), (_ORDERS, 1)), axis=1)
            keys = rng.integers(_ORDERS, size=(2, len(each.rows)))
            tables = [torch.from_numpy(own).to(each.rows.device) for own in (keys, orders)]
            places = each.rows.new_full((size,), -1).index_put((each.rows,), torch.arange(len(each.rows)).to(each.rows))
            self._parts.append((places, tables[0][:, each.labels], tables[1], each.moves))

    def __call__(self, rows: Tensor, samples: slice, f: Tensor) -> Tensor:
        numbers = torch.arange(samples.start, samples.stop, device=f.device)[:, None] % self._count
        for places, keys, orders, moves in self._parts:
            own = places[rows][at := (places[rows] >= 0).nonzero()[:, 0]]
            choices = orders[(keys[0, own] + keys[1, own] * (numbers // WORLDS)) % _ORDERS, numbers % WORLDS]
            f = f.index_add(1, at, moves[choices, own])
        return f
