"""What the Laplace approximation asks of a solver."""

from abc import ABC, abstractmethod

from torch import Tensor

from ..operators import LaplacePrecisionLinearOperator, VecchiaPrecisionLinearOperator
from ..operators._accuracy import Accuracy
from ..operators._base import Frame
from ..operators._selection import Choice, build_system
from ..operators._system import LaplaceSystem
from ..vecchia import SparseFactor


class Solver(ABC):
    """A solver is a preconditioner and an accuracy. A direct solver's preconditioner is exact."""

    @property
    @abstractmethod
    def _choice(self) -> Choice: ...

    @property
    @abstractmethod
    def _accuracy(self) -> Accuracy: ...

    def _operator(self, precision: SparseFactor, weights: Tensor, seed: int) -> LaplacePrecisionLinearOperator:
        """W + Q, with rows in the factor's layout."""
        prior = VecchiaPrecisionLinearOperator(precision.values, precision.scale, Frame(precision.pattern))
        return LaplacePrecisionLinearOperator(prior, weights, self._choice, seed=seed, **vars(self._accuracy))

    def _newton_system(self, precision: SparseFactor, weights: Tensor) -> LaplaceSystem:
        return build_system(precision, weights, self._choice)
