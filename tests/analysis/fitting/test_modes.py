"""Layers that the user has put in evaluation mode stay so."""

import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import fit, standard_errors, summary
from tests.models import make_model, objective

WAYS = {
    "fit": lambda mll: fit(mll, progress=False),
    "hook": lambda mll: mll.model.custom_fit(mll),
}


def with_layers(dropout):
    network = torch.nn.Sequential(torch.nn.BatchNorm1d(2, affine=False), torch.nn.Dropout(dropout))
    return make_model(60, "poisson", network=network)


@pytest.mark.parametrize("way", WAYS)
def test_frozen_layers_stay_frozen_even_after_a_prediction(way):
    model = with_layers(0.5)
    model.network.eval()
    for _ in range(2):
        WAYS[way](mll := objective(model))
        assert not any(layer.training for layer in model.network) and not model.network[0].running_mean.any()
        model.eval()
    assert_close(standard_errors(mll), summary(mll).standard_errors, rtol=1e-4, atol=0)


def test_layers_train_if_the_whole_model_was_in_evaluation_mode_or_they_are_thawed():
    WAYS["fit"](objective([with_layers(0.0), with_layers(0.0).eval()][0]))  # The two share GPyTorch's Softplus.
    model = with_layers(0.0)
    WAYS["fit"](objective(model.eval()))
    assert all(layer.training for layer in model.modules()) and model.network[0].running_mean.all()
    model.network.eval()
    model.network[1].train()
    model.likelihood.eval()
    WAYS["fit"](objective(model))
    assert [layer.training for layer in model.network] == [False, True] and model.likelihood.training
    WAYS["fit"](objective(model.train()))
    assert all(layer.training for layer in model.modules())
