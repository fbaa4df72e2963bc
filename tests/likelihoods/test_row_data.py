"""What a likelihood holds for its training rows is not applied to as many other rows."""

import pytest
import torch
from gpytorch import likelihoods as stock
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import distributions as D
from torch.testing import assert_close

from gpytorch_vecchia import aggregate, leave_one_out
from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia.likelihoods import ResponseDistribution
from gpytorch_vecchia.likelihoods.row_data import of_training_rows
from tests.models import Model, rand

N = 6
TRIALS, NEW = torch.arange(2, N + 2), torch.full((N,), 10)
Y = torch.ones(N, dtype=torch.float64)


class Exposed(stock.Likelihood):
    def __init__(self):
        super().__init__()
        self.register_buffer("exposure", TRIALS.double())

    def forward(self, f, exposure=None):
        return D.Poisson((self.exposure if exposure is None else exposure) * f.exp())


def latent(outputs=None, q=N):
    """f is zero, all but surely."""
    if outputs is None:
        return MultivariateNormal(torch.zeros(q).double(), 1e-10 * torch.eye(q).double())
    return MultitaskMultivariateNormal(torch.zeros(q, outputs).double(), 1e-10 * torch.eye(q * outputs).double())


@pytest.mark.parametrize(
    ("make", "outputs", "name", "mean"),
    [
        (lambda: ours.BinomialLogitLikelihood(TRIALS), None, "trials", 5),
        (lambda: ours.BetaBinomialLikelihood(TRIALS), None, "trials", 5),
        (lambda: ours.BinomialLogitLikelihood(TRIALS), 2, "trials", 5),
        (lambda: ours.HurdleLikelihood(ours.BinomialLogitLikelihood(TRIALS)), 2, "trials", 2.5 / (1 - 2**-10)),
        (lambda: ours.ZeroInflatedLikelihood(ours.BinomialLogitLikelihood(TRIALS)), 2, "trials", 2.5),
        (lambda: stock.LikelihoodList(*map(ours.BinomialLogitLikelihood, (3, TRIALS))), 2, "trials", 5),
        (Exposed, None, "exposure", 10),
        (lambda: ours.ZeroInflatedLikelihood(Exposed()), 2, "exposure", 5),
        (lambda: stock.LikelihoodList(Exposed(), Exposed()), 2, "exposure", 10),
        (lambda: stock.FixedNoiseGaussianLikelihood(TRIALS.double()), None, "noise", 0),
    ],
)
def test_other_rows_must_bring_their_own(make, outputs, name, mean):
    for q in (1, N, N + 1):
        with pytest.raises(ValueError, match=f"training row.*{name}"):
            ResponseDistribution(of_training_rows(make()), latent(outputs, q))
    actual = ResponseDistribution(of_training_rows(make()), latent(outputs), **{name: NEW.double()}).mean
    assert_close(actual, torch.full_like(actual, mean))


def test_censoring_does_not_carry_over():
    marks, limits = TRIALS % 2, TRIALS.double()
    pairs = [
        (ours.WeibullLikelihood(marks), ours.WeibullLikelihood()),
        (ours.CensoredGaussianLikelihood(censored=marks), ours.CensoredGaussianLikelihood()),
        (ours.CensoredGaussianLikelihood(-limits, 0.5), ours.CensoredGaussianLikelihood(upper=0.5)),
        (ours.CensoredGaussianLikelihood(limits), ours.CensoredGaussianLikelihood()),
    ]
    pairs = [(of_training_rows(own), plain) for own, plain in pairs]
    expected = torch.stack([plain(latent()).log_prob(Y) for _, plain in pairs], 1)
    assert_close(torch.stack([ResponseDistribution(own, latent()).log_prob(Y) for own, _ in pairs], 1), expected)
    together = ResponseDistribution(stock.LikelihoodList(*(own for own, _ in pairs)), latent(4))
    assert_close(together.log_prob(Y[:, None]), expected)
    assert torch.equal(pairs[0][0].censored, marks.bool()) and torch.equal(pairs[3][0].lower, limits)


def test_a_tensor_that_merely_has_as_many_entries_is_kept():
    class Weighted(stock.Likelihood):
        def __init__(self):
            super().__init__()
            self.weights = torch.nn.Parameter(torch.ones(N))

        def forward(self, f):
            return D.Poisson(self.weights.sum() * f.exp())

    assert_close(ResponseDistribution(of_training_rows(Weighted()), latent()).mean, N * Y)


@pytest.mark.parametrize(
    ("make", "name"), [(lambda: ours.BinomialLogitLikelihood(TRIALS), "trials"), (Exposed, "exposure")]
)
def test_totals_and_rows_left_out(make, name):
    model, options = Model(rand(N, 2), Y, make()).double(), {"num_samples": 20, "seed": 0}
    x = rand(N, 2) / 2
    with pytest.raises(ValueError, match=f"training row.*{name}"):
        aggregate(model, x, **options)
    unit = aggregate(model, x, **{name: 1}, **options).samples
    assert_close(aggregate(model, x, **{name: NEW}, **options).samples, 10 * unit)
    left_out = leave_one_out(model)
    expected = ResponseDistribution(model.likelihood, left_out, **{name: 1}).mean * TRIALS
    assert_close(ResponseDistribution(model.likelihood, left_out, **{name: TRIALS}).mean, expected)
    assert_close(ResponseDistribution(model.likelihood, left_out).mean, expected)
    fitted, new = model.eval()(*model.train_inputs), model(x)
    with pytest.raises(ValueError, match=f"training row.*{name}"):
        ResponseDistribution(model.likelihood, new)
    for likelihood, rows in ((model.likelihood, fitted), (make(), new)):  # The second was built for its rows.
        expected = ResponseDistribution(model.likelihood, rows, **{name: TRIALS}).mean
        assert_close(ResponseDistribution(likelihood, rows).mean, expected)
    given = aggregate(model, model.train_inputs, **{name: TRIALS}, **options)
    assert_close(aggregate(model, model.train_inputs, **options).samples, given.samples)
