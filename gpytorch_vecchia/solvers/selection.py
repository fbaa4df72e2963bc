"""Preconditioners by name, and the automatic choice."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import cast

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .. import preconditioners as kinds
from .._errors import MemoryLimitError
from ..latent import SparseFactor
from ..preconditioners import Preconditioner
from ..preconditioners.two_level import COARSE_SIZE, coarse_rows
from ..preconditioners.zirc import IncompleteCholesky, unguarded_attempts
from .system import LaplaceSystem

Choice = str | Preconditioner

NAMED: dict[str, Preconditioner] = {
    kind.name: kind
    for kind in (
        kinds.ZIRCPreconditioner(),
        kinds.VADUPreconditioner(),
        kinds.LVAPreconditioner(),
        kinds.LRACPreconditioner(),
        kinds.DiagonalPreconditioner(),
        kinds.PivotedPrecisionPreconditioner(),
        kinds.RowSubsetPreconditioner(),
        kinds.IdentityPreconditioner(),
    )
}
_TRIAL_ITERATIONS = 12  # A guarded factor's residual falls quickly at first, so a shorter trial misses its stall.
_TRIAL_TOLERANCE = 1e-3
_COARSE_SHARE = 0.9  # Of log det AQ⁻¹


def check_choice(choice: Choice) -> None:
    if not isinstance(choice, Preconditioner) and not (isinstance(choice, str) and choice in ("auto", *NAMED)):
        raise ValueError(
            f"preconditioner must be one of {['auto', *NAMED]} or an instance of a subclass of "
            f"gpytorch_vecchia.preconditioners.Preconditioner, not {choice!r}."
        )


def build_system(
    precision: SparseFactor, weights: Tensor, choice: Choice, hint: Preconditioner | None = None
) -> LaplaceSystem:
    """`hint` is what the automatic choice was for nearly the same matrix. It spares the attempts that failed then."""
    if isinstance(choice, Preconditioner):
        return LaplaceSystem.build(precision, weights, choice)
    if choice != "auto":
        return LaplaceSystem.build(precision, weights, NAMED[choice])
    if hint is not None:
        with suppress(NotPSDError):
            return LaplaceSystem.build(precision, weights, hint)
    return choose_system(precision, weights)


def sharpened(system: LaplaceSystem) -> LaplaceSystem:
    """Plain ZIRC gets a coarse block if that all but removes the noise from the log-determinant and its gradient."""
    n, m = system.precision.values.shape
    if m >= n - 1 or not getattr(system.preconditioner, "trusted", False):  # On a full pattern it is exact already.
        return system
    factor = cast(SparseFactor, system.approximation)
    information = (factor.scale / system.precision.scale).detach().log()
    share = information[coarse_rows(factor)].sum() / information.sum()
    return system.with_coarse_block(COARSE_SIZE) if bool(share > _COARSE_SHARE) else system


def choose_system(precision: SparseFactor, weights: Tensor, sparse_only: bool = False) -> LaplaceSystem:
    """ZIRC, on either pattern, if it needs no guard. Else the first candidate to converge in a trial, or the best.

    The choice depends on the matrix alone, never on timing or on earlier calls.
    """
    trials: list[tuple[float, LaplaceSystem]] = []
    for candidate in _candidates(precision, weights, sparse_only):
        try:
            system = LaplaceSystem.build(precision, weights, candidate)
        except (NotPSDError, MemoryLimitError):
            continue
        if getattr(candidate, "trusted", False):
            return system
        trials.append((_trial(system), system))
        if trials[-1][0] < _TRIAL_TOLERANCE:
            break
    return min(reversed(trials), key=lambda trial: trial[0])[1]


def _candidates(precision: SparseFactor, weights: Tensor, sparse_only: bool) -> Iterator[Preconditioner]:
    yield from unguarded_attempts(precision, weights, wide=False)
    # Q's pattern is about twice as wide as B's under max-min ordering, but under others a few rows are nearly full.
    if int(precision.pattern.pairs.first.bincount().max()) <= 4 * precision.values.shape[1]:
        yield from unguarded_attempts(precision, weights, wide=True)
        yield IncompleteCholesky(wide=True, guarded=True)
    yield IncompleteCholesky(guarded=True)
    if not sparse_only and _nearly_low_rank(precision, weights):
        yield NAMED["lrac"]
    yield NAMED["vadu"]


@torch.no_grad()
def _nearly_low_rank(precision: SparseFactor, weights: Tensor) -> bool:
    """Whether the eigenvalues that LRAC leaves are small enough to be worth a trial, going by its last pivots' D."""
    rank = kinds.LRACPreconditioner().rank
    last = precision.pattern.upload(precision.pattern.landmarks[:rank][-rank // 5 :])
    return bool((1 / precision.scale[last]).mean() * weights.sum() / rank < 30)


def _trial(system: LaplaceSystem) -> float:
    """The factor by which a few iterations shrink one probe's residual."""
    result = system.iterate(system.probes(1, seed=0), _TRIAL_TOLERANCE, _TRIAL_ITERATIONS)
    if result.indefinite or not result.ratios:
        return math.inf
    return float(torch.stack(result.ratios).prod().sqrt().nan_to_num(math.inf))
