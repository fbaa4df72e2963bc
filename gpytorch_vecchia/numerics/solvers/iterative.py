"""Conjugate gradients and stochastic Lanczos quadrature."""

from dataclasses import KW_ONLY, dataclass

from .accuracy import Accuracy
from .selection import Choice, check_choice
from .solver import Solver


@dataclass(frozen=True)
class IterativeSolver(Solver):
    """Preconditioned conjugate gradients for solves, and stochastic Lanczos quadrature for the log-determinant.

    Under ``"auto"``, a model whose exact factor is cheap gets that instead, and has no Monte Carlo error.

    An argument left at None takes the matching value in `gpytorch.settings` if that has been moved off its default.

    Args:
        preconditioner: ``"auto"``, ``"zirc"``, ``"vadu"``, ``"lva"``, ``"lrac"``, ``"diagonal"``,
            ``"pivoted_precision"``, ``"row_subset"``, ``"none"``, or a
            :class:`~gpytorch_vecchia.preconditioners.Preconditioner`.
        num_probes: random vectors for the log-determinant (`num_trace_samples`). The default is 32. Multiples of 16
            waste no work.
        tolerance: the factor by which residuals must shrink (`cg_tolerance`). The default is 1e-3, and less beyond
            100,000 points.
        max_iterations: of conjugate gradients (`max_cg_iterations`). The default is 1,000.
    """

    preconditioner: Choice = "auto"
    _: KW_ONLY
    num_probes: int | None = None
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.preconditioner)
        Accuracy(self.num_probes, self.tolerance, self.max_iterations)

    @property
    def choice(self) -> Choice:
        return self.preconditioner

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.num_probes, self.tolerance, self.max_iterations).resolved()
