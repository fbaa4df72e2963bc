"""Expectation propagation: each site makes its row's marginal match the moments of the cavity times the likelihood."""

from torch import Tensor

from ..._errors import UnsupportedError
from .observations import Observations
from .sites import WIDEST, Inference, Sites
from .tilted import copies, tilted_moments, total_log_mass


class ExpectationPropagation(Inference):
    name, title = "ep", "expectation propagation"

    def check(self, rows: Observations) -> None:
        name = type(rows.family.likelihood).__name__
        if not rows.family.factorises:
            raise UnsupportedError(
                f"inference='ep' serves several outputs only if each has its own factor of the likelihood, which in "
                f"{name} they do not. Use inference='variational'."
            )
        if rows.family.gated is None and not rows.log_concave:  # A hurdle's truncation bends a count only slightly.
            raise UnsupportedError(
                f"inference='ep' needs a log-concave likelihood, and {name} is not. Use inference='variational'."
            )

    def update(self, rows: Observations, sites: Sites, damping: float) -> tuple[Sites, Tensor]:
        _, shift, ratio, halvings = tilted_moments(rows, sites)
        if rows.multipliers is not None:  # All of a row's copies move together.
            count, own = copies(rows), ratio.clamp_min(1e-12)
            ratio = 1 / (1 + count * (1 / own - 1)).clamp(1 / WIDEST, WIDEST)
            shift = count * shift * ratio / own.clamp(1 / WIDEST, WIDEST)
        updated, mismatch = sites._replace(halvings=halvings).towards(shift, ratio, damping)
        return updated._replace(weights=updated.weights.clamp_min(0)) if rows.log_concave else updated, mismatch

    def log_ratio(self, rows: Observations, sites: Sites) -> Tensor:
        """Σ log E[p(y | f) / site] under the rows' marginals."""
        return total_log_mass(rows, sites)
