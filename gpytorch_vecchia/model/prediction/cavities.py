"""Each training row's latent distribution without its own datum."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._errors import require_outputs
from ..._warnings import warn_numerical
from ...likelihoods.row_weights import as_matrices, entries_of, products, weighted
from ...likelihoods.semidefinite import positive_part
from ...numerics.inference import LatentObservations, Sites
from ...numerics.inference.marginals import cavity_variances, marginal_variances
from ...numerics.latent import Precision
from ...numerics.solvers import Solver

_ERROR, _WORST = 0.02, 0.1  # The root mean square error that is aimed at, and the worst row's
_TOLERABLE = 0.1
_MOST_BATCHES = 16
_ALONE = 10  # Bounds the growth of a coefficient's variance once the only row that shows it is left out.


def _without_own(variances: Tensor, weights: Tensor, prior: Tensor) -> Tensor:
    """Each row's covariance V with its own weight W taken out, (I − VW)⁻¹V. They are matrices or diagonals."""
    if variances.dim() == 2:
        return cavity_variances(variances, weights, prior)
    identity = torch.eye(variances.shape[1], dtype=variances.dtype, device=variances.device)
    result = torch.linalg.solve(identity - variances @ weights, variances)
    return positive_part((result + result.mT) / 2)


@torch.no_grad()
def cavities(
    precision: Precision, data: LatentObservations, sites: Sites, solver: Solver, seed: int, spread: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Means in the shape of f, and (n, c, c) covariances. `spread` is an (n, c, p) root of any that the mean adds."""
    score = sites.score.reshape(len(sites.score), -1)
    is_apart = score.shape[1] == 1 or (sites.weights.dim() == 2 and data.design.keeps_outputs_apart and spread is None)
    require_outputs(*score.shape)
    weights = sites.weights.view_as(score) if is_apart else as_matrices(sites.weights)
    added = torch.zeros_like(weights) if spread is None else products(weights, spread, spread)
    prior = data.design.prior_variances() + _ALONE * entries_of(added)
    # Where a datum dominates, 1 − Wv is small, and the solves' error must be smaller.
    accuracy = replace(solver.accuracy, tolerance=solver.accuracy.tolerance_or(1e-5))
    # Batches of probes are added until the even and the odd ones agree.
    sums, hint, error, converged = [torch.zeros_like(weights), torch.zeros_like(weights)], None, 0.0, True
    for count in range(1, _MOST_BATCHES + 1):
        batch = marginal_variances(precision, data, weights, solver.choice, accuracy, seed + count, hint)
        sums[count % 2] += batch.variances
        hint, converged = batch.system.preconditioner, converged and batch.converged
        if hint.exact:
            break
        if count % 2 == 0:
            even, odd = (entries_of(_without_own(2 * half / count + added, weights, prior)) for half in sums)
            errors = ((even - odd) / (even + odd)).nan_to_num(0)
            if (error := math.sqrt(errors.square().mean())) < _ERROR and bool(errors.abs().max() < _WORST):
                break
    if error > _TOLERABLE or not converged:
        warn_numerical(
            f"The leave-one-out variances are unreliable: their Monte Carlo error is about {error:.0%}, and "
            f"conjugate gradients {'converged' if converged else 'did not converge'}. Use CholeskySolver(), or "
            "raise the solver's num_probes and max_iterations."
        )
    covariances = _without_own((sums[0] + sums[1]) / count + added, weights, prior)
    return sites.centre - weighted(covariances, score[:, :, None]).view_as(sites.centre), as_matrices(covariances)
