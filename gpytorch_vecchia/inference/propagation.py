"""Expectation propagation: each site makes its row's marginal match the moments of the cavity times the likelihood."""

from torch import Tensor

from .._errors import UnsupportedError
from ..solvers import Solver
from .latent_observations import LatentObservations
from .mode import Mode
from .observations import Observations
from .sites import Inference, Sites
from .tilted import copies, tilted_moments, total_log_mass

_LONGEST = 4.0  # A site moves its row's mean by at most this many standard deviations at once.


class ExpectationPropagation(Inference):
    name, title = "ep", "expectation propagation"

    def check(self, rows: Observations) -> None:
        name = type(rows.family.likelihood).__name__
        if rows.outputs is not None:
            raise UnsupportedError(
                f"inference='ep' serves several outputs only with Gaussian noise, not with {name}. Use "
                "inference='laplace'."
            )
        if not rows.log_concave:
            raise UnsupportedError(
                f"inference='ep' needs a log-concave likelihood, and {name} is not. Use inference='laplace'."
            )

    def update(self, rows: Observations, sites: Sites, damping: float) -> tuple[Sites, Tensor]:
        deviations = sites.deviations
        _, shift, ratio = tilted_moments(rows, sites, deviations)
        if rows.multipliers is not None:  # All of a row's copies move together.
            count, own = copies(rows), ratio.clamp_min(1e-12)
            ratio = 1 / (1 + count * (1 / own - 1)).clamp(1 / 16, 16)
            shift = count * shift * ratio / own.clamp(1 / 16, 16)
        shift, ratio = shift.clamp(-_LONGEST, _LONGEST), ratio.clamp(1 / 16, 16)
        weights = (sites.weights + damping * (1 / ratio - 1) / deviations.square()).clamp_min(0)
        updated = sites._replace(score=sites.score + damping * shift / ratio / deviations, weights=weights)
        return updated, shift.square() + (ratio - 1).square() / 2

    def data_term(
        self, data: LatentObservations, mode: Mode, sites: Sites, pull: Tensor, solver: Solver
    ) -> tuple[Tensor, Tensor]:
        """Σ log E[p(y | f) / site]. The evidence is stationary in settled sites, so the gradient holds them fixed."""
        f = data.latent(mode.value)
        return total_log_mass(data.rows, sites, sites.deviations) + sites.score @ (f - f.detach()), sites.weights
