"""The estimators' format version, and the conversion of their older pickles.

Format 4 holds no object of formulaic, pandas or SciPy, apart from any among the user's own arguments. Format 3 differs
only in lacking the columns' means. Format 2 also has no `priors`, dispersion or terms in time, and format 1 no `reml`,
splines, sparse levels or reader of the response. Earlier pickles have no version. Their formulas hold a `ModelSpec`,
and the earliest have an encoding by the columns' roles alone.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...estimators.encoding import Encoding, Placed
from ...estimators.readers import Circle, Codes, Expression, Indicators, Numbers, Reader
from ...estimators.recipe import Recipe
from ...estimators.results import FixedEffects
from ...estimators.terms import Field, Group, Predictor, Term
from .attributes import State
from .counts import Counts
from .retired import Retired

FORMAT_VERSION = 4
_KEY = "_format_version"
_ARGUMENTS = {"inference": "auto", "device": "cpu", "formula": None, "adjacency": None, "block_size": None}


class _Version(int):
    """It is checked as it is unpickled, before any class of a later release is looked up in vain."""

    def __reduce__(self) -> tuple[Any, ...]:
        return readable, (int(self),)


def readable(version: int) -> int:
    """Pickles name this function, so it must stay where it is."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The estimator was saved in format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade gpytorch_vecchia."
        )
    return version


def versioned(state: State) -> State:
    return {_KEY: _Version(FORMAT_VERSION)} | state


def estimator_state(saved: State) -> State:
    """Today's state of a classifier or a regressor, fitted or not, from that of any version."""
    state = {name: value for name, value in saved.items() if name != _KEY}
    state = {"reml": False, "priors": None} | ({} if "multi_class" in state else {"dispersion_formula": None}) | state
    if "model_" in state:
        state.setdefault("_response", None)
    if (version := readable(saved.get(_KEY, 0))) and version < FORMAT_VERSION and "model_" in state:
        _convert_encoding(state["encoding_"], state["model_"].train_inputs[0].cpu().numpy())
    if version:
        return state
    is_classifier = "multi_class" in state
    own = ("class_weight",) if is_classifier else ("zero_formula", "trials", "censored")
    state = _ARGUMENTS | dict.fromkeys(own) | state
    if "model_" not in state:
        return state
    _convert_encoding(state["encoding_"], state["model_"].train_inputs[0].cpu().numpy())
    if "intercept_" not in state:
        units = state.get("y_mean_", 0.0), state.get("y_scale_", 1.0)
        state["intercept_"] = FixedEffects(state["model_"], state["encoding_"], *units).attributes(
            state["model_"], None
        )[0]
    if is_classifier:
        state = {"class_weight_": None, "_ranks": None, "biases_": np.zeros(len(state["classes_"]))} | state
    return {"n_dropped_": 0, "_column_labels": None} | ({} if is_classifier else {"_trials": None}) | state


def _convert_encoding(encoding: Encoding, x: np.ndarray) -> None:
    """In place. `x` holds the encoded training rows."""
    if "readers" not in vars(encoding):
        encoding.__dict__ = _from_roles(vars(encoding))
    for k, reader in enumerate(encoding.readers):
        if isinstance(reader, Retired):  # One of the earliest pickles, which a later release saved again
            encoding.readers[k] = Counts(vars(reader)["key"], reader.names, "numbers")
    parts = [part for reader in encoding.readers for part in _parts(reader)]
    for part in parts:
        if isinstance(part, Expression) and "spec" in vars(part):
            part.recipe = Recipe.from_spec(part.text, vars(part).pop("spec"))
    if unknown := [part for part in parts if isinstance(part, Numbers) and part.mean is None]:
        _recover_ranges(unknown, encoding, x)


def _parts(reader: Any) -> Iterator[Reader]:
    """The reader, and all that it reads through."""
    yield reader
    inner: list[Any] = []
    if isinstance(reader, Expression):
        inner = [*reader.columns.values(), *(codes for codes, _ in reader.factors.values())]
    elif isinstance(reader, Circle | Indicators):
        inner = [reader.values if isinstance(reader, Circle) else reader.codes]
    elif isinstance(reader, Codes) and isinstance(reader.key, Expression):
        inner = [reader.key]
    for each in inner:
        yield from _parts(each)


def _recover_ranges(readers: list[Numbers], encoding: Encoding, x: np.ndarray) -> None:
    """A column's values in training are known if the model sees them untransformed."""
    plain = {
        encoding.names[j]: j
        for reader, columns in encoding.readers_of(range(len(encoding.names)))
        for j in (columns if isinstance(reader, Numbers | Expression) else ())
    }
    for reader in readers:
        if (j := plain.get(reader.names[0])) is not None:
            values = encoding.values_of(j, x)
            reader.seen = reader.seen or (float(values[0]), float(values.min()), float(values.max()))
            reader.mean = float(values.mean())


def _from_roles(old: State) -> State:
    """The state of an `Encoding` with the same columns: the kernel's inputs, groups, linear covariates and offset."""

    def reader_of(j: int, role: str) -> Reader:
        names = [str(old["names"][j])]
        if role == "groups":
            return Codes(j, names, old["levels"][j])
        if role == "linear" and j in old["factors"]:
            return Indicators(Codes(j, names, old["levels"][j]))
        return Counts(j, names, "numbers")

    readers = [reader_of(j, role) for role in ("inputs", "groups", "linear", "offset") for j in old[role]]
    width, shared, inputs = len(old["inputs"]), old["num_coordinates"], tuple(old["inputs"])
    terms: list[Term] = [Field("field", inputs[:shared], inputs[shared:])] * bool(width)
    columns = [{"coordinates": list(range(shared)), "inputs": list(range(shared, width))}] * bool(width)
    for k, j in enumerate(old["groups"]):
        terms.append(Group(f"(1 | {old['names'][j]})", (j,)))
        columns.append({"by": [width + k], "effects": []})
    start, size = width + len(old["groups"]), len(old["centre"])
    predictor = Predictor(tuple(terms), tuple(old["linear"]), tuple(old["offset"]))
    slopes, offsets = slice(start, start + len(old["slope_names"])), [size - 1] * len(old["offset"])
    return {
        "readers": readers,
        "names": [name for reader in readers for name in reader.names],
        "centre": old["centre"],
        "scale": old["scale"],
        "adjacency": None,
        "placed": [Placed(predictor, columns, slopes, offsets, {})],
    }
