"""A working copy shares nothing that work on it could change."""

from functools import partial
from types import SimpleNamespace

import pytest
import torch

from gpytorch_vecchia import check_neighbors, leave_one_out, quantile_residuals, summary
from gpytorch_vecchia.model.engine import detached, working_copy
from tests.models import evaluate, make_model, matern, objective


@pytest.mark.parametrize(
    "report", [leave_one_out, quantile_residuals, check_neighbors, lambda m: summary(objective(m))]
)
def test_a_report_leaves_the_neighbours_of_a_model_in_training_alone(report):
    model = make_model(80, "poisson", matern([0.1, 0.9], ard_num_dims=2), num_neighbors=4)
    evaluate(model)
    model.covar_module.base_kernel.lengthscale = torch.tensor([0.9, 0.1]).double()
    with torch.no_grad():
        before, graphs = evaluate(model), model._vecchia_cache.graphs
    report(model)
    with torch.no_grad():
        assert model.training and model._vecchia_cache.graphs is graphs
        assert evaluate(model).item() == pytest.approx(before.item(), abs=1e-9)


def test_references_that_torch_does_not_register_lead_to_the_copy():
    model = make_model(10)
    kernel = model.covar_module
    model.table, model.holder = {"kernels": [kernel]}, SimpleNamespace(scale=kernel.raw_outputscale)
    model.bound = partial(kernel.forward, diag=True)
    twin = working_copy(model, detached)
    assert twin.table["kernels"][0] is twin.bound.func.__self__ is twin.covar_module is not kernel
    assert twin.holder.scale is twin.covar_module.raw_outputscale is not kernel.raw_outputscale
    assert model.table["kernels"][0] is kernel and model.holder.scale is kernel.raw_outputscale
    assert twin.train_targets is model.train_targets and model.training and not twin.training
