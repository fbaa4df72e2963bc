"""Making the table of a fitted model: its parameters, or any functions of them, with their uncertainty."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..._entry import entry_point
from ..._errors import UnsupportedError, listed
from ...adapter.insides import constraint_of
from ...adapter.vectors import flatten, natural_name
from ...kernels import AnisotropicKernel
from ...model.engine import Engine
from ...model.objective import Objective
from ...numerics.inference import Evidence, kind_named
from ...numerics.latent import Design
from ..fitting.problem import Problem
from ..fitting.unrestricted import NO_MAXIMUM
from ..uncertainty.estimates import Estimates
from ..uncertainty.freedom import freedom_of
from ..uncertainty.posterior import ParameterPosterior, posterior_of
from ..uncertainty.spread import Spread
from .latent_rows import LatentRows, latent_spread
from .names import column_labels, entry_names, short_names
from .table import Row, Summary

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
    is_coefficient: bool = False  # Whether it is tested against zero


class View(Protocol):
    """Other quantities to list than the parameters. They may also depend on linear functionals of the latent vector."""

    num_functionals: int

    @property
    def follows_parameters(self) -> bool:
        """Whether the functionals move much with parameters outside the linear mean."""

    def functionals(self, engine: Engine, design: Design) -> Tensor:
        """(N, F): their share in an engine's latent vector."""

    def latent_means(self, engine: Engine, evidence: Evidence | None) -> tuple[Tensor, ...]:
        """The first is the functionals' posterior means."""

    def quantities(self, model: nn.Module, latent: Tensor) -> list[Quantity]: ...

    def latent_rows(self, model: nn.Module, latent: Tensor, design: Design) -> list[LatentRows]: ...


@entry_point
def summary(mll: Objective) -> Summary:
    """A fitted model's estimates with their uncertainty, its log marginal likelihood, AIC and diagnostics.

    It costs two evaluations for each scalar parameter outside a linear mean. Where standard errors do not exist the
    table says why, and gives the others. The model is left as it was.
    """
    if not isinstance(mll, Objective):
        raise TypeError(f"summary takes the objective that was passed to fit, not a {type(mll).__name__}.")
    return summary_of(mll, None)


@entry_point
def summary_of(mll: Objective, view: View | None) -> Summary:
    posterior = posterior_of(mll)
    return posterior.work(partial(_summarise, view, posterior))


@entry_point
def spread_of(mll: Objective, view: View) -> tuple[list[str], Tensor, Spread]:
    """The names, values and uncertainty of a view's entries, without the likelihood that a table has too."""
    posterior, notes = posterior_of(mll), list[str]()
    quantities, spread, _ = posterior.work(partial(_estimated, view, posterior, notes))
    if notes:
        raise UnsupportedError(notes[0])
    return [name for each in quantities for name in each.names], flatten([each.value for each in quantities]), spread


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


def _notes(posterior: ParameterPosterior) -> Iterator[str]:
    problem, model = posterior.problem, posterior.problem.model
    if size := sum(p.numel() for p in posterior.bulky):
        yield f"{size:,} weights of networks or large tables are not listed. Standard errors hold them fixed."
    if posterior.left_out:
        size = sum(p.numel() for p in problem.parameters if p not in posterior.bulky)
        yield (
            f"{size:,} parameters are too many for a quick table, so the largest have no standard errors and the "
            "other errors hold them fixed. standard_errors(mll) computes them all."
        )
    if problem.integration is not None:
        yield "The estimates are REML's. The log marginal likelihood and AIC are those of maximum likelihood."
    if any(True for _ in model.named_priors()):
        yield "The standard errors include the priors. The log marginal likelihood and AIC do not."
    if rows := problem.engine.independent_size():
        yield (
            f"The rows are in blocks of about {rows:,}, which the likelihood and AIC treat as independent. "
            "The standard errors allow for that. Compare AIC only between models with the same block_size."
        )


def _estimated(
    view: View | None, posterior: ParameterPosterior, notes: list[str]
) -> tuple[list[Quantity], Spread, Tensor]:
    """With a mask of the entries that depend on a parameter whose error was wanted. It may add to the `notes`."""
    problem = posterior.problem
    model, linear, estimates = problem.model, problem.linear, _usable(posterior, notes)
    evidence = posterior.estimates.evidence if isinstance(posterior.estimates, Estimates) else None
    latent, further = problem.pilot.input_kinds[0].new_zeros(0, dtype=torch.float64), list[LatentRows]()
    if view is None:
        notes += _ellipses(model)
        own = parameter_quantities(model, {} if linear is None else column_labels(linear))
        tested = set(linear.parameters if linear else ())
        quantities = [each._replace(is_coefficient=p in tested) for p, each in own.items() if p not in posterior.bulky]
    else:
        latent = view.latent_means(problem.engine, evidence)[0].clone().requires_grad_()
        quantities = view.quantities(model, latent)
        further = [] if evidence is None else view.latent_rows(model, latent, evidence.data.design)
    leaves = [*(estimates.whole.parameters if estimates else ()), latent.requires_grad_()]
    slopes = _slopes([*(each.value for each in quantities), *(each.origin for each in further)], leaves)
    jacobian, spread = (
        torch.stack([0 * flatten(leaves), *slopes])[1:],
        _spread_of_leaves(problem, estimates, view, further),
    )
    spread, moves = _with_latent_rows(spread, jacobian, further), jacobian[: len(jacobian) - len(further)].any(1)
    for each in further:
        assert evidence is not None
        values = (each.scale * evidence.mode.value[each.entries] + each.origin).unbind()
        quantities += [
            Quantity(key, value, [key], is_coefficient=True) for key, value in zip(each.keys, values, strict=True)
        ]
    return quantities, spread, pad(moves, (0, len(spread.normal) - len(moves)), value=True)


def _summarise(view: View | None, posterior: ParameterPosterior) -> Summary:
    problem, (total, count), notes = posterior.problem, posterior.likelihood, list(_notes(posterior))
    notes += [NO_MAXIMUM] if total.value.isnan() else []
    model, found = problem.model, _estimated(view, posterior, notes)
    evidence = posterior.estimates.evidence if isinstance(posterior.estimates, Estimates) else None
    title = (
        f"{type(model).__name__} with {type(model.likelihood).__name__}, {kind_named(problem.engine.inference).title}"
    )
    is_exact = evidence is not None and not evidence.data.design.layout.is_sparse
    title += ", exact prior" if is_exact else f", {model.num_neighbors} neighbours"
    facts = float(total.value), count, problem.rows, total.diagnostics
    return _table(*found, facts, notes, title)


def _with_latent_rows(spread: Spread, jacobian: Tensor, further: list[LatentRows]) -> Spread:
    """From the spread of the leaves and then of the `further` values, to that of the table's rows.

    The `jacobian`'s last rows are those of the origins.
    """
    width, count = jacobian.shape[1], len(jacobian) - len(further)
    sizes = [len(each.keys) for each in further]

    def rows(x: Tensor) -> Tensor:
        listed, values = jacobian @ x[:width], x[width:].split(sizes)
        moved = (each.scale * own + origin for each, own, origin in zip(further, values, listed[count:], strict=True))
        return torch.cat([listed[:count], *moved])

    lone = None if spread.lone is None else pad(further[0].scale * spread.lone, (count, 0))
    return Spread(rows(spread.normal), rows(spread.weak), rows(spread.null), spread.profiles, lone, spread.freedom)


def _slopes(values: list[Tensor], leaves: list[Tensor]) -> Iterator[Tensor]:
    for value in values:
        for entry in value.flatten():
            if entry.requires_grad:
                yield flatten(torch.autograd.grad(entry, leaves, retain_graph=True, materialize_grads=True))
            else:
                yield 0 * flatten(leaves)


def _table(
    quantities: list[Quantity], spread: Spread, moves: Tensor, facts: tuple, notes: list[str], title: str
) -> Summary:
    estimates, standard_errors, rows, errors = {}, {}, list[Row](), spread.errors
    for key, value, names, *bounds, is_coefficient in quantities:
        own = slice(len(rows), len(rows) + value.numel())
        estimates[key] = value.detach().clone()
        if value.requires_grad:
            standard_errors[key] = errors[own].view_as(value).to(value)
        low, high = (torch.as_tensor(each, device="cpu").expand(value.shape).flatten().tolist() for each in bounds)
        remarks = [
            _REDUNDANT if error.isinf() else _BOUND * bool(moving and error.isnan()) if value.requires_grad else "fixed"
            for error, moving in zip(errors[own], moves[own], strict=True)
        ]
        rows += map(
            partial(Row, key, is_coefficient=is_coefficient), names, value.flatten().tolist(), low, high, remarks
        )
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


def _usable(posterior: ParameterPosterior, notes: list[str]) -> Estimates | None:
    """None if there are no standard errors. The `notes` then get the reason."""
    if not posterior.problem.constraints:
        return None
    if isinstance(estimates := posterior.estimates, Estimates) and estimates.gain <= _MOST_GAIN:
        return estimates
    cause = "the objective is not at a maximum, as far as its curvature shows. Call fit first, if you have not"
    notes.append(
        f"There are no standard errors: {str(estimates).rstrip('.') if isinstance(estimates, Exception) else cause}."
    )
    return None


def _spread_of_leaves(
    problem: Problem, estimates: Estimates | None, view: View | None, further: list[LatentRows]
) -> Spread:
    """That of the raw parameters that have errors, then of the view's functionals, and then of the `further` values."""
    size = (0 if view is None else view.num_functionals) + sum(len(each.keys) for each in further)
    nothing = problem.pilot.input_kinds[0].new_zeros(size, 0, dtype=torch.float64)
    if estimates is None:
        return Spread(nothing, nothing, nothing)
    found = (
        latent_spread(problem, estimates, view.functionals, further, view.follows_parameters) if view and size else None
    )

    def whitened(engine: Engine, design: Design) -> Tensor:
        assert view is not None
        return view.functionals(engine, design) @ (found[0].whitening if found else nothing.T[:, :0])

    freedom = None if view is None else freedom_of(problem, estimates, whitened)
    coordinates, spread = estimates.whole, estimates.spread(further=found and found[0], freedom=freedom)
    jacobian = torch.autograd.functional.jacobian(coordinates.raw, coordinates.start, vectorize=True)
    normal, weak, null = (torch.cat([jacobian @ x[: jacobian.shape[1]], x[jacobian.shape[1] :]]) for x in spread[:3])
    if problem.linear is not None:  # These lie outside the coordinates, and outweigh any error.
        null = torch.cat([null, pad(1e6 * problem.linear.unseen.T, (coordinates.free, size)).T], 1)
    return Spread(normal, weak, null, spread.profiles, found[1] if found and further else None, spread.freedom)
