"""The user's `priors`: a prior on a row of the table, or a value at which it is held."""

import math
from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from numbers import Real
from typing import Any, NamedTuple

import torch
from gpytorch.priors import Prior
from scipy.optimize import brentq
from torch import Tensor

from ..adapter.graph import leaves_of
from ..adapter.insides import constraint_of, remove_prior
from ..adapter.vectors import restoring
from ..kernels.areal import Share
from ..kernels.held import PartlyHeld
from .models import TableGP
from .parameters import Parameters
from .tables import suggestion
from .terms import Levels, Row

_RAW_ENDS = -5.3, 30.0  # Of the inverse sinh of a constrained parameter's raw value
_NEAR = 1e-3  # An end of a parameter's range stands for a value so near to it, relative to the value or the range.


class _Value(NamedTuple):
    """A prior's closure, which gives the row of this `name`."""

    parameters: Parameters
    name: str
    is_density: bool = True

    def row(self, model: TableGP) -> Row:
        return next(row for row in self.parameters.entries(model) if row.name == self.name)

    def __call__(self, model: TableGP) -> Tensor:
        return self.row(model).value


def checked(priors: Any) -> dict[str, Any]:
    if not isinstance(priors := {} if priors is None else priors, Mapping):
        raise TypeError(f"priors must be a dictionary from names in the summary to priors or numbers, not {priors!r}.")
    for name, given in priors.items():
        is_number = isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given)
        if not (is_number or (isinstance(given, Prior) and given.batch_shape.numel() * given.event_shape.numel() == 1)):
            raise TypeError(f"priors[{name!r}] must be a GPyTorch prior on one number, or a number, not {given!r}.")
    return {str(name): given for name, given in priors.items()}


def _plain(name: str) -> str:
    return "".join(name.split()).replace("`", "")


def _sources(model: TableGP, value: _Value) -> list[tuple[Tensor, int]]:
    """The entries of the trainable parameters that a row depends on. A start may hide some, so they are moved."""
    with restoring(leaves := list(leaves_of(value(model)))):
        for leaf in leaves:
            leaf.detach().add_(0.3)
        slopes = torch.autograd.grad(value(model), leaves, materialize_grads=True) if leaves else ()
    return [(p, k) for p, slope in zip(leaves, slopes, strict=True) for k in slope.flatten().nonzero()[:, 0].tolist()]


def _owner(model: TableGP, parameter: Tensor) -> tuple[Any, str]:
    return next((m, name) for m in model.modules() for name, p in m.named_parameters(recurse=False) if p is parameter)


@torch.no_grad()
def _move(model: TableGP, value: _Value, source: tuple[Tensor, int], target: float) -> bool:
    """Set the one entry that a row depends on, so that the row is nearest to the `target`. Says if it got there."""
    (parameter, k), row = source, value.row(model)

    def gap(position: float) -> float:
        parameter.view(-1)[k] = math.sinh(position)
        return float(value(model)) - target

    ends = _RAW_ENDS if constraint_of(*_owner(model, parameter)) else (-_RAW_ENDS[1], _RAW_ENDS[1])
    if gap(ends[0]) * gap(ends[1]) < 0:
        return math.isfinite(gap(brentq(gap, *ends, xtol=1e-15, maxiter=500)))
    size = row.high - row.low if math.isfinite(row.high - row.low) else abs(target) + 1e-9
    return row.low <= target <= row.high and abs(gap(min(ends, key=lambda end: abs(gap(end))))) <= _NEAR * size


def _remove_penalty(model: TableGP, sources: list[tuple[Tensor, int]]) -> bool:
    """The estimator's own, from a parameter that stands for one row alone. Says whether there is such a one."""
    alone = {p for p, _ in sources if p.numel() == len(sources) == 1}
    for name, module, _, closure, _ in list(model.named_priors()) if alone else ():
        if not isinstance(closure, _Value) and leaves_of(closure(module)) == alone:
            remove_prior(module, name.rpartition(".")[2])
    return bool(alone)


def _hold(model: TableGP, value: _Value, target: float, place: tuple[int, int] | None) -> None:
    """`place` is that of a coefficient, in `TableGP.coefficients`."""
    if not (sources := _sources(model, value)) and value.name in model.held:
        return
    if len(sources) != 1:
        cause = "is fixed by the model" if not sources else "shares its parameters with other rows"
        raise ValueError(f"{value.name!r} {cause}, so it cannot be held. Give it a prior, or write a group with ||.")
    if not _move(model, value, sources[0], target):
        raise ValueError(f"{value.name!r} cannot be held at {target:g}, which is outside the values that it can take.")
    _remove_penalty(model, sources)
    (parameter, k), model.held = sources[0], model.held | {value.name}
    module, name = _owner(model, parameter)
    if place is not None and place[0] < value.parameters.num_means:
        model.stated[place] = float(parameter.detach().view(-1)[k])
    elif parameter.numel() == 1:
        parameter.requires_grad_(False)
    elif (constraint := constraint_of(module, name)) is None:
        raise ValueError(f"{value.name!r} is one of several entries without a constraint, so it cannot be held alone.")
    else:
        module.register_constraint(name, PartlyHeld.of(constraint, parameter, k))


def _give_prior(model: TableGP, value: _Value, prior: Prior, label: str) -> None:
    """One whose support is narrower than the row's range bounds it, and gives it its start."""
    sources, row = _sources(model, value), value.row(model)
    alone = _remove_penalty(model, sources)
    model.register_prior(label, deepcopy(prior).to(row.value), value)
    low, high = (
        float(getattr(prior.support, f"{end}_bound", own)) for end, own in (("lower", row.low), ("upper", row.high))
    )
    if len(sources) != 1 or (low <= row.low and high >= row.high):
        return
    (parameter, _), ends = sources[0], []
    if alone and (constraint := constraint_of(*_owner(model, parameter))) is not None:
        for end in (max(low, row.low), min(high, row.high)):
            _move(model, value, sources[0], min(end, 1e100))
            ends.append(float(constraint.transform(parameter.detach())))
        if math.isfinite(high):
            module, name = _owner(model, parameter)
            margin = 1e-6 * abs(ends[1] - ends[0])
            module.register_constraint(name, Share(min(ends) + margin, max(ends) - margin).to(parameter))
    centre = float(prior.mean) if math.isfinite(prior.mean) else low + 1
    _move(model, value, sources[0], min(max(centre, row.low), row.high))


class Stated:
    """The `priors` of one fit. They are applied again whenever the kernel has been rebuilt."""

    def __init__(self, priors: dict[str, Any], parameters: Parameters) -> None:
        self._priors, self._parameters = priors, parameters
        self._names: dict[str, str] | None = None

    @property
    def names_nugget(self) -> bool:
        return any(_plain(name).endswith("nuggetsd") for name in self._priors)

    @property
    def names_ranges(self) -> bool:
        return any("range" in name for name in self._priors)

    def _resolved(self, model: TableGP) -> dict[str, str]:
        """The table's spelling of each name. One such as likelihood.power may be given by its end."""
        known = {_plain(row.name): row.name for row in self._parameters.entries(model)}
        names = list(known.values())
        ends = [(name.rpartition(".")[2], name) for name in names if name.startswith(("likelihood.", "kernel."))]
        counts = Counter(end for end, _ in ends)
        known = {end: name for end, name in ends if counts[end] == 1} | known
        for name in self._priors:
            if _plain(name) not in known:
                hint = suggestion(name, names).replace("columns", "rows")
                raise ValueError(f"priors names {name!r}, which is no parameter in this model's summary. {hint}")
        return {name: known[_plain(name)] for name in self._priors}

    @torch.enable_grad()
    def apply(self, model: TableGP) -> None:
        if not self._priors:
            return
        parameters, self._names = self._parameters, self._names or self._resolved(model)
        places = {key: (k, j) for k in range(len(parameters.outputs)) for j, key in enumerate(parameters.keys(k))}
        present = {row.name for row in parameters.entries(model)}  # A held one of the user's kernel is not listed.
        for number, (given, name) in enumerate(zip(self._priors.values(), self._names.values(), strict=True)):
            value, place = _Value(parameters, name), places.get(name)
            if place is not None:
                self._require_dense(name, place, isinstance(given, Prior))
                model.stated.setdefault(place, None)
                model.reml &= not (isinstance(given, Prior) and place[0] < parameters.num_means)
            if isinstance(given, Prior):
                _give_prior(model, value, given, f"stated_prior_{number}")
            elif name in present:
                _hold(model, value, float(given), place)

    def _require_dense(self, name: str, place: tuple[int, int], is_prior: bool) -> None:
        many = [
            term
            for placed in self._parameters.predictors
            for term in placed.predictor.terms
            if isinstance(term, Levels)
        ]
        if many and place[0] < self._parameters.num_means and (is_prior or not place[1]):
            raise ValueError(
                f"Beside {many[0].name}, which has very many levels, {name!r} can have no prior, and an intercept "
                f"cannot be held. Write (1 | {many[0].name}) instead."
            )
