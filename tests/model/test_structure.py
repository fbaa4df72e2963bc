"""How kernels are read, and what users do with models of several components."""

import copy
import pickle

import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, IterativeSolver, PredictionOptions, check_neighbors, fit, standard_errors
from gpytorch_vecchia.kernels import GroupKernel
from gpytorch_vecchia.model.engine import Engine
from gpytorch_vecchia.model.prediction import projection
from tests.models import K, Model, evaluate, gradient, make_model, matern, moments, objective, ours, rand, stock
from tests.structured import (
    SUMS,
    THREE,
    DenseJointLaplace,
    Outputs,
    group,
    labels,
    noisy,
    outputs_model,
    rows,
    scaled,
    slope,
    space,
    sum_model,
)

from .test_saving import SAVED, through_a_file

pytestmark = pytest.mark.usefixtures("sparse")


def test_the_group_kernel():
    x = torch.tensor([[1.0, 5], [1, 6], [2, 5], [1, 5]])
    assert GroupKernel()(x).to_dense()[0].tolist() == [1, 0, 0, 1]
    assert GroupKernel(active_dims=[0])(x, x[2:]).to_dense().T.tolist() == [[0, 0, 1, 0], [1, 1, 0, 1]]
    assert GroupKernel(batch_shape=THREE)(x, x.flip(0), diag=True).tolist() == [[1, 0, 0, 1]] * 3


@pytest.mark.parametrize(
    ("kernel", "components", "graphs"),
    [
        (lambda: space(0.1) + scaled(space(0.5)), 1, 1),
        (SUMS["varying_slope"], 2, 1),
        (SUMS["yearly_fields"], 2, 2),
        (SUMS["intercepts_and_slopes"], 3, 2),
        (lambda: K.PeriodicKernel(active_dims=[2]) + K.RBFKernel(active_dims=[2]), 2, 2),
    ],
)
def test_terms_share_what_they_can(kernel, components, graphs):
    structure = Engine(sum_model(kernel(), rows(30))).structure()
    assert (len(structure.components), len(structure.signatures)) == (components, graphs)


@pytest.mark.parametrize(("name", "covariances"), [("shared_kernel", 1), ("categorical", 3), ("varying_noise", 2)])
def test_outputs_share_their_graph(name, covariances):
    structure = Engine(outputs_model(name, rows(30))).structure()
    assert len(structure.signatures) == 1 and len({each.covariance for each in structure.components}) == covariances


def test_a_hundred_thousand_levels_have_the_closed_form():
    level, y = torch.arange(100_000.0).repeat(2).double(), torch.randn(200_000).double()
    model = Model(3.5 * level, y, stock.GaussianLikelihood(), scaled(GroupKernel(), 0.8)).double().requires_grad_(False)
    pair = 0.8 + model.likelihood.noise * torch.eye(2)
    assert_close(
        evaluate(model), torch.distributions.MultivariateNormal(0 * y[:2], pair).log_prob(y.view(2, -1).T).mean() / 2
    )
    latent, variance = model.eval()(torch.tensor([7.0, 1.0])), 1 / (1 / 0.8 + 2 / model.likelihood.noise.item())
    assert latent.variance.tolist() == pytest.approx([variance, 0.8]) and latent.mean[1] == 0


@pytest.mark.slow
def test_fit_finds_variances_whatever_the_covariates_units():
    x = rows(1200, levels=(60, 2))
    level = x[:, 3].long()
    effects, slopes = 3 * torch.randn(60).double(), torch.randn(60).double()
    y = 5 * (7 * x[:, 0]).sin() + effects[level] + slopes[level] * x[:, 5] + 0.5 * torch.randn(1200)
    x[:, 5] *= 1000
    kernel = K.ScaleKernel(K.MaternKernel(active_dims=[0, 1])) + K.ScaleKernel(group(3)) + group(3) * slope()
    model = Model(x, y, stock.GaussianLikelihood(), kernel).double()
    assert fit(objective(model), progress=False).converged
    assert kernel.kernels[1].outputscale.item() == pytest.approx(effects.var().item(), rel=0.1)
    assert kernel.kernels[2].kernels[1].variance.item() == pytest.approx(slopes.square().mean().item() / 1e6, rel=0.15)
    error = standard_errors(objective(model))["covar_module.kernels.1.outputscale"]
    assert error.item() == pytest.approx(effects.var().item() * (2 / 60) ** 0.5, rel=0.15)


@pytest.mark.slow
def test_fit_of_correlated_outputs_ignores_their_units():
    x, losses = rows(150), []
    y = noisy(x)
    for unit in (1.0, 1000.0):
        torch.manual_seed(0)
        kernel = K.MultitaskKernel(K.MaternKernel(2.5), 3, active_dims=[0, 1])
        model = Outputs(x, unit * y, stock.MultitaskGaussianLikelihood(3, has_global_noise=False), kernel, 3).double()
        result = fit(objective(model), progress=False)
        assert result.converged
        losses.append(result.loss - torch.tensor(unit).log().item())
    assert losses[0] == pytest.approx(losses[1], abs=1e-3)


def test_a_softmaxs_common_shift_has_no_standard_error():
    x = rows(150)
    kernel = K.ScaleKernel(K.MaternKernel(active_dims=[0, 1]), batch_shape=THREE)
    model = Outputs(x, labels(x), ours.CategoricalLogitLikelihood(3), kernel, 3).double()
    assert fit(objective(model), progress=False).converged and model.means.constant.sum().abs() < 1e-6
    errors = standard_errors(objective(model))
    assert errors["means.constant"].isinf().all() and errors["kernel.outputscale"].isfinite().all()


def test_a_deep_kernel_with_classes_and_groups():
    class Deep(Outputs):
        def forward(self, x):
            features = torch.cat([self.network(x[:, [0, 1, 5]]).tanh(), x[:, 2:]], 1)
            return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(self.means(x), self.kernel(features)))

    x = rows(30)
    kernel = scaled(space() + group(3), [1, 2, 1], batch_shape=THREE)
    model = Deep(x, labels(x), ours.CategoricalLogitLikelihood(3), kernel, 3, num_neighbors=30)
    model.network = torch.nn.Linear(3, 2)
    dense = DenseJointLaplace(model.double(), x[:1])
    assert_close(gradient(30 * evaluate(model), model), gradient(dense.value, model), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["yearly_fields", "independent"])
def test_saving_keeps_every_graph(kind):
    x, x_new = rows(90), rows(5)
    model = sum_model(SUMS[kind](), x, num_neighbors=4) if kind in SUMS else outputs_model(kind, x, num_neighbors=4)
    blank, expected = copy.deepcopy(model), moments(model, x_new)
    blank.load_state_dict(through_a_file(model.state_dict()))
    for other in (blank, pickle.loads(pickle.dumps(model))):
        graphs = other._vecchia_cache.graphs
        assert torch.equal(moments(other, x_new), expected) and other._vecchia_cache.graphs is graphs
    posterior = model._vecchia_cache.predictor
    assert torch.equal(moments(model, x_new), expected) and model._vecchia_cache.predictor is posterior


def test_format_1_keeps_its_graph_for_one_field_only():
    model = torch.load(SAVED / "format_1_model.pt", weights_only=False)
    model.solver, (saved,) = CholeskySolver(), model._vecchia_cache.graphs.values()
    other = copy.deepcopy(model)
    other.covar_module = matern(active_dims=[0]) + matern(active_dims=[1])
    evaluate(model), evaluate(other)
    assert model._vecchia_cache.largest_graph is saved.graph and len(other._vecchia_cache.graphs) == 2


def test_many_test_points_go_in_parts(monkeypatch):
    model, x = outputs_model("classes_with_groups", rows(60)), rows(70)
    model.prediction_options = PredictionOptions(progress=False)
    expected = moments(model, x), model.components(x)[1].variance
    monkeypatch.setattr(projection, "MOST_KEPT", 50)
    assert_close((moments(model, x), model.components(x)[1].variance), expected)


def test_a_users_metric_applies_to_the_graphs_that_it_reads():
    model = sum_model(SUMS["space_and_time"](), rows(300, times=30))
    model.neighbor_metric = lambda features: features[:, 0]
    by_size = sorted(Engine(model).geometries(Engine(model).structure()), key=lambda each: len(each.signature))
    (x,) = model.train_inputs
    assert_close([each.coordinates(x) for each in by_size], [x[:, 2:3], x[:, :1]])


def test_checking_the_neighbours():
    model = make_model(600, "gaussian", matern(0.3), num_neighbors=2)
    value, few = evaluate(model), check_neighbors(model, num_neighbors=20)
    assert not few.enough and "too few" in str(few) and model.training and model.num_neighbors == 2
    assert_close(evaluate(model), value)
    model.num_neighbors = 20
    assert few.value_change == pytest.approx(600 * (evaluate(model) - value).item(), abs=1e-3)
    assert check_neighbors(model, rand(50, 2)).enough and check_neighbors(outputs_model("categorical", rows(60))).enough


def test_choices_for_one_field_are_refused_on_a_plain_sum():
    model = sum_model(SUMS["space_and_time"](), rows(60))
    model.prediction_options = PredictionOptions(variance="lanczos_l2")
    with pytest.raises(ValueError, match="serves a single latent field"):
        moments(model, rows(2))
    model.solver = IterativeSolver("lrac")
    with pytest.raises(ValueError, match="serves a single latent field"):
        evaluate(model)
