"""The objective of a model in blocks is the sum of those of its blocks."""

import copy

import gpytorch
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, RefreshSchedule, block_rows, settings
from gpytorch_vecchia.adapter.graph import leaves_of
from gpytorch_vecchia.likelihoods import PoissonLogLinkLikelihood, ZeroInflatedLikelihood
from tests.model.blocks.helpers import ANY_REACH, EXACT, parts_of, rough_model
from tests.models import K, Model, evaluate, gradient, make_model, matern, objective, rand
from tests.reference import DenseLaplace
from tests.structured import (
    OUTPUTS,
    SUMS,
    DenseJointLaplace,
    Outputs,
    group,
    outputs_model,
    rows,
    scaled,
    space,
    sum_model,
)

pytestmark = [ANY_REACH, pytest.mark.usefixtures("sparse")]


def total(model):
    return evaluate(model) * (~model.train_targets.isnan()).sum()


def assert_same(value, expected, model, tolerance=1e-6):
    assert_close(value, expected, rtol=tolerance, atol=tolerance)
    assert_close(gradient(value, model), gradient(expected, model), rtol=30 * tolerance, atol=30 * tolerance)


@pytest.mark.parametrize("family", ["logit", "binomial", "gamma", "users_own"])
def test_it_is_the_sum_of_dense_blocks(family, device):
    model = make_model(150, family, block_size=40, **EXACT)
    parts = parts_of(model)
    expected = sum(DenseLaplace(part, rand(1, 2)).value * len(part.train_targets) for part in parts)
    slopes = gradient(expected, model)
    value = total(model.to(device))
    assert len(parts) == 4 and model.diagnostics.converged
    assert_close(value.cpu(), expected, rtol=1e-7, atol=0)
    assert_close(gradient(value, model), slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SUMS if name != "constant_and_linear"])
def test_sums_of_kernels(name):
    """Kernels of low rank are not cut, and `test_shared` has them."""
    model = sum_model(SUMS[name](), rows(90), block_size=30, **EXACT)
    assert_same(total(model), sum(DenseJointLaplace(part, rows(1)).value for part in parts_of(model)), model, 1e-5)


@pytest.mark.parametrize("name", ["categorical", "independent", "multitask", "lcm", "families", "varying_noise"])
def test_several_outputs(name):
    model = outputs_model(name, rows(60), block_size=20, **EXACT)
    assert_same(total(model), sum(DenseJointLaplace(part, rows(1)).value for part in parts_of(model)), model, 1e-5)


@pytest.mark.parametrize("options", [{"inference": "ep"}, {"weights": torch.arange(150) % 3 / 2}])
def test_ep_and_weights(options):
    model = make_model(150, block_size=50, **EXACT, **options)
    assert_same(total(model), sum(map(total, parts_of(model))), model, 1e-5)


@pytest.mark.parametrize("name", ["gamma", "users_own", "ep", "categorical", "families", "varying_noise", "zeros"])
def test_only_parameters_are_owed_gradients_when_the_mean_is_fixed(name):
    """Anything else would be kept for every block, and could not be added up across ranks."""
    if name == "zeros":
        likelihood = ZeroInflatedLikelihood(PoissonLogLinkLikelihood())
        kernels = torch.nn.ModuleList([scaled(space()), scaled(space())])
        model = Outputs(rows(30), torch.arange(30.0) % 3, likelihood, kernels, 2, block_size=30).double()
    elif name in OUTPUTS:
        model = outputs_model(name, rows(30), block_size=30)
    else:
        model = make_model(30, block_size=30, **({"inference": "ep"} if name == "ep" else {"family": name}))
    for key, parameter in model.named_parameters():
        parameter.requires_grad_("mean" not in key)
    assert set() < leaves_of(evaluate(model)) <= set(model.parameters())


def test_a_noise_for_each_row_follows_its_rows():
    model = make_model(120, "fixed_noise", block_size=40, **EXACT)
    (x,), y, noise = model.train_inputs, model.train_targets, model.likelihood.noise
    expected = sum(
        torch.distributions.MultivariateNormal(
            model.mean_module(x[own]), model.covar_module(x[own]).to_dense() + noise[own].diag()
        ).log_prob(y[own])
        for own in block_rows(model)
    )
    assert_same(total(model), expected, model)


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTPUTS)
def test_one_block_is_the_whole_model(name):
    values = []
    for size in (None, 100):
        torch.manual_seed(0)
        model = outputs_model(name, rows(80), block_size=size, num_neighbors=5)
        values.append(torch.cat([(value := evaluate(model))[None], gradient(value, model)]))
    assert_close(*values, rtol=1e-10, atol=1e-12)


def test_priors_and_added_losses_count_once():
    class Penalty(gpytorch.mlls.AddedLossTerm):
        def loss(self):
            return -5 * model.mean_module.constant.cos()

    model = make_model(150, block_size=40, **EXACT)
    plain = total(model)
    model.covar_module.register_prior("prior", prior := gpytorch.priors.GammaPrior(2.0, 3.0).double(), "outputscale")
    model.register_added_loss_term("penalty")
    model.update_added_loss_term("penalty", Penalty())
    assert_same(total(model), plain + prior.log_prob(model.covar_module.outputscale) + Penalty().loss(), model)


def test_blocks_hold_each_row_once_and_are_compact_in_the_kernels_metric():
    x = torch.cat([rand(4000, 2), 1000 * rand(4000, 1)], 1)
    model = make_model(x, kernel=matern([0.01, 0.16], ard_num_dims=2, active_dims=[0, 1]), block_size=250)
    blocks = block_rows(model)
    assert torch.equal(torch.cat(blocks).sort().values, torch.arange(4000))
    assert all(240 <= len(own) <= 260 for own in blocks)
    assert all(x[own, 0].std() < 0.03 and x[own, 1].std() > 0.2 for own in blocks)


def test_rows_at_one_site_and_independent_years_stay_together():
    x = rows(600, sites=40)
    sites = sum_model(scaled(space(0.05)), x, block_size=150)
    assert sum(len(x[own, :2].unique(dim=0)) for own in block_rows(sites)) == 40
    x = rows(600)
    x[:, 2] = torch.arange(600) % 4
    years = sum_model(scaled(space() * group(2)), x, block_size=150, **EXACT)
    assert [len(x[own, 2].unique()) for own in block_rows(years)] == [1] * 4
    assert_same(total(years), DenseJointLaplace(years, rows(1)).value, years, 1e-5)


@ANY_REACH
@pytest.mark.parametrize("order", [1, -1])
def test_a_smooth_or_a_periodic_term_does_not_decide_the_cut(order):
    def blocks(*terms):
        kernel = K.AdditiveKernel(*terms[::order])
        return block_rows(make_model(x, kernel=kernel, block_size=100))

    x = rows(400, sites=200)
    field, series = scaled(space(0.03)), matern(0.03, active_dims=[5])
    assert_close(blocks(field, series), blocks(field))
    assert_close(blocks(series, K.PeriodicKernel(active_dims=[5])), blocks(series))


@pytest.mark.slow
def test_blocks_follow_the_metric_on_schedule_and_not_between():
    model = make_model(600, kernel=matern([0.01, 0.1], ard_num_dims=2), block_size=150, solver=CholeskySolver())
    model.refresh_schedule = RefreshSchedule(3, 1.0)
    evaluate(model)
    before = block_rows(model)
    model.covar_module.base_kernel.lengthscale = torch.tensor([0.1, 0.01]).double()
    with torch.no_grad():
        evaluate(model)
    assert all(map(torch.equal, block_rows(model), before))
    for _ in range(4):
        evaluate(model)
    assert all(model.train_inputs[0][own, 1].std() < 0.1 for own in block_rows(model))


@pytest.mark.slow
def test_neighbours_that_do_not_fit_in_memory_are_found_again_alike():
    model = rough_model(900, block_size=100, num_neighbors=5, solver=CholeskySolver())
    model.covar_module = matern([0.02, 0.05], ard_num_dims=2)
    model.refresh_schedule, short = None, copy.deepcopy(model)
    short.refresh_schedule = None
    values = []
    for each, limit in ((model, 2**32), (short, 3 * 2**14)):
        with settings.memory_limit(limit):
            evaluate(each)
            each.covar_module.base_kernel.lengthscale = torch.tensor([0.05, 0.02]).double()
            values.append(evaluate(each))
    assert len(short._vecchia_cache.store._kept) < len(model._vecchia_cache.store._kept) == 9
    assert_close(*values, rtol=1e-9, atol=0)


def test_forward_never_sees_much_more_than_a_block():
    model, sizes = rough_model(3000, block_size=300), []
    model.network.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    evaluate(model).backward()
    assert max(sizes) <= 360


def test_gradients_reach_a_network_and_scale_with_the_loss():
    network = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))
    model = make_model(120, network=network, block_size=40, **EXACT)
    assert_same(-3 * total(model), -3 * sum(map(total, parts_of(model))), model)


def test_the_deferred_prior_is_a_prior():
    model = make_model(60, block_size=20)
    prior = model(x := model.train_inputs[0])
    assert_close(prior.covariance_matrix, model.covar_module(x).to_dense())
    with pytest.raises(ValueError, match="just as it was returned"):
        objective(model)(prior * 2, model.train_targets)
    with pytest.raises(RuntimeError, match="train on the training inputs"):
        model(x + 1)
    assert_close(objective(model)(model(x.clone()), model.train_targets.clone()), evaluate(model))


def test_errors_name_the_row_of_the_training_data():
    model = make_model(3000, "poisson", block_size=100)
    bad = model.train_targets.clone()
    bad[2345] = -1
    with pytest.raises(ValueError, match="row 2345"):
        model.set_train_data(targets=bad)
    with pytest.raises(ValueError, match="row 2345"):
        objective(model)(model(*model.train_inputs), bad)


@pytest.mark.parametrize("size", [0, -5, 2.5, "large", True])
def test_a_bad_block_size_is_refused(size):
    with pytest.raises((TypeError, ValueError), match="block_size"):
        make_model(20, block_size=size)
    model = make_model(20, block_size=10)
    with pytest.raises((TypeError, ValueError), match="block_size"):
        model.block_size = size
    assert model.block_size == 10


def test_an_offset_for_each_row_must_be_an_input():
    class Offset(Model):
        def forward(self, x, offset):
            return gpytorch.distributions.MultivariateNormal(offset.flatten(), self.covar_module(x))

    data, offset = rough_model(300), rand(300)
    x, options = data.train_inputs[0], {"kernel": matern(0.03), "block_size": 100}
    with pytest.raises(ValueError, match=r"offset= has an entry for each.*call model\(x, offset\)"):
        Offset(x, data.train_targets, data.likelihood, **options)(x, offset=offset)
    model = Offset((x, offset), data.train_targets, data.likelihood, **options)
    assert_close(model(x, offset).mean, offset)
    assert evaluate(model).isfinite()


def test_blocks_can_be_given_and_taken_away_later():
    model = rough_model(200)
    parts = model.likelihood, model.covar_module, model.mean_module
    blocked = Model(*model.train_inputs, model.train_targets, *parts, num_neighbors=model.num_neighbors, block_size=50)
    whole, model.block_size = evaluate(model), 50
    assert len(block_rows(model)) == 4 and evaluate(model) == evaluate(blocked) != whole
    blocked.block_size = None
    assert_close(evaluate(blocked), whole)


def test_block_size_can_be_changed():
    model = make_model(200, block_size=50)
    evaluate(model)
    model.block_size = 100
    assert len(block_rows(model)) == 2


def test_a_float32_model_with_a_float64_layer_is_promoted():
    x = torch.rand(120, 2)
    model = make_model(120, block_size=40)
    mixed = Model(x, model.train_targets, model.likelihood, K.MaternKernel(), network=torch.nn.Linear(2, 2).double())
    blocked = Model(x, model.train_targets, model.likelihood, K.MaternKernel(), network=mixed.network, block_size=200)
    assert_close(evaluate(blocked), evaluate(mixed))
    assert blocked.train_inputs[0] is x
