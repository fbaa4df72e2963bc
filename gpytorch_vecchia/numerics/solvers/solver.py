"""What inference asks of a solver."""

from abc import ABC, abstractmethod

from ..latent import SparseFactor, Weights
from .accuracy import Accuracy
from .selection import Choice, build_system
from .system import LaplaceSystem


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

    def newton_system(self, precision: SparseFactor, weights: Weights, last: LaplaceSystem | None) -> LaplaceSystem:
        """The system of one step. The recipe that served the `last` one is tried first."""
        hint = None if last is None else last.preconditioner
        return build_system(precision, weights, self.newton_choice, hint, "steps")
