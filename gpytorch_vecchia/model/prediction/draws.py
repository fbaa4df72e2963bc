"""What the estimators of predictive variances share: their view of test points, and their budget of draws."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

from torch import Tensor

from ..._errors import require_memory
from ..._warnings import warn_numerical
from ...numerics.latent import DefiniteMatrix, Loadings, SparseFactor

BATCH = 32  # Draws that are solved for together
TARGET_ERROR = 0.008
TOLERABLE_ERROR = 0.05
_MOST_DRAWS = 1024
_MOST_ENTRIES = 2**27  # Of each kept array of draws

PointFunction = Callable[[Callable[[Tensor], Tensor]], Tensor]


class Rows(Protocol):
    """A matrix R with a row for each test point and component. `Joint` documents the methods."""

    loadings: Loadings

    def matmul(self, x: Tensor) -> Tensor: ...

    def by_point(self, function: PointFunction) -> Tensor: ...

    def quadratics(self, factors: Sequence[SparseFactor]) -> Tensor: ...

    def inverse_covariances(self, matrix: DefiniteMatrix) -> Tensor: ...


def most_draws(n: int) -> int:
    return max(min(_MOST_DRAWS, _MOST_ENTRIES // n) // BATCH, 1) * BATCH


def require_vectors(n: int, count: int) -> None:
    require_memory(8 * n * count, f"Keeping {count:,} vectors of length {n:,}", "Lower num_samples or rank")


def batch_sizes(count: int, most: int = BATCH) -> list[int]:
    return [min(most, count - start) for start in range(0, count, most)]


def warn_if_noisy(variance: float, count: int) -> None:
    """`variance` is the relative variance of one draw."""
    if (error := math.sqrt(variance / count)) > TOLERABLE_ERROR:
        warn_numerical(
            f"Predictive variances have a Monte Carlo error of about {error:.0%}, because this model is hard to "
            "precondition. Use a rougher kernel, or raise num_samples in model.prediction_options.",
            stacklevel=3,
        )
