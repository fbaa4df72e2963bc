"""`fit` recovers each family's parameters from targets in their raw units."""

import math

import gpytorch
import pytest
import torch

from gpytorch_vecchia import fit
from gpytorch_vecchia import likelihoods as ours
from tests.models import Model, field, objective, rand, with_values

N = 500


def fitted(x, y, likelihood):
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5))
    model = Model(x, y, likelihood, kernel, num_neighbors=8).double()
    assert fit(objective(model)).converged
    return model.eval()


@pytest.mark.parametrize(
    ("make", "level", "truth"),
    [
        (ours.TweedieLikelihood, math.log(5000), {"dispersion": 150, "power": 1.5}),
        (ours.TweedieLikelihood, math.log(1e-4), {"dispersion": 0.02, "power": 1.5}),
        (ours.LogNormalLikelihood, math.log(4e5), {"noise": 0.1}),
        (ours.WeibullLikelihood, math.log(900), {"concentration": 1.5}),
        (lambda: ours.BetaBinomialLikelihood(30), -1, {"concentration": 5}),
        (ours.BetaLogitLikelihood, -1, {"concentration": 12}),
        (ours.NegativeBinomial1Likelihood, 2, {"concentration": 0.3}),
        (lambda: ours.OrdinalLikelihood(5), 4, {"cutpoints": [0, 3, 4, 6]}),
    ],
)
@pytest.mark.slow
def test_parameters_are_recovered(make, level, truth):
    x, likelihood = rand(N, 2), make()
    y = with_values(make(), **truth)(f := level + field(x)).sample()
    if isinstance(likelihood, ours.WeibullLikelihood):
        ends = 3000 * rand(N)
        y, likelihood = y.minimum(ends), ours.WeibullLikelihood(y > ends)
    model = fitted(x, y, likelihood)
    for name, value in truth.items():
        estimate, value = getattr(likelihood, name).detach(), torch.tensor(value).double()
        if name == "dispersion":  # Its units depend on the power, so compare the variance at a typical mean.
            estimate = estimate * math.exp(level * (likelihood.power.item() - truth["power"]))
        assert torch.allclose(estimate, value, rtol=0.05 if name == "power" else 0.25, atol=0)
    assert (model(x).mean - f).square().mean().sqrt() < 0.5


@pytest.mark.slow
def test_censored_values_in_thousands():
    x = rand(N, 2)
    f = 20_000 + 3000 * field(x)
    y = (f + 1000 * torch.randn_like(f)).clamp(18_000, 22_000)
    model = fitted(x, y, ours.CensoredGaussianLikelihood(18_000, 22_000))
    assert model.likelihood.noise.sqrt().item() == pytest.approx(1000, rel=0.15)
    assert (model(x).mean - f).square().mean().sqrt() < 0.5 * (y - f).square().mean().sqrt()


@pytest.mark.slow
def test_empty_classes_get_almost_no_probability():
    x = rand(200, 2)
    y = torch.tensor([1, 3, 4])[ours.OrdinalLikelihood(3)(2 * field(x)).sample().long()]
    model = fitted(x, y, ours.OrdinalLikelihood(6))
    shares = model.likelihood(model(x)).probs.mean(0)
    assert shares[[0, 2, 5]].max() < 0.005
    assert torch.allclose(shares, y.bincount(minlength=6).double() / len(y), atol=0.03)
