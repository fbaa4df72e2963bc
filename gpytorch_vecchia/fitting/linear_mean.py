"""The part of the prior mean that is linear in its parameters, read off the model's `forward`."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..inference import LatentObservations
from .vectors import assign, flatten

_ALWAYS_READ = 128  # Columns of the design
_MOST_COLUMNS = 1024
_MOST_ENTRIES = 2**25


def whitening(design: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """T such that design @ T has orthogonal columns of unit mean square, N such that design @ N is zero, and sizes.

    The sizes are those of the design's columns. Once its rows are multiplied by them, N is orthonormal.
    """
    sizes = design.square().mean(0).sqrt()
    sizes = sizes.where(sizes > 0, 1)[:, None]
    scaled = torch.nn.functional.pad(design / sizes.T, (0, 0, 0, max(len(sizes) - len(design), 0)))
    _, singular, directions = torch.linalg.svd(scaled / len(design) ** 0.5, full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    return directions[kept].T / singular[kept] / sizes, directions[~kept].T / sizes, sizes


def without_null_part(design: Tensor, values: Tensor) -> Tensor:
    """The smallest coefficients that give the same ``design @ values``."""
    _, null, sizes = whitening(design)
    return values - null @ ((null * sizes.square()).T @ values)


def weighted(weights: Tensor, x: Tensor) -> Tensor:
    """Each row's W, given as (n,) or (n, c, c), times (n, c, k)."""
    return LatentObservations.as_blocks(weights) @ x


def _curvature(log_prior: Tensor, parameters: list[nn.Parameter]) -> Tensor:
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


class LinearMean:
    """The parameters in which the prior mean is linear: mean = offset + design @ values, with a row for each entry.

    Attributes:
        basis: columns are changes of `values`. The first move the mean in orthogonal directions, by one on average.
            The rest leave it alone and matter to a prior only.
        prior_information: the priors' curvature in that basis.
        unidentified: a mask of the values that can change without any effect on the objective.
    """

    def __init__(self, parameters: list[nn.Parameter], offset: Tensor, design: Tensor, curvature: Tensor) -> None:
        self.parameters, self.offset, self.design = parameters, offset, design
        seen, null, sizes = whitening(design)
        strengths, turn = torch.linalg.eigh(null.T @ curvature @ null)
        held = strengths > 1e-9 * (curvature.diagonal() * null.square().sum(1)).sum() + 1e-100
        self.basis = torch.cat([seen, null @ turn[:, held] / strengths[held].sqrt()], 1)
        self.prior_information = self.basis.T @ curvature @ self.basis
        self.unidentified = (sizes * null @ turn[:, ~held]).norm(dim=1) > 1e-6

    @property
    def values(self) -> Tensor:
        return flatten(self.parameters)

    def mean_at(self, values: Tensor) -> Tensor:
        return self.offset + (self.design @ values).view_as(self.offset)

    @classmethod
    def find(
        cls, candidates: list[nn.Parameter], mean: Callable[[], Tensor], log_prior: Callable[[], Tensor]
    ) -> "LinearMean | None":
        """Read the design off by setting one entry at a time, and keep it if it predicts the mean elsewhere."""
        if not 0 < (size := sum(parameter.numel() for parameter in candidates)) <= _MOST_COLUMNS:
            return None
        original, shape = flatten(candidates), mean().shape

        @torch.no_grad()
        def mean_at(values: Tensor) -> Tensor:
            assign(candidates, values)
            return mean().to(torch.float64, copy=True).flatten()

        try:
            offset = mean_at(torch.zeros_like(original))
            trial = -torch.linspace(0.5, 1.5, size, device=original.device).double()
            moved, doubled = mean_at(trial) - offset, mean_at(2 * trial) - offset
            bent = not bool((doubled - 2 * moved).abs().max() <= 1e-3 * (offset.abs() + moved.abs()).max())
            if size > _ALWAYS_READ and (bent or size * len(offset) > _MOST_ENTRIES):
                return None
            design = torch.stack([mean_at(unit) - offset for unit in torch.diag(torch.ones_like(original))], 1)
        finally:
            assign(candidates, original)
        if not bool((moved - design @ trial).abs().max() <= 1e-5 * (offset.abs() + design.abs().sum(1)).max()):
            return None
        try:
            curvature = _curvature(log_prior(), candidates)
        except ValueError:  # Some prior excludes the present values. The objective will say so if that lasts.
            curvature = design.new_zeros(size, size)
        return cls(candidates, offset.view(shape), design, curvature)
