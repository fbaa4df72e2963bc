"""The posterior's precision on the whole latent vector. Without a dense part, it only passes its work on."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..._entry import entry_point
from ..krylov import CGResult, conjugate_gradients
from ..latent import Curvature, Precision
from ..preconditioners import Preconditioner
from .accuracy import Accuracy
from .border import Border, eliminate
from .coupled import Purpose
from .exact import Exact
from .selection import Choice, build_system, up_to_date
from .solves import posterior_draws
from .system import LaplaceSystem

_ROUGH = 0.01  # The error of a border that only preconditions


class System:
    """It is preconditioned by eliminating the dense part, for this W or a `known` one nearby.

    Args:
        sparse: Q + ZᵀWZ with its preconditioner, for this W or another. None if the whole model is dense.
    """

    def __init__(
        self, precision: Precision, curvature: Curvature, sparse: LaplaceSystem | None, known: Border | None = None
    ) -> None:
        self.precision, self.curvature, self._given, self._known = precision, curvature, sparse, known

    @cached_property
    def sparse(self) -> LaplaceSystem | None:
        """For this W. Solves with a dense part never ask for it."""
        return None if self._given is None else self._given.reweighted(self.curvature.sparse)

    @classmethod
    def build(
        cls,
        precision: Precision,
        curvature: Curvature,
        choice: Choice,
        hint: Preconditioner | None = None,
        purpose: Purpose = "solves",
    ) -> "System":
        """As `build_system`."""
        if precision.sparse is None:
            return cls(precision, curvature, None)
        return cls(precision, curvature, build_system(precision.sparse, curvature.sparse, choice, hint, purpose))

    def __len__(self) -> int:
        return len(self.precision)

    @property
    def preconditioner(self) -> Preconditioner:
        """The sparse part's."""
        return Exact() if self._given is None else self._given.preconditioner

    def _with(self, curvature: Curvature, sparse: LaplaceSystem | None) -> "System":
        return System(self.precision, curvature, sparse, self._rough_border() if len(self.precision.dense) else None)

    @property
    def _is_current(self) -> bool:
        return self._known is not None and torch.equal(self._known.weights, self.curvature.rows)

    def reweighted(self, curvature: Curvature) -> "System":
        """Another W under the same preconditioner."""
        return self._with(curvature, self._given)

    def on_precision(self) -> "System":
        return self if self.sparse is None else self._with(self.curvature, self.sparse.on_precision())

    def up_to_date(self, curvature: Curvature) -> "System":
        """With any exact sparse factor made for this `curvature`, as the log-determinant will need it."""
        if self.sparse is None or (sparse := up_to_date(self.sparse, curvature.sparse)) is self.sparse:
            return self
        return self._with(curvature, sparse)

    def _rough_border(self) -> Border:
        return self.border(_ROUGH) if self._known is None else self._known

    def border(self, error: float) -> Border:
        """That of this very W, with at most this `error`. There must be a dense part."""
        if self._known is None or not self._is_current or self._known.error > error:
            self._known = eliminate(self.precision, self.curvature, self.sparse, error)
        return self._known

    def matmul(self, x: Tensor) -> Tensor:
        return self.curvature.plus(self.precision, x)

    def _preconditioning(self) -> Callable[[Tensor], Tensor]:
        if not len(self.precision.dense) and self.sparse is not None:
            return self.sparse.on_precision().approximation.solve
        border = self._rough_border()
        if self._given is None or (smooth := border.smooth) is None:
            return lambda x: torch.cholesky_solve(x, border.factor)
        inner = self._given.on_precision().approximation

        def precondition(x: Tensor) -> Tensor:
            head, tail = x[: len(smooth)], x[len(smooth) :]
            tail = torch.cholesky_solve(tail - smooth.T @ head, border.factor)
            return torch.cat([torch.addmm(inner.solve(head), smooth, tail, alpha=-1), tail])

        return precondition

    @torch.no_grad()
    @entry_point
    def solve(self, rhs: Tensor, tolerance: float, max_iterations: int) -> CGResult:
        if self.precision.is_plain and self.sparse is not None:
            return self.sparse.solve(rhs, tolerance, max_iterations)
        precondition = self._preconditioning()
        if self._given is None and self._is_current and self._rough_border().is_definite:
            return CGResult.direct(rhs, precondition(rhs))
        return conjugate_gradients(self.matmul, precondition, rhs, tolerance, max_iterations, dots=_column_dots)

    def draws(self, accuracy: Accuracy, noise: Callable[[int], Tensor]) -> Tensor:
        """As `posterior_draws`: the dense part's, and given those the sparse part's."""
        own = None if self.sparse is None else posterior_draws(self.sparse, accuracy, noise)
        if own is not None and not len(self.precision.dense):
            return own
        border = self.border(accuracy.border_error(len(self)))
        result = border.lifted(border.root @ noise(len(border.factor)))
        if own is not None:
            result[: len(own)] += own
        return result


def _column_dots(left: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.vecdot(left, right, dim=0)
