import sys

import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import RefreshSchedule, fit
from gpytorch_vecchia.analysis.fitting.descent import Descent
from gpytorch_vecchia.model.engine import Engine, evaluation, graphs
from tests.models import K, Model, evaluate, make_model, matern, moments, objective, rand, stock
from tests.reference import DenseLaplace

pytestmark = pytest.mark.usefixtures("sparse")


@pytest.fixture
def searches(monkeypatch):
    """The training step of each search."""
    steps, update, search, caches = [], evaluation.Evaluator.graphs, graphs._search, []

    def updating(engine, *args):
        caches[:] = [engine.cache]
        return update(engine, *args)

    def counted(*args):
        steps.append(caches[0].steps)
        return search(*args)

    monkeypatch.setattr(evaluation.Evaluator, "graphs", updating)
    monkeypatch.setattr(graphs, "_search", counted)
    return steps


def train(model, steps):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(steps):
        optimizer.zero_grad()
        (-evaluate(model)).backward()
        optimizer.step()


def deep_model(**options):
    return make_model(rand(150, 4), network=torch.nn.Linear(4, 2), num_neighbors=5, **options)


def test_an_isotropic_kernel_is_searched_once(searches):
    model = make_model(150)
    train(model, 10)
    moments(model, rand(3, 2))
    assert searches == [1]


def test_learned_features_are_followed_on_a_thinning_schedule_and_before_predicting(searches):
    model = deep_model()
    model.refresh_schedule = RefreshSchedule(interval=2, growth=2)
    train(model, 20)
    assert searches == [1, 3, 7, 15]
    automatic = moments(model, model.train_inputs[0])
    assert len(searches) == 5
    model.refresh_neighbors()
    assert torch.equal(moments(model, model.train_inputs[0]), automatic)


def test_the_schedule_can_be_switched_off(searches):
    model = deep_model()
    model.refresh_schedule = None
    train(model, 6)
    moments(model, rand(3, 4))
    assert len(searches) == 1
    with pytest.raises(ValueError, match="growth"):
        RefreshSchedule(growth=0.5)


def test_neighbours_follow_ard_lengthscales():
    model = make_model(400, kernel=matern([0.3, 0.3], ard_num_dims=2))
    evaluate(model)
    model.covar_module.base_kernel.lengthscale = torch.tensor([0.02, 2.0]).double()
    train(model, 3)
    graph, (x,) = model._vecchia_cache.largest_graph, model.train_inputs
    gaps = (x[graph.rows][graph.pattern.neighbors] - x[graph.rows, None]).abs().mean((0, 1))
    assert gaps[1] > 2 * gaps[0]


@pytest.mark.parametrize("metric", [lambda features: features[:, 0], torch.nn.ZeroPad1d((0, -1))])
def test_users_can_supply_the_metric(metric):
    model = make_model(400)
    model.neighbor_metric = metric
    model.refresh_neighbors()
    graph, (x,) = model._vecchia_cache.largest_graph, model.train_inputs
    gaps = (x[graph.rows][graph.pattern.neighbors] - x[graph.rows, None]).abs().mean((0, 1))
    assert gaps[1] > 3 * gaps[0]
    assert moments(model, rand(3, 2)).isfinite().all()


def test_fit_searches_between_line_searches_only(monkeypatch, searches):
    module = sys.modules["gpytorch_vecchia.analysis.fitting.descent"]
    line_search = module.line_search

    def watched(*args):
        before = len(searches)
        result = line_search(*args)
        assert len(searches) == before
        return result

    monkeypatch.setattr(module, "line_search", watched)
    model = make_model(rand(400, 3), "gaussian", matern([1.0] * 3, ard_num_dims=3), num_neighbors=8)
    result = fit(objective(model), progress=False)
    assert result.converged and len(searches) > 2
    with torch.no_grad():  # Not a training step, so the neighbours stay.
        assert evaluate(model).item() == pytest.approx(-result.loss, abs=1e-7)


@pytest.mark.filterwarnings("ignore:5 neighbours are too few")
@pytest.mark.parametrize("seed", [6, 8])
def test_a_fit_does_not_end_on_a_distorted_graph_while_searches_lower_the_loss(seed, monkeypatch):
    torch.manual_seed(seed)
    x, gains, follow = rand(1000, 3), {}, Descent._follow_metric
    y = (12 * x[:, 0]).sin() + (3 * x[:, 1]).sin() + 0.3 * x[:, 2] + 0.01 * torch.randn(1000)
    kernel = K.ScaleKernel(K.MaternKernel(1.5, ard_num_dims=3))
    model = Model(x, y, stock.GaussianLikelihood(), kernel, num_neighbors=5).double()

    def watched(descent, tolerance):
        before = descent.point.loss
        if searched := follow(descent, tolerance):
            gains[descent] = before - descent.point.loss
        return searched

    monkeypatch.setattr(Descent, "_follow_metric", watched)
    loss = 1000 * fit(objective(model), progress=False).loss
    (last,) = (gain for descent, gain in gains.items() if descent.point.loss == pytest.approx(loss, abs=1e-6))
    assert last < 0 or not Engine(model).search_if_stale(0.25)


def test_features_that_collapse_together_and_part_again(device):
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.ReLU())
    network[0].weight.data, network[0].bias.data = torch.eye(2), torch.full((2,), -0.6)
    model = make_model(40, network=network, num_neighbors=40)
    for bias in (-0.6, -5.0, 0.1):  # Some features coincide, then all, then none.
        network.cpu()[0].bias.data.fill_(bias)
        expected = DenseLaplace(model.cpu()).value
        value = evaluate(model.to(device))
        assert_close(value.cpu(), expected)
        assert all(grad.isfinite().all() for grad in torch.autograd.grad(value, list(model.parameters())))
        assert moments(model, rand(3, 2).to(device)).isfinite().all()
