"""What the classifier and the regressor share."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import AdditiveKernel, ConstantKernel, Kernel
from gpytorch.likelihoods import GaussianLikelihood, Likelihood
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from ..analysis.reporting import Aggregate, Summary, plot_residuals
from ..analysis.reporting.comparison import Fitted
from ..analysis.reporting.estimates import summary_of
from ..analysis.reporting.totals import Summed, as_summed, totals_of
from ..kernels import SphericalKernel
from ..likelihoods.dispersed import of_mean
from ..model.engine import Engine
from ..model.migration.estimators import estimator_state, versioned
from ..model.objective import objective_of
from ..model.prediction import PredictionOptions
from .description import Description
from .distribution import Latents
from .effects import Effect, effect_of
from .encoding import Encoding
from .intake import Table, read_table
from .models import TableGP
from .parameters import TWO_PARTS, Parameters
from .readers import Numbers, column_from
from .refits import Outcome, optimise
from .results import FixedEffects
from .roles import Selection
from .stated import Stated, checked
from .tables import as_frame, column_labels, column_of, has_names, require_same_labels
from .terms import Context, Levels
from .unknowns import Unknowns


class Rows(NamedTuple):
    """Encoded training data."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None


def _as_tensor(values: np.ndarray, device: Any) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values), device=device)


def _usable(device: Any) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, TypeError, AssertionError) as error:
        raise ValueError(
            f"device must be one that torch has in float64, such as 'cpu', not {device!r}: {error}"
        ) from None


class VecchiaEstimator(BaseEstimator):
    """Reads the table, and builds and fits the model. A fit that fails leaves the estimator as it was."""

    kernel: Kernel | None
    coordinates: Selection
    linear: Selection
    groups: Selection
    offset: int | str | None
    inference: str
    scale_inputs: bool | str
    num_neighbors: int | str
    max_iter: int
    random_state: Any
    verbose: bool
    device: Any
    formula: str | None
    zero_formula: str | None = None  # Only a regressor takes these two.
    dispersion_formula: str | None = None
    adjacency: Any
    block_size: int | None
    reml: bool
    priors: Any
    _response: Any

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(estimator_state(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def model_inputs(self, X: Any) -> Tensor:
        """The rows of X as `model_` takes them."""
        return self._encoded(self._frame(X))

    def _encoded(self, frame: pd.DataFrame) -> Tensor:
        return _as_tensor(self.encoding_(frame), Engine(self._placed_model()).input_kinds[0].device)

    def _latents(self, frame: pd.DataFrame) -> Latents:
        x, model = self._encoded(frame), self._placed_model().eval()
        return Latents(model, x, Unknowns(model, self.encoding_, frame, x))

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

        Totals are in the targets' units, and so are the draws that a `function` gets under an identity link. A
        classifier adds up probabilities: that of the second of two classes, or else each of `classes_`.
        """
        frame, description, model = self._frame(X), self._description(), self._placed_model().eval()
        by = column_of(frame, by) if isinstance(by, str) else by
        weights = Numbers.of(frame, weights)(frame)[:, 0] if isinstance(weights, str) else weights
        options: dict[str, Any] = {"naming": partial(description.named_moves, model)}
        options |= {"mean_uncertainty": mean_uncertainty, "parameter_uncertainty": parameter_uncertainty}
        shown, kwargs = bool(self.verbose) if progress is None else progress, self._likelihood_arguments(frame) | kwargs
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
        device = _usable(self.device)
        return self.model_ if Engine(self.model_).input_kinds[0].device == device else self.model_.to(device)

    def _scales_inputs(self) -> bool:
        if self.scale_inputs not in ("auto", True, False):
            raise ValueError(f"scale_inputs must be 'auto', True or False, not {self.scale_inputs!r}.")
        parts = self.kernel.modules() if isinstance(self.kernel, Kernel) else ()
        in_degrees = any(isinstance(part, SphericalKernel) for part in parts)
        if in_degrees and self.scale_inputs not in ("auto", False):
            raise ValueError("A SphericalKernel needs degrees, so its inputs cannot be scaled. Leave out scale_inputs.")
        return bool(self.scale_inputs) and not in_degrees

    def _read(self, X: Any, y: Any, sample_weight: Any, **row_data: Any) -> tuple[Table, Encoding]:
        check_scalar(self.max_iter, "max_iter", Integral, min_val=0)
        if not isinstance(self.inference, str) or self.inference not in ("auto", "laplace", "ep", "variational"):
            raise ValueError(f"inference must be 'auto', 'laplace', 'ep' or 'variational', not {self.inference!r}.")
        table = read_table(self, X, y, sample_weight, {name: key for name, key in row_data.items() if key is not None})
        check_scalar(self.reml, "reml", (bool, np.bool_))
        many = [term.name for each in table.predictors for term in each.terms if isinstance(term, Levels)]
        if many and self.block_size is not None:
            raise ValueError(
                f"The fixed effect {many[0]} has too many levels to be shared by blocks. Leave out block_size."
            )
        if many and not self.reml:
            raise ValueError(f"The fixed effect {many[0]} has too many levels for maximum likelihood. Use reml=True.")
        names = list(checked(self.priors))
        encoding = Encoding(table.frame, table.weights, table.predictors, self._scales_inputs(), self.adjacency)
        for placed in encoding.placed if any(name.strip().endswith("Intercept") for name in names) else ():
            encoding.centre[placed.slopes] = 0  # The constant is then the intercept itself.
        return table, encoding

    def _seed(self) -> int:
        given = self.random_state
        return int(given if isinstance(given, Integral) else check_random_state(given).randint(2**31 - 1))

    def _covariance(self, encoding: Encoding, x: np.ndarray, unit_variance: bool = True, predictor: int = 0) -> Kernel:
        """A summand for each term, given the rows."""
        context = Context(encoding, x, self._scales_inputs(), unit_variance)
        terms = [term.covariance(roles, context) for term, roles in encoding.placed[predictor].pairs]
        if not terms:  # All effects are fixed, and a model needs some kernel.
            return ConstantKernel().requires_grad_(False).initialize(raw_constant=torch.tensor(-200.0, device="cpu"))
        return terms[0] if len(terms) == 1 else AdditiveKernel(*terms)

    def _model(
        self,
        encoding: Encoding,
        rows: Rows,
        likelihood: Likelihood,
        kernels: list[Kernel],
        outputs: int = 1,
    ) -> TableGP:
        options: dict[str, Any] = {
            "num_neighbors": self.num_neighbors,
            "seed": self._seed(),
            "block_size": self.block_size,
            "inference": self.inference,
        }
        device = _usable(self.device)
        if rows.weights is not None and (rows.weights != 1).any():
            options["weights"] = _as_tensor(rows.weights, device)
        x, y = _as_tensor(rows.x, device), _as_tensor(rows.y, device)
        model = TableGP(x, y, likelihood.double(), kernels, encoding, outputs, **options).double().to(device)
        outputs += len(encoding.of_dispersion)
        observations = Engine(model).observations(outputs if outputs > 1 else None)
        model.bound_levels(observations.is_gaussian or isinstance(of_mean(likelihood), GaussianLikelihood))
        # Two parts with only intercepts have little to gain, and where few targets are positive their mean would rise.
        is_plain_pair = model.slopes is None and not encoding.placed[1:] and not model._sparse_levels()
        model.reml = bool(self.reml) and not (is_plain_pair and isinstance(likelihood, TWO_PARTS))
        if self.inference == "auto":
            model._choices = model._choices.with_advice(observations)
        model.prediction_options = PredictionOptions(progress=bool(self.verbose), mean_uncertainty=True)
        return model

    def _optimise(
        self, model: TableGP, encoding: Encoding, labels: list[str], centre: float = 0.0, scale: float = 1.0
    ) -> Outcome:
        """The last three arguments are what `_outputs` and `_units` will give."""
        parameters = Parameters(model, encoding, centre, scale, labels)
        return optimise(model, parameters, Stated(checked(self.priors), parameters), self.max_iter, bool(self.verbose))

    def _keep(
        self, X: Any, table: Table, encoding: Encoding, model: TableGP, outcome: Outcome, *y_units: float
    ) -> None:
        (result, evidence), (centre, scale) = outcome, y_units or (0.0, 1.0)
        coefficients = FixedEffects(model.eval(), encoding, centre, scale).attributes(model, evidence)
        validate_data(self, table.frame if has_names(X) else table.frame.to_numpy(), skip_check_array=True)
        self.encoding_, self.model_, self.n_dropped_ = encoding, model, table.dropped
        self._column_labels, self._response = column_labels(X), table.response
        self.n_iter_, self.converged_ = result.iterations, result.converged
        self.intercept_, self.slopes_ = coefficients
