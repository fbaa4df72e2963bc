"""Cross-validation without refitting."""

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator, DiagLinearOperator

from .._entry import entry_point
from .._shadow import shadow
from ..inference import LatentObservations
from ..prediction.cavities import cavities
from .engine import Engine
from .gp import VecchiaGP


@entry_point
@torch.no_grad()
def leave_one_out(model: VecchiaGP) -> MultivariateNormal:
    """Each training row's latent distribution given all the other rows, at the present parameters.

    Pass it to the likelihood, and that to :mod:`~gpytorch_vecchia.metrics` with the training targets. The rows are
    returned as independent. With several outputs, all of a row's targets are left out together, and so is
    all of a row's weight.
    """
    if not isinstance(model, VecchiaGP):
        raise TypeError(f"model must be a VecchiaGP, not {type(model).__name__}.")
    # A model in training mode stays so, and its copy runs without dropout.
    engine = Engine(shadow(model, None).eval() if model.training else model)
    posterior = engine.predictor({}).posterior
    inputs, sites = engine.training_data()[0], posterior.row_sites
    outputs = None if sites.centre.dim() == 1 else sites.centre.shape[1]
    rows = engine.observations(model.likelihood, outputs)
    data = LatentObservations(rows, sites.centre, posterior.design)
    mean, blocks = (
        part.to(inputs[0].dtype) for part in cavities(posterior.precision, data, sites, model.solver, model.seed)
    )
    if outputs is None:
        return MultivariateNormal(mean, DiagLinearOperator(blocks.flatten()))
    return MultitaskMultivariateNormal(mean, BlockDiagLinearOperator(DenseLinearOperator(blocks)))
