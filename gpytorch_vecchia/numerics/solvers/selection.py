"""Preconditioners by name, and the automatic choice."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ... import preconditioners as kinds
from ..._errors import MemoryLimitError, UnsupportedError
from ...backends import is_remote
from ...backends.layered import LayeredPattern
from ..latent import SparseFactor, Weights
from ..latent.contrasts import ContrastWeights
from ..preconditioners import Preconditioner
from ..preconditioners.deflation import deflated
from ..preconditioners.reweighted import Reweighted
from ..preconditioners.two_level import COARSE_SIZE, coarse_rows
from ..preconditioners.zirc import IncompleteCholesky, unguarded_attempts
from .blockwise import blockwise_system
from .coupled import Purpose, coupled_system
from .exact import CholeskyFactor, Exact, analysis_of
from .system import TRIAL_TOLERANCE, LaplaceSystem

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
_VADU_PATIENCE = 16  # If VADU needs no more iterations, the remedies for a breakdown would cost more than they save.
# The exact factor is considered up to these numbers of latent values, since its analysis costs a few evaluations.
MOST_EXACT_ALONE, MOST_EXACT_COUPLED = 2048, 60_000
_WORK_PER_ITERATION = 1e5  # Its operations for each latent value that are worth one iteration and its share of noise
_ALONE, _COUPLED = (0.5, 5e7), (1.0, 1.5e9)  # What it may always cost, in those iterations or else in operations
_DRAWS_COST = 10  # In those iterations: what it may cost for the variances of coupled components, sparing all draws
_DEVICE_SPEED = 20  # At iterating, over the host, which makes the exact factor. It is an estimate.
_MOST_ROUNDING = 1e-4  # In the log-determinant
_COARSE_SHARE = 0.9  # Coarse rows are made exact if they hold this share of log det AQ⁻¹.


def check_choice(choice: Choice) -> None:
    if not isinstance(choice, Preconditioner) and not (isinstance(choice, str) and choice in ("auto", *NAMED)):
        raise ValueError(
            f"preconditioner must be one of {['auto', *NAMED]} or an instance of a subclass of "
            f"gpytorch_vecchia.preconditioners.Preconditioner, not {choice!r}."
        )


def is_named_and_inexact(choice: Choice) -> bool:
    return choice != "auto" and not getattr(choice, "exact", False)


def _near(weights: Weights) -> Weights:
    """Those from which a preconditioner is built."""
    return weights.near if isinstance(weights, ContrastWeights) else weights


def build_system(
    precision: SparseFactor,
    weights: Weights,
    choice: Choice,
    hint: Preconditioner | None = None,
    purpose: Purpose = "solves",
) -> LaplaceSystem:
    """The system with the preconditioner that `choice` asks for.

    Args:
        hint: what the automatic choice was for nearly the same matrix. It spares the attempts that failed then.
        purpose: the automatic choice spends the least on Newton's steps, and the most on variances. That for
            marginals is the log-determinant's, with a derivative in the weights that is sound in every row. Only
            a sparse factor has that, so an inexact `choice` gets an incomplete one there.
    """
    if purpose == "marginals" and is_named_and_inexact(choice):
        return _system(precision, _near(weights), "auto", None, purpose, lambda *_: None).reweighted(weights)
    if isinstance(weights, ContrastWeights) and not getattr(choice, "exact", False):
        return _system(precision, weights.near, choice, hint, purpose, lambda *_: None).reweighted(weights)
    return _system(precision, weights, choice, hint, purpose, partial(exact_system, may_be_stale=purpose == "steps"))


def _system(
    precision: SparseFactor,
    weights: Weights,
    choice: Choice,
    hint: Preconditioner | None,
    purpose: Purpose,
    exact_if_cheap: Callable[..., LaplaceSystem | None],
) -> LaplaceSystem:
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
    for_logdet = purpose in ("logdet", "marginals")
    worth = _DRAWS_COST if purpose == "variances" and weights.coupled else None
    if (for_logdet or purpose == "variances" or weights.coupled) and (
        exact := exact_if_cheap(precision, weights, worth)
    ):
        return exact

    def automatic(component: int, factor: SparseFactor, own: Weights) -> LaplaceSystem:
        system = None
        if hint is not None and not (known := hint.for_component(component)).takes_coupling:
            with suppress(NotPSDError):
                system = LaplaceSystem.build(factor, own, known)
        if system is None:
            system = choose_system(factor, own, sparse_only=weights.cells is not None or purpose == "marginals")
        system = with_less_noise(system) if for_logdet else system
        if purpose == "marginals" and system.preconditioner.sparse:
            return replace(system, approximation=Reweighted(system.approximation, own.diagonal))
        return system

    def by_blocks() -> LaplaceSystem:
        system = blockwise_system(precision, weights, automatic)
        return replace(system, approximation=deflated(system.approximation, precision, weights))

    if not weights.coupled:
        return blockwise_system(precision, weights, automatic)
    return coupled_system(precision, weights, by_blocks, exact_if_cheap, purpose)


def sparse_by_blocks(system: LaplaceSystem) -> LaplaceSystem:
    """The same matrix, with a preconditioner that has a sparse factor for each component."""
    built = blockwise_system(
        system.precision, _near(system.weights), lambda _, factor, own: choose_system(factor, own, sparse_only=True)
    )
    return built.reweighted(system.weights)


def exact_system(
    precision: SparseFactor, weights: Weights, iterations: float | None = None, may_be_stale: bool = False
) -> LaplaceSystem | None:
    """The exact factor, unless it costs more than so many `iterations` or is spoilt by rounding.

    With many neighbours, it may also take as much work as their regressions do.
    """
    (n, m), (usual, negligible) = precision.values.shape, _COUPLED if weights.coupled else _ALONE
    most = max(n * _WORK_PER_ITERATION * (iterations or usual), n * m**3 / 3)
    most = max(most / (_DEVICE_SPEED if is_remote(precision.scale) and m < n - 1 else 1), negligible)
    if isinstance(precision.pattern, LayeredPattern):  # It changes at every step, and the host has not seen it.
        return None
    if n <= (MOST_EXACT_COUPLED if weights.coupled else MOST_EXACT_ALONE):
        with suppress(NotPSDError, MemoryLimitError):
            if analysis_of(precision, weights, most).work <= most:
                system = LaplaceSystem.build(precision, weights, Exact(may_be_stale))
                return system if cast(CholeskyFactor, system.approximation).rounding < _MOST_ROUNDING else None
    return None


def up_to_date(system: LaplaceSystem, weights: Weights) -> LaplaceSystem:
    """Replaces an exact factor that may be stale by that of these `weights`, which the log-determinant will share."""
    if isinstance(system.preconditioner, Exact) and not system.reweighted(weights).is_solved_within(math.inf):
        with suppress(NotPSDError):
            return LaplaceSystem.build(system.precision, weights, Exact())
    return system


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
        shrinking = system.trial(_VADU_PATIENCE if candidate is NAMED["vadu"] else _TRIAL_ITERATIONS)
        if shrinking[-1] < TRIAL_TOLERANCE:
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
