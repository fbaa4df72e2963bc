"""A fitted model as a table."""

import math
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor

from .._entry import entry_point
from ..adapter.insides import constraint_of
from ..fitting.problem import Problem, on_copy
from ..fitting.uncertainty import parameter_errors
from ..fitting.vectors import natural_name
from ..inference import Diagnostics, kind_named
from ..kernels import AnisotropicKernel
from ..objective import Objective
from .names import column_labels, entry_names, short_names

MOST_ERRORS = 200  # Each costs two evaluations.
_MOST_LISTED = 50  # Entries of one parameter outside the linear mean
_SMALLEST_NETWORK = 10
_BOUND, _REDUNDANT = "at a bound or without effect", "not identified"
_EXPLANATIONS = {
    _BOUND: "A parameter at a bound or without effect has no standard error. The other errors hold it fixed.",
    _REDUNDANT: "A parameter that is not identified can be traded for others at no loss. Freeze or drop one of them.",
}


class _Row(NamedTuple):
    name: str
    estimate: float
    error: float
    remark: str


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What :func:`summary` found. It prints as a table.

    Attributes:
        estimates: each parameter on its natural scale, by its name in the model without ``raw_``. A network's weights
            are left out.
        standard_errors: the same for the trainable ones. NaN where there is none, and infinite if not identified.
        log_likelihood: the total log marginal likelihood, without priors and added loss terms.
        num_parameters: the trainable scalars, with a network's weights but without redundant coefficients of the mean.
        num_rows: of the training data.
        diagnostics: of that evaluation. Its `standard_error` is the Monte Carlo error of `log_likelihood`.
        notes: why any standard errors are missing, and what else a reader should know.
    """

    estimates: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    log_likelihood: float
    num_parameters: int
    num_rows: int
    diagnostics: Diagnostics
    notes: list[str]
    _title: str
    _rows: list[_Row]

    @property
    def aic(self) -> float:
        """Akaike's criterion, from the marginal likelihood. Lower is better."""
        return 2 * self.num_parameters - 2 * self.log_likelihood

    def __repr__(self) -> str:
        width, run = max([9, *(len(row.name) for row in self._rows)]), self.diagnostics
        lines = [self._title, "", f"{'parameter':<{width}}  {'estimate':>11}  {'std. error':>11}"]
        lines.append("-" * len(lines[-1]))
        for name, estimate, error, remark in self._rows:
            shown = "" if math.isnan(error) else f"{error:.3g}"
            lines.append(f"{name:<{width}}  {estimate:>11.5g}  {shown:>11}  {remark}".rstrip())
        state = f"{'converged' if run.converged else 'NOT CONVERGED'}, preconditioner {run.preconditioner}"
        lines += [
            "",
            f"Rows                     {self.num_rows:,}",
            f"Log marginal likelihood  {self.log_likelihood:.2f} (Monte Carlo error {run.standard_error:.2g})",
            f"AIC                      {self.aic:.2f} ({self.num_parameters:,} parameters)",
            f"Posterior                {state}, {run.cg_iterations} CG iterations, jitter {run.jitter:.2g}",
        ]
        return "\n".join(lines + [""] * bool(self.notes) + [textwrap.fill(note, 100) for note in self.notes])


@entry_point
def summary(mll: Objective) -> Summary:
    """A fitted model's estimates with their standard errors, its log marginal likelihood, AIC and diagnostics.

    It costs two evaluations for each scalar parameter. Where standard errors do not exist the table says why, and
    gives the others. The model is left as it was.
    """
    if not isinstance(mll, Objective):
        raise TypeError(f"summary takes the objective that was passed to fit, not a {type(mll).__name__}.")
    return on_copy(mll, _summarise, training=False)


def _summarise(problem: Problem) -> Summary:
    model, linear, notes = problem.model, problem.linear, []
    engine = problem.engine
    with torch.no_grad():
        total = engine.total(engine.whole_prior(), problem.mll.likelihood, engine.data.targets)
    count = sum(p.numel() for p in problem.parameters) - (len(linear.basis) - linear.basis.shape[1] if linear else 0)
    labels, unlisted = column_labels(problem), _unlisted(problem)
    if unlisted:
        size = sum(p.numel() for p in unlisted)
        notes.append(f"{size:,} weights of networks or large tables are not listed. Standard errors hold them fixed.")
    if any(True for _ in model.named_priors()):
        notes.append("The standard errors include the priors. The log marginal likelihood and AIC do not.")
    if total.evidence is None:
        notes.append(
            f"The rows are in blocks of about {model.block_size:,}, which the likelihood, AIC and standard errors "
            "treat as independent. The standard errors are too small if correlation crosses the borders. Compare AIC "
            "only between models with the same block_size."
        )
    notes += _ellipses(model)
    errors = _errors(problem, unlisted, notes)
    listed = {name: p for name, p in model.named_parameters() if p not in unlisted}
    short = short_names([natural_name(name) for name in listed])
    estimates, standard_errors = {}, {}
    rows: list[_Row] = []
    for raw_name, p in listed.items():
        owner, _, leaf = raw_name.rpartition(".")
        constraint = constraint_of(model.get_submodule(owner), leaf)
        name = natural_name(raw_name)
        estimates[name] = (p if constraint is None else constraint.transform(p)).detach()
        values = errors.get(p, p.new_full([p.numel()], torch.nan))
        missing = _BOUND if p in errors else "" if p.requires_grad else "fixed"
        remarks = [missing if error.isnan() else _REDUNDANT if error.isinf() else "" for error in values]
        if p.requires_grad:
            standard_errors[name] = values.view_as(p).to(p)
        names = entry_names(short[name], p.shape, labels.get(p))
        rows += map(_Row, names, estimates[name].flatten().tolist(), values.tolist(), remarks)
    notes += [text for remark, text in _EXPLANATIONS.items() if any(row.remark == remark for row in rows)]
    method = kind_named(problem.engine.inference).title
    title = f"{type(model).__name__} with {type(model.likelihood).__name__}, {method}, {model.num_neighbors} neighbours"
    facts = float(total.value), count, problem.rows, total.diagnostics
    return Summary(estimates, standard_errors, *facts, notes, title, rows)


def _ellipses(model: torch.nn.Module) -> list[str]:
    """What each planar `stretch` in the table means."""
    planar = (each for each in model.modules() if isinstance(each, AnisotropicKernel) and each.num_dims == 2)
    return [
        f"The stretch is an ellipse at {angle:.0f}° whose axes have a ratio of {ratio:.3g}."
        for kernel in planar
        for angle, ratio in zip(kernel.angle.flatten().tolist(), kernel.ratio.flatten().tolist(), strict=True)
    ]


def _unlisted(problem: Problem) -> set[Tensor]:
    """The weights of plain torch modules, unless they are few, and any large table. The linear mean is listed."""
    others = set(problem.model.parameters()) - set(problem.linear.parameters if problem.linear else ())
    plain = [module for module in problem.model.modules() if not isinstance(module, gpytorch.Module)]
    network = others & {p for module in plain for p in module.parameters(recurse=False)}
    large: set[Tensor] = {p for p in others if p.numel() > _MOST_LISTED}
    return large.union(network if sum(p.numel() for p in network) >= _SMALLEST_NETWORK else ())


def _errors(problem: Problem, unlisted: set[Tensor], notes: list[str]) -> dict[Tensor, Tensor]:
    """Narrow the problem to the parameters that can have errors, largest out first, and add to the `notes`."""
    kept = sorted((p for p in problem.parameters if p not in unlisted), key=Tensor.numel)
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
    with problem.attempt() as attempt:
        return parameter_errors(problem, strict=False)
    notes.append(f"There are no standard errors: {str(attempt.error).rstrip('.')}.")
    return {}
