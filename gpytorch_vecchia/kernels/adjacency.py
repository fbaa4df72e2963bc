"""Reading the borders between areas from a matrix, a data frame, a mapping or lists of neighbours."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import coo_array, csr_array

MOST_AREAS = 10**7
_FORMS = "adjacency must be a square matrix or data frame, or each area's neighbours as a mapping or a list of lists."


def _require_few(count: int) -> None:
    if count > MOST_AREAS:
        raise ValueError(
            f"adjacency spans {count:,} areas, and the limit is {MOST_AREAS:,}. If those are codes, number the areas "
            "from 0, or give a mapping to an estimator's areal(...)."
        )


def _from_mapping(neighbors: Mapping[Any, Any], labels: list[Any]) -> coo_array:
    codes = {label: code for code, label in enumerate(labels)}
    pairs = [(area, other) for area, others in neighbors.items() for other in others]
    if strangers := [pair for pair in pairs if pair[1] not in codes]:
        raise ValueError("In adjacency, {!r} borders on {!r}, which has no entry of its own.".format(*strangers[0]))
    ends = np.array([(codes[a], codes[b]) for a, b in set(pairs)], int).reshape(-1, 2).T
    return coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(labels), len(labels)))


def _from_table(table: Any) -> tuple[np.ndarray, list[Any]]:
    """Labels are compared as text, since a file's header is text. A side that is only numbered follows the other."""
    values, columns = table.to_numpy(), list(table.columns)
    if values.shape[0] != values.shape[1]:
        raise ValueError(f"{_FORMS} This has shape {values.shape}. If a column holds the labels, make it the index.")
    numbered = list(range(len(columns)))
    rows, places = list(getattr(table, "index", numbered)), {str(label).strip(): j for j, label in enumerate(columns)}
    order = [places.get(str(label).strip(), -1) for label in rows]
    if sorted(order) == numbered:
        return values[:, order], rows
    if numbered in (rows, columns) and len(set(labels := columns if rows == numbered else rows)) == len(labels):
        return values, labels
    raise ValueError(
        f"adjacency must have each area once in its index and once in its columns, but has {rows[:5]} and "
        f"{columns[:5]}. Label them alike, or pass adjacency.to_numpy() for areas numbered from 0."
    )


def _checked(entries: Any, labels: list[Any] | None = None) -> csr_array:
    if np.ndim(entries) != 2 or not 0 < np.shape(entries)[0] == np.shape(entries)[1]:
        raise ValueError(_FORMS)
    _require_few(np.shape(entries)[0])
    matrix = csr_array(entries, dtype=float)
    if not (np.isfinite(matrix.data).all() and (matrix.data >= 0).all()):
        raise ValueError("adjacency must have no negative or missing entry.")
    matrix = csr_array(matrix - scipy.sparse.diags_array(matrix.diagonal()))
    matrix.eliminate_zeros()
    if (lopsided := (matrix > matrix.T).tocoo()).nnz:
        a, b = (int(end[0]) if labels is None else labels[end[0]] for end in lopsided.coords)
        raise ValueError(
            f"adjacency must be symmetric, but {a!r} borders on {b!r} and not equally the other way round."
        )
    return matrix


def labelled_adjacency(adjacency: Any) -> tuple[csr_array, list[Any]]:
    """The checked matrix, and the label of each of its rows. Lists that make a square are a matrix."""
    is_nested = isinstance(adjacency, list | tuple) and all(hasattr(each, "__len__") for each in adjacency)
    if is_nested and any(len(each) != len(adjacency) for each in adjacency):
        adjacency = dict(enumerate(adjacency))
    labels = None
    if hasattr(adjacency, "columns"):
        adjacency, labels = _from_table(adjacency)
    elif isinstance(adjacency, Mapping) and not scipy.sparse.issparse(adjacency):
        adjacency = _from_mapping(adjacency, labels := list(adjacency))
    matrix = _checked(adjacency, labels)
    return matrix, labels or list(range(matrix.shape[0]))


def numbered_adjacency(adjacency: Any) -> csr_array:
    """The checked matrix, whose rows are the areas from 0. A number that is left out is an island."""
    matrix, labels = labelled_adjacency(adjacency)
    if not all(isinstance(area, Integral) and int(area) >= 0 for area in labels):
        raise ValueError("The areas in adjacency must be whole numbers from 0, as in the kernel's column.")
    _require_few(size := int(max(labels)) + 1)
    entries, areas = matrix.tocoo(), np.array(labels)
    return csr_array((entries.data, (areas[entries.row], areas[entries.col])), (size, size))
