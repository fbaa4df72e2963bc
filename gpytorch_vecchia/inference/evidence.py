"""What an evaluation of the marginal likelihood returns."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .latent_observations import LatentObservations
from .mode import Mode


@dataclass(frozen=True)
class Diagnostics:
    """How one evaluation of the marginal likelihood went.

    Attributes:
        converged: whether Newton's method and the log-determinant's solve both reached their tolerance.
        preconditioner: the one that the log-determinant used; ``"cholesky"`` for the direct solver.
        newton_iterations: steps to the mode.
        cg_iterations: of the log-determinant's solve.
        standard_error: the Monte Carlo error of the total log marginal likelihood, before dividing by n.
        jitter: the fraction added to the kernel's diagonal so that its blocks would factor; mostly zero.
    """

    converged: bool
    preconditioner: str
    newton_iterations: int
    cg_iterations: int
    standard_error: float
    jitter: float


class Evidence(NamedTuple):
    value: Tensor
    diagnostics: Diagnostics
    mode: Mode
    data: LatentObservations
