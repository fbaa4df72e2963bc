"""The Gaussian factors that stand in for the rows' likelihoods, and how a kind of inference sets them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...likelihoods.row_weights import as_weighed, entries_of, on_contrasts, shares_of, weighted
from ..solvers import Solver
from .latent_observations import LatentObservations
from .mode import Mode
from .observations import Observations

LONGEST = 4.0  # A site moves its row's mean by at most this many standard deviations at once,
WIDEST = 16.0  # and its variance by at most this factor.


class Sites(NamedTuple):
    """A row's site is exp(`score`ᵀ(f − `centre`) − ½ (f − `centre`)ᵀ `weights` (f − `centre`)), about the mean of f.

    Attributes:
        cavity: in the shape of f, the variance of each latent value, or of a softmax's leads, without its own site.
        covariances: in its place if the weights are matrices, each row's posterior covariance. Sites at the mode
            have neither.
        halvings: of the quadrature's step, which follows a likelihood that is sharp beside the posterior.
        contraction: the share of one sweep's change that was left for the next, when that was last seen.
        next_weights: if the weights have been held at those of the last factor, the ones from which to go on.
    """

    centre: Tensor
    score: Tensor
    weights: Tensor
    cavity: Tensor | None = None
    covariances: Tensor | None = None
    halvings: int = 0
    contraction: float = 1.0
    next_weights: Tensor | None = None

    def held_at(self, weights: Tensor) -> "Sites":
        """With those earlier `weights`. The posterior mean stays, since it is the centre."""
        return self._replace(weights=weights, next_weights=self.weights)

    def released(self) -> "Sites":
        """Undo :meth:`held_at`."""
        return self if self.next_weights is None else self._replace(weights=self.next_weights, next_weights=None)

    def move_from(self, other: "Sites") -> Tensor:
        """That of each marginal's mean, in deviations, and then that of the logarithm of each deviation."""
        return torch.cat([self.standardised(self.centre - other.centre), (self.deviations / other.deviations).log()])

    def centred(self, f: Tensor) -> "Sites":
        """The same factors about another point."""
        step = f - self.centre
        pull = weighted(self.weights, step.reshape(len(f), -1, 1)).view_as(f)
        return self._replace(centre=f, score=self.score - pull)

    def detach(self) -> "Sites":
        return self._replace(centre=self.centre.detach(), score=self.score.detach(), weights=self.weights.detach())

    @property
    def own_weights(self) -> Tensor:
        return entries_of(self.weights)

    @property
    def deviations(self) -> Tensor:
        """The posterior standard deviations of f, or of its contrasts."""
        if self.covariances is not None:
            return entries_of(self.covariances).clamp_min(1e-10).sqrt()
        assert self.cavity is not None
        lever = self.lever
        return lever * (self.cavity / (1 + self.cavity * self.own_weights * lever).clamp_min(0.01)).sqrt()

    @property
    def lever(self) -> Tensor | float:
        """A contrast is this multiple of its class's lead over the others, on which its weight is as much smaller."""
        return (1 - shares_of(self.weights)[:, :, 0]).clamp_min(1e-6) if on_contrasts(self.weights) else 1.0

    def standardised(self, move: Tensor) -> Tensor:
        """A change of f, in those `deviations`."""
        return as_weighed(self.weights, move[..., None])[..., 0] / self.deviations

    def towards(self, shift: Tensor, ratio: Tensor, damping: float) -> tuple["Sites", Tensor]:
        """As `Inference.update`, for targets that move each mean by `shift` deviations and its variance by `ratio`."""
        deviations, shift, ratio = self.deviations, shift.clamp(-LONGEST, LONGEST), ratio.clamp(1 / WIDEST, WIDEST)
        weights = self.own_weights + damping * (1 / ratio - 1) / deviations.square()
        moved = self._replace(score=self.score + damping * shift / ratio / deviations, weights=weights)
        return moved, shift.square() + (ratio - 1).square() / 2


def newton_step(sites: Sites, first: Tensor, second: Tensor, third: Tensor, fourth: Tensor) -> tuple[Tensor, Tensor]:
    """A variational step in each mean and in the logarithm of each standard deviation, with the cavities held fixed.

    The arguments are the log likelihood's expected derivatives. They and the first result are in standard deviations.
    """
    deviations = sites.deviations
    own = sites.own_weights * deviations.square()
    of_mean, of_spread = first - sites.score * deviations, second + own
    a = (1 - own - second).clamp_min(0.25)
    c = (2 - own - second - fourth).clamp_min(1)
    limit = 0.9 * (a * c).sqrt()  # Keeps the step uphill where the likelihood is not log-concave.
    b = (-third).clamp(-limit, limit)
    shift, stretch = ((c * of_mean - b * of_spread) / (a * c - b**2), (a * of_spread - b * of_mean) / (a * c - b**2))
    return shift, stretch.clamp(-1, 0.5)


def tangent_sites(data: LatentObservations, b: Tensor) -> Sites:
    """Those with the slope and the curvature of each row's log likelihood at the latent vector b."""
    score, _, weights = data.rows.derivatives(f := data.latent(b))
    return Sites(f, score, weights)


class Start(NamedTuple):
    """The latent vector's posterior mean and the sites that an earlier evaluation ended with.

    Attributes:
        tolerance: a change of the sites that counts as settled, if the usual accuracy is not needed.
        for_difference: whether the change from this start is what matters, however small it is.
    """

    b: Tensor | None = None
    sites: Sites | None = None
    tolerance: float = 0.0
    for_difference: bool = False


class Inference:
    """A kind of inference is two hooks: `update` for the loop over sites, and `log_ratio` for the evidence.

    Attributes:
        name: what users pass as ``inference=``.
        title: what messages call it.
        uses_variances: whether a row's site depends on its posterior variance. If not, the sites at the mode are final.
        tolerances: the least and the greatest change at which its sites count as settled.
    """

    name: str
    title: str
    uses_variances = True
    tolerances = 1e-7, 1e-3

    def check(self, rows: Observations) -> None:
        """Refuse a likelihood that this kind does not serve."""

    def update(self, rows: Observations, sites: Sites, damping: float) -> tuple[Sites, Tensor]:
        """Sites that have moved a share `damping` of the way to their targets, about the same centres.

        The second result says how far each latent value was from its target, in squared posterior standard deviations.
        """
        raise NotImplementedError("A kind of inference that uses variances must define `update`.")

    def log_ratio(self, rows: Observations, sites: Sites) -> Tensor:
        """The log of what the sites leave out of the likelihood, summed, with its gradient in the likelihood."""
        raise NotImplementedError("A kind of inference must define `log_ratio`, or else its own `data_term`.")

    def data_term(
        self, data: LatentObservations, mode: Mode, sites: Sites, pull: Tensor, solver: Solver
    ) -> tuple[Tensor, Tensor]:
        """The `log_ratio` and the sites' weights, each with whatever gradient the evidence needs of it.

        The evidence is stationary in settled sites, so by default the gradient holds them fixed.

        Args:
            pull: Qb at the mode, differentiable in Q.
        """
        f = data.latent(mode.value)
        return self.log_ratio(data.rows, sites) + (sites.score * (f - f.detach())).sum(), sites.weights
