"""The training rows' own censoring, when they are scored."""

import torch
from torch.testing import assert_close

from gpytorch_vecchia import leave_one_out
from gpytorch_vecchia import likelihoods as ours
from tests.models import Model, rand


def test_a_censored_row_that_is_left_out_is_scored_as_censored():
    x, mask = rand(20, 2), torch.arange(20) % 2 == 0
    model = Model(x, rand(20), ours.CensoredGaussianLikelihood(censored=mask)).double()
    latent, y = leave_one_out(model), model.train_targets
    true = torch.distributions.Normal(latent.mean, (latent.variance + model.likelihood.noise).sqrt())
    expected = (1 - true.cdf(y)).log().where(mask, true.log_prob(y))
    assert_close(model.likelihood(latent).log_prob(y), expected, rtol=1e-5, atol=1e-6)
