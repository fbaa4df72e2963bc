"""What inference asks of a solver."""

from abc import ABC, abstractmethod

from ..latent import Curvature, Precision
from .accuracy import Accuracy
from .selection import Choice
from .whole import System


class Solver(ABC):
    """A solver is a preconditioner and an accuracy. A direct solver's preconditioner is exact."""

    @property
    @abstractmethod
    def choice(self) -> Choice:
        """The preconditioner of the log-determinant and of prediction."""

    @property
    @abstractmethod
    def accuracy(self) -> Accuracy:
        """How hard the iterative methods work."""

    @property
    def newton_choice(self) -> Choice:
        """The preconditioner of the steps to the mode."""
        return self.choice

    @property
    def takes_dense(self) -> bool:
        """Whether a small model may go without the sparse part. A preconditioner that is named must get its work."""
        return self.choice == "auto" or getattr(self.choice, "exact", False)

    def newton_system(self, precision: Precision, curvature: Curvature, last: System | None) -> System:
        """The system of one step. The recipe that served the `last` one is tried first."""
        hint = None if last is None else last.preconditioner
        return System.build(precision, curvature, self.newton_choice, hint, "steps")
