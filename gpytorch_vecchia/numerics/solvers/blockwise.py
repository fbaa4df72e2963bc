"""The preconditioner of a system with several blocks, from a choice for each."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ..latent import DefiniteMatrix, SparseFactor, Weights
from ..preconditioners import Preconditioner
from ..preconditioners.gauss_seidel import GaussSeidel, absorbed
from ..preconditioners.protocol import CoupledPreconditioner
from ..preconditioners.rotation import Rotated, rotated
from .system import LaplaceSystem

_MOST_SWEPT = 8  # More blocks are preconditioned each on its own.
_OVERSHOOT = 1.5


class Blockwise(CoupledPreconditioner):
    """Describes the `recipes` that the blocks got."""

    def __init__(self, recipes: Sequence[Preconditioner]) -> None:
        self.recipes = recipes
        self.differentiable = all(recipe.differentiable for recipe in recipes)
        self.sparse = all(recipe.sparse for recipe in recipes)

    @property
    def name(self) -> str:
        return "+".join(dict.fromkeys(recipe.name for recipe in self.recipes))

    def build_coupled(self, precision: SparseFactor, weights: Weights) -> DefiniteMatrix:
        def build(component: int, factor: SparseFactor, own: Weights) -> LaplaceSystem:
            return LaplaceSystem.build(factor, own, self.recipes[component])

        return blockwise_system(precision, weights, build).approximation

    def for_component(self, component: int) -> Preconditioner:
        return self.recipes[component]

    def control_weight(self, precision: SparseFactor, probes: Tensor, solves: Tensor, preconditioned: Tensor) -> Tensor:
        return self.recipes[-1].control_weight(precision, probes, solves, preconditioned)


def blockwise_system(
    precision: SparseFactor, weights: Weights, build: Callable[[int, SparseFactor, Weights], LaplaceSystem]
) -> LaplaceSystem:
    """Join the preconditioners that `build` makes for each block. A single block's is the whole one."""
    if weights.cells is None:
        if not weights.has_negative_diagonal:
            return build(0, precision, weights)
        return build(0, precision, Weights(_raised(weights.diagonal))).reweighted(weights)
    factors = precision.components()
    is_apart = weights.cells.stride > 1 and len(factors) > _MOST_SWEPT
    runs, factors, mixed = ([], factors, weights) if is_apart else rotated(factors, weights)

    def joined(within: Weights, sweeps: bool) -> LaplaceSystem:
        diagonals = _raised(within.diagonal).split([len(factor) for factor in factors])
        systems = [build(k, factor, Weights(diagonals[k])) for k, factor in enumerate(factors)]
        whole = GaussSeidel([each.approximation for each in systems], within if sweeps else within.uncoupled())
        recipe = Blockwise([each.preconditioner for each in systems])
        return LaplaceSystem(precision, weights, recipe, Rotated(whole, runs) if runs else whole)

    if weights.coupled and len(factors) <= _MOST_SWEPT and _is_stable(system := joined(absorbed(factors, mixed), True)):
        return system
    return joined(mixed, False)


def _raised(diagonal: Tensor) -> Tensor:
    """No less than zero, but with its whole gradient. A softmax's common shift has weights of zero less rounding."""
    return diagonal - diagonal.detach().clamp_max(0)


def _is_stable(system: LaplaceSystem) -> bool:
    """With exact blocks, P⁻¹A has no eigenvalue above one. Blocks that are too soft amplify each other's errors."""
    steps = system.iterate(system.probes(1, seed=0), 0.0, 1).steps
    return bool(steps and steps[0] * _OVERSHOOT > 1)
