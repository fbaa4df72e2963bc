"""What the classifier and the regressor share."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, ConstantKernel, Kernel
from gpytorch.likelihoods import GaussianLikelihood, Likelihood
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.validation import validate_data

from ..kernels import SphericalKernel
from ..likelihoods.dispersed import of_mean
from ..model.engine import Engine
from ..model.migration.estimators import estimator_state, versioned
from ..model.prediction import PredictionOptions
from .answers import Answering, as_tensor, usable
from .encoding import Encoding
from .intake import Table, read_table
from .models import TableGP
from .parameters import TWO_PARTS, Parameters
from .refits import Outcome, optimise
from .results import FixedEffects
from .roles import Selection
from .stated import Stated, checked
from .tables import column_labels, has_names
from .terms import Context, Levels


class Rows(NamedTuple):
    """Encoded training data."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None


class VecchiaEstimator(Answering):
    """Reads the table, and builds and fits the model. A fit that fails leaves the estimator as it was."""

    coordinates: Selection
    linear: Selection
    groups: Selection
    offset: int | str | None
    inference: str
    scale_inputs: bool | str
    num_neighbors: int | str
    max_iter: int
    random_state: Any
    zero_formula: str | None = None  # Only a regressor takes these two.
    dispersion_formula: str | None = None
    adjacency: Any
    block_size: int | None
    reml: bool
    priors: Any

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(estimator_state(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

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
        device = usable(self.device)
        if rows.weights is not None and (rows.weights != 1).any():
            options["weights"] = as_tensor(rows.weights, device)
        x, y = as_tensor(rows.x, device), as_tensor(rows.y, device)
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
