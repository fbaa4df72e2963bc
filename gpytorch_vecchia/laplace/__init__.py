"""The Laplace approximation under a Vecchia prior: mode, marginal likelihood, posterior and prediction."""

from .evidence import Diagnostics, Evidence, laplace_evidence
from .observations import Observations
from .options import PredictionOptions
from .posterior import Posterior
from .prediction import predict

__all__ = ["Diagnostics", "Evidence", "Observations", "Posterior", "PredictionOptions", "laplace_evidence", "predict"]
