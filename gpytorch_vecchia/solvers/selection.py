"""Preconditioners by name, and the automatic choice."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Literal, TypeVar

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .. import preconditioners as kinds
from .._errors import MemoryLimitError, UnsupportedError
from ..latent import SparseFactor, Weights
from ..preconditioners import Preconditioner
from ..preconditioners.two_level import COARSE_SIZE, coarse_rows
from ..preconditioners.zirc import IncompleteCholesky, unguarded_attempts
from .blockwise import blockwise_system, bordered, small_components
from .exact import Exact
from .system import LaplaceSystem

Choice = str | Preconditioner
Purpose = Literal["logdet", "variances"]
_Result = TypeVar("_Result")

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
_VADU_PATIENCE = 16  # If VADU needs no more iterations, the remedies for a breakdown would cost more than they save.
MOST_EXACT = 4096  # Latent values for which a Cholesky factor is affordable even if it fills in
_TINY = 512  # Latent values for which it is affordable in every evaluation
_QUICK = 5  # A trial that converges in so many iterations leaves nothing to gain by elimination.
_COARSE_SHARE = 0.9  # Coarse rows are made exact if they hold this share of log det AQ⁻¹.


def check_choice(choice: Choice) -> None:
    if not isinstance(choice, Preconditioner) and not (isinstance(choice, str) and choice in ("auto", *NAMED)):
        raise ValueError(
            f"preconditioner must be one of {['auto', *NAMED]} or an instance of a subclass of "
            f"gpytorch_vecchia.preconditioners.Preconditioner, not {choice!r}."
        )


def build_system(
    precision: SparseFactor,
    weights: Weights,
    choice: Choice,
    hint: Preconditioner | None = None,
    for_logdet: bool = False,
) -> LaplaceSystem:
    """The system with the preconditioner that `choice` asks for.

    Args:
        hint: what the automatic choice was for nearly the same matrix. It spares the attempts that failed then.
        for_logdet: whether the automatic choice should spend more, for the sake of a log-determinant.
    """
    if choice != "auto":
        recipe = choice if isinstance(choice, Preconditioner) else NAMED[choice]
        if recipe.takes_coupling:
            return LaplaceSystem.build(precision, weights, recipe)
        if recipe.form == "covariance" and weights.cells is not None:
            raise UnsupportedError(
                f"The {recipe.name!r} preconditioner serves a single latent field, and this model has "
                f"{len(weights.cells.spans)} components. Use preconditioner='auto', 'zirc' or 'vadu'."
            )
        return blockwise_system(precision, weights, lambda _, factor, own: LaplaceSystem.build(factor, own, recipe))
    build = partial(LaplaceSystem.build, precision, weights)
    if for_logdet and (exact := exact_if_small(precision, weights, "logdet", build)) is not None:
        return exact

    def automatic(component: int, factor: SparseFactor, own: Weights) -> LaplaceSystem:
        system = None
        if hint is not None and not hint.exact:
            with suppress(NotPSDError):
                system = LaplaceSystem.build(factor, own, hint.for_component(component))
        if system is None:
            system = choose_system(factor, own, sparse_only=weights.cells is not None)
        return with_less_noise(system) if for_logdet else system

    system = blockwise_system(precision, weights, automatic)
    if hint is not None:
        return bordered(system, hint.eliminated)
    count = small_components(precision) if weights.coupled else 0
    # Eliminating 32 levels costs about two iterations, and also removes most of the noise.
    patience = _QUICK + sum(map(len, precision.pattern.parts[:count])) // 32
    return bordered(system, count) if count and _trial(system, patience)[-1] > _TRIAL_TOLERANCE else system


def sparse_system(system: LaplaceSystem) -> LaplaceSystem:
    """The same matrix, with a preconditioner that has a sparse factor for each component."""
    if system.preconditioner.sparse:
        return system
    return blockwise_system(
        system.precision, system.weights, lambda _, factor, own: choose_system(factor, own, sparse_only=True)
    )


def is_small(precision: SparseFactor, weights: Weights, purpose: Purpose = "logdet") -> bool:
    """Whether coupled components, or negative weights, are best factored exactly.

    Variances need one factor. A log-determinant needs one in each step of a fit, so there the system must be tiny,
    unless the user has asked for no approximation by making every point a neighbour.
    """
    widths = [(part.host.shape[1], len(part)) for part in precision.pattern.parts if part.host.shape[1] > 1]
    full = bool(widths) and all(m >= n - 1 for m, n in widths)
    needed = weights.coupled or weights.has_negative_diagonal
    return needed and len(precision) <= (MOST_EXACT if full or purpose == "variances" else _TINY)


def exact_if_small(
    precision: SparseFactor, weights: Weights, purpose: Purpose, use: Callable[[Preconditioner], _Result]
) -> _Result | None:
    """What `use` makes of the exact preconditioner, or None if the system is too large or does not factor."""
    if is_small(precision, weights, purpose):
        with suppress(NotPSDError):
            return use(Exact())
    return None


def with_less_noise(system: LaplaceSystem) -> LaplaceSystem:
    """Plain ZIRC gets exact coarse rows if that all but removes the noise from the log-determinant and its gradient."""
    n, m = system.precision.values.shape
    is_exact = m == 1 or m >= n - 1  # On a tree or a full pattern, ZIRC drops nothing.
    if is_exact or not system.preconditioner.is_trusted():
        return system
    (factor,) = system.approximation.sparse_factors()
    information = (factor.scale / system.precision.scale).detach().log()
    share = information[coarse_rows(factor)].sum() / information.sum()
    return system.with_exact_rows(COARSE_SIZE) if bool(share > _COARSE_SHARE) else system


def choose_system(precision: SparseFactor, weights: Weights, sparse_only: bool = False) -> LaplaceSystem:
    """ZIRC, on either pattern, if it needs no guard. Else the first candidate to converge in a trial, or the best.

    The choice depends on the matrix alone, never on timing or on earlier calls.
    """
    trials: list[tuple[float, LaplaceSystem]] = []
    for candidate in _candidates(precision, weights.diagonal, sparse_only):
        try:
            system = LaplaceSystem.build(precision, weights, candidate)
        except (NotPSDError, MemoryLimitError):
            continue
        if candidate.is_trusted():
            return system
        shrinking = _trial(system, _VADU_PATIENCE if candidate is NAMED["vadu"] else _TRIAL_ITERATIONS)
        if shrinking[-1] < _TRIAL_TOLERANCE:
            return system
        trials.append((shrinking[:_TRIAL_ITERATIONS][-1], system))
    return min(trials, key=lambda trial: trial[0])[1]


def _candidates(precision: SparseFactor, weights: Tensor, sparse_only: bool) -> Iterator[Preconditioner]:
    yield from unguarded_attempts(precision, weights, wide=False)
    yield NAMED["vadu"]
    # Q's pattern is about twice as wide as B's under max-min ordering, but under others a few rows are nearly full.
    if int(precision.pattern.pairs.first.bincount().max()) <= 4 * precision.values.shape[1]:
        yield from unguarded_attempts(precision, weights, wide=True)
        yield IncompleteCholesky(wide=True, guarded=True)
    yield IncompleteCholesky(guarded=True)
    if not sparse_only and _nearly_low_rank(precision, weights):
        yield NAMED["lrac"]


@torch.no_grad()
def _nearly_low_rank(precision: SparseFactor, weights: Tensor) -> bool:
    """Whether the eigenvalues that LRAC leaves are small enough to be worth a trial, going by its last pivots' D."""
    rank = kinds.LRACPreconditioner().rank
    last = precision.pattern.upload(precision.pattern.landmarks[:rank][-rank // 5 :])
    return bool((1 / precision.scale[last]).mean() * weights.sum() / rank < 30)


def _trial(system: LaplaceSystem, iterations: int) -> list[float]:
    """The factor by which one probe's residual has shrunk after each of a few iterations."""
    result = system.iterate(system.probes(1, seed=0), _TRIAL_TOLERANCE, iterations)
    if result.indefinite or not result.ratios:
        return [math.inf]
    return torch.cat(result.ratios).cumprod(0).sqrt().nan_to_num(math.inf).tolist()
