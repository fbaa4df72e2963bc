"""Cross-validation without refitting."""

from functools import partial

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator, DiagLinearOperator
from torch import Tensor

from ..._entry import entry_point
from ...likelihoods.row_data import of_training_rows
from ...model.coefficients import Coefficients, coefficients_of
from ...model.engine import Engine
from ...model.gp import VecchiaGP, evaluating
from ...model.prediction.cavities import cavities
from ...numerics.inference import LatentObservations


@entry_point
@torch.no_grad()
def leave_one_out(model: VecchiaGP) -> MultivariateNormal:
    """Each training row's latent distribution given all the other rows, at the present parameters.

    Pass it to the likelihood, or to a `ResponseDistribution`, which knows the rows' weights, and that to
    :mod:`~gpytorch_vecchia.metrics` with the training targets. The rows are returned as independent. With several
    outputs, all of a row's targets are left out together, and so is all of a row's weight. If the model's
    `prediction_options` have `mean_uncertainty`, the mean's coefficients are estimated without the row too.
    """
    return left_out(model, evaluating(model).model.prediction_options.mean_uncertainty)


def left_out(model: VecchiaGP, mean_uncertainty: bool) -> MultivariateNormal:
    with (engine := evaluating(model)).together():
        coefficients = coefficients_of(engine, mean_uncertainty)
        moments = engine.by_row("leaving rows out", partial(_moments, coefficients))
    weights = engine.data.weights
    if moments.dim() == 2:
        return of_training_rows(MultivariateNormal(moments[:, 0], DiagLinearOperator(moments[:, 1])), weights)
    covariance = BlockDiagLinearOperator(DenseLinearOperator(moments[..., 1:]))
    return of_training_rows(MultitaskMultivariateNormal(moments[..., 0], covariance), weights)


def _moments(coefficients: Coefficients | None, engine: Engine, _: int) -> Tensor:
    """Each row's mean and then its covariance, as (n, 2) or (n, c, 1 + c)."""
    posterior = engine.predictor({}).posterior
    sites = posterior.sites
    outputs = None if sites.centre.dim() == 1 else sites.centre.shape[1]
    data = LatentObservations(engine.observations(outputs), sites.centre, posterior.design)
    spread = None
    if coefficients is not None:
        spread = coefficients.spread(engine, posterior.approximation) @ coefficients.narrowing
    mean, blocks = cavities(posterior.precision, data, sites, engine.model.solver, engine.data.seed, spread)
    return torch.cat([mean[..., None], blocks.reshape(*mean.shape, -1)], -1).to(engine.input_kinds[0].dtype)
