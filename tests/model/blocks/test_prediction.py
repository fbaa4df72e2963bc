"""A block with its halo predicts as the whole model does."""

import copy

import gpytorch
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, block_rows, leave_one_out, settings
from gpytorch_vecchia.model.composite import engine_of, predicting, regions
from gpytorch_vecchia.model.prediction import anchors
from gpytorch_vecchia.model.prediction.joint import Joint
from tests.model.blocks.helpers import ANY_REACH, on_rows, rough_model
from tests.models import moments, rand
from tests.structured import batch, group, outputs_model, rows, scaled, space, sum_model

SOLVER = {"solver": CholeskySolver()}


def whole_of(model):
    return on_rows(model, torch.arange(len(model.train_targets)))


def assert_near(found, expected, most=0.1):
    """Means in standard deviations, and variances in proportion."""
    assert ((found[0] - expected[0]) / expected[1].sqrt()).abs().max() < most
    assert (found[1] / expected[1] - 1).abs().max() < most


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"family": "poisson"}, {"family": "binomial"}, {"inference": "ep"}])
def test_points_on_the_borders_have_no_seams(options):
    model = rough_model(1600, block_size=400, **SOLVER, **options)
    x = torch.cat([rand(100, 2), 0.5 + (rand(200, 2) - 0.5) * torch.tensor([[1, 0.04], [0.04, 1]]).repeat(100, 1)])
    expected = moments(whole_of(model), x)
    assert_near(moments(model, x), expected)
    alone = torch.stack([moments(on_rows(model, own), x) for own in block_rows(model)])
    best = alone.gather(0, alone[:, 1:].argmin(0, keepdim=True).expand(1, 2, -1))[0]
    assert ((best[0] - expected[0]) / expected[1].sqrt()).abs().max() > 0.5  # The halo is needed.


@ANY_REACH
def test_the_halo_follows_a_long_range_where_data_are_dense(monkeypatch):
    monkeypatch.setattr(regions.Regions, "is_pooled", False)
    model = rough_model(2400, 0.08, "logit", block_size=600, num_neighbors=40, **SOLVER)
    x = rand(300, 2)
    assert_near(moments(model, x), moments(whole_of(model), x), 0.2)


def test_a_points_prediction_ignores_the_other_points_and_their_batch_shape(device):
    model, x = rough_model(600, block_size=150, **SOLVER).to(device), rand(24, 2).to(device)
    together = moments(model, x)
    assert_close(torch.cat([moments(model, part) for part in x.split(5)], 1), together)
    assert_close(moments(model, x.view(2, 3, 4, 2)).flatten(1), together)
    assert moments(model, x[:0]).shape == (2, 0)


def test_skipped_variances_cost_nothing_until_they_are_asked_for(monkeypatch):
    model, x = rough_model(600, block_size=150), rand(2, 12, 2)
    expected = moments(model, x)
    with gpytorch.settings.skip_posterior_variances(), monkeypatch.context() as patch:
        patch.delattr(Joint, "covariances")
        latent = model(x)
        assert_close(latent.mean, expected[0])
    assert_close(latent.variance, expected[1])


def test_joint_covariances_and_samples_cross_a_border():
    model = rough_model(1200, block_size=300, **SOLVER).eval()
    x = 0.5 + 0.06 * (rand(12, 2) - 0.5)
    latent, expected = model(x), whole_of(model).eval()(x)
    assert_close(latent.covariance_matrix, expected.covariance_matrix, rtol=0, atol=0.02)
    draws = latent.rsample(torch.Size([4000]))
    assert_close(draws.T.cov(), expected.covariance_matrix, rtol=0, atol=0.07)
    assert_close(draws.mean(0), expected.mean, rtol=0, atol=0.07)


def on_the_borders(model):
    """Pairs of close points in different blocks."""
    x = rand(6000, 2)
    x = torch.stack([x, x + 0.005 * torch.randn_like(x)], 1)
    own = engine_of(model)._regions({})
    labels = own.division.locate(own.fixed, x.flatten(0, 1)).view(-1, 2)
    return x[labels[:, 0] != labels[:, 1]][:40]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"family": "student_t", "inference": "variational"}])
def test_samples_and_covariances_over_many_blocks_have_no_seams(options, monkeypatch):
    monkeypatch.setattr(regions, "_SMALL", 100)
    monkeypatch.setattr(anchors, "ANCHORS", 10)
    model = rough_model(900, block_size=150, **SOLVER, **options).eval()
    x = on_the_borders(model)
    latent, expected = model(x.flatten(0, 1)), whole_of(model).eval()(x.flatten(0, 1)).covariance_matrix
    scale = expected.diagonal().sqrt().outer(expected.diagonal().sqrt())
    assert (expected / scale).diagonal(1)[::2].median() > 0.5
    draws = latent.rsample(torch.Size([5000]))
    assert_close(draws.T.cov() / scale, expected / scale, rtol=0, atol=0.1)
    apart = torch.eye(80).double().diff(dim=0)[::2]
    assert_close((draws @ apart.T).var(0), (apart @ expected @ apart.T).diagonal(), rtol=0.15, atol=0)
    assert_close(latent.covariance_matrix / scale, expected / scale, rtol=0, atol=0.03)
    assert_close(latent.lazy_covariance_matrix @ x[..., 0].flatten(), latent.covariance_matrix @ x[..., 0].flatten())
    assert_close(model(x).covariance_matrix[:, 0, 1], expected.diagonal(1)[::2], rtol=0, atol=0.03)


@pytest.mark.slow
def test_a_covariance_over_more_blocks_than_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(regions, "_SMALL", 100)
    model, x = rough_model(900, block_size=100, **SOLVER).eval(), rand(40, 2).requires_grad_()
    with settings.memory_limit(3_500_000):
        with pytest.raises(ValueError, match="A covariance between points in 9 blocks"):
            model(x).covariance_matrix  # noqa: B018
        assert torch.autograd.grad(model(x).rsample().sum(), x)[0].all()
        assert model(x[:, None]).sample().shape == (40, 1)


def test_the_mean_is_differentiable_in_the_points():
    model, x, step = rough_model(600, block_size=150, **SOLVER).eval(), rand(6, 2).requires_grad_(), 1e-7 * rand(6, 2)
    found = moments(model, x)
    for i, change in enumerate((moments(model, x + step) - moments(model, x - step)).detach() / 2):
        slope = torch.autograd.grad(found[i].sum(), x, retain_graph=True)[0]
        assert_close((slope * step).sum(1), change, rtol=1e-4, atol=1e-12)


def test_predictions_follow_changes_of_parameters_and_data():
    model, x = rough_model(400, block_size=100, **SOLVER), rand(9, 2)
    before = moments(model, x)
    model.covar_module.outputscale = 0.3
    assert_close(after := moments(model, x), moments(copy.deepcopy(model), x))
    model.train_targets.add_(1)
    assert_close(moments(model, x), moments(copy.deepcopy(model), x))
    assert not torch.allclose(before, after) and not torch.allclose(after, moments(model, x))


def test_several_outputs():
    model, x = outputs_model("categorical", rows(500), block_size=125, **SOLVER), rows(50)
    model.kernel = batch(0.04)
    assert_near(moments(model, x), moments(whole_of(model), x))
    assert_near(*(torch.stack([(one := leave_one_out(m)).mean, one.variance]) for m in (model, whole_of(model))), 0.2)


def test_components_add_up_and_match_the_whole_models(monkeypatch):
    monkeypatch.setattr(regions.Regions, "is_pooled", False)
    x = rows(700)
    x[:, 3] = (x[:, 0] * 12).floor() * 12 + (x[:, 1] * 12).floor()  # Plots, which are compact
    model = sum_model(scaled(space(0.03)) + scaled(group(3)), x[:600], block_size=150, **SOLVER).eval()
    parts, expected = model.components(x[600:]), whole_of(model).eval().components(x[600:])
    assert_close(parts[0].mean + parts[1].mean + model.mean_module.constant, model(x[600:]).mean)
    for part, whole in zip(parts, expected, strict=True):
        assert_near((part.mean, part.variance), (whole.mean, whole.variance), 0.2)


@ANY_REACH
def test_progress_is_shown_unless_it_is_switched_off(monkeypatch, capsys):
    monkeypatch.setattr(predicting, "_LONG_PREDICTION", 100)
    model = rough_model(200, block_size=50)
    moments(model, rand(40, 2))
    assert "0/4" in capsys.readouterr().err
    model.prediction_options = type(model.prediction_options)(progress=False)
    moments(model, rand(40, 2))
    assert not capsys.readouterr().err


@pytest.mark.slow
@ANY_REACH
def test_a_dense_cluster_on_a_border_leaves_no_seam_among_the_sparse_rows(monkeypatch):
    monkeypatch.setattr(regions.Regions, "is_pooled", False)
    model = rough_model(4500, 0.05, "logit", block_size=600, **SOLVER)
    places = torch.cat([rand(900, 2), (0.2 + 0.6 * rand(2, 2)).repeat(1800, 1) + 0.02 * torch.randn(3600, 2)])
    model.set_train_data(places, model.likelihood(2 * (30 * places).sin().prod(1)).sample())
    x = rand(2000, 2)
    assert_near(moments(model, x), moments(whole_of(model), x), 0.2)
