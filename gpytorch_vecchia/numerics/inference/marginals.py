"""The posterior variance of f in every training row."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...likelihoods.derivatives import ordinary
from ...likelihoods.predictive.points import square_root
from ...likelihoods.row_weights import are_matrices, diagonal_of, entries_of, on_contrasts, products, shares_of
from ..latent import Design, Loadings, Precision, SparseFactor, SparseRows
from ..latent.contrasts import ContrastWeights
from ..preconditioners import Preconditioner
from ..preconditioners.coupled import Rearranged
from ..preconditioners.reweighted import Reweighted
from ..solvers.accuracy import Accuracy
from ..solvers.border import eliminate_pinned
from ..solvers.by_output import border_of
from ..solvers.selection import Choice, build_system, is_named_and_inexact
from ..solvers.system import LaplaceSystem
from ..solvers.whole import System
from .latent_observations import LatentObservations


class Marginals(NamedTuple):
    variances: Tensor  # In the form of the rows' W
    system: System
    converged: bool


def _rank_one_terms(design: Design, weights: Tensor) -> tuple[Tensor, SparseRows]:
    """ω and R with ZᵀWZ = Rᵀ diag(ω) R. R has a row for each output or contrast, or for matrices each difference."""
    locations, terms = design.layout.locations, entries_of(weights)
    combinations = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
    if on_contrasts(weights):
        combinations = combinations - shares_of(weights.detach())
    elif are_matrices(weights):
        first, second = torch.triu_indices(len(combinations), len(combinations), 1, device=weights.device)
        weights = (weights + weights.mT) / 2
        terms = torch.cat([weights.sum(2), -weights[:, first, second]], 1)
        combinations = torch.cat([combinations, combinations[:, first] - combinations[:, second]], 1)
    values = design.loadings.t_matmul(combinations.expand(len(locations), -1, -1)).mT.flatten(0, 1)
    columns = locations.int().repeat_interleave(terms.shape[1], 0)
    return terms.flatten(), SparseRows(columns, values.contiguous(), len(design.layout))


@torch.inference_mode(False)
@torch.enable_grad()
def _of_sparse_part(
    precision: SparseFactor,
    data: LatentObservations,
    weights: Tensor,
    choice: Choice,
    accuracy: Accuracy,
    seed: int,
    hint: Preconditioner | None,
) -> tuple[Tensor, LaplaceSystem, bool]:
    """ZA⁻¹Zᵀ on the diagonal, as the derivative of log det A in the rows' W.

    The preconditioner's share of that is exact, and the probes see only the difference from it. Where a row's own datum
    dominates, the difference all but vanishes, so 1 − Wv stays accurate too.
    """
    data, design = copy(data), copy(data.design)
    data.design = design
    with torch.no_grad():
        design.loadings = Loadings(*(part if part is None else ordinary(part) for part in design.loadings))
        values, scale, leaf = map(ordinary, (precision.values, precision.scale, weights))
    factor = SparseFactor(precision.pattern, values, scale)
    curvature = data.pooled(leaf.requires_grad_())
    system = build_system(factor, curvature.sparse, choice, hint, "marginals")
    if isinstance(system.approximation, Rearranged):
        is_near = isinstance(curvature.sparse, ContrastWeights)
        terms = _rank_one_terms(design, diagonal_of(leaf) if is_near else curvature.rows)
        system = replace(system, approximation=Reweighted(system.approximation, *terms))
    if isinstance(system.approximation, Reweighted):  # One factor leaves little for the probes to correct.
        accuracy = replace(accuracy, num_probes=min(accuracy.probes, max(accuracy.probes // 2, 16)))
    estimate = system.logdet(accuracy, seed)
    (variances,) = torch.autograd.grad(estimate.value, leaf)
    return (variances + variances.mT) / 2 if are_matrices(variances) else variances, system, estimate.converged


@torch.no_grad()
def marginal_variances(
    precision: Precision,
    data: LatentObservations,
    weights: Tensor,
    choice: Choice,
    accuracy: Accuracy,
    seed: int,
    hint: Preconditioner | None = None,
) -> Marginals:
    """The system has the preconditioner of the `choice`, although the variances need a factor near A in every row."""
    variances, sparse, converged = torch.zeros_like(weights), None, True
    if precision.sparse is not None:
        variances, sparse, converged = _of_sparse_part(precision.sparse, data, weights, choice, accuracy, seed, hint)
    curvature, border = data.pooled(weights), None
    if precision.sparse is not None and is_named_and_inexact(choice):
        sparse = build_system(precision.sparse, curvature.sparse, choice)
    if size := len(precision.dense):
        border = border_of(precision, curvature, sparse, *_roughly(accuracy, precision, len(weights), size))
        variances = variances + border.variances.view_as(weights)
    system = System(precision, curvature, sparse, border)
    if system.tied is not None:
        spread = data.design.matmul(system.tied.root)
        variances = variances - products(curvature.rows, spread, spread).view_as(weights)
    return Marginals(variances, system, converged)


def _roughly(accuracy: Accuracy, precision: Precision, rows: int, size: int) -> tuple[float, float]:
    """A border's error and drift. Its share of W times the variance averages at most its `size` over the rows'."""
    return accuracy.border_error(len(precision)) ** 0.5, min(accuracy.border_error(rows) * rows / size, 0.05)


@torch.no_grad()
def with_pinned_part(marginals: Marginals, accuracy: Accuracy) -> Marginals:
    """With the uncertainty of any dense part that other rows share."""
    variances, system, _ = marginals
    if (pinned := system.curvature.design.pinned) is None:
        return marginals
    limits = _roughly(accuracy, system.precision, len(variances), len(pinned.values))
    border = eliminate_pinned(system.precision, system.curvature, system.sparse, system.tied, *limits)
    return marginals._replace(
        variances=variances + border.variances_under(square_root(pinned.covariance)).view_as(variances)
    )


def cavity_variances(variances: Tensor, weights: Tensor, prior: Tensor) -> Tensor:
    """v / (1 − Wv), each row's variance without its own datum. Noise may not take it far beyond the `prior` one."""
    rest = 1 - weights * variances
    return torch.minimum((variances / rest).where(rest > 0, torch.inf), 2 * prior).clamp_min(
        1e-9 / weights.clamp_min(1)
    )
