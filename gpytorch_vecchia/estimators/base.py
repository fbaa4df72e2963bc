"""What the classifier and the regressor share."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from sklearn.base import BaseEstimator
from sklearn.utils import _safe_indexing, check_array, check_consistent_length, check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
from torch import Tensor

from ..engine import Engine
from ..fitting import FitResult
from ..fitting.fit import announce, fit_in_silence
from ..inference import advised_kind
from ..kernels import SphericalKernel
from ..objective import objective_of
from ..prediction import PredictionOptions
from .encoding import Encoding, Selection, as_table
from .models import TableGP, covariance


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


def _checked_weights(sample_weight: Any, count: int) -> np.ndarray:
    weights = np.full(count, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(weights, dtype=np.float64, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {count} rows.")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must have no negative weight, and at least one that is not zero.")
    return weights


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
    device: Any = "cpu"

    def model_inputs(self, X: Any) -> Tensor:
        """The rows of X as `model_` takes them: the kernel's inputs, group codes, linear covariates and offset."""
        check_is_fitted(self)
        table = as_table(X, mixed=bool(self.encoding_.levels))
        validate_data(self, table, reset=False, skip_check_array=True)
        return _as_tensor(self.encoding_(table), Engine(self._placed_model()).input_kinds[0].device)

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

    def _read(self, X: Any, y: Any, sample_weight: Any, dtype: Any) -> tuple[Encoding, Rows]:
        """Rows of weight zero are dropped, so that they affect no scale, level, class or neighbour."""
        check_scalar(self.max_iter, "max_iter", Integral, min_val=0)
        if not isinstance(self.inference, str) or self.inference not in ("auto", "laplace", "ep", "variational"):
            raise ValueError(f"inference must be 'auto', 'laplace', 'ep' or 'variational', not {self.inference!r}.")
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        table = as_table(X, mixed=self.groups is not None or self.linear is not None)
        y = column_or_1d(check_array(y, dtype=dtype, ensure_2d=False, input_name="y"), warn=True)
        check_consistent_length(table, y)
        weights = None if sample_weight is None else _checked_weights(sample_weight, len(y))
        if weights is not None and not weights.all():
            table, y, weights = (_safe_indexing(each, np.flatnonzero(weights)) for each in (table, y, weights))
        roles = {role: getattr(self, role) for role in ("coordinates", "linear", "groups", "offset")}
        encoding = Encoding(table, weights, scale_inputs=self._scales_inputs(), **roles)
        return encoding, Rows(encoding(table), y, weights)

    def _seed(self) -> int:
        given = self.random_state
        return int(given if isinstance(given, Integral) else check_random_state(given).randint(2**31 - 1))

    def _covariance(self, encoding: Encoding, unit_variance: bool = True) -> Kernel:
        return covariance(self.kernel, encoding, scaled=self._scales_inputs(), unit_variance=unit_variance)

    def _model(
        self,
        encoding: Encoding,
        rows: Rows,
        likelihood: Likelihood,
        kernels: list[Kernel],
        outputs: int = 1,
    ) -> TableGP:
        options: dict[str, Any] = {"num_neighbors": self.num_neighbors, "seed": self._seed()}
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
            if self.kernel is None and any(finding.needs_nugget for finding in findings):
                for parameter, value in zip(model.parameters(), start, strict=True):
                    parameter.detach().copy_(value)
                model.add_nugget()
                result, findings = fit_in_silence(objective_of(model), *options)
        announce(result, findings)
        return result

    def _keep(self, X: Any, encoding: Encoding, model: TableGP, result: FitResult, y_scale: float = 1.0) -> None:
        validate_data(self, as_table(X, mixed=True), skip_check_array=True)
        self.encoding_, self.model_ = encoding, model.eval()
        self.n_iter_, self.converged_ = result.iterations, result.converged
        slopes = np.zeros(0) if model.slopes is None else model.slopes.detach().cpu().numpy()
        slopes = slopes * y_scale / encoding.scale[encoding.slopes]
        self.slopes_ = dict(zip(encoding.slope_names, slopes.T.tolist(), strict=True))
