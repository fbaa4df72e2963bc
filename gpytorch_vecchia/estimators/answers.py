"""What a fitted estimator can be asked."""

import math
from collections.abc import Callable, Set, Sized
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from ..analysis.reporting import Aggregate, Summary, plot_residuals
from ..analysis.reporting.comparison import Fitted
from ..analysis.reporting.estimates import summary_of
from ..analysis.reporting.totals import Summed, as_summed, totals_of
from ..likelihoods.dispersed import of_mean
from ..model.engine import Engine
from ..model.objective import objective_of
from .description import Description
from .distribution import Latents
from .effects import Effect, effect_of
from .means import MarginalMeans, Response, means_of
from .parameters import Parameters
from .readers import Numbers, column_from
from .selection import kept_latent, without
from .simulating import simulated
from .tables import as_frame, column_of, has_names, require_same_labels
from .term_tests import tests_of
from .unknowns import Unknowns


def as_tensor(values: np.ndarray, device: Any) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values), device=device)


def is_link(scale: Any) -> bool:
    if not isinstance(scale, str) or scale not in ("link", "response"):
        raise ValueError(f"scale must be 'link' or 'response', not {scale!r}.")
    return scale == "link"


def usable(device: Any) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, TypeError, AssertionError) as error:
        raise ValueError(
            f"device must be one that torch has in float64, such as 'cpu', not {device!r}: {error}"
        ) from None


class Answering(BaseEstimator):
    """The methods that need a fit."""

    kernel: Kernel | None
    formula: str | None
    verbose: bool
    device: Any
    _response: Any

    def model_inputs(self, X: Any) -> Tensor:
        """The rows of X as `model_` takes them."""
        return self._encoded(self._frame(X))

    def _encoded(self, frame: pd.DataFrame, unread: Set[int] = frozenset()) -> Tensor:
        return as_tensor(self.encoding_(frame, unread), Engine(self._placed_model()).input_kinds[0].device)

    def _latents(self, frame: pd.DataFrame, exclude: Any = (), with_spread: bool = True) -> Latents:
        model = self._placed_model().eval()
        if exclude is None or (isinstance(exclude, Sized) and not len(exclude)):
            return Latents(model, x := self._encoded(frame), Unknowns(model, self.encoding_, frame, x))
        selection = without(model, self._description(), exclude)
        x, predict = (
            self._encoded(frame, selection.unread),
            partial(kept_latent, model, selection, with_spread=with_spread),
        )
        return Latents(predict, x, Unknowns(model, self.encoding_, frame, x, selection.unread))

    def _on_link_scale(self, frame: pd.DataFrame, return_std: bool, exclude: Any) -> Any:
        own = Parameters(self.model_, self.encoding_, *self._units())
        mean, *others = (
            np.squeeze(own.units) * each for each in self._latents(frame, exclude, return_std).moments(return_std)
        )
        return (np.squeeze(own.origins) + mean, *others) if return_std else np.squeeze(own.origins) + mean

    def _frame(self, X: Any) -> pd.DataFrame:
        """A formula finds its columns by name. Without one, they must be as in training."""
        check_is_fitted(self)
        frame = as_frame(X)
        if not isinstance(self.encoding_.placed[0].predictor.fixed, str):
            validate_data(self, frame if has_names(X) else frame.to_numpy(), reset=False, skip_check_array=True)
            require_same_labels(self._column_labels, X)
        return frame

    def _targets(self, X: Any, y: Any) -> Any:
        """Those given, or else those of the formula's response."""
        check_is_fitted(self)
        if y is None and self._response is None:
            raise ValueError("score needs y, unless the estimator was fitted with a response in its formula.")
        return y if y is not None else column_from(as_frame(X), self._response)

    def summary(self) -> Summary:
        """As :func:`~gpytorch_vecchia.summary`, by the data's names and in its units.

        Terms have standard deviations and ranges. A range is the distance at which correlation falls to about 0.13.
        """
        return self._summary(self._description())

    def _summary(self, description: Description) -> Summary:
        model, _, log_scales = self._in_units()
        table = summary_of(objective_of(model), description)
        weights = Engine(model).data.weights  # Only families with a noise have scales, and their rows count once.
        are_copies = getattr(model.likelihood, "weights_are_copies", False)
        shift = float(torch.as_tensor(log_scales * (weights.cpu() if are_copies and weights is not None else 1)).sum())
        title = f"{self.formula}, by {table._title}" if self.formula else table._title
        title = title.replace(type(model).__name__, type(self).__name__)
        notes = table.notes + ["Your kernel's parameters are in the units that it sees."] * (self.kernel is not None)
        return replace(table, log_likelihood=table.log_likelihood - shift, notes=notes, _title=title)

    def effect(
        self,
        name: str,
        *,
        at: Any = None,
        level: float = 0.95,
        num_samples: int = 1000,
        seed: int | None = 0,
        parameter_uncertainty: bool = True,
    ) -> Effect:
        """A term's curve, levels or map on the scale of the latent function, as a table that has ``plot()``.

        A curve or a map is centred on its mean over the training rows. A fixed effect's levels are as in `summary`.

        Args:
            name: a term as the formula has it, or a column, which stands for all its own fixed effects and smooths.
            at: a table or dictionary with values of the term's variables. Any that it lacks span those of training.
            level: the probability of each point's interval.
            num_samples, seed, parameter_uncertainty: as for `aggregate`. Fixed effects need no samples.
        """
        description = self._description()
        options = name, at, level, num_samples, seed, parameter_uncertainty
        return effect_of(self._placed_model().eval(), description, partial(self._summary, description), *options)

    def tests(self) -> pd.DataFrame:
        """Whether each term matters, as a data frame by the terms' names.

        A fixed effect gets an F test of type II, with Satterthwaite's degrees of freedom. Any other term gets a
        likelihood ratio against the model without it, which allows for a null on the boundary and is rather cautious.

        Returns:
            The columns ``statistic``, ``df``, ``denominator_df``, ``p_value`` and ``test``, which names the kind.
        """
        description = self._description()
        self._require_likelihood("A test")
        return tests_of(self.model_, description, hasattr(self, "classes_"))

    def marginal_means(
        self, name: Any, by: Any = None, at: Any = None, scale: str = "link", *, level: float = 0.95
    ) -> MarginalMeans:
        """The mean at each level of a variable, as a table that has ``plot()`` and ``contrasts()``.

        As in emmeans, the levels of the other factors count equally, and numbers are at their training means. Groups,
        fields and series are at their average, unless all their variables are named here.

        Args:
            name: a column, or a list of columns.
            by: any columns within whose levels the means are compared.
            at: a dictionary from columns to a value or a list, which replaces their levels or their mean.
            scale: with ``"response"``, the means are taken back through the link after the averaging.
            level: the probability of each interval, and of each family of contrasts' intervals together.
        """
        description = self._description()
        return means_of(
            self.model_, description, name, by, at, None if is_link(scale) else self._mean_response(), level
        )

    def simulate(self, X: Any, num_samples: int = 1, new_effects: bool = False, seed: int | None = None) -> np.ndarray:
        """(num_samples, rows): joint draws of new responses of weight one, with the variances at their estimates.

        Args:
            new_effects: whether groups, fields and series come from their prior, about the estimated fixed effects
                and curves, as in a new study. By default all of those come from their posterior.
            seed: makes the result repeatable, and leaves torch's generator alone. With None, that generator is used.
        """
        frame, description = self._frame(X), self._description()
        self._require_likelihood("Simulating")
        unknowns = Unknowns(self.model_, self.encoding_, frame, x := self._encoded(frame))
        options = self._likelihood_arguments(frame), num_samples, bool(new_effects), seed
        return self._as_targets(simulated(self.model_, description, x, unknowns, *options).cpu().numpy())

    def aggregate(
        self,
        X: Any,
        *,
        by: Any = None,
        weights: Any = None,
        average: bool = False,
        num_samples: int = 1000,
        seed: int | None = None,
        mean_uncertainty: bool = True,
        progress: bool | None = None,
        parameter_uncertainty: bool = True,
        function: Callable[[Tensor], Any] | None = None,
        **kwargs: Any,
    ) -> Aggregate:
        """As :func:`~gpytorch_vecchia.aggregate`, with all uncertainty. `by` and `weights` may name columns of X.

        `by` may also be a list of such names. Totals are in the targets' units, and so are the draws that a `function`
        gets under an identity link. A classifier adds up probabilities: that of the second of two classes, or else each
        of `classes_`.
        """
        frame, description, model = self._frame(X), self._description(), self._placed_model().eval()
        if isinstance(by, list | tuple) and by and all(isinstance(each, str) and each in frame for each in by):
            by = pd.concat([column_of(frame, each) for each in dict.fromkeys(by)], axis=1)
        by = column_of(frame, by) if isinstance(by, str) else by
        weights = Numbers.of(frame, weights)(frame)[:, 0] if isinstance(weights, str) else weights
        options: dict[str, Any] = {"naming": partial(description.named_moves, model)}
        options |= {"mean_uncertainty": mean_uncertainty, "parameter_uncertainty": parameter_uncertainty}
        shown, kwargs = progress is not False, self._likelihood_arguments(frame) | kwargs
        x = self._encoded(frame)
        choices = weights, by, average, num_samples, seed, shown, self._summed(function), kwargs, options
        totals = totals_of(model, x, *choices, Unknowns(model, self.encoding_, frame, x).sampler(num_samples, seed))
        return totals if function is not None else replace(totals, _responses=tuple(getattr(self, "classes_", ())))

    def plot_residuals(self, against: Any = None, *, seed: int | None = None, ax: Any = None) -> Any:
        """As :func:`~gpytorch_vecchia.plot_residuals`. `against` may also name a numeric variable of the model."""
        check_is_fitted(self)
        model, encoding = self._placed_model(), self.encoding_
        if isinstance(against, str):
            against = encoding.decoded(against, Engine(model).data.inputs[0].cpu().numpy())
        return plot_residuals(model, against, seed=seed, ax=ax)

    def _summed(self, function: Callable[[Tensor], Any] | None) -> Summed | None:
        """What `aggregate` adds up, given the user's `function`. None stands for the likelihood's mean."""
        return as_summed(function)

    def _likelihood_arguments(self, frame: pd.DataFrame) -> dict[str, Tensor]:
        return {}

    def _require_likelihood(self, task: str) -> None:
        """Refuse a task that needs the model to be one of the targets themselves, if it is not."""

    def _mean_response(self) -> Response:
        raise NotImplementedError

    def _as_targets(self, values: np.ndarray) -> np.ndarray:
        """Those that the model's stand for."""
        raise NotImplementedError

    def _units(self) -> tuple[float, float]:
        """`model_` describes the targets less the first, over the second."""
        return 0.0, 1.0

    def _outputs(self) -> list[str]:
        """What to call each latent function, apart from a dispersion's."""
        raise NotImplementedError

    def _description(self) -> Description:
        check_is_fitted(self)
        model = self._placed_model().eval()
        return Description(model, self.encoding_, *self._units(), self._outputs())

    def _in_units(self) -> Fitted:
        """A censored row has a probability, which no unit changes."""
        check_is_fitted(self)
        model, (centre, scale) = self._placed_model(), self._units()
        targets = Engine(model).data.targets.cpu()
        exact = torch.as_tensor(getattr(of_mean(model.likelihood), "censored", 0) == 0, device="cpu").expand(
            len(targets)
        )
        return Fitted(model, centre + scale * targets, exact.double() * math.log(scale))

    def _compared(self) -> Fitted:
        """What `compare` needs."""
        return self._in_units()

    def _placed_model(self) -> Any:
        """The model follows `device`, which may have been set since the fit."""
        device = usable(self.device)
        return self.model_ if Engine(self.model_).input_kinds[0].device == device else self.model_.to(device)
