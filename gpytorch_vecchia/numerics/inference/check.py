"""Whether Laplace's posterior is near enough to that of a better kind of inference."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...likelihoods.row_weights import diagonal_of
from ..latent import Precision
from ..solvers import Solver
from .kinds import advised_kind
from .latent_observations import LatentObservations
from .loop import Loop
from .sites import Sites
from .variational import expected_scores

_SHIFT = 0.2  # Posterior standard deviations
_MOVE, _BIAS = 0.05, 0.02  # Shares of a row's mean response, and of the total


class LaplaceError(NamedTuple):
    """Sums over the rows, for each output.

    Attributes:
        shifts: of the fourth powers of the moves that one sweep of the better kind makes, in standard deviations. The
            high power lets a small region be heard.
        moves: of the squares of those moves in f itself. Under a log link each is the share by which a row is off.
        scores: of the expected score less that at the mode, and `weights` of the curvature. Under a log link their
            ratio is the share by which the responses' total is off, and for labels that of the rarer one's total.
    """

    rows: int
    shifts: Tensor
    moves: Tensor
    scores: Tensor
    weights: Tensor


@torch.no_grad()
def laplace_error(
    precision: Precision, data: LatentObservations, b: Tensor, sites: Sites, solver: Solver
) -> LaplaceError:
    """Given the mode b and the sites there. It costs about one evaluation."""
    loop, n = Loop(advised_kind(data.rows), precision, data, solver, 0), len(data.mean)
    sites, marginals = loop.measure(sites, None, 1.0)
    moves = loop.update(marginals.system, b, sites, 1.0)[1].centre - sites.centre
    shifts, scores = sites.standardised(moves), expected_scores(data.rows, sites) - sites.score
    if (direct := data.rows.on_latent_scale()) is not None:  # An output in the targets' own units has no such shares.
        has_link = ~(torch.isin(direct, data.rows.targets) & (direct != 0)).any(0)
        moves, scores = moves * has_link, scores * has_link
    sums = shifts**4, moves**2, scores, diagonal_of(sites.weights)
    return LaplaceError(n, *(each.reshape(n, -1).sum(0) for each in sums))


def laplace_is_right(errors: Sequence[LaplaceError]) -> bool:
    """Given the errors on one or more sets of rows."""
    shifts, moves, scores, weights = (torch.stack(each).sum(0) for each in list(zip(*errors, strict=True))[1:])
    rows = sum(each.rows for each in errors)
    return bool(((shifts <= rows * _SHIFT**4) & (moves <= rows * _MOVE**2) & (scores.abs() <= _BIAS * weights)).all())
