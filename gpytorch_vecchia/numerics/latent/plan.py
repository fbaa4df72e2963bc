"""Where a solver keeps what it has chosen for one pattern of Q + H."""

from dataclasses import dataclass
from typing import Any


@dataclass(eq=False)
class Plan:
    """A layout holds one for each way in which its components are linked, so it lasts as long as the graphs do.

    Attributes:
        analysis: the exact factor's order, with the count of its work.
        coupled: the choice of preconditioner for coupled components.
    """

    analysis: Any = None
    coupled: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Plan, ()
