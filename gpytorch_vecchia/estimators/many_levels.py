"""Taking the fixed effects of many levels out of a predictor's design, to be sparse terms."""

import re
from dataclasses import replace

import pandas as pd

from .formula import column_named, fixed_pieces
from .readers import MOST_LEVELS, holds_labels
from .tables import column_of
from .terms import Levels, Predictor, Source


def _has_many(frame: pd.DataFrame, key: Source | None, is_declared: bool = False) -> bool:
    if key is None or len(frame) <= MOST_LEVELS or (isinstance(key, str) and key not in frame.columns):
        return False
    if (column := column_of(frame, key)).dtype.kind in "fiub" and not is_declared:
        return False
    return (count := column.nunique()) > MOST_LEVELS and count < len(frame) and (is_declared or holds_labels(column))


def with_sparse_levels(predictor: Predictor, frame: pd.DataFrame) -> Predictor:
    """Only a main effect is taken. An interaction with it stays, and is refused."""
    if not isinstance(predictor.fixed, str):
        many = [j for j in predictor.fixed if _has_many(frame, j)]
        terms = [Levels(str(frame.columns[j]), (j,)) for j in many]
        return replace(
            predictor, terms=(*predictor.terms, *terms), fixed=tuple(j for j in predictor.fixed if j not in many)
        )
    kept, terms = [], []
    for piece in fixed_pieces(predictor.fixed):
        declared = re.fullmatch(r"C\((.*)\)", piece)
        if _has_many(frame, column_named(declared[1] if declared else piece), bool(declared)):
            is_absolute = not (predictor.intercept or terms)
            label = "{}[{}]" if is_absolute else "{}[T.{}]"
            terms.append(Levels(piece.replace("`", ""), (piece,), label=label, is_absolute=is_absolute))
        else:
            kept.append(piece if piece.startswith("-") else f"+ {piece}")
    if not terms:
        return predictor
    return replace(predictor, terms=(*predictor.terms, *terms), fixed=" ".join(["1", *kept[1:], "+ 1"]), intercept=True)
