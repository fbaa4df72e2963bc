"""Fantasy models, against a new posterior of all the rows."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia._errors import UnsupportedError
from gpytorch_vecchia.model.prediction import Posterior
from tests.models import LIKELIHOODS, Model, evaluate, field, make_model, matern, moments, rand, stock
from tests.numerics.inference.test_components import build
from tests.structured import rows

pytestmark = pytest.mark.usefixtures("either_form")


def anew(fantasy):
    return copy.deepcopy(fantasy).train().eval()


def assert_near(found, expected, deviations=0.2):
    assert ((found[0] - expected[0]).abs() < deviations * expected[1].sqrt()).all()
    assert_close(found[1].sqrt(), expected[1].sqrt(), rtol=deviations, atol=0)


@pytest.mark.parametrize(
    ("family", "inference"),
    [("gaussian", "laplace"), ("poisson", "laplace"), ("logit", "laplace"), ("logit", "ep"), ("gamma", "variational")],
)
def test_it_matches_a_new_posterior_without_finding_one(family, inference, monkeypatch, iterative):
    model, new = make_model(600, family, matern(0.1), inference=inference).eval(), 0.95 + 0.2 * rand(5, 2)
    x, y = torch.cat([new, new + 0.02, rand(20, 2)]), LIKELIHOODS[family](5).double()(field(new) + 2).sample()
    before = moments(model, x)
    with monkeypatch.context() as patch:
        patch.setattr(Posterior, "__init__", None)
        fantasy = model.get_fantasy_model(new, y)
        found = moments(fantasy, x)
        assert_close(moments(fantasy, x[7:8]), found[:, 7:8], rtol=1e-3, atol=1e-4)
    assert_near(found, moments(anew(fantasy), x))
    assert (found[0] - before[0]).abs().max() > 0.3 and torch.equal(moments(model, x), before)
    assert len(fantasy.train_targets) == 605 and evaluate(fantasy).isfinite()


def test_known_noise_a_second_fantasy_samples_and_a_pickle():
    model, new, y, noise = make_model(200, "fixed_noise").eval(), 1 + rand(4, 2), rand(4), rand(4) / 10
    fantasy = model.get_fantasy_model(new[:2], y[:2], noise=noise[:2]).get_fantasy_model(
        new[2:], y[2:], noise=noise[2:]
    )
    x = 1 + rand(300, 2)
    latent = fantasy(x)
    assert_near(moments(fantasy, x), moments(anew(fantasy), x), 0.05)
    assert_close(moments(pickle.loads(pickle.dumps(fantasy)), x), moments(fantasy, x))
    assert_close(latent.sample(torch.Size([3000])).T.cov(), latent.covariance_matrix, rtol=0, atol=0.15)
    with pytest.raises(ValueError, match="noise="):
        model.get_fantasy_model(new, y)


def test_trials_weights_and_new_parameters():
    model, new, x = make_model(200, "binomial").eval(), rand(3, 2), rand(20, 2)
    fantasy = model.get_fantasy_model(new, torch.tensor([0, 9, 20]), trials=[5, 10, 20], weights=[1, 2, 0.5])
    fantasy.covar_module.outputscale = 3.0
    assert_near(moments(fantasy, x), moments(anew(fantasy), x))
    assert model.covar_module.outputscale.item() == pytest.approx(1.2)


@pytest.mark.parametrize("kind", ["yearly_fields", "categorical"])
def test_components_and_classes(kind):
    model, x = build(kind, rows(150)).eval(), rows(10)
    fantasy = model.get_fantasy_model(x[:3], model.train_targets[:3])
    assert_near(moments(fantasy, x), moments(anew(fantasy), x))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_each_of_a_batch_equals_its_own_fantasy(family, batch):
    model, new, y = make_model(100, family).eval(), rand(*batch, 3, 2), torch.randint(9, (4, *batch, 3)).double()
    fantasy, x, last = model.get_fantasy_model(new, y), rand(4, *batch, 5, 2), (-1,) * len(batch)
    single = model.get_fantasy_model(new[last], y[-1][last])
    assert_close(moments(fantasy, x)[(slice(None), -1, *last)], moments(single, x[-1][last]))
    assert_close(moments(fantasy, x[-1][last])[(slice(None), -1, *last)], moments(single, x[-1][last]))
    with pytest.raises(UnsupportedError, match="batch of fantasies"):
        fantasy.train()


def test_gradients_reach_the_new_rows():
    model, given = make_model(100, "gaussian").eval(), [each.requires_grad_() for each in (rand(2, 2), rand(3, 2))]
    x = rand(4, 2)
    assert torch.autograd.gradcheck(lambda *new: moments(model.get_fantasy_model(*new), x), given, fast_mode=True)


def test_bad_rows_are_refused():
    model = make_model(50, "poisson").eval()
    for y, options, message in [(-rand(3), {}, "targets"), (rand(2), {}, "shape"), (torch.ones(3), {"x": 1}, "know")]:
        with pytest.raises((ValueError, TypeError), match=message):
            model.get_fantasy_model(rand(3, 2), y, **options)
    for weights, message in [(-1.0, "weights must be at least 0"), (torch.ones(2), "weights has shape")]:
        with pytest.raises(ValueError, match=message):
            model.get_fantasy_model(rand(3, 2), torch.ones(3), weights=weights)


class Stretched(Model):
    def forward(self, x, stretch=1.0):
        return super().forward(stretch * x)


def test_forwards_keywords_reach_the_new_rows():
    x, new, kernel, likelihood = rand(45, 2), rand(4, 2), matern(), stock.GaussianLikelihood()
    y = (5 * x[:, 0]).sin()
    part, whole = (Stretched(x[:n], y[:n], likelihood, kernel, num_neighbors=45).double().eval() for n in (40, 45))
    found = part.get_fantasy_model(x[40:], y[40:], stretch=3.0)(new, stretch=3.0)
    right = whole(new, stretch=3.0)
    assert_close((found.mean, found.variance), (right.mean, right.variance), rtol=1e-4, atol=1e-5)
    assert not torch.allclose(right.mean, whole(new).mean, atol=1e-2)
