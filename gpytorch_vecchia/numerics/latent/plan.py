"""Where a solver keeps what it has chosen for one pattern of Q + H."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

_STALE = 0.5  # The relative change of D or of W up to which a factor still serves Newton's method


class Diagonals(NamedTuple):
    """1/D and H's diagonal, by which a factor is judged to suit another matrix."""

    scale: Tensor
    weights: Tensor

    @classmethod
    def kept(cls, scale: Tensor, weights: Tensor) -> "Diagonals":
        return cls(scale.detach().clone(), weights.detach().clone())

    def are_near(self, scale: Tensor, weights: Tensor) -> bool:
        moved = (weights - self.weights).abs().sum() / self.weights.abs().sum()
        return bool(((scale / self.scale).log().abs().mean() < _STALE) & (moved < _STALE))


@dataclass(eq=False)
class Plan:
    """A layout holds one for each way in which its components are linked, so it lasts as long as the graphs do.

    Attributes:
        analysis: the exact factor's order, with the count of its work.
        coupled: the choice of preconditioner for coupled components.
        kept: the last matrix of that choice, with its `Diagonals`.
    """

    analysis: Any = None
    coupled: Any = None
    kept: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Plan, ()
