"""Making the table of a fitted model: its parameters, or any functions of them, with their uncertainty."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..._entry import entry_point
from ...adapter.insides import constraint_of
from ...adapter.vectors import flatten, natural_name
from ...kernels import AnisotropicKernel
from ...likelihoods.predictive.points import square_root
from ...model.engine import Engine, Total
from ...model.objective import Objective
from ...numerics.inference import Approximation, kind_named
from ...numerics.latent import Design
from ..fitting.problem import Problem, on_copy
from ..uncertainty.estimates import Estimates, bulky_parameters
from ..uncertainty.spread import Spread
from .names import column_labels, entry_names, listed, short_names
from .table import Row, Summary

MOST_ERRORS = 200  # Each costs two evaluations.
_MOST_GAIN = 0.5  # In log likelihood, from one Newton step. That is a step of one standard error.
_BOUND, _REDUNDANT = "at a bound or without effect", "not identified"
_OPEN = {(True, False): "no lower limit", (False, True): "no upper limit", (True, True): "no limits"}
_EXPLANATIONS = {
    _BOUND: "A parameter at a bound or without effect has no standard error. The other errors hold it fixed.",
    _REDUNDANT: "A parameter that is not identified can be traded for others at no loss. Freeze or drop one of them.",
}


class Quantity(NamedTuple):
    """A differentiable function of a model's parameters, with a name for each flattened entry, and its bounds."""

    key: str
    value: Tensor
    names: list[str]
    low: Tensor | float = -math.inf
    high: Tensor | float = math.inf


class View(Protocol):
    """Other quantities to list than the parameters. They may also depend on F linear functionals of the latent vector.

    Attributes:
        latent: (F,), the posterior means of those.
    """

    latent: Tensor

    def functionals(self, engine: Engine, design: Design) -> Tensor:
        """(N, F): their share in an engine's latent vector."""

    def quantities(self, model: nn.Module, latent: Tensor) -> list[Quantity]: ...


@entry_point
def summary(mll: Objective) -> Summary:
    """A fitted model's estimates with their uncertainty, its log marginal likelihood, AIC and diagnostics.

    It costs up to two evaluations for each scalar parameter. Where standard errors do not exist the table says why, and
    gives the others. The model is left as it was.
    """
    if not isinstance(mll, Objective):
        raise TypeError(f"summary takes the objective that was passed to fit, not a {type(mll).__name__}.")
    return summary_of(mll, None)


@entry_point
def summary_of(mll: Objective, view: View | None) -> Summary:
    return on_copy(mll, partial(_summarise, view), training=False)


def likelihood_and_size(problem: Problem) -> tuple[Total, int]:
    """The log marginal likelihood without the priors, and how many parameters AIC counts."""
    engine, linear = problem.engine, problem.linear
    with torch.no_grad():
        total = engine.total(engine.whole_prior(), problem.mll.likelihood, engine.data.targets)
    redundant = len(linear.basis) - linear.basis.shape[1] if linear else 0
    return total, sum(p.numel() for p in problem.parameters) - redundant


def parameter_quantities(model: nn.Module, labels: dict[Tensor, list[str | None]]) -> dict[Tensor, Quantity]:
    """Each parameter on its natural scale."""
    named = dict(model.named_parameters())
    short, result = short_names([natural_name(name) for name in named]), dict[Tensor, Quantity]()
    for raw_name, p in named.items():
        owner, _, leaf = raw_name.rpartition(".")
        constraint, name = constraint_of(model.get_submodule(owner), leaf), natural_name(raw_name)
        names = entry_names(short[name], p.shape, labels.get(p)) if p.numel() <= 1024 else []
        result[p] = Quantity(name, p, names)
        if constraint is not None:
            result[p] = Quantity(name, constraint.transform(p), names, constraint.lower_bound, constraint.upper_bound)
    return result


def _summarise(view: View | None, problem: Problem) -> Summary:
    model, notes, linear = problem.model, [], problem.linear
    (total, count), bulky = likelihood_and_size(problem), bulky_parameters(problem)
    if bulky:
        size = sum(p.numel() for p in bulky)
        notes.append(f"{size:,} weights of networks or large tables are not listed. Standard errors hold them fixed.")
    if any(True for _ in model.named_priors()):
        notes.append("The standard errors include the priors. The log marginal likelihood and AIC do not.")
    if total.evidence is None:
        notes.append(
            f"The rows are in blocks of about {model.block_size:,}, which the likelihood and AIC treat as independent. "
            "The standard errors allow for that. Compare AIC only between models with the same block_size."
        )
    notes += _ellipses(model) if view is None else []
    latent = problem.pilot.input_kinds[0].new_zeros(0, dtype=torch.float64) if view is None else view.latent.clone()
    leaves, spread = _spread_of_leaves(problem, bulky, view, notes)
    latent.requires_grad_()
    if view is None:
        own = parameter_quantities(model, {} if linear is None else column_labels(linear))
        quantities = [each for p, each in own.items() if p not in bulky]
    else:
        quantities = view.quantities(model, latent)
    title = f"{type(model).__name__} with {type(model.likelihood).__name__}"
    title += f", {kind_named(problem.engine.inference).title}, {model.num_neighbors} neighbours"
    jacobian = torch.stack([spread.normal.new_zeros(len(spread.normal)), *_slopes(quantities, [*leaves, latent])])
    facts = float(total.value), count, problem.rows, total.diagnostics
    return _table(quantities, spread.through(jacobian[1:]), jacobian[1:].any(1), facts, notes, title)


def _slopes(quantities: list[Quantity], leaves: list[Tensor]) -> Iterator[Tensor]:
    for quantity in quantities:
        for entry in quantity.value.flatten():
            if entry.requires_grad:
                yield flatten(torch.autograd.grad(entry, leaves, retain_graph=True, materialize_grads=True))
            else:
                yield 0 * flatten(leaves)


def _table(
    quantities: list[Quantity], spread: Spread, moves: Tensor, facts: tuple, notes: list[str], title: str
) -> Summary:
    """`moves` is a mask of the entries that depend on a parameter whose error was wanted."""
    estimates, standard_errors, rows, errors = {}, {}, list[Row](), spread.errors
    for key, value, names, *bounds in quantities:
        own = slice(len(rows), len(rows) + value.numel())
        estimates[key] = value.detach().clone()
        if value.requires_grad:
            standard_errors[key] = errors[own].view_as(value).to(value)
        low, high = (torch.as_tensor(each, device="cpu").expand(value.shape).flatten().tolist() for each in bounds)
        remarks = [
            _REDUNDANT if error.isinf() else _BOUND * bool(moving and error.isnan()) if value.requires_grad else "fixed"
            for error, moving in zip(errors[own], moves[own], strict=True)
        ]
        rows += map(partial(Row, key), names, value.flatten().tolist(), low, high, remarks)
    numbers = errors.new_tensor([(row.estimate, row.low, row.high) for row in rows]).view(-1, 3)
    open_ends = torch.stack(spread.interval(numbers[:, 0], (numbers[:, 1], numbers[:, 2]), 0.95), 1).isinf().tolist()
    rows = [
        row._replace(remark=row.remark or _OPEN.get(tuple(ends), "")) for row, ends in zip(rows, open_ends, strict=True)
    ]
    notes = notes + [text for remark, text in _EXPLANATIONS.items() if any(row.remark == remark for row in rows)]
    if names := [row.name for row in rows if row.remark in _OPEN.values()]:
        notes.append(
            f"The likelihood levels off as {listed(names)} goes to infinity, as it does for a level with no catch, or "
            "with one in every row. Such an estimate may be only where the fit stopped, so quote its interval."
        )
    return Summary(estimates, standard_errors, facts[0], facts[1], facts[2], facts[3], notes, title, rows, spread)


def _ellipses(model: nn.Module) -> list[str]:
    """What each planar `stretch` in the table means."""
    planar = (each for each in model.modules() if isinstance(each, AnisotropicKernel) and each.num_dims == 2)
    return [
        f"The stretch is an ellipse at {angle:.0f}° whose axes have a ratio of {ratio:.3g}."
        for kernel in planar
        for angle, ratio in zip(kernel.angle.flatten().tolist(), kernel.ratio.flatten().tolist(), strict=True)
    ]


def _narrow(problem: Problem, bulky: set[Tensor], notes: list[str]) -> None:
    """To the parameters that can have errors, largest out first."""
    kept = sorted((p for p in problem.parameters if p not in bulky), key=Tensor.numel)
    if (size := sum(p.numel() for p in kept)) > MOST_ERRORS:
        while sum(p.numel() for p in kept) > MOST_ERRORS:
            kept.pop()
        notes.append(
            f"{size:,} parameters are too many for a quick table, so the largest have no standard errors and the "
            "other errors hold them fixed. standard_errors(mll) computes them all."
        )
    problem.constraints = {p: problem.constraints[p] for p in kept}
    if problem.linear is not None and not set(problem.linear.parameters) <= set(kept):
        problem.linear = None


def _spread_of_leaves(
    problem: Problem, bulky: set[Tensor], view: View | None, notes: list[str]
) -> tuple[list[Tensor], Spread]:
    """The raw parameters that have errors, and the spread of their entries and then of the view's functionals."""
    _narrow(problem, bulky, notes)
    further = 0 if view is None else len(view.latent)
    nothing = problem.pilot.input_kinds[0].new_zeros(further, 0, dtype=torch.float64)
    with problem.attempt() as attempt:
        if problem.constraints:
            estimates = Estimates(problem)
            if estimates.gain > _MOST_GAIN:
                raise ValueError(
                    "the objective is not at a maximum, as far as its curvature shows. Call fit first, if you have not"
                )
            coordinates = estimates.coordinates
            spread = estimates.spread(further=_of_functionals(problem, estimates, view) if view and further else None)
            jacobian = torch.autograd.functional.jacobian(coordinates.raw, coordinates.start)
            spread = spread.through(torch.block_diag(jacobian, nothing.new_ones(further).diag()))
            if problem.linear is not None:  # These lie outside the coordinates, and outweigh any error.
                unseen = pad(1e6 * problem.linear.unseen.T, (coordinates.free, further)).T
                spread = spread._replace(null=torch.cat([spread.null, unseen], 1))
            return list(coordinates.parameters), spread
    if attempt.error is not None:
        notes.append(f"There are no standard errors: {str(attempt.error).rstrip('.')}.")
    return [], Spread(nothing, nothing, nothing)


def _of_functionals(problem: Problem, estimates: Estimates, view: View) -> tuple[Tensor, Tensor]:
    """As `Estimates.spread` takes them."""
    coefficients = estimates.coefficients

    def work(engine: Engine, posterior: Approximation) -> tuple[Tensor, Tensor]:
        functionals = view.functionals(engine, posterior.design)
        response = functionals[:, :0] if coefficients is None else coefficients.response(engine, posterior)
        return functionals.T @ response, functionals.T @ posterior.system.solve(functionals, 1e-6, 1000).solution

    with torch.no_grad():
        response, covariance = problem.engine.fold_posteriors(
            "reading trends", work, evidence=estimates.centre.evidence
        )
    return response, square_root(covariance)
