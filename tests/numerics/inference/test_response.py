"""Gradients of predictions and fantasies through settled sites, against finite differences."""

import gpytorch
import pytest
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from gpytorch_vecchia import CholeskySolver
from tests.models import gradient, make_model, matern, rand
from tests.structured import SUMS, outputs_model, rows, sum_model

pytestmark = pytest.mark.usefixtures("either_form")

slow = pytest.mark.slow
MODELS = {
    "ep": lambda: make_model(rows(30), "negative_binomial", matern(active_dims=[0, 1]), inference="ep"),
    "variational": lambda: make_model(rows(30), "student_t", matern(active_dims=[0, 1]), inference="variational"),
    "classes": lambda: outputs_model("categorical", rows(30), inference="variational"),
    "slopes": lambda: sum_model(SUMS["intercepts_and_slopes"](), rows(30), inference="ep"),
}
KINDS = ["ep", *(pytest.param(kind, marks=slow) for kind in list(MODELS)[1:])]


def score(latent):
    weights = torch.arange(latent.mean.numel()).double().cos()
    return weights @ latent.mean.flatten() + 3 * latent.variance.sum() + weights @ latent.covariance_matrix @ weights


def along(model, function, step=1e-3):
    """A random direction of the parameters, and the central difference along it."""
    start, values = parameters_to_vector(model.parameters()).detach(), []
    direction = torch.randn_like(start)
    for each in (step, -step, 0):
        vector_to_parameters(start + each * direction, model.parameters())
        with torch.no_grad():
            values.append(function().item())
    return direction, (values[0] - values[1]) / (2 * step)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("adds_rows", [False, pytest.param(True, marks=slow)])
def test_predictions_have_their_whole_gradient_in_the_parameters(kind, adds_rows):
    model, x = MODELS[kind]().eval(), rows(4)
    model = model.get_fantasy_model(rows(3), model.train_targets[:3]) if adds_rows else model
    with gpytorch.settings.detach_test_caches(False):
        slopes = gradient(score(model(x)), model)
    direction, difference = along(model, lambda: score(model(x)), 1e-2)
    assert (slopes @ direction).item() == pytest.approx(difference, rel=3e-3, abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fantasy_has_its_gradient_in_the_new_inputs(kind):
    model, x, new = MODELS[kind]().eval(), rows(4), rows(3)
    model.num_neighbors, direction = 30, torch.randn_like(new) * (torch.arange(new.shape[1]) < 2)

    def moved(step):
        return score(model.get_fantasy_model(new + step * direction, model.train_targets[:3])(x))

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(moved(step), step)
    assert slope.item() == pytest.approx((moved(1e-3) - moved(-1e-3)).item() / 2e-3, rel=5e-3, abs=1e-3)


@slow
def test_the_iterative_gradient_is_the_exact_factors():
    model, x, found = make_model(2500, "logit", matern(0.05), inference="ep").eval(), rand(20, 2), []
    for solver in (model.solver, CholeskySolver()):
        model.solver = solver
        with gpytorch.settings.detach_test_caches(False):
            found.append(gradient(score(model(x)), model))
    assert (found[0] - found[1]).norm() < 0.01 * found[1].norm()
