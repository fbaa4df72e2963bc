"""The part of the prior mean that is linear in its parameters, as the model declares it or as `forward` shows it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch import Tensor, nn

from ..._errors import UNUSABLE, renumbered, require_memory
from ...adapter.graph import leaves_of
from ...adapter.insides import constraint_of
from ...adapter.priors import log_priors
from ...adapter.terms import Reading
from ...adapter.vectors import assign, flatten, restoring
from ...likelihoods.row_weights import summed_matrix
from ...numerics.inference import Observations
from ..engine import Engine, outputs_of

_ALWAYS_READ = 128  # Columns of the design. For more, a quick test of linearity comes first.
_COPIES = 4  # Of the design, that its decomposition holds at once


def whitening(design: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """T such that design @ T has orthogonal columns of unit mean square, N such that design @ N is zero, and sizes.

    The sizes are those of the design's columns. Once its rows are multiplied by them, N is orthonormal.
    """
    sizes = design.square().mean(0).sqrt()
    sizes = sizes.where(sizes > 0, 1)[:, None]
    scaled = torch.nn.functional.pad((design / sizes.T).T, (0, max(len(sizes) - len(design), 0))).T
    _, singular, directions = torch.linalg.svd(torch.linalg.qr(scaled, mode="r").R / len(design) ** 0.5)
    kept = singular > 1e-9 * singular[0]
    return directions[kept].T / singular[kept] / sizes, directions[~kept].T / sizes, sizes


def without_null_part(design: Tensor, values: Tensor) -> Tensor:
    """The smallest coefficients that give the same ``design @ values``."""
    _, null, sizes = whitening(design)
    return values - null @ ((null * sizes.square()).T @ values)


def _prior_curvature(log_prior: Tensor, parameters: list[nn.Parameter]) -> Tensor:
    """Minus the Hessian of `log_prior`, without its negative part."""
    values = flatten(parameters)
    result = values.new_zeros(len(values), len(values))
    if not log_prior.requires_grad:
        return result
    slopes = torch.autograd.grad(log_prior, parameters, create_graph=True, allow_unused=True)
    start = 0
    for parameter, slope in zip(parameters, slopes, strict=True):
        for i, entry in enumerate(slope.flatten() if slope is not None and slope.requires_grad else ()):
            row = torch.autograd.grad(entry, parameters, retain_graph=True, materialize_grads=True)
            result[start + i] = -flatten(row)
        start += parameter.numel()
    eigenvalues, vectors = torch.linalg.eigh(result.nan_to_num(0, 0, 0))
    return vectors * eigenvalues.clamp_min(0) @ vectors.T


def _peaks(design: Tensor) -> Tensor:
    return torch.linalg.vector_norm(design, torch.inf, 0)


class _Stacked(NamedTuple):
    """Stands for a design of `length` rows: the `rows` kept have the same products of columns."""

    rows: Tensor
    length: int
    peaks: Tensor
    is_linear: bool

    def on(self, other: "_Stacked") -> "_Stacked":
        rows = torch.linalg.qr(torch.cat([self.rows, other.rows]).nan_to_num(0, 0, 0), mode="r").R
        return _Stacked(
            rows, self.length + other.length, self.peaks.maximum(other.peaks), self.is_linear and other.is_linear
        )


class _Reader(NamedTuple):
    """Reads the mean on an engine's rows at chosen values of the `parameters`, and puts their own back."""

    parameters: list[nn.Parameter]
    mean: Callable[[Engine], Tensor]
    declared: Callable[[Engine], Tensor] | None

    @torch.no_grad()
    def at(self, engine: Engine, values: Tensor) -> Tensor:
        """The flattened mean as a column, for each row of `values`."""
        means = []
        with restoring(self.parameters):
            for each in values:
                assign(self.parameters, each)
                means.append(self.mean(engine).to(torch.float64, copy=True).flatten())
        return torch.stack(means, 1)

    def trial(self) -> Tensor:
        values = flatten(self.parameters)
        return -torch.linspace(0.5, 1.5, len(values), device=values.device).double()

    def is_nonlinear(self, engine: Engine) -> bool:
        trial = self.trial()
        offset, moved, doubled = self.at(engine, torch.stack([0 * trial, trial, 2 * trial])).T
        size = (offset.abs() + (moved - offset).abs()).max()
        return not bool((doubled - 2 * moved + offset).abs().max() <= 1e-3 * size)

    def read(self, engine: Engine) -> tuple[Tensor, Tensor, bool]:
        """The offset and the design, by setting one entry at a time, and whether they predict the mean elsewhere."""
        if self.declared is not None:
            design = self.declared(engine).flatten(0, 1)
            return self.mean(engine).detach().double().flatten() - design @ flatten(self.parameters), design, True
        trial = self.trial()
        offset, moved = self.at(engine, torch.stack([0 * trial, trial])).T
        design = self.at(engine, torch.diag(torch.ones_like(trial))).sub_(offset[:, None])
        error = (moved - offset - design @ trial).abs().max()
        return offset.clone(), design, bool(error <= 1e-5 * (offset.abs() + design.abs().sum(1)).max())

    def stacked(self, engine: Engine) -> _Stacked:
        _, design, is_linear = self.read(engine)
        return _Stacked(design.cpu(), len(design), _peaks(design).cpu(), is_linear)


class LinearMean:
    """The parameters in which the prior mean is linear: mean = offset + design @ values, with a row for each entry.

    Attributes:
        model: the one that the `parameters` belong to.
        inputs, offset, design: on the pilot's rows.
        has_normal_likelihood: whether the likelihood of the coefficients is exactly a normal density.
        compact: a matrix whose columns have the same mean products as those of the design on all the rows.
        sizes: each column's root mean square, as a column.
        peaks: each column's largest magnitude on all the rows.
        basis: columns are changes of `values`. The first move the mean in orthogonal directions, by one on average.
            The rest leave it alone and matter to a prior only.
        prior_information: the priors' curvature in that basis.
        unseen: columns are changes of `values` without any effect on the objective.
        unidentified: a mask of the values that those move.
    """

    def __init__(
        self,
        reader: _Reader,
        pilot: Engine,
        offset: Tensor,
        design: Tensor,
        compact: Tensor,
        peaks: Tensor,
        curvature: Tensor,
        has_normal_likelihood: bool,
    ) -> None:
        self.model, self.inputs, self.has_normal_likelihood = pilot.model, pilot.data.inputs, has_normal_likelihood
        self.parameters, self._reader = reader.parameters, reader
        self.declared = self.model._declared_mean() if reader.declared else None
        self.offset, self.design, self.compact, self.peaks = offset, design, compact, peaks
        seen, null, sizes = whitening(compact)
        self.sizes = sizes
        strengths, axes = torch.linalg.eigh(null.T @ curvature @ null)
        held = strengths > 1e-9 * (curvature.diagonal() * null.square().sum(1)).sum() + 1e-100
        self.basis = torch.cat([seen, null @ axes[:, held] / strengths[held].sqrt()], 1)
        self.prior_information = self.basis.T @ curvature @ self.basis
        self.unseen = null @ axes[:, ~held]
        self.unidentified = (sizes * self.unseen).norm(dim=1) > 1e-6

    @property
    def values(self) -> Tensor:
        return flatten(self.parameters)

    @property
    def names(self) -> list[str]:
        """One for each of the `values`."""
        if self.declared is not None:
            return self.declared.names
        own = {parameter: name for name, parameter in self.model.named_parameters()}
        return [own[p] + f"[{k}]" * (p.numel() > 1) for p in self.parameters for k in range(p.numel())]

    def mean_at(self, values: Tensor) -> Tensor:
        return self.offset + (self.design @ values).view_as(self.offset)

    def coordinates_of(self, change: Tensor) -> Tensor:
        """The coordinates in `basis` of a change of `values` that it spans, or of each column of such."""
        if not bool(change.any()):
            return change.new_zeros(self.basis.shape[1], *change.shape[1:])
        solution = torch.linalg.lstsq(self.sizes * self.basis, self.sizes * change.reshape(len(change), -1)).solution
        return solution.reshape(-1, *change.shape[1:])

    def by_row(self, engine: Engine, changes: Tensor) -> Tensor:
        """(n, c, k): how each column of `changes` of the values moves the mean of an engine's rows."""
        n = engine.data.size
        design = self.design if self.compact is self.design and n == len(self.offset) else self._reader.read(engine)[1]
        return (design @ changes).view(n, len(design) // n, changes.shape[1])

    @classmethod
    def find(cls, engine: Engine, pilot: Engine, likelihood: Likelihood) -> "LinearMean | None":
        """None if the mean is not linear in its trainable parameters. A design too large for the memory is refused."""
        with renumbered(pilot.rows):
            prior = pilot.whole_prior()
            with torch.no_grad():
                observations = pilot.observations(outputs_of(prior), likelihood)
                seen = _seen_part(observations, engine.data.size)
        declared = engine.model._declared_mean()
        candidates = _only_in_mean(engine.model, prior) if declared is None else declared.parameters
        if not (size := sum(parameter.numel() for parameter in candidates)):
            return None
        reader = _Reader(
            candidates,
            lambda own: seen(pilot.prior(*own.data.inputs).mean),
            declared and (lambda own: seen(declared.design(own.data.inputs).mT).mT),
        )
        if declared is None and size > _ALWAYS_READ and reader.is_nonlinear(pilot):
            return None
        shape = prior.mean.shape
        request = f"Working with {size:,} coefficients of the mean on {len(prior.mean):,} rows"
        require_memory(8 * _COPIES * size * (shape.numel() + size), request, "Use fewer, or a GroupKernel for levels")
        offset, design, is_linear = reader.read(pilot)
        compact, peaks = design, _peaks(design)
        if is_linear and pilot.data.size < engine.data.size:  # A rare level may be missing from the pilot.
            rows, count, peaks, is_linear = engine.fold("reading the mean", reader.stacked, _Stacked.on)
            compact = rows.to(design) * (len(rows) / count) ** 0.5
        if not is_linear:
            return None
        curvature, is_normal = _curvature(engine, candidates), observations.is_gaussian
        return cls(reader, pilot, offset.view(shape), design, compact, peaks.to(design), curvature, is_normal)


def _only_in_mean(model: nn.Module, prior: MultivariateNormal) -> list[nn.Parameter]:
    """The trainable, unconstrained parameters that reach the mean and nothing else."""
    reading = Reading(prior.lazy_covariance_matrix)
    in_mean = leaves_of(prior.loc) - set(reading.kernels.parameters()) - leaves_of(reading.features)
    owned = ((module, *named) for module in model.modules() for named in module.named_parameters(recurse=False))
    constraints = {p: constraint_of(module, name) for module, name, p in owned if p.requires_grad}
    return [p for p, constraint in constraints.items() if p in in_mean and constraint is None]


def _seen_part(rows: Observations, size: int) -> Callable[[Tensor], Tensor]:
    """Takes off the last dimension any mixtures of outputs that the likelihood ignores, such as a softmax's shift.

    Args:
        rows: the pilot's, which stand for `size` training rows.
    """
    if rows.outputs is None:
        return lambda mean: mean
    entries = torch.arange(len(rows.targets) * rows.outputs, dtype=torch.float64, device=rows.targets.device)
    weights = rows.derivatives(entries.sin().view(-1, rows.outputs))[2].nan_to_num(0, 0, 0)
    weights = summed_matrix(weights)
    # An output that is rare may have no target among the pilot's rows.
    unseen = (weights.diagonal() == 0) & (len(rows.targets) < size)
    weights = weights + torch.diag(unseen.double())
    sizes = weights.diagonal().sqrt().clamp_min(1e-100)
    eigenvalues, vectors = torch.linalg.eigh(weights / sizes / sizes[:, None])
    ignored = torch.linalg.qr(vectors[:, eigenvalues < 1e-12] / sizes[:, None]).Q
    return lambda mean: mean.double() - mean.double() @ ignored @ ignored.T


def _curvature(engine: Engine, parameters: list[nn.Parameter]) -> Tensor:
    """That of the priors. It is zero if one excludes the present values. The objective will say so if that lasts."""
    zero = parameters[0].new_zeros((), dtype=torch.float64)
    try:
        return _prior_curvature(sum(log_priors(engine.model), zero), parameters)
    except UNUSABLE as error:
        engine.recover_from(error)
        return _prior_curvature(zero, parameters)
