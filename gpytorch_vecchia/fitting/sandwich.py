"""How the scores of different blocks covary in the kernel's parameters.

Block k's score in parameter i is ½ rᵀMᵢr less a constant, with Mᵢ = C⁻¹ ∂ᵢC C⁻¹. For two independent draws u and v of
the prior across all blocks, the covariance of two blocks' scores is half the mean product of their uᵀMᵢv and uᵀMⱼv.
"""

import torch
from torch import Tensor

from ..composite.coarse import CoarsePrior
from ..engine import Engine
from ..inference import Approximation
from .coordinates import Coordinates
from .problem import Problem

_DRAWS = 64  # Every pair of them counts.
_STEP = 0.01


def between_blocks(problem: Problem, coordinates: Coordinates, prior: CoarsePrior) -> Tensor:
    """In the free coordinates: the sum of the covariances of all pairs of different blocks' scores."""
    start = coordinates.start
    steps = _STEP * torch.diag(torch.ones_like(start))[: coordinates.free]

    def of_block(engine: Engine, posterior: Approximation) -> tuple[Tensor, Tensor]:
        draws = prior.draws(engine, _DRAWS)
        pulls = posterior.precision_matmul(draws, posterior.smooth(draws, 1e-6))

        def quadratic_at(position: Tensor) -> Tensor:
            coordinates.assign(position)
            design = engine.design(engine.structure())
            return (pulled := design.t_matmul(pulls)).T @ design.precision()[0].solve(pulled)

        try:
            moved = torch.stack([quadratic_at(start + step) for step in steps])
        finally:
            base = quadratic_at(start)
        forms = ((moved - base) / _STEP).triu(1).flatten(1)
        return forms, forms @ forms.T

    forms, own = problem.engine.fold_posteriors("comparing blocks", of_block)
    return (forms @ forms.T - own) / (_DRAWS * (_DRAWS - 1))
