"""Whether a model has enough neighbours."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..._entry import entry_point
from ..._errors import require_count
from ...model.composite import engine_of
from ...model.engine import working_copy
from ...model.gp import VecchiaGP

_ROWS = 1000
_VALUE_PER_TARGET = 0.002
_MEAN_SHIFT = 0.1


@dataclass(frozen=True)
class NeighborCheck:
    """The outcome of :func:`check_neighbors`. Print it for a verdict in words.

    Attributes:
        enough: whether the value moved by at most 1 + 0.002 for each target + three Monte Carlo errors, and the means
            by at most 0.1.
        num_neighbors: the model's own.
        compared_with: the larger number.
        value_change: of the total log marginal likelihood.
        value_error: the Monte Carlo error of that change.
        mean_shift: the root mean square change of the latent means, in posterior standard deviations.
    """

    enough: bool
    num_neighbors: int
    compared_with: int
    value_change: float
    value_error: float
    mean_shift: float

    def __str__(self) -> str:
        verdict = "are enough" if self.enough else "are too few: raise model.num_neighbors and fit again"
        return (
            f"{self.num_neighbors} neighbours {verdict}. With {self.compared_with}, the log marginal likelihood moves "
            f"by {self.value_change:+.1f} ± {self.value_error:.1f}, and the means by {self.mean_shift:.3f} posterior "
            "standard deviations."
        )


def _with_neighbors(model: VecchiaGP, num_neighbors: int) -> VecchiaGP:
    twin, options = working_copy(model), model.prediction_options
    twin.num_neighbors = num_neighbors
    wanted = options.least_neighbors(model.num_neighbors) * num_neighbors // model.num_neighbors
    twin.prediction_options = replace(options, num_neighbors=wanted)
    return twin


@entry_point
@torch.no_grad()
def check_neighbors(model: VecchiaGP, *x: Any, num_neighbors: int | None = None) -> NeighborCheck:
    """Measure how far more neighbours move the objective and the latent means, at the present parameters.

    It costs two evaluations and two predictions, and leaves the model as it was.

    Args:
        *x: where to compare the means, as in a call of the model. By default, at up to 1,000 training rows.
        num_neighbors: the number to compare with. By default, twice the model's.
    """
    if not isinstance(model, VecchiaGP):
        raise TypeError(f"model must be a VecchiaGP, not {type(model).__name__}.")
    more = 2 * model.num_neighbors if num_neighbors is None else num_neighbors
    require_count(more, "num_neighbors", least=model.num_neighbors + 1)
    data = engine_of(model).data
    x = x or data.inputs_at(torch.arange(0, data.size, data.size // _ROWS + 1, device="cpu"))
    values, errors, latents = [], [], []
    for count in (model.num_neighbors, more):
        engine = engine_of(twin := _with_neighbors(model, count))
        latents.append(twin(*x))
        total = engine.total(engine.whole_prior(), twin.likelihood, data.targets)
        values.append(float(total.value))
        errors.append(total.diagnostics.standard_error)
    shift = float(((latents[1].mean - latents[0].mean) / latents[0].variance.sqrt()).square().mean().sqrt())
    change, error = values[1] - values[0], math.hypot(*errors)
    enough = abs(change) <= 1 + _VALUE_PER_TARGET * total.targets + 3 * error and shift <= _MEAN_SHIFT
    return NeighborCheck(enough, model.num_neighbors, more, change, error, shift)
