"""What a preconditioner implements."""

from abc import ABC, abstractmethod
from typing import Literal

from torch import Tensor

from ..latent import DefiniteMatrix, SparseFactor, Weights
from ..latent.definite import Approximation


class _WithDefaults(DefiniteMatrix):
    """Adds the default methods to a user's matrix, which needs only the four of `Approximation`."""

    def __init__(self, matrix: Approximation) -> None:
        self._matrix = matrix

    def solve(self, x: Tensor) -> Tensor:
        return self._matrix.solve(x)

    def matmul(self, x: Tensor) -> Tensor:
        return self._matrix.matmul(x)

    def root_matmul(self, x: Tensor) -> Tensor:
        return self._matrix.root_matmul(x)

    def logdet(self) -> Tensor:
        return self._matrix.logdet()


class Preconditioner(ABC):
    """A recipe for approximating A = W + Q. Subclass it and implement :meth:`build`."""

    differentiable: bool = False
    """Whether the approximation's `matmul` and `logdet` are both differentiable in the arguments of :meth:`build`.
    If so, P serves as a control variate for gradients. If not, `build` gets detached arguments."""

    form: Literal["precision", "covariance"] = "precision"
    """``"covariance"`` means that P approximates I + √W Q⁻¹ √W instead of A."""

    exact: bool = False
    """Whether P is A itself, so that no probes are needed."""

    sparse: bool = False
    """Whether the approximation is made of sparse factors, from which predictive variances start. ZIRC's is."""

    takes_coupling: bool = False
    """Whether :meth:`build_coupled` serves all of a model's components at once. If not, each gets its own matrix."""

    @property
    def name(self) -> str:
        """What `model.diagnostics` reports."""
        return type(self).__name__

    @abstractmethod
    def build(self, precision: SparseFactor, weights: Tensor) -> Approximation:
        """Approximate ``diag(weights) + precision``. Weights may be zero. Rows are in the factor's own order."""

    def build_coupled(self, precision: SparseFactor, weights: Weights) -> DefiniteMatrix:
        """What solvers call. Unless it `takes_coupling`, this is :meth:`build` on the diagonal of the weights."""
        matrix = self.build(precision, weights.diagonal)
        return matrix if isinstance(matrix, DefiniteMatrix) else _WithDefaults(matrix)

    def is_trusted(self) -> bool:
        """Whether a build that succeeds is known to be good, so that the automatic choice needs no trial of it."""
        return False

    def for_component(self, component: int) -> "Preconditioner":
        """The recipe that serves one of the components."""
        return self

    def control_weight(self, precision: SparseFactor, probes: Tensor, solves: Tensor, preconditioned: Tensor) -> Tensor:
        """The weight of the control variate, given probes Z with covariance P, A⁻¹Z and P⁻¹Z. By default, one."""
        return probes.new_ones(())


class CoupledPreconditioner(Preconditioner):
    """A recipe for all components at once. Subclass it and override :meth:`build_coupled`."""

    takes_coupling = True

    def build(self, precision: SparseFactor, weights: Tensor) -> Approximation:
        return self.build_coupled(precision, Weights(weights))
