"""The Gaussian factors that stand in for the rows' likelihoods, and how a kind of inference sets them."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ..solvers import Solver
from .latent_observations import LatentObservations
from .mode import Mode
from .observations import Observations


class Sites(NamedTuple):
    """A row's site is exp(`score` (f − `centre`) − ½ `weights` (f − `centre`)²), centred on the posterior mean of f."""

    centre: Tensor
    score: Tensor
    weights: Tensor
    cavity: Tensor | None = None  # Each row's variance without its site, if the kind of inference uses variances

    def centred(self, f: Tensor) -> "Sites":
        """The same factors of one output, about another point."""
        return self._replace(centre=f, score=self.score - self.weights * (f - self.centre))

    def detach(self) -> "Sites":
        return Sites(self.centre.detach(), self.score.detach(), self.weights.detach(), self.cavity)

    @property
    def deviations(self) -> Tensor:
        """The posterior standard deviations of f."""
        assert self.cavity is not None
        return (self.cavity / (1 + self.cavity * self.weights)).sqrt()


def tangent_sites(data: LatentObservations, b: Tensor) -> Sites:
    """Those with the slope and the curvature of each row's log likelihood at the latent vector b."""
    score, _, weights = data.rows.derivatives(f := data.latent(b))
    return Sites(f, score, weights)


class Start(NamedTuple):
    """The latent vector's posterior mean and the sites that an earlier evaluation ended with."""

    b: Tensor | None = None
    sites: Sites | None = None


class Inference(ABC):
    """A kind of inference is two hooks: `update` for the loop over sites, and `data_term` for the evidence.

    Attributes:
        name: what users pass as ``inference=``.
        title: what messages call it.
        uses_variances: whether a row's site depends on its posterior variance. If not, the sites at the mode are final.
    """

    name: str
    title: str
    uses_variances = True

    def check(self, rows: Observations) -> None:  # noqa: B027
        """Refuse a likelihood that this kind does not serve."""

    def update(self, rows: Observations, sites: Sites, damping: float) -> tuple[Sites, Tensor]:
        """Sites that have moved a share `damping` of the way to their targets, about the same centres.

        The second result says how far each row was from its target, in squared posterior standard deviations.
        """
        raise NotImplementedError("A kind of inference that uses variances must define `update`.")

    @abstractmethod
    def data_term(
        self, data: LatentObservations, mode: Mode, sites: Sites, pull: Tensor, solver: Solver
    ) -> tuple[Tensor, Tensor]:
        """The log of what the sites leave out of the likelihood, summed over the rows, and the sites' weights.

        Each carries whatever gradient in the parameters the evidence needs of it.

        Args:
            pull: Qb at the mode, differentiable in Q.
        """
