"""The posterior's precision on the whole latent vector. Without a dense part, it only passes its work on."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..._entry import entry_point
from ...backends import portable
from ..krylov import CGResult, conjugate_gradients
from ..latent import Curvature, Precision
from ..preconditioners import Preconditioner
from .accuracy import Accuracy
from .border import Border
from .by_output import OutputBorder, border_of
from .coupled import Purpose
from .exact import Exact
from .selection import Choice, build_system, up_to_date
from .solves import checked, posterior_draws
from .system import LaplaceSystem
from .tied import Tied

AnyBorder = Border | OutputBorder
_LOOSE = 1e-3  # The least tolerance at which steps without a preconditioner are tried
_PLAIN_STEPS = 40  # So many of those cost about as much as a factor for each output.
_TIED = 1e-5  # The tolerance of the solves for any ties
_ROUGH = 0.01  # The error of a border that only preconditions


class System:
    """It is preconditioned by eliminating the dense part, for this W or a `known` one nearby.

    Args:
        sparse: Q + ZᵀWZ with its preconditioner, for this W or another. None if the whole model is dense.
    """

    def __init__(
        self, precision: Precision, curvature: Curvature, sparse: LaplaceSystem | None, known: AnyBorder | None = None
    ) -> None:
        self.precision, self.curvature, self._given, self._known = precision, curvature, sparse, known
        self._first: list[AnyBorder] = []  # Found only on demand, by this system or by one reweighted from it
        self._near: list[Tied] = []  # Likewise, under the preconditioner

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
        is_needed = len(self.precision.dense) and self.curvature.design.by_output is None
        result = System(self.precision, curvature, sparse, self._rough_border() if is_needed else self._known)
        result._first = self._first
        result._near = self._near if sparse is self._given and result._known is self._known else []
        return result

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

    @torch.no_grad()
    def with_factor_of(self, other: LaplaceSystem) -> "System":
        """Under the preconditioner of a nearby system, if that can be kept."""
        if self.sparse is None or (factor := other.approximation.detach()) is None:
            return self
        return self._with(
            self.curvature, replace(self.sparse, preconditioner=other.preconditioner, approximation=factor)
        )

    def _rough_border(self) -> AnyBorder:
        return self._known or next(iter(self._first), None) or self.border(_ROUGH)

    def border(self, error: float) -> AnyBorder:
        """That of this very W, with at most this `error`. There must be a dense part."""
        self._known = self._known or next(iter(self._first), None)
        if self._known is None or not self._is_current or self._known.error > error:
            self._known = border_of(self.precision, self.curvature, self.sparse, error)
            self._first[:] = [self._known] if isinstance(self._known, OutputBorder) else []
            self._near = []
        return self._known

    def matmul(self, x: Tensor) -> Tensor:
        return self.curvature.plus(self.precision, x)

    @cached_property
    def tied(self) -> Tied | None:
        """For this W."""
        if (ties := self.precision.ties) is None:
            return None
        untied = self._with(self.curvature, self._given)
        untied.precision = self.precision.untied
        return Tied.of(ties.columns.detach(), lambda x: checked(untied.solve(x, _TIED, 1000), untied))

    def _preconditioning(self) -> Callable[[Tensor], Tensor]:
        inner = self._without_ties()
        if self.precision.ties is None:
            return inner
        self._near[:] = (near,) = self._near or [Tied.of(self.precision.ties.columns.detach(), inner)]
        return lambda x: near.corrected(inner(x))

    def _without_ties(self) -> Callable[[Tensor], Tensor]:
        if not len(self.precision.dense) and self.sparse is not None:
            return self.sparse.on_precision().approximation.solve
        border = self._rough_border()
        if self._given is None or (smooth := border.smooth) is None:
            return border.solve
        inner = self._given.on_precision().approximation

        def precondition(x: Tensor) -> Tensor:
            head, tail = x[: len(smooth)], x[len(smooth) :]
            tail = border.solve(tail - smooth.T @ head)
            return torch.cat([torch.addmm(inner.solve(head), smooth, tail, alpha=-1), tail])

        return precondition

    @torch.no_grad()
    @entry_point
    def solve(self, rhs: Tensor, tolerance: float, max_iterations: int, enough: Tensor | None = None) -> CGResult:
        """`enough` is as for `conjugate_gradients`."""
        if self.precision.is_plain and self.sparse is not None:
            return self.sparse.solve(rhs, tolerance, max_iterations, enough)
        if not (self._known or self._first) and self.curvature.design.by_output is not None and tolerance >= _LOOSE:
            plain = conjugate_gradients(self.matmul, torch.clone, rhs, tolerance, _PLAIN_STEPS, backend=portable)
            if plain.converged:
                return plain
        precondition = self._preconditioning()
        if self._given is None and self._is_current and isinstance(self._known, Border) and self._known.is_definite:
            return CGResult.direct(rhs, precondition(rhs))
        return conjugate_gradients(
            self.matmul, precondition, rhs, tolerance, max_iterations, backend=portable, enough=enough
        )

    def draws(self, accuracy: Accuracy, noise: Callable[[int], Tensor]) -> Tensor:
        """As `posterior_draws`: the dense part's, and given those the sparse part's."""
        draws, tied = self._untied_draws(accuracy, noise), self.tied
        return draws if tied is None else tied.corrected(draws, noise(len(tied.factor)))

    def _untied_draws(self, accuracy: Accuracy, noise: Callable[[int], Tensor]) -> Tensor:
        own = None if self.sparse is None else posterior_draws(self.sparse, accuracy, noise)
        if own is not None and not len(self.precision.dense):
            return own
        result = self.border(accuracy.border_error(len(self))).draws(noise)
        if own is not None:
            result[: len(own)] += own
        return result
