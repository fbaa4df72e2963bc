"""Weights that belong to the classes: those of `class_weight`, and any that are hidden in `sample_weight`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from .many_classes import stratified_sample

_TELLING_ROWS = 20  # With fewer, whole weights may follow the classes by chance.
_PAIRED_ROWS, _SIGNIFICANCE, _LEAST_RATIO = 4000, 1e-3, 1.25
_LEAST_SHARED = 0.1  # Of the lightest class's rows, in a table of counts


def class_weights(given: Any, classes: np.ndarray, labels: np.ndarray, weights: np.ndarray | None) -> Any:
    """What `class_weight` stands for, as an array or None."""
    if given is None:
        return None
    if isinstance(given, str) and given == "balanced":
        totals = np.bincount(labels, weights)
        return totals.mean() / totals
    if not isinstance(given, Mapping):
        raise ValueError(
            f"class_weight must be None, 'balanced' or a dictionary from labels to weights, not {given!r}."
        )
    known = classes.tolist()
    if (unknown := [label for label in given if label not in known]) and any(label not in given for label in known):
        raise ValueError(f"class_weight has the labels {unknown}, but the classes are {known}.")
    result = np.array([given.get(label, 1) for label in known], dtype=float)
    if not (np.isfinite(result).all() and result.min() >= 0 and result.any()):
        raise ValueError(f"class_weight must hold finite weights of at least 0, and not all 0, but is {given!r}.")
    return result


def class_factors(x: np.ndarray, labels: np.ndarray, weights: np.ndarray | None, seed: int) -> np.ndarray | None:
    """Each class's factor in the weights, or None unless they follow the labels and count no observations.

    As copies, such weights would say that a row's label came up many times at its very place and no other label ever
    did, which a kernel can explain only by white noise. They stand for the classes' shares in a population instead.
    Divided by its factor, a class's weights add up to its effective number of rows.
    """
    if weights is None:
        return None
    means = np.bincount(labels, weights) / np.bincount(labels)
    if means.max() <= 1.001 * means.min():
        return None
    by_class, whole = np.allclose(weights, means[labels], 1e-6, 0), not (weights % 1).any()
    if whole and len(labels) < _TELLING_ROWS:
        return None
    places = np.unique(x, axis=0, return_inverse=True)[1].ravel()
    cells = np.unique(np.column_stack([places, labels]), axis=0)
    shared = (np.bincount(cells[:, 0]) > 1)[places[labels == means.argmin()]].mean()
    if shared >= _LEAST_SHARED and (len(cells) == len(labels) or (whole and not by_class)):
        return None  # A table of each place's counts or shares of the labels
    if not (by_class or _follow_labels(x, labels, weights, seed)):
        return None
    return np.bincount(labels, weights**2) / np.bincount(labels, weights)


def _follow_labels(x: np.ndarray, labels: np.ndarray, weights: np.ndarray, seed: int) -> bool:
    """Whether the labels tell the ratio of neighbouring rows' weights. Weights that follow the place alone cancel."""
    rows = stratified_sample(labels, _PAIRED_ROWS, seed)
    nearest = KDTree(x[rows]).query(x[rows], 2)[1]
    own = np.arange(len(rows))
    ends = np.column_stack([own, np.where(nearest[:, 0] == own, nearest[:, 1], nearest[:, 0])])
    first, second = rows[np.unique(np.sort(ends), axis=0)].T
    indicators, ratios = np.eye(labels.max() + 1), np.log(weights[first] / weights[second])
    differ = labels[first] != labels[second]
    design, ratios = indicators[labels[first[differ]]] - indicators[labels[second[differ]]], ratios[differ]
    effects, _, rank, _ = np.linalg.lstsq(design, ratios, rcond=None)
    if (freedom := len(ratios) - rank) < 1 or np.ptp(effects) < np.log(_LEAST_RATIO):
        return False
    explained, left = np.square(design @ effects).sum(), np.square(ratios - design @ effects).sum()
    return bool(explained / rank > stats.f.isf(_SIGNIFICANCE, rank, freedom) * left / freedom)
