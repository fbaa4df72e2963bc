"""How settled sites follow whatever they depend on, without differentiating the sweeps that found them.

A result's slopes in the sites are the changes that some further factor would make to the rows' marginals. The evidence
is stationary in the sites, so its second derivative in that factor and in the parameters can be taken in either order.
The gradient through the sites is thus the change in the evidence's gradient when they settle again with the marginals
moved a little. That serves any kind of inference, by its own two hooks.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...likelihoods.row_weights import are_matrices, entries_of
from ..latent.autograd import with_derivative
from .observations import Observations
from .sites import Inference, Sites

_STEP = 0.02  # The most that a mean moves, in standard deviations, or a variance, as a share of itself
_ERROR = 1e-4  # Of the sites' response


class Offset(Inference):
    """A kind of inference that sees each row's marginal moved by `means` and `variances`.

    Attributes:
        tolerances: those under which the response to the move, of root mean square `size`, has settled.
    """

    def __init__(self, kind: Inference, means: Tensor, variances: Tensor, size: float) -> None:
        self._kind, self._means, self._variances = kind, means, variances
        self.name, self.title, self.tolerances = kind.name, kind.title, (_ERROR * size, 100 * _ERROR * size)

    def _moved(self, sites: Sites) -> Sites:
        moved = sites.centred(sites.centre + self._means)
        if sites.covariances is not None:
            return moved._replace(covariances=sites.covariances + self._variances)
        variances = (sites.deviations.square() + entries_of(self._variances)) / sites.lever**2
        return moved._replace(cavity=variances / (1 - sites.own_weights * sites.lever * variances))

    def update(self, rows: Observations, sites: Sites, damping: float) -> tuple[Sites, Tensor]:
        updated, mismatch = self._kind.update(rows, self._moved(sites), damping)
        covariances = None if updated.covariances is None else updated.covariances - self._variances
        return updated.centred(sites.centre)._replace(cavity=sites.cavity, covariances=covariances), mismatch

    def log_ratio(self, rows: Observations, sites: Sites) -> Tensor:
        return self._kind.log_ratio(rows, self._moved(sites))


def responding(
    kind: Inference,
    sites: Sites,
    evidence: Callable[[Offset], Tensor],
    inputs: Sequence[Tensor],
    leaves: Sequence[Tensor],
) -> Sites:
    """The same settled `sites`, with scores and weights that are differentiable in the `inputs`.

    Args:
        evidence: settles the sites again under another kind, and gives a scalar with the gradient of that evidence.
        leaves: what stands for each of the `inputs` in that scalar's graph.
    """

    def derivative(of_score: Tensor, of_weights: Tensor) -> Sequence[Tensor | None]:
        variances = -(of_weights + of_weights.mT) if are_matrices(of_weights) else -2 * of_weights
        deviations = sites.deviations
        room = deviations.square() * (1 - sites.own_weights * deviations.square() / sites.lever).clamp(1e-6, 1)
        sizes = torch.maximum(sites.standardised(of_score).abs(), (entries_of(variances) / room).abs())
        if not (largest := float(sizes.max())) > 0:
            return [None] * len(inputs)
        step = _STEP / largest
        size = step * float(sizes.square().mean().sqrt())
        with torch.enable_grad():
            up, down = (evidence(Offset(kind, each * of_score, each * variances, size)) for each in (step, -step))
            if not up.requires_grad:
                return [None] * len(inputs)
            return torch.autograd.grad((up - down) / (2 * step), leaves, retain_graph=True, allow_unused=True)

    score, weights = with_derivative(lambda: (sites.score.clone(), sites.weights.clone()), derivative, inputs)
    return sites._replace(score=score, weights=weights)
