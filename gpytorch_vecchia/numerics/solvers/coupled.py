"""Choosing the preconditioner of coupled components, and keeping that choice for as long as it serves."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Literal, NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._errors import MemoryLimitError
from ...backends import LANES, is_remote
from ..krylov import inverse_root
from ..latent import Cells, DefiniteMatrix, SparseFactor, Weights
from ..latent.plan import Diagonals
from ..preconditioners import Preconditioner
from ..preconditioners.coupled import Arrangement, CoupledIncompleteCholesky
from .system import TRIAL_TOLERANCE, LaplaceSystem

# Iterations of a trial: too few for a wide factor to pay, few enough to look no further, and the most that are run
_FEW, _QUICK, _PATIENCE = 4, 9, 40
_QUICK_IN_TURN = 6  # A factor that takes the fields in turn leaves more noise for its iterations.
_DRAW_ITERATIONS = 8
_CAUTIONS = 1.04, 1.2  # As for `Harm`, in the order in which they are tried
# The change in one of `_levels` at which the choice is made again, and the same if it was made for another purpose
_DRIFT, _FIRST_DRIFT = 1.5, 0.3

Purpose = Literal["steps", "solves", "logdet", "marginals", "variances"]
# Gives the exact factor, unless that costs more than so many iterations
ExactWithin = Callable[[SparseFactor, Weights, float], LaplaceSystem | None]


class _Choice(NamedTuple):
    levels: Tensor  # Of the matrix that it was made for
    drift: float  # How far they may move
    recipe: CoupledIncompleteCholesky | None  # None stands for a factor for each component.
    rival: float  # Unless zero, the exact factor takes its place, being cheaper than so many iterations.


class _Kept(NamedTuple):
    recipe: Preconditioner
    matrix: DefiniteMatrix
    diagonals: Diagonals


@torch.no_grad()
def _levels(precision: SparseFactor, weights: Weights, cells: Cells) -> Tensor:
    """For each component, the logarithm of its typical weight over its typical conditional precision."""
    ratios = [weights.diagonal[span].abs().mean().log() - precision.scale[span].log().mean() for span in cells.spans]
    return torch.stack(ratios).clamp_min(-15)


def _iterations(system: LaplaceSystem) -> float:
    """How many one probe needs, going by a trial."""
    shrinking = system.trial(_PATIENCE)
    if shrinking[-1] < TRIAL_TOLERANCE:
        return len(shrinking)
    return _PATIENCE * math.log(TRIAL_TOLERANCE) / math.log(min(shrinking[-1], 0.999))


def rough_draws(system: LaplaceSystem) -> Tensor:
    """A few from the posterior, which stop early."""
    probes = system.probes(LANES, 0)
    return inverse_root(system.iterated_matmul, system.approximation.solve, probes, 0.03, _DRAW_ITERATIONS)[0]


def _wide_factor(
    system: LaplaceSystem, draws: Tensor, interleaved: bool
) -> tuple[CoupledIncompleteCholesky | None, float]:
    """One that does not break down, if there is any, and the iterations that it needs."""
    parts = system.precision.detach(), system.weights.detach()
    arrangement = Arrangement(*parts, interleaved)
    for caution in _CAUTIONS if interleaved else _CAUTIONS[:1]:
        recipe = CoupledIncompleteCholesky(arrangement.pattern(*parts, draws, caution), float(interleaved))
        with suppress(NotPSDError):
            return recipe, _iterations(LaplaceSystem.build(*parts, recipe))
    return None, math.inf


@torch.no_grad()
def _choose(by_blocks: LaplaceSystem, exact: ExactWithin) -> tuple[CoupledIncompleteCholesky | None, float]:
    """Fields that can stand in for each other, as many iterations by blocks show, need to be interleaved."""
    precision, weights = by_blocks.precision.detach(), by_blocks.weights.detach()
    best, fewest = None, _iterations(by_blocks)
    if fewest > (_PATIENCE if is_remote(precision.scale) else _FEW):  # The host chooses a wide factor's pattern.
        draws = rough_draws(by_blocks)
        with suppress(MemoryLimitError):
            for interleaved in (True, False) if fewest > _PATIENCE else (False, True):
                recipe, own = _wide_factor(by_blocks, draws, interleaved)
                if own < fewest / (1 if best else 1.5):
                    best, fewest = recipe, own
                if fewest <= (_QUICK if interleaved else _QUICK_IN_TURN):
                    break
    return best, fewest if fewest > _QUICK and exact(precision, weights, fewest) else 0


def coupled_system(
    precision: SparseFactor,
    weights: Weights,
    by_blocks: Callable[[], LaplaceSystem],
    exact: ExactWithin,
    purpose: Purpose,
) -> LaplaceSystem:
    """One wide incomplete factor, unless a factor for each component does as well. If both are slow, the exact factor.

    Only a log-determinant's noise depends on a good choice. For other purposes, any will do that does not break down.
    """
    assert weights.cells is not None
    plan = weights.plan
    choice, levels = plan.coupled, _levels(precision, weights, weights.cells)

    def build(choice: _Choice) -> LaplaceSystem:
        if purpose == "steps" and (last := plan.kept) and last.diagonals.are_near(precision.scale, weights.diagonal):
            return LaplaceSystem(precision, weights, last.recipe, last.matrix)
        plan.kept = None  # Its memory is free before the next is filled.
        system = by_blocks() if choice.recipe is None else LaplaceSystem.build(precision, weights, choice.recipe)
        if (matrix := system.approximation.detach()) is not None:
            plan.kept = _Kept(system.preconditioner, matrix, Diagonals.kept(precision.scale, weights.diagonal))
        return system

    def rival(choice: _Choice | None) -> LaplaceSystem | None:
        return exact(precision, weights, choice.rival) if choice and choice.rival else None

    if system := rival(choice):
        return system  # No drift changes its cost, and it has no noise.
    for_logdet = purpose in ("logdet", "marginals")
    if choice is not None and not (for_logdet and bool((levels - choice.levels).abs().max() > choice.drift)):
        if for_logdet:
            plan.coupled = choice._replace(drift=_DRIFT)
        with suppress(NotPSDError):
            return build(choice)
    choice = _Choice(levels, _DRIFT if for_logdet else _FIRST_DRIFT, *_choose(by_blocks(), exact))
    plan.coupled, plan.kept = choice, None
    return rival(choice) or build(choice)
