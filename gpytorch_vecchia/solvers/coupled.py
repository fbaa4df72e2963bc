"""Choosing the preconditioner of coupled components, and keeping that choice for as long as it serves."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._errors import MemoryLimitError
from ..krylov import inverse_root
from ..latent import Cells, SparseFactor, Weights
from ..preconditioners import Preconditioner
from ..preconditioners.coupled import Arrangement, CoupledIncompleteCholesky
from .system import TRIAL_TOLERANCE, LaplaceSystem

_QUICK, _PATIENCE = 9, 40  # Iterations of a trial: few enough to look no further, and the most that are run
_WIDE = 15  # A wide factor costs about as much as so many iterations without it.
_DRAWS = 16
_DRIFT = 1.5  # The change in one of `_levels` at which the choice is made again

# Gives the exact factor, unless that costs more than so many iterations
ExactWithin = Callable[[SparseFactor, Weights, float], LaplaceSystem | None]


class _Choice(NamedTuple):
    levels: Tensor  # Of the matrix that it was made for
    recipe: Preconditioner | None  # None stands for a factor for each component.
    rival: float  # Unless zero, the exact factor takes its place, being cheaper than so many iterations.


_CHOICES: WeakKeyDictionary[Cells, _Choice] = WeakKeyDictionary()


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


def rough_deviations(system: LaplaceSystem) -> Tensor:
    """Marginal posterior standard deviations, from a few draws that stop early."""
    draws, _ = inverse_root(system.iterated_matmul, system.approximation.solve, system.probes(_DRAWS, 0), 0.03, _WIDE)
    return draws.square().mean(1).sqrt()


def _wide_factors(by_blocks: LaplaceSystem) -> Iterator[CoupledIncompleteCholesky]:
    """Fields that can stand in for each other need the second, with its full relaxation."""
    parts, deviations = (by_blocks.precision.detach(), by_blocks.weights.detach()), rough_deviations(by_blocks)
    for second in (False, True):
        wide = Arrangement(*parts, interleaved=second).pattern(*parts, deviations, wider=second)
        yield CoupledIncompleteCholesky(wide, relaxation=float(second))


@torch.no_grad()
def _choose(by_blocks: LaplaceSystem, exact: ExactWithin) -> tuple[Preconditioner | None, float]:
    precision, weights = by_blocks.precision.detach(), by_blocks.weights.detach()
    best, fewest = None, _iterations(by_blocks)
    if fewest <= _QUICK:
        return None, 0
    if exact(precision, weights, rival := min(fewest, _WIDE)):
        return None, rival
    with suppress(MemoryLimitError):
        for recipe in _wide_factors(by_blocks):
            with suppress(NotPSDError):
                if (own := _iterations(LaplaceSystem.build(precision, weights, recipe))) < fewest / (1 if best else 2):
                    best, fewest = recipe, own
            if fewest <= _QUICK:
                break
    return best, fewest if fewest > _PATIENCE and exact(precision, weights, fewest) else 0


def coupled_system(
    precision: SparseFactor,
    weights: Weights,
    by_blocks: Callable[[], LaplaceSystem],
    exact: ExactWithin,
    may_choose: bool,
) -> LaplaceSystem:
    """A factor for each component where that converges quickly. Else the exact factor, or one wide incomplete one.

    Args:
        may_choose: whether to choose if there is no choice yet, or it has drifted or broken down. Newton's steps have
            one vector, and cost less without a good choice than making it does.
    """
    assert weights.cells is not None
    choice, levels = _CHOICES.get(weights.cells), _levels(precision, weights, weights.cells)

    def build(choice: _Choice) -> LaplaceSystem:
        if choice.rival and (system := exact(precision, weights, choice.rival)):
            return system
        return by_blocks() if choice.recipe is None else LaplaceSystem.build(precision, weights, choice.recipe)

    if choice is not None and not (may_choose and bool((levels - choice.levels).abs().max() > _DRIFT)):
        with suppress(NotPSDError):
            return build(choice)
    if not may_choose:
        return by_blocks()
    choice = _CHOICES[weights.cells] = _Choice(levels, *_choose(by_blocks(), exact))
    return build(choice)
