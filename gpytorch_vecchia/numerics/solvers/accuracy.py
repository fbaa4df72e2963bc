"""How hard the iterative methods work."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from linear_operator import settings

from ..._errors import require_count
from ..._warnings import warn_numerical

_STOCK = {settings.cg_tolerance: 1, settings.num_trace_samples: 10, settings.max_cg_iterations: 1000}


def _own_or_moved(own: Any, setting: Any) -> Any:
    return setting.value() if own is None and setting.value() != _STOCK[setting] else own


@dataclass(frozen=True)
class Accuracy:
    """The user's choices. None stands for the matching setting if it is off its default, and else for ours."""

    num_probes: int | None = None
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        for name in ("num_probes", "max_iterations"):
            if getattr(self, name) is not None:
                require_count(getattr(self, name), name)
        if self.tolerance is not None and not (isinstance(self.tolerance, Real) and self.tolerance > 0):
            raise ValueError(f"tolerance must be a positive number, not {self.tolerance!r}.")

    def resolved(self) -> "Accuracy":
        """With the present settings filled in, for work that happens after their `with` statement has ended."""
        return Accuracy(
            _own_or_moved(self.num_probes, settings.num_trace_samples),
            _own_or_moved(self.tolerance, settings.cg_tolerance),
            _own_or_moved(self.max_iterations, settings.max_cg_iterations),
        )

    @property
    def probes(self) -> int:
        return self.resolved().num_probes or 32

    @property
    def iterations(self) -> int:
        return self.resolved().max_iterations or 1000

    def tolerance_or(self, default: float) -> float:
        return self.resolved().tolerance or default

    @property
    def solve_limits(self) -> tuple[float, int]:
        return self.tolerance_or(1e-8), self.iterations

    def border_error(self, n: int) -> float:
        """The share of the dense part's precision that an inexact solve may add. A gradient feels its root.

        Problems with few latent values can afford more digits.
        """
        return max(100 * self.tolerance_or(1e-3) ** 2 * min(n / 1e4, 1) ** 4, 1e-15)

    def probe_tolerance(self, n: int) -> float:
        """Each eigenvector holds 1/n of a probe, so the default shrinks with n to leave none unresolved."""
        return self.tolerance_or(min(1e-3, (0.1 / n) ** 0.5))


def warn_unconverged(task: str, preconditioner: str) -> None:
    remedy = "" if preconditioner == "zirc" else "use preconditioner='auto', "
    warn_numerical(
        f"Conjugate gradients did not converge for {task} with the {preconditioner!r} preconditioner, so the result "
        f"is unreliable. Raise max_iterations, {remedy}keep the default ordering, or use CholeskySolver().",
        stacklevel=3,
    )
