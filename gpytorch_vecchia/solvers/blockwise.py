"""The preconditioner of a system with several blocks, from a choice for each."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ..latent import SparseFactor, Weights
from ..preconditioners import Approximation, Preconditioner
from ..preconditioners.gauss_seidel import GaussSeidel, absorbed
from ..preconditioners.rotation import Rotated, rotated
from .system import LaplaceSystem


class Blockwise(Preconditioner):
    """Describes the `recipes` that the blocks got. It is built by :func:`blockwise_system`."""

    def __init__(self, recipes: Sequence[Preconditioner]) -> None:
        self.recipes = recipes
        self.differentiable = all(recipe.differentiable for recipe in recipes)
        self.sparse = all(recipe.sparse for recipe in recipes)

    @property
    def name(self) -> str:
        return "+".join(dict.fromkeys(recipe.name for recipe in self.recipes))

    takes_coupling = True

    def build(self, precision: SparseFactor, weights: Weights) -> Approximation:  # type: ignore[override]
        return blockwise_system(precision, weights, self._block).approximation

    def _block(self, block: int, precision: SparseFactor, weights: Weights) -> LaplaceSystem:
        return LaplaceSystem.build(precision, weights, self.recipes[block])

    def control_weight(self, precision: SparseFactor, probes: Tensor, solves: Tensor, preconditioned: Tensor) -> Tensor:
        return self.recipes[-1].control_weight(precision, probes, solves, preconditioned)


def blockwise_system(
    precision: SparseFactor, weights: Weights, build: Callable[[int, SparseFactor, Weights], LaplaceSystem]
) -> LaplaceSystem:
    """Join the preconditioners that `build` makes for each block. A single block's is the whole one."""
    if weights.cells is None:
        return build(0, precision, weights)
    runs, factors, mixed = rotated(precision.blocks(), weights)
    mixed = absorbed(factors, mixed)
    diagonals = mixed.diagonal.clamp_min(0).split([len(factor) for factor in factors])
    systems = [build(k, factor, Weights(diagonals[k])) for k, factor in enumerate(factors)]
    joined = GaussSeidel([system.approximation for system in systems], mixed)
    recipe = Blockwise([system.preconditioner for system in systems])
    return LaplaceSystem(precision, weights, recipe, Rotated(joined, runs) if runs else joined)
