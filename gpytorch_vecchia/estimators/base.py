"""What the classifier and the regressor share."""

import math
from dataclasses import replace
from numbers import Integral
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from ..engine import Engine
from ..fitting import FitResult
from ..fitting.fit import announce, fit_in_silence
from ..inference import advised_kind
from ..kernels import SphericalKernel
from ..objective import objective_of
from ..prediction import PredictionOptions
from ..reporting import Summary, summary
from .encoding import Encoding
from .intake import Table, read_table
from .models import TableGP, covariance
from .results import fixed_effects
from .roles import Selection
from .tables import as_frame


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
    inference: str = "auto"  # Classifiers that were pickled before they had the argument have none.
    scale_inputs: bool | str
    num_neighbors: int
    max_iter: int
    random_state: Any
    verbose: bool
    # The defaults of estimators that were pickled before they had these arguments
    device: Any = "cpu"
    formula: str | None = None
    zero_formula: str | None = None
    adjacency: Any = None
    block_size: int | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def model_inputs(self, X: Any) -> Tensor:
        """The rows of X as `model_` takes them."""
        frame = self._frame(X)
        return _as_tensor(self.encoding_(frame), Engine(self._placed_model()).input_kinds[0].device)

    def _frame(self, X: Any) -> pd.DataFrame:
        """A formula finds its columns by name. Without one, they must be as in training."""
        check_is_fitted(self)
        frame = as_frame(X)
        if not isinstance(self.encoding_.placed[0].predictor.fixed, str):
            validate_data(
                self, frame if hasattr(X, "columns") else frame.to_numpy(), reset=False, skip_check_array=True
            )
        return frame

    def summary(self) -> Summary:
        """As :func:`~gpytorch_vecchia.summary` of `model_`, with the log likelihood of the targets in their own units.

        The table's parameters are those of `model_`, which sees scaled columns. `intercept_` and `slopes_` are in the
        data's units.
        """
        check_is_fitted(self)
        table, rows = summary(objective_of(self._placed_model())), Engine(self.model_).data
        weights = torch.ones_like(rows.targets) if rows.weights is None else rows.weights
        exact = weights * (getattr(self.model_.likelihood, "censored", 0) == 0)
        shift = float(exact.sum()) * math.log(getattr(self, "y_scale_", 1.0)) if rows.targets.dim() == 1 else 0.0
        return replace(table, log_likelihood=table.log_likelihood - shift)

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
        return table, Encoding(table.frame, table.weights, table.predictors, self._scales_inputs(), self.adjacency)

    def _seed(self) -> int:
        given = self.random_state
        return int(given if isinstance(given, Integral) else check_random_state(given).randint(2**31 - 1))

    def _covariance(self, encoding: Encoding, unit_variance: bool = True, predictor: int = 0) -> Kernel:
        return covariance(
            encoding, encoding.placed[predictor], scaled=self._scales_inputs(), unit_variance=unit_variance
        )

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
        }
        device = _usable(self.device)
        options["inference"] = "laplace" if self.inference == "auto" else self.inference
        if rows.weights is not None and (rows.weights != 1).any():
            options["weights"] = _as_tensor(rows.weights, device)
        x, y = _as_tensor(rows.x, device), _as_tensor(rows.y, device)
        model = TableGP(x, y, likelihood.double(), kernels, encoding, outputs, **options).double().to(device)
        if self.inference == "auto":
            model.inference = advised_kind(Engine(model).observations(outputs if outputs > 1 else None)).name
            model._inference_is_advised = True
        model.prediction_options = PredictionOptions(progress=bool(self.verbose))
        return model

    def _optimise(self, model: TableGP) -> FitResult:
        """A default field that shrinks to stand in for a nugget is given one, and fitted again."""
        options, start = (self.max_iter, bool(self.verbose)), [p.detach().clone() for p in model.parameters()]
        with torch.enable_grad():
            result, findings = fit_in_silence(objective_of(model), *options)
            if self.kernel is None and self.formula is None and any(finding.needs_nugget for finding in findings):
                for parameter, value in zip(model.parameters(), start, strict=True):
                    parameter.detach().copy_(value)
                model.add_nugget()
                result, findings = fit_in_silence(objective_of(model), *options)
        announce(result, findings)
        return result

    def _keep(
        self, X: Any, table: Table, encoding: Encoding, model: TableGP, result: FitResult, *y_units: float
    ) -> None:
        effects = fixed_effects(model.eval(), encoding, encoding(table.frame), *(y_units or (0.0, 1.0)))
        validate_data(self, table.frame if hasattr(X, "columns") else table.frame.to_numpy(), skip_check_array=True)
        self.encoding_, self.model_, self.n_dropped_ = encoding, model, table.dropped
        self.n_iter_, self.converged_ = result.iterations, result.converged
        names = dict.fromkeys(name for each in effects for name in each.slopes)
        pick: Any = itemgetter(0) if len(effects) == 1 else list
        self.intercept_ = pick([each.intercept for each in effects])
        self.slopes_ = {name: pick([each.slopes.get(name, 0.0) for each in effects]) for name in names}
