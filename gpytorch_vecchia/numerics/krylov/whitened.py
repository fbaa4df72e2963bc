"""The same iteration as in `cg`, where compiled sweeps do all the work on the vectors."""

import numpy as np
import torch
from torch import Tensor

from ...backends.compiled.whitened import Whitened
from .cg import CGResult


def whitened_gradients(
    vectors: Whitened, norms: Tensor, tolerance: float, max_iterations: int, enough: Tensor | None = None
) -> CGResult:
    """As `conjugate_gradients`, given the first residuals' squared `norms`."""
    current, least = norms.numpy(), 0.0 if enough is None else enough.numpy()
    targets, moves, failed = np.maximum(tolerance**2 * current, least), current > least, ~(current >= 0)
    steps: list[np.ndarray] = []
    ratios = [np.zeros_like(current)]
    with np.errstate(all="ignore"):
        while moves.any() and len(steps) < max_iterations:
            curvatures = vectors.turn(ratios[-1])
            failed, moves = failed | (moves & ~(curvatures > 0)), moves & (curvatures > 0)
            steps.append(np.where(moves, current / curvatures, 0))
            before, current = current, vectors.advance(steps[-1])
            ratios.append(np.where(moves, current / before, 0))
            moves = moves & (current > targets)
    converged = not (moves | failed).any() and bool(np.isfinite(current).all())
    alphas, betas = (list(map(torch.from_numpy, each)) for each in (steps, ratios[1:]))
    return CGResult(*vectors.results(), norms, torch.from_numpy(current), alphas, betas, converged, bool(failed.any()))
