"""Totals and averages of the response's mean over many points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch import likelihoods as stock
from torch import Tensor

from .._entry import entry_point
from .._errors import NonFiniteError, first_bad_row, renumbered, require_count, require_memory
from .._inputs import as_inputs_like, as_parts, as_tensor
from .._progress import progress_bar
from .._warnings import warn_numerical
from ..engine import TrainingData
from ..likelihoods.families import family_of
from ..likelihoods.row_data import for_new_rows
from ..model import VecchiaGP, evaluating
from ..model.columns import aligned
from ..prediction import Randomness
from .coefficients import Coefficients
from .simulation import Simulation

_LONG_RUN = 2 * 10**7  # Points times samples
_TOO_WIDE = (
    "The posterior of f is very wide at some points. Look for covariates far outside the training range, and for "
    "coefficients with huge errors in `summary`, which `mean_uncertainty=False` holds fixed."
)


@dataclass(frozen=True, repr=False, eq=False)
class Aggregate:
    """The posterior of totals or averages.

    Attributes:
        samples: joint draws, in float64. After the first dimension comes one for the labels if `by` was given, and then
            one for the responses or classes if a point has several.
        labels: the distinct values of `by`, sorted, as a NumPy array. None without `by`.
    """

    samples: Tensor
    labels: np.ndarray | None

    @property
    def mean(self) -> Tensor:
        return self.samples.mean(0)

    @property
    def stddev(self) -> Tensor:
        return self.samples.std(0)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of each central interval with probability `level`."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, not at {level}.")
        return self.samples.quantile((1 - level) / 2, 0), self.samples.quantile((1 + level) / 2, 0)

    def __repr__(self) -> str:
        return f"Aggregate(labels={self.labels}, mean={self.mean}, stddev={self.stddev})"


@entry_point
@torch.no_grad()
def aggregate(
    model: VecchiaGP,
    x: Any,
    *,
    weights: Any = None,
    by: Any = None,
    average: bool = False,
    num_samples: int = 1000,
    seed: int | None = None,
    mean_uncertainty: bool = True,
    progress: bool = True,
    **kwargs: Any,
) -> Aggregate:
    """The posterior of Σ weight × E[y | f] over the points `x`, from joint samples of f.

    The kernel's and the likelihood's parameters count as known, and the noise of y about its mean is left out. Points
    are taken in chunks, so that memory grows only by a few numbers for each. With classes, their probabilities add up.

    Args:
        x: (q, d), as for the model, or a tuple if its `forward` takes several inputs.
        weights: a number, or one for each point, such as its cell's area.
        by: a label for each point, such as its year. Each label gets a total.
        average: whether to divide each total by the sum of its weights.
        num_samples: the Monte Carlo error of `mean` is `stddev` over the root of this.
        seed: makes the result repeatable, and leaves torch's generator alone. With None, that generator is used.
        mean_uncertainty: whether to draw the trainable coefficients of a linear or constant prior mean too.
        progress: whether to show a progress bar on long runs.
        **kwargs: for the likelihood, such as ``trials=``, each a number or with an entry for each point.
    """
    engine = evaluating(model)
    require_count(num_samples, "num_samples", least=2)
    inputs = as_inputs_like(aligned(as_parts(x), model._column_labels, "The input x"), engine.data.kinds)
    if inputs[0].dim() != engine.input_kinds[0].dim() or not len(inputs[0]):
        raise ValueError(f"x must have shape (points, d) with at least one point, not {tuple(inputs[0].shape)}.")
    q, device = len(inputs[0]), inputs[0].device
    labels, groups = _groups(by, q, device)
    count = 1 if labels is None else len(labels)
    require_memory(8 * count * num_samples, f"Keeping samples for {count:,} labels", "Lower num_samples")
    shares = _per_point(1.0 if weights is None else weights, "weights", q, device).double()
    if shares.dim() > 1:
        raise ValueError(f"weights must be a number or have shape ({q},), not {tuple(shares.shape)}.")
    if average:
        sums = shares.new_zeros(count).index_add(0, groups, shares)
        if bool((shares < 0).any() | (sums == 0).any()):
            raise ValueError("For an average, weights must be at least 0, and not all 0 for any label.")
        shares = shares / sums[groups]
    arguments = {name: _per_point(value, name, q, device) for name, value in kwargs.items() if value is not None}
    training = engine.data._replace(whole_size=q) if engine.data.has_inputs(inputs) else None
    response_mean = partial(_response_mean, model.likelihood, arguments, training)
    random, totals, work = Randomness(seed, device), None, q * num_samples
    shown = progress and work > _LONG_RUN and engine.is_first_rank
    with engine.together(), progress_bar(shown, total=work, desc="Totals", unit_scale=True, leave=False) as bar:
        coefficients = Coefficients.find(engine.model, random) if mean_uncertainty else None
        regions_met = groups.new_zeros(count)
        for places, region in engine.regions(inputs):
            regions_met[groups[places].unique()] += 1
            simulation = Simulation(region, tuple(x[places] for x in inputs), groups[places], random, coefficients)
            responses = _responses(response_mean, simulation.mean, places)
            totals = shares.new_zeros(num_samples, count, *responses) if totals is None else totals
            for own, block, f in simulation.draws(num_samples):
                rows = places[own]
                values = response_mean(f, rows)
                totals[block].index_add_(1, groups[rows], values * shares[rows].view(-1, *[1] * len(responses)))
                bar.update(len(rows) * len(f))
    assert totals is not None
    _check(totals)
    if (most := int(regions_met.max())) > 1:
        warn_numerical(
            f"A total covers {most} blocks, which are drawn independently, so its interval leaves out the posterior "
            "correlation across their borders. That is slight among dense data, but the interval is too narrow if many "
            "points lie far from any, as in a year without data. Raise block_size to see how much it changes."
        )
    return Aggregate(totals[:, 0] if labels is None else totals, labels)


def _groups(by: Any, q: int, device: torch.device) -> tuple[np.ndarray | None, Tensor]:
    """The sorted labels, and each point's place among them."""
    if by is None:
        return None, torch.zeros(q, dtype=torch.int64, device=device)
    values = by.detach().cpu().numpy() if isinstance(by, Tensor) else np.asarray(by)
    if values.shape not in ((q,), (q, 1)):
        raise ValueError(f"by must have one label for each of the {q} points, but has shape {values.shape}.")
    try:
        if (values != values).any():
            raise TypeError("some are missing")
        labels, places = np.unique(values.ravel(), return_inverse=True)
    except TypeError as error:
        raise ValueError(f"The labels in by cannot be sorted ({error}). Give each point one of one type.") from None
    return labels, torch.as_tensor(places, dtype=torch.int64, device=device)


def _per_point(value: Any, name: str, q: int, device: torch.device) -> Tensor:
    tensor = as_tensor(value, name).to(device)
    if tensor.dim() and len(tensor) != q:
        raise ValueError(f"{name} must be a number or have one entry for each of the {q} points, not {len(tensor)}.")
    return tensor if tensor.dim() else tensor.expand(q)


def _responses(response_mean: Callable[[Tensor, Tensor], Tensor], mean: Tensor, places: Tensor) -> torch.Size:
    """The shape of one point's response. Any complaint about the mean or the arguments speaks of the user's rows."""
    with renumbered(places):
        if (row := first_bad_row(mean.isfinite())) is not None:
            raise NonFiniteError(f"The mean is NaN or infinite in row {row} of x. Check offsets such as log(exposure).")
        return response_mean(mean[None], places).shape[2:]


def _response_mean(
    likelihood: stock.Likelihood, arguments: dict[str, Tensor], training: TrainingData | None, f: Tensor, rows: Tensor
) -> Tensor:
    """E[y | f] at these rows of x, for f of shape (samples, rows) or (samples, rows, c).

    Args:
        training: the training data if x is their inputs, in which case the likelihood's own data apply.
    """
    outputs, own = f.shape[2] if f.dim() == 3 else None, {name: each[rows] for name, each in arguments.items()}
    if training is None:
        likelihood = for_new_rows(likelihood, f, outputs, (), own, mean_only=True)
    else:
        likelihood = training._replace(places=rows).narrowed(likelihood)
    return family_of(likelihood, outputs, f[0], (), **own).of_response.response_mean(f)


def _check(totals: Tensor) -> None:
    if not bool(totals.isfinite().all()):
        raise NonFiniteError(f"Some totals are NaN or infinite. {_TOO_WIDE}")
    if len(totals) >= 100 and bool((totals.abs().amax(0) > 0.5 * totals.abs().sum(0)).any()):
        warn_numerical(f"One sample outweighs all others, so a total's mean and stddev are unreliable. {_TOO_WIDE}")
