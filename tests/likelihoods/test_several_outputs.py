"""Responses to predictions with several outputs, against simulation and grids."""

import pytest
import torch
from gpytorch import likelihoods as stock
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import distributions as D
from torch.testing import assert_close

from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia import metrics
from gpytorch_vecchia.likelihoods import ResponseDistribution
from tests.models import Own

Q = 4
LABELS = torch.tensor([0, 2, 1, 2])


def prediction(c, shift=0.0, interleaved=True):
    """A prediction, and the distribution of the outputs at each point."""
    torch.manual_seed(0)
    mean, root = torch.randn(Q, c).double(), 0.15 * torch.randn(Q * c, 2 * Q * c).double()
    covariance = (root @ root.T + shift).view(Q, c, Q, c)
    blocks = torch.stack([covariance[i, :, i] for i in range(Q)])
    covariance = (covariance if interleaved else covariance.permute(1, 0, 3, 2)).reshape(Q * c, Q * c)
    return MultitaskMultivariateNormal(mean, covariance, interleaved=interleaved), D.MultivariateNormal(mean, blocks)


@pytest.mark.parametrize("interleaved", [True, False])
@pytest.mark.parametrize(
    "make",
    [
        lambda: ours.CategoricalLogitLikelihood(3),
        lambda: stock.SoftmaxLikelihood(num_classes=3, mixing_weights=False),
        lambda: stock.SoftmaxLikelihood(3, 5),
        lambda: stock.DirichletClassificationLikelihood(torch.arange(9) % 3, learn_additional_noise=True),
        lambda: Own(lambda f: D.Categorical(logits=f)),
    ],
)
def test_class_probabilities(make, interleaved):
    latent, points = prediction(3, shift=25.0, interleaved=interleaved)
    likelihood, f = make().double(), points.sample((100_000,))
    mixing, state = getattr(likelihood, "mixing_weights", None), torch.get_rng_state()
    response = ResponseDistribution(likelihood, latent)
    assert_close(response.probs, (f if mixing is None else f @ mixing.T).softmax(-1).mean(0), atol=4e-3, rtol=0)
    assert torch.equal(state, torch.get_rng_state())
    assert_close(metrics.log_score(response, LABELS), -response.probs[range(Q), LABELS].log().mean())
    assert response.sample((5,)).shape == (5, Q)
    with pytest.raises(ValueError, match="no order"):
        metrics.crps(response, LABELS)
    with pytest.raises(ValueError, match="7 in row 1"):
        response.log_prob(torch.tensor([0, 7, 0, 0]))


def test_probabilities_use_point_blocks_and_have_gradients():
    class Blocks(DiagLinearOperator):
        def point_covariances(self):
            return torch.ones(Q, 3, 3, dtype=torch.float64)

    def probs(mean):
        return ours.CategoricalLogitLikelihood(3)(MultitaskMultivariateNormal(mean, Blocks(torch.ones(3 * Q)))).probs

    mean = prediction(3)[0].mean.clone().requires_grad_()
    assert_close(probs(mean), mean.softmax(-1))
    assert torch.autograd.gradcheck(probs, mean, fast_mode=True)


@pytest.mark.parametrize("noise", [1.0, 0.01])
def test_noise_that_varies(noise):
    latent, points = prediction(2)
    mean, S = points.mean.clone().requires_grad_(), points.covariance_matrix
    latent = MultitaskMultivariateNormal(mean, latent.lazy_covariance_matrix)
    response = ResponseDistribution(Own(lambda f: D.Normal(f[..., 0], noise * f[..., 1].exp())), latent)
    # Given the second output, the response is normal.
    z = torch.linspace(-9, 9, 2001, dtype=torch.float64)[:, None]
    log_weights, slope = (-z.square() / 2).log_softmax(0), S[:, 0, 1] / S[:, 1, 1].sqrt()
    variance = S[:, 0, 0] - slope**2 + (noise * (mean[:, 1] + S[:, 1, 1].sqrt() * z).exp()) ** 2
    given = D.Normal(mean[:, 0] + slope * z, variance.sqrt())
    y = mean[:, 0].detach() + torch.tensor([0.0, 1.0, -2.0, 4.0])
    found, expected = response.log_prob(y), (given.log_prob(y) + log_weights).logsumexp(0)
    assert_close(found, expected, atol=0.05, rtol=0)
    if noise == 1:
        assert_close(*(torch.autograd.grad(each.sum(), mean) for each in (found, expected)), atol=0.03, rtol=0)
    assert_close(response.mean, mean[:, 0])
    assert_close(response.variance, (variance * log_weights.exp()).sum(0) + slope**2, rtol=0.1, atol=0)
    for p, quantile in zip([0.1, 0.8], response.quantile([0.1, 0.8]), strict=True):
        assert ((given.cdf(quantile) * log_weights.exp()).sum(0) - p).abs().max() < 5e-3
    assert metrics.crps(response, y) > 0


def test_a_family_for_each_output():
    latent, points = prediction(2, shift=0.5)
    members = ours.GammaLikelihood(), ours.PoissonLogLinkLikelihood()
    response = ResponseDistribution(stock.LikelihoodList(*members), latent)
    y = torch.tensor([[0.5, 2], [torch.nan, 0], [3, torch.nan], [1, 1]], dtype=torch.float64)
    total = 0
    for j, member in enumerate(members):
        seen = ~y[:, j].isnan()
        alone = member(MultivariateNormal(points.mean[seen, j], points.variance[seen, j].diag()))
        assert_close(response.variance[seen, j], alone.variance)
        assert_close(response.quantile([0.3, 0.6])[:, seen, j], alone.quantile([0.3, 0.6]))
        total += alone.log_prob(y[seen, j]).sum()
    assert_close(metrics.log_score(response, y), -total / 6)
    assert metrics.crps(response, y).isfinite()
    assert response.sample((4000,))[:, 0].log1p().T.corrcoef()[0, 1] > 0.1
    assert_close(members[1](latent).mean[:, 1], response.mean[:, 1])
    own = ResponseDistribution(Own(lambda f: D.Poisson(f.exp())), latent)
    assert_close(own.log_prob(y.floor()), members[1](latent).log_prob(y.floor()), atol=5e-3, rtol=0)


@pytest.mark.parametrize("rank", [0, 1])
def test_multitask_gaussian(rank):
    latent, points = prediction(2)
    likelihood, y = stock.MultitaskGaussianLikelihood(2, rank=rank).double(), points.sample()
    response, joint = ResponseDistribution(likelihood, latent), likelihood(latent)
    expected = -D.Normal(joint.mean, joint.stddev).log_prob(y).flatten()[1:].mean()
    y[0, 0] = torch.nan
    for each in (response, joint):
        assert_close(metrics.log_score(each, y), expected)
    assert_close(metrics.crps(response, y), metrics.crps(joint, y))
    assert_close(response.sample((50_000,))[:, 0].T.cov(), joint.covariance_matrix[:2, :2], atol=0.05, rtol=0.03)
    with pytest.raises(ValueError, match="the prediction has shape"):
        metrics.log_score(joint, y[:, 1])


def test_a_response_that_is_a_vector():
    latent, points = prediction(3)
    response, y = ResponseDistribution(Own(lambda f: D.Dirichlet(f.exp())), latent), points.sample().softmax(-1)
    expected = D.Dirichlet(points.sample((100_000,)).exp()).log_prob(y).exp().mean(0).log()
    y[0] = torch.nan
    assert_close(metrics.log_score(response, y), -expected[1:].mean(), atol=0.02, rtol=0)
