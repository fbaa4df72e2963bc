"""The posterior variance of f in every training row."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..latent import Design, Loadings, SparseFactor, SparseRows
from ..likelihoods.derivatives import ordinary
from ..preconditioners import Preconditioner
from ..preconditioners.coupled import Rearranged
from ..preconditioners.reweighted import Reweighted
from ..solvers.accuracy import Accuracy
from ..solvers.selection import Choice, build_system
from ..solvers.system import LaplaceSystem
from .latent_observations import LatentObservations


class Marginals(NamedTuple):
    variances: Tensor  # In the shape of the rows' W
    system: LaplaceSystem
    converged: bool


def _rows_of(design: Design) -> SparseRows:
    """Z, for one output."""
    locations = design.layout.locations
    ones = torch.ones(len(locations), 1, 1, dtype=torch.float64, device=locations.device)
    return SparseRows(locations.int(), design.loadings.t_matmul(ones)[:, :, 0], len(design.layout))


@torch.inference_mode(False)
@torch.enable_grad()
def marginal_variances(
    precision: SparseFactor,
    data: LatentObservations,
    weights: Tensor,
    choice: Choice,
    accuracy: Accuracy,
    seed: int,
    hint: Preconditioner | None = None,
) -> Marginals:
    """ZA⁻¹Zᵀ on the diagonal, as the derivative of log det A in the rows' W.

    The preconditioner's share of that is exact, and the probes see only the difference from it. Where a row's own datum
    dominates, the difference all but vanishes, so 1 − Wv stays accurate too. A `choice` that is not exact is ignored,
    since only the sparse factors are near enough to A row by row.
    """
    data, design = copy(data), copy(data.design)
    data.design = design
    with torch.no_grad():
        design.loadings = Loadings(*(part if part is None else ordinary(part) for part in design.loadings))
        values, scale, leaf = map(ordinary, (precision.values, precision.scale, weights))
    factor = SparseFactor(precision.pattern, values, scale)
    leaf, exact = leaf.requires_grad_(), isinstance(choice, Preconditioner) and choice.exact
    system = build_system(factor, data.pooled(leaf), choice if exact else "auto", hint, "marginals")
    if isinstance(system.approximation, Rearranged) and data.mean.numel() == len(leaf):
        rows = _rows_of(design)
        system = replace(system, approximation=Reweighted(system.approximation, leaf.flatten(), rows))
    estimate = system.logdet(accuracy, seed)
    (variances,) = torch.autograd.grad(estimate.value, leaf)
    return Marginals(variances if variances.dim() == 1 else (variances + variances.mT) / 2, system, estimate.converged)


def cavity_variances(variances: Tensor, weights: Tensor, prior: Tensor) -> Tensor:
    """v / (1 − Wv), each row's variance without its own datum. Noise may not take it far beyond the `prior` one."""
    rest = 1 - weights * variances
    return torch.minimum((variances / rest).where(rest > 0, torch.inf), 2 * prior).clamp_min(
        1e-9 / weights.clamp_min(1)
    )
