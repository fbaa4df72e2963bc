"""How the scores of different blocks covary in the kernel's parameters.

Block k's score in parameter i is ½ rᵀMᵢr less a constant, with Mᵢ = C⁻¹ ∂ᵢC C⁻¹. If ΦΦᵀ is the prior covariance between
blocks, two blocks' scores covary by half the inner product of their matrices ΦᵀMᵢΦ and ΦᵀMⱼΦ. Those are taken on the
prior's leading directions, and on random ones for the rest.
"""

import torch
from torch import Tensor

from ...model.composite.coarse import CoarsePrior
from ...model.engine import Engine
from ...model.prediction import Randomness
from ...numerics.inference import Approximation
from ..fitting.coordinates import Coordinates
from ..fitting.problem import Problem

_LEADING, _RANDOM = 48, 48
_STEP = 0.01


def between_blocks(problem: Problem, coordinates: Coordinates, prior: CoarsePrior) -> Tensor:
    """In the free coordinates: the sum of the covariances of all pairs of different blocks' scores."""
    start = coordinates.start
    steps = _STEP * torch.diag(torch.ones_like(start))[: coordinates.free]
    random = Randomness(0, start.device)
    leading, noise = prior.leading(_LEADING, random), random.normal(prior.width, _RANDOM)
    directions = torch.cat([leading, (noise - leading @ (leading.T @ noise)) / _RANDOM**0.5], 1)
    pairs = start.new_ones(directions.shape[1], directions.shape[1])  # A random direction must not meet itself.
    pairs[-_RANDOM:, -_RANDOM:] = (1 - start.new_ones(_RANDOM).diag()) * (_RANDOM / (_RANDOM - 1)) ** 0.5

    def of_block(engine: Engine, posterior: Approximation) -> tuple[Tensor, Tensor]:
        draws = prior.matmul(engine, directions)
        pulls = posterior.precision_matmul(draws, posterior.smooth(draws, 1e-6))

        def quadratic_at(position: Tensor) -> Tensor:
            coordinates.assign(position)
            design = engine.design(engine.structure())
            return (pulled := design.t_matmul(pulls)).T @ design.precision()[0].solve(pulled)

        try:
            moved = torch.stack([quadratic_at(start + step) for step in steps])
        finally:
            base = quadratic_at(start)
        forms = (pairs * (moved - base) / _STEP).flatten(1)
        return forms, forms @ forms.T

    forms, own = problem.engine.fold_posteriors("comparing blocks", of_block)
    return (forms @ forms.T - own) / 2
