import copy

import pytest
import torch

from gpytorch_vecchia import CholeskySolver, block_rows
from gpytorch_vecchia.model.engine import Cache
from tests.models import make_model, matern, rand

ANY_REACH = pytest.mark.filterwarnings("ignore:.*the borders cut")
EXACT = {"num_neighbors": 200, "solver": CholeskySolver()}


def rough_model(n, lengthscale=0.03, family="poisson", fitted=False, **options):
    """Its data vary on a scale that is short beside the square. One that is to be `fitted` has GPyTorch's defaults."""
    x = rand(n, 2)
    model = make_model(n, family, matern(lengthscale), **options)
    waves = torch.randn(2, 200).double() / 0.03
    f = (x @ waves + 7 * rand(200)).cos().sum(1) / 10
    model.set_train_data(x, model.likelihood(f).sample())
    if fitted:
        for parameter in model.covar_module.parameters():
            parameter.detach().zero_()
    return model


def on_rows(model, rows):
    """A model without blocks that has only these rows, and the very same parameters."""
    part = copy.copy(model)
    part._vecchia_cache, part._input_kinds = Cache(), None
    part._modules = dict(model._modules)
    if getattr(model.likelihood, "trials", None) is not None:
        part.likelihood = type(model.likelihood)(model.likelihood.trials[rows])
    weights = None if model._train_weights is None else model._train_weights[rows]
    part.set_train_data(model.train_inputs[0][rows], model.train_targets[rows], strict=False, weights=weights)
    return part


def parts_of(model):
    return [on_rows(model, rows) for rows in block_rows(model)]
