"""Batches of independent data sets, against `ExactGP` and against models of one data set each."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, PoissonLikelihood
from torch.testing import assert_close

from gpytorch_vecchia import VecchiaGP, fit, summary
from gpytorch_vecchia._errors import UnsupportedError
from tests.models import K, gradient, moments, objective, rand


def build(base, x, y, likelihood, batch, **options):
    model = base(x, y, likelihood, **options)
    model.mean_module = gpytorch.means.LinearMean(2, batch_shape=batch)
    torch.nn.init.zeros_(model.mean_module.weights), torch.nn.init.zeros_(model.mean_module.bias)
    prior = gpytorch.priors.GammaPrior(2.0, 3.0)
    model.covar_module = K.ScaleKernel(K.MaternKernel(batch_shape=batch, lengthscale_prior=prior), batch_shape=batch)
    return model.double()


class Forward:
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Ours(Forward, VecchiaGP):
    pass


class Exact(Forward, gpytorch.models.ExactGP):
    pass


def data(batch, n):
    x = rand(*batch, n, 2)
    return x, (1 + 2 * rand(*batch, 1)) * (6 * x[..., 0]).sin() * (4 * x[..., 1]).cos() + 0.2 * torch.randn(*batch, n)


@pytest.mark.parametrize("noise", ["learned", "known"])
@pytest.mark.parametrize(("batch", "own"), [((3,), (3,)), ((2, 3), (2, 3)), ((2, 3), (3,)), ((2,), ()), ((1,), (1,))])
def test_objective_gradient_and_predictions_are_the_exact_models(batch, own, noise):
    (x, y), own = data(batch, 25), torch.Size(own)
    likelihood = (
        GaussianLikelihood(batch_shape=own) if noise == "learned" else FixedNoiseGaussianLikelihood(y.abs() + 1)
    )
    ours, exact = (build(base, x, y, copy.deepcopy(likelihood), own) for base in (Ours, Exact))
    for first, second in zip(ours.parameters(), exact.parameters(), strict=True):
        second.data.copy_(first.data.normal_(0, 0.5))
    value = objective(ours)(ours(x), y)
    expected = exact.likelihood(exact(x)).log_prob(y) / 25
    kernel = exact.covar_module.base_kernel
    expected = expected + kernel.lengthscale_prior.log_prob(kernel.lengthscale)[..., 0, 0] / 25
    assert_close(value, expected)
    assert_close(gradient(value.sum(), ours), gradient(expected.sum(), exact))
    for new in (rand(4, 2), rand(*batch, 4, 2), rand(5, *batch, 4, 2)):
        found, right = ours.eval()(new), exact.eval()(new)
        assert_close((found.mean, found.variance), (right.mean, right.variance))
        assert_close(found.covariance_matrix, right.covariance_matrix)
    assert_close(found.sample(torch.Size([4000])).var(0), right.variance, rtol=0.15, atol=0)


@pytest.mark.parametrize("family", ["gaussian", "counts"])
def test_a_fit_is_that_of_each_member_and_is_saved(family):
    (x, y), batch, new = data((2,), 500), torch.Size([2]), rand(6, 2)
    y = y * torch.tensor([[1.0], [100]]) if family == "gaussian" else torch.poisson((y + 1).exp())

    def likelihood(batch):
        return GaussianLikelihood(batch_shape=batch) if family == "gaussian" else PoissonLikelihood()

    model = build(Ours, x, y, likelihood(batch), batch)
    singles = [build(Ours, x[k], y[k], likelihood(torch.Size()), torch.Size()) for k in range(2)]
    result, losses = fit(objective(model), progress=False), [fit(objective(m), progress=False).loss for m in singles]
    assert result.converged and result.loss == pytest.approx(sum(losses) / 2, abs=1e-6)
    found = moments(model, new)
    assert_close(found, torch.stack([moments(each, new) for each in singles], 1), rtol=1e-4, atol=1e-6)
    loaded = build(Ours, x, y, likelihood(batch), batch)
    loaded.load_state_dict(model.state_dict())
    for twin in (loaded, pickle.loads(pickle.dumps(model))):
        assert_close(moments(twin, new), found)
    assert model.likelihood(model(new)).mean.shape[-2:] == (2, 6)


def test_shared_parameters_reach_the_joint_optimum():
    x, y = data((3,), 60)
    model = build(Ours, x, y, GaussianLikelihood(batch_shape=torch.Size([3])), torch.Size())
    assert fit(objective(model), progress=False).converged
    kernel = model.covar_module.base_kernel
    dense = model.likelihood(model.forward(x)).log_prob(y).sum() + kernel.lengthscale_prior.log_prob(kernel.lengthscale)
    assert gradient(dense.sum(), model).abs().max() < 0.03


def test_a_member_keeps_its_posterior():
    model = build(Ours, *data((2,), 30), GaussianLikelihood(), torch.Size([2])).eval()
    kept = [[model(rand(3, 2)), model._vecchia_cache.members[1,].predictor][1] for _ in range(2)]
    assert kept[0] is kept[1]
    before = moments(model, x := rand(3, 2))
    model.covar_module.raw_outputscale.data[1] = 9
    after = moments(model, x)
    assert torch.allclose(before[:, 0], after[:, 0]) and not torch.allclose(before[:, 1], after[:, 1])


def test_what_a_batch_cannot_do_is_refused():
    (x, y), batch = data((2,), 10), torch.Size([2])
    model = build(Ours, x, y, GaussianLikelihood(), batch)
    for work in (lambda: summary(objective(model)), lambda: model.eval().get_fantasy_model(x, y)):
        with pytest.raises(UnsupportedError, match="batch of data sets"):
            work()
    with pytest.raises(ValueError, match=r"member \(0,\)"):
        build(Ours, x, -y.abs(), PoissonLikelihood(), batch)

    class Centred(Ours):
        def forward(self, x):
            return MultivariateNormal(x[..., 0] - x[..., 0].mean(), self.covar_module(x))

    with pytest.raises(UnsupportedError, match="alone as in the batch"):
        build(Centred, x, y, GaussianLikelihood(), batch)(x)
