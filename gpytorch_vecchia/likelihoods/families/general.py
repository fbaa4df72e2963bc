"""Any likelihood of several latent values, by autograd."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal, StudentT, kl_divergence

from ..._errors import first_bad_row
from .._distribution import log_density
from ..derivatives import ordinary, row_derivatives
from ..semidefinite import positive_part
from ..support import check_support, filled
from .base import Family, ShapeError


class General(Family):
    """`forward` takes (..., n, c), and gives a distribution with batch shape (..., n) or (..., n, k).

    With batch shape (..., n) and an event of length k, a row's targets must be all present or all missing.
    """

    outputs: int

    def _forward(self, f: Tensor) -> Distribution:
        given = super()._forward(f)
        while isinstance(given, Independent):  # Its entries can then be missing one by one.
            given = given.base_dist
        return given

    def _reference(self, y: Tensor) -> Distribution:
        return self.distribution(y.new_zeros(len(y), self.outputs))

    def checked(self, y: Tensor, name: str) -> Tensor:
        kind, shape = type(self.likelihood).__name__, (len(y), self.outputs)
        try:
            given = self._reference(y)
        except (RuntimeError, IndexError, ValueError, AssertionError) as error:
            raise ShapeError(f"{kind} fails on latent values of shape {shape} ({error}).") from error
        responses = (*given.batch_shape, *given.event_shape)
        y = y[:, None] if responses == (*y.shape, 1) else y
        if responses != y.shape or not given.batch_shape:
            raise ShapeError(
                f"{kind} gives responses of shape {responses} for latent values of shape {shape}, but {name} has "
                f"shape {tuple(y.shape)}. In a multi-output model, its `forward` must give one for each target."
            )
        if given.event_shape and (row := first_bad_row(y.isnan().all(1) | ~y.isnan().any(1))) is not None:
            raise ValueError(
                f"{name} is partly missing in row {row}, but {kind} gives a joint {type(given).__name__} for each "
                "row. Drop the row, or mark all of it as missing."
            )
        check_support(self.likelihood, given, self._filled(y), name, row_dim=0)
        return y

    @torch.no_grad()
    def _filled(self, y: Tensor) -> Tensor:
        if not bool(y.isnan().any()):
            return y
        given = self._reference(y)
        if given.event_shape:
            return torch.where(y.isnan(), y[y.isnan().any(1).byte().argmin()], y)
        return filled(y, given)

    def _given(self, f: Tensor, y: Tensor) -> Distribution:
        """In a row with no targets, f is set to zero, at which no density overflows."""
        return self.distribution(f.masked_fill(y.isnan().all(-1, keepdim=True), 0) if y.dim() > 1 else f)

    @staticmethod
    def _by_row(terms: Tensor, given: Distribution, y: Tensor) -> Tensor:
        if y.dim() == 1:
            return terms
        return terms.masked_fill(y[:, 0].isnan(), 0) if given.event_shape else terms.masked_fill(y.isnan(), 0).sum(-1)

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        given = self._given(f, y)
        return self._by_row(log_density(given, self._filled(y)), given, y)

    def positive_curvature(self, f: Tensor, y: Tensor, curvature: Tensor) -> Tensor:
        """The Fisher information where the family has a known divergence, and else the positive part."""
        f, y = ordinary(f), ordinary(y)

        def divergence(step: Tensor) -> Tensor:
            given = self._given(f, y)
            return self._by_row(_local_divergence(given, self._given(f + step, y)), given, y)

        try:
            return row_derivatives(divergence, f)[1]
        except NotImplementedError:
            return positive_part(curvature)

    def on_latent_scale(self, y: Tensor) -> Tensor | None:
        """An output is on the scale of the targets whose location it is."""
        probe = 0.5 + torch.arange(self.outputs, dtype=y.dtype, device=y.device) / (3 * self.outputs)
        given = self.distribution(probe.expand(len(y), -1))
        if not isinstance(given, Normal | StudentT):
            return None
        matches = (given.loc.reshape(len(y), -1, 1) == probe).all(0)
        direct = y.reshape(len(y), -1)[:, matches.byte().argmax(0)].where(matches.any(0), torch.nan)
        return direct if bool(matches.any()) else None


def _local_divergence(p: Distribution, q: Distribution) -> Tensor:
    """KL(p ‖ q), or a function with the same Hessian at q = p, which is the Fisher information."""
    if not (isinstance(p, StudentT) and isinstance(q, StudentT)):
        return kl_divergence(p, q)
    df, shift, stretch, tails = p.df, (q.loc - p.loc) / p.scale, q.scale / p.scale - 1, q.df - p.df
    of_df = ((df / 2).polygamma(1) - ((df + 1) / 2).polygamma(1)) / 4 - (df + 5) / (2 * df * (df + 1) * (df + 3))
    spread = (df + 1) * shift.square() + 2 * df * stretch.square() - 4 * stretch * tails / (df + 1)
    return (spread / (df + 3) + of_df * tails.square()) / 2
