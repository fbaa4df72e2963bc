"""Totals and averages of the response's mean over many points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from gpytorch import likelihoods as stock
from torch import Tensor

from ..._entry import entry_point
from ..._errors import NonFiniteError, renumbered, require_count, require_level, require_memory
from ..._inputs import as_inputs_like, as_parts, as_tensor
from ..._progress import bar_if_slow
from ..._warnings import warn_numerical
from ...likelihoods.families import family_of
from ...likelihoods.row_data import for_new_rows
from ...model.columns import aligned
from ...model.engine import TrainingData
from ...model.gp import VecchiaGP, evaluating
from ...model.prediction import Randomness
from . import pictures
from .names import apart_from
from .pictures import ESTIMATES
from .sampling import latent_draws, shuffled

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Summed = Callable[[Tensor, Any], Any]  # From draws of f and the likelihood at their parameters to what is added up
_TOO_WIDE = (
    "The posterior of f is very wide at some points. Look for covariates far outside the training range, and for "
    "coefficients with huge errors in `summary`, which `mean_uncertainty=False` holds fixed. With few rows, "
    "the other parameters add long tails too, unless `parameter_uncertainty=False`."
)


@dataclass(frozen=True, repr=False, eq=False)
class Aggregate:
    """The posterior of totals or averages.

    Attributes:
        samples: joint draws, in float64. After the first dimension comes one for the labels if `by` was given, and then
            one for the responses or classes if a point has several.
        labels: the distinct values of `by`, sorted, as a NumPy array. They are tuples if it has several columns.
            None without `by`.
    """

    samples: Tensor
    labels: np.ndarray | None
    _by: str | tuple[str, ...] = "label"
    _responses: tuple[Any, ...] = ()
    _estimate: Tensor | None = None

    @property
    def estimate(self) -> Tensor:
        """The value to report: the mean with the coefficients and other parameters held at their estimates.

        Under a log link, their uncertainty raises the `mean`, by about the square of a total's relative error.
        """
        return self.mean if self._estimate is None else self._estimate

    @property
    def mean(self) -> Tensor:
        return self.samples.mean(0)

    @property
    def stddev(self) -> Tensor:
        return self.samples.std(0)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of each central interval with probability `level`, or the `estimate` if beyond."""
        require_level(level)
        lower, upper = self.samples.quantile(self.samples.new_tensor([(1 - level) / 2, (1 + level) / 2]), 0)
        return lower.minimum(self.estimate), upper.maximum(self.estimate)

    @property
    def _keys(self) -> list[str]:
        names = () if self.labels is None else [self._by] if isinstance(self._by, str) else self._by
        return [apart_from(name, (*ESTIMATES, "response")) for name in names]

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each label and response, with ``estimate``, ``std_error``, ``lower`` and ``upper``."""
        import pandas as pd

        keys = pd.DataFrame(index=[0])
        if self.labels is not None:
            keys = pd.DataFrame(self.labels if isinstance(self._by, str) else list(self.labels), columns=self._keys)
        if self.samples.dim() > 1 + (self.labels is not None):
            keys = keys.merge(pd.DataFrame({"response": self._responses or range(self.samples.shape[-1])}), how="cross")
        columns = zip(ESTIMATES, (self.estimate, self.stddev, *self.interval(level)), strict=True)
        return pd.concat([keys, pd.DataFrame({name: each.flatten().cpu().numpy() for name, each in columns})], axis=1)

    def plot(self, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw each total with its interval, on `ax` or in a new figure. It needs Matplotlib."""
        return pictures.totals(self.to_frame(level), self._keys, f"Estimate and {level:.0%} interval", ax)

    def __repr__(self) -> str:
        return f"Aggregate(labels={self.labels}, estimate={self.estimate}, mean={self.mean}, stddev={self.stddev})"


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
    parameter_uncertainty: bool | None = None,
    function: Callable[[Tensor], Any] | None = None,
    **kwargs: Any,
) -> Aggregate:
    """The posterior of Σ weight × E[y | f] over the points `x`, from joint samples of f.

    The noise of y about its mean is left out. Points are taken in chunks, so that memory grows only by a few numbers
    for each. With classes, their probabilities add up.

    Args:
        x: (q, d), as for the model, or a tuple if its `forward` takes several inputs.
        weights: a number, or one for each point, such as its cell's area.
        by: a label for each point, such as its year, or a data frame with several. Each label gets a total.
        average: whether to divide each total by the sum of its weights.
        num_samples: the Monte Carlo error of `mean` is at most about `stddev` over the root of this.
        seed: makes the result repeatable, and leaves torch's generator alone. With None, that generator is used.
        mean_uncertainty: whether to draw the trainable coefficients of a linear or constant prior mean too.
        progress: whether to show a progress bar on long runs.
        parameter_uncertainty: whether to integrate over the kernel's and the likelihood's trainable parameters. By
            default that is done if the model has been fitted, by `fit` or in any loop. Values set by hand count as
            known.
        function: gives what is summed in place of E[y | f], such as ``lambda f: f > 0``. It gets draws of f at some of
            the points, as (samples, points) or (samples, points, outputs), and must treat each point by itself. Its
            result may have one further dimension after those two.
        **kwargs: for the likelihood, such as ``trials=``, each a number or with an entry for each point.
    """
    options = {"mean_uncertainty": mean_uncertainty, "parameter_uncertainty": parameter_uncertainty}
    return totals_of(model, x, weights, by, average, num_samples, seed, progress, as_summed(function), kwargs, options)


def as_summed(function: Callable[[Tensor], Any] | None) -> Summed | None:
    if function is not None and not callable(function):
        raise TypeError(f"function must take draws of f, as `lambda f: f > 0` does, but is {function!r}.")
    return None if function is None else lambda f, _: function(f)


@entry_point
@torch.no_grad()
def totals_of(
    model: VecchiaGP,
    x: Any,
    weights: Any,
    by: Any,
    average: bool,
    num_samples: int,
    seed: int | None,
    progress: bool,
    summed: Summed | None,
    kwargs: dict[str, Any],
    options: dict[str, Any],
    shifted: Callable[[Tensor, slice, Tensor], Tensor] | None = None,
) -> Aggregate:
    """As `aggregate`, with `options` for `latent_draws`. Each of its `Draws` may be `shifted` by a further term."""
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
    random, totals, work = Randomness(seed, device), None, q * num_samples
    held, drawn = 2 * max(num_samples // 16, min(num_samples, 64)), 0  # Whole pairs, whose opposite errors cancel
    draws = latent_draws(engine, inputs, groups, num_samples, random, held=held, **options)
    bar = bar_if_slow(progress and engine.is_first_rank, total=work, desc="Totals", unit_scale=True)
    with engine.together(), bar:
        for (rows, samples, f), likelihood in draws:
            f = f if shifted is None else shifted(rows, samples, f)
            with renumbered(rows):
                if summed is None:
                    values = _response_mean(likelihood, arguments, training, f, rows)
                else:
                    values = _checked_values(summed(f, likelihood), f)
            totals = shares.new_zeros(num_samples + held, count, *values.shape[2:]) if totals is None else totals
            totals[samples].index_add_(1, groups[rows], values * shares[rows].view(-1, *[1] * (values.dim() - 2)))
            bar.update(len(rows) * len(f) * (samples.start < num_samples))
            drawn = max(drawn, samples.stop)
    assert totals is not None
    _check(totals[:num_samples], _TOO_WIDE if summed is None else f"Check what function returns. {_TOO_WIDE}")
    totals, columns = totals[:, 0] if labels is None else totals, tuple(map(str, getattr(by, "columns", ())))
    name = columns if columns[1:] else next(iter(columns), str(getattr(by, "name", None) or "label"))
    estimate = totals[num_samples:].mean(0) if drawn > num_samples else None
    return Aggregate(shuffled(totals[:num_samples], random), labels, name, _estimate=estimate)


def _groups(by: Any, q: int, device: torch.device) -> tuple[np.ndarray | None, Tensor]:
    """The sorted labels, and each point's place among them."""
    if by is None:
        return None, torch.zeros(q, dtype=torch.int64, device=device)
    if len(getattr(by, "columns", ())) > 1:
        found = [_groups(by[name], q, device) for name in by.columns]
        codes, places = torch.stack([own for _, own in found], 1).unique(dim=0, return_inverse=True)
        columns = (each[own] for (each, _), own in zip(found, codes.T.cpu().numpy(), strict=True) if each is not None)
        return np.fromiter(zip(*columns, strict=True), object, len(codes)), places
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


def _checked_values(result: Any, f: Tensor) -> Tensor:
    values = torch.as_tensor(result, device=f.device).double()
    if values.shape[:2] != f.shape[:2] or values.dim() > 3:
        raise ValueError(
            f"function must give a value or a vector for each sample and point, but made shape {tuple(values.shape)} "
            f"of {tuple(f.shape)}. The sum over the points is aggregate's to take."
        )
    return values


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


def _check(totals: Tensor, advice: str) -> None:
    if not bool(totals.isfinite().all()):
        raise NonFiniteError(f"Some totals are NaN or infinite. {advice}")
    others = totals.abs().sum(0) - totals.abs().amax(0)
    if len(totals) >= 100 and bool(((totals.abs().amax(0) > others) & (totals != 0).double().mean(0).gt(0.5)).any()):
        warn_numerical(f"One sample outweighs all others, so a total's mean and stddev are unreliable. {advice}")
