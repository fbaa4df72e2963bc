"""The direct solver."""

from dataclasses import dataclass

from .accuracy import Accuracy
from .exact import Exact
from .selection import Choice
from .solver import Solver


@dataclass(frozen=True)
class CholeskySolver(Solver):
    """The same model with no Monte Carlo error: exact log-determinant, gradient and predictive variances.

    It factors on the CPU whatever the model's device, and suits up to some tens of thousands of points in two
    dimensions. The mode is still found by conjugate gradients, to a tolerance of 1e-10, which saves most
    factorisations.
    """

    @property
    def choice(self) -> Choice:
        return Exact()

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(tolerance=1e-10, max_iterations=10_000)

    @property
    def newton_choice(self) -> Choice:
        return "auto"
