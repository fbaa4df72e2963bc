"""Likelihoods of several outputs, against densities written out row by row."""

import numpy as np
import pytest
import torch
from gpytorch import likelihoods as stock
from scipy import integrate, stats
from torch import distributions as D
from torch.autograd.functional import hessian, jacobian

from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia._inputs import as_targets
from gpytorch_vecchia.likelihoods.row_weights import as_matrices
from gpytorch_vecchia.likelihoods.semidefinite import positive_part
from gpytorch_vecchia.numerics.inference.observations import Observations, check_targets
from tests.models import Own

N = 7
X = (torch.zeros(N, 1),)
LABELS = torch.tensor([0, 1, 2, 2, 1, 0, 1])


def randn(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def with_gaps(y):
    y = y.clone()
    y[1, 0] = y[2] = y[4, -1] = torch.nan
    return y


def varying_noise(f):
    return D.Normal(f[..., 0], f[..., 1].exp())


def softmax_case(likelihood, c):
    mixing = getattr(likelihood.double(), "mixing_weights", None)
    return likelihood, LABELS, c, lambda f, i: (f if mixing is None else mixing @ f).log_softmax(0)[LABELS[i]]


def multitask_case(**options):
    likelihood, y = stock.MultitaskGaussianLikelihood(3, **options).double(), with_gaps(randn(N, 3))

    def row(f, i):
        seen, noise = ~y[i].isnan(), likelihood._shaped_noise_covar(torch.Size([1, 3])).to_dense()
        return D.MultivariateNormal(f[seen], noise[seen][:, seen]).log_prob(y[i, seen]) if seen.any() else 0 * f.sum()

    return likelihood, y, 3, row


def dirichlet_case(labels, **options):
    likelihood = stock.DirichletClassificationLikelihood(LABELS, dtype=torch.float64, **options).double()
    table = likelihood.transformed_targets

    def row(f, i):
        return D.Normal(f, likelihood.noise[:, i].sqrt()).log_prob(table[:, i]).sum()

    return likelihood, LABELS if labels else table, 3, row


def columns_case(likelihood, members):
    likelihood, y = likelihood.double(), with_gaps(1 + randn(N, len(members)).abs().round())

    def row(f, i):
        terms = [each.forward(f[j, None]).log_prob(y[i, j]) for j, each in enumerate(members) if not y[i, j].isnan()]
        return sum(terms, 0 * f[:1]).sum()

    return likelihood, y, len(members), row


def list_case(*members):
    return columns_case(stock.LikelihoodList(*members), members)


def own_case(family, y, c):
    def row(f, i):
        terms = family(f).log_prob(y[i].nan_to_num(1.0))
        return (terms * ~y[i].isnan()).sum()

    return Own(family), y, c, row


CASES = {
    "categorical": lambda: softmax_case(ours.CategoricalLogitLikelihood(3), 3),
    "softmax": lambda: softmax_case(stock.SoftmaxLikelihood(num_classes=3, mixing_weights=False), 3),
    "as_many_features_as_rows": lambda: softmax_case(stock.SoftmaxLikelihood(N, 3), N),
    "multitask": multitask_case,
    "multitask_global": lambda: multitask_case(has_task_noise=False),
    "multitask_rank_2": lambda: multitask_case(rank=2),
    "dirichlet": lambda: dirichlet_case(False),
    "dirichlet_labels": lambda: dirichlet_case(True, learn_additional_noise=True),
    "list": lambda: list_case(ours.GammaLikelihood(), ours.PoissonLogLinkLikelihood(), stock.StudentTLikelihood()),
    "shared": lambda: columns_case(one := ours.NegativeBinomialLogLinkLikelihood(), [one, one]),
    "varying_noise": lambda: own_case(varying_noise, randn(N), 2),
    "no_divergence": lambda: own_case(lambda f: D.Weibull(f[..., 0].exp(), 1 + f[..., 1].sigmoid()), randn(N).exp(), 2),
    "own_table": lambda: own_case(lambda f: D.Normal(f[..., :2], f[..., 2:].exp()), with_gaps(randn(N, 2)), 3),
    "own_concave": lambda: own_case(lambda f: D.Categorical(logits=f), LABELS, 3),
}


def observe(likelihood, y, outputs):
    return Observations(likelihood, X, as_targets(y, "y", X[0]), "y", outputs)


@pytest.mark.parametrize("case", CASES)
def test_value_and_derivatives(case):
    torch.manual_seed(0)
    likelihood, y, c, row = CASES[case]()
    check_targets(likelihood, X, as_targets(y, "y", X[0]), "y")
    rows, f = observe(likelihood, y, c), randn(N, c, seed=1).requires_grad_()
    expected = sum(row(f[i], i) for i in range(N))
    torch.testing.assert_close(rows.log_prob(f), expected)
    leaves = [f, *likelihood.parameters()]
    torch.testing.assert_close(torch.autograd.grad(rows.log_prob(f), leaves), torch.autograd.grad(expected, leaves))
    score, *held = rows.derivatives(f)
    curvature, weights = map(as_matrices, held)
    for i in range(N):
        torch.testing.assert_close(score[i], jacobian(lambda g, i=i: row(g, i), f[i]))
        torch.testing.assert_close(curvature[i], -hessian(lambda g, i=i: row(g, i), f[i]))
    assert rows.log_concave == (case not in ("list", "varying_noise", "no_divergence", "own_table"))
    assert rows.log_concave == torch.allclose(weights, curvature)
    assert (held[0].dim() == 2) == torch.equal(curvature, curvature.diagonal(dim1=1, dim2=2).diag_embed())
    assert rows.count == int(rows.targets.isfinite().sum())
    floored = weights if rows.family.ignores_shift else as_matrices(rows.floored(*held, 0.1))
    for matrices in (weights, floored - 0.1 * weights):
        assert torch.linalg.eigvalsh(matrices).min() > -1e-10
    with torch.inference_mode():
        torch.testing.assert_close(observe(likelihood, y, c).derivatives(f.clone()), (score, *held))

    def mixture(f, *parameters):  # gradcheck moves the parameters in place.
        parts = observe(likelihood, y, c).derivatives(f)
        return sum((part * randn(*part.shape, seed=k)).sum() for k, part in enumerate(parts))

    assert torch.autograd.gradcheck(mixture, leaves, fast_mode=True)


def test_fisher_information():
    f = randn(N, 3)
    weights = observe(Own(varying_noise), randn(N, seed=1), 2).derivatives(f[:, :2])[2]
    torch.testing.assert_close(weights, torch.stack([(-2 * f[:, 1]).exp(), 2 + 0 * f[:, 1]], 1).diag_embed())

    student = Own(lambda f: D.StudentT(2 + f[..., 2].exp(), f[..., 0], f[..., 1].exp()))
    point, steps = f[0].numpy(), 1e-5 * np.eye(3)

    def log_density(y, g):
        return stats.t.logpdf(y, 2 + np.exp(g[..., 2]), g[..., 0], np.exp(g[..., 1]))

    def outer(y):
        score = (log_density(y, point + steps) - log_density(y, point - steps)) / 2e-5
        return np.outer(score, score) * np.exp(log_density(y, point))

    expected = integrate.quad_vec(outer, -np.inf, np.inf, epsabs=1e-7, epsrel=1e-7)[0]
    np.testing.assert_allclose(observe(student, randn(N), 3).derivatives(f)[2][0].detach(), expected, atol=1e-6)


def test_positive_part_has_gradients_at_repeated_eigenvalues():
    matrix = torch.tensor([2.0, 2.0, -1.0, -1.0], dtype=torch.float64).diag().requires_grad_()
    assert torch.autograd.gradcheck(lambda m: positive_part(m + m.mT), matrix)


def test_overflow_at_a_missing_target_is_ignored():
    y = with_gaps(torch.ones(N, 2, dtype=torch.float64))
    f = (1e4 * y.isnan().double()).requires_grad_()
    rows = observe(ours.PoissonLogLinkLikelihood(), y, 2)
    total = rows.log_prob(f) + sum(part.sum() for part in rows.derivatives(f))
    assert total.isfinite() and torch.autograd.grad(total, f)[0].isfinite().all()


def test_one_output_as_a_column():
    y, f, likelihood = randn(N), randn(N, seed=1), stock.StudentTLikelihood()
    plain, column = observe(likelihood, y, None), observe(likelihood, y, 1)
    torch.testing.assert_close(column.log_prob(f[:, None]), plain.log_prob(f))
    torch.testing.assert_close([part.flatten() for part in column.derivatives(f[:, None])], list(plain.derivatives(f)))


def test_on_latent_scale():
    likelihood, y, c, _ = CASES["list"]()
    expected = torch.stack([y[:, 0].log(), torch.nan * y[:, 1], y[:, 2]], 1)
    torch.testing.assert_close(observe(likelihood, y, c).on_latent_scale(), expected, equal_nan=True)
    direct = observe(Own(varying_noise), randn(N), 2).on_latent_scale()
    assert torch.equal(direct[:, 0], randn(N)) and direct[:, 1].isnan().all()
    assert observe(ours.CategoricalLogitLikelihood(3), LABELS, 3).on_latent_scale() is None


@pytest.mark.parametrize(
    ("likelihood", "y", "message"),
    [
        (ours.CategoricalLogitLikelihood(2), LABELS, "2 in row 2, but there are 2 classes"),
        (ours.CategoricalLogitLikelihood(3), torch.eye(3)[LABELS], "argmax"),
        (stock.MultitaskGaussianLikelihood(3), randn(N, 2), r"needs shape \(7, 3\)"),
        (stock.MultitaskGaussianLikelihood(2), randn(N, 2) / 0, "infinity in row 0"),
        (stock.MultitaskGaussianLikelihood(2), randn(N, 2) * torch.nan, "every entry is missing"),
        (stock.MultitaskGaussianLikelihood(2, batch_shape=torch.Size([2])), randn(N, 2), "Batched"),
        (stock.MultitaskGaussianLikelihood(2, rank=1, has_global_noise=False), randn(N, 2), "no density"),
        (stock.DirichletClassificationLikelihood(LABELS), LABELS.flip(0), "in row 0, but the likelihood was built"),
        (ours.GammaLikelihood(), torch.stack([LABELS + 1, 2 - LABELS], 1), "Column 1 of y has 0 in row 2"),
        (stock.GaussianLikelihood(), with_gaps(randn(N, 1)), "NaN or infinity in row 1"),
        (Own(lambda f: D.Gamma(f[..., 0].exp(), f[..., 1].exp())), 2 - LABELS, "0 in row 2, outside the support"),
        (Own(lambda f: D.Poisson(f.exp())), 1 - LABELS, "-1 in row 2, outside the support"),
        (Own(lambda f: D.Normal(f.sum(), 1)), randn(N), "gives batch shape"),
        (Own(lambda f: D.Dirichlet(f.exp())), with_gaps(torch.full((N, 2), 0.5)), "partly missing in row 1"),
    ],
)
def test_bad_targets(likelihood, y, message):
    with pytest.raises(ValueError, match=message):
        check_targets(likelihood, X, as_targets(y, "y", X[0]), "y")


def test_wrong_number_of_outputs():
    for likelihood, y in [(ours.CategoricalLogitLikelihood(3), LABELS), (stock.GaussianLikelihood(), randn(N, 2))]:
        with pytest.raises(ValueError, match="must return a MultitaskMultivariateNormal"):
            observe(likelihood, y, None)
    with pytest.raises(ValueError, match="takes 3 outputs, but the multi-output model has 4"):
        observe(ours.CategoricalLogitLikelihood(3), LABELS, 4)


class Visits(D.Distribution):
    """Three detections a row. Only `log_prob` needs the right number of outputs."""

    arg_constraints = {}

    def __init__(self, f, unpack):
        self.f, self.unpack = f, unpack
        super().__init__(f.shape[:-1], torch.Size([3]), validate_args=False)

    def log_prob(self, y):
        return D.Bernoulli(logits=self.unpack(self.f)).log_prob(y).sum(-1)


@pytest.mark.parametrize(
    "unpack",
    [
        lambda f: f[..., :1] + f[..., 1:] @ torch.eye(3).to(f),
        lambda f: f[..., :3] + f[..., 3, None],
        lambda f: (lambda a, b, c, d: torch.stack([a + b, a + c, a + d], -1))(*f.unbind(-1)),
    ],
)
def test_the_number_of_outputs_is_found_when_only_the_density_shows_it(unpack):
    y = (randn(N, 3) > 0).double()
    assert check_targets(Own(lambda f: Visits(f, unpack)), X, y, "y").outputs == 4


class Contaminated(D.Normal):
    """Concave at the centre and in the far tails, but not in between."""

    def log_prob(self, y):
        return torch.logaddexp(super().log_prob(y) - 0.1, D.Normal(self.loc, 5 * self.scale).log_prob(y) - 2.35)


class Smooth(D.Normal):
    """Concave, with tails that are all but straight."""

    def log_prob(self, y):
        return -(1 + ((y - self.loc) / self.scale).square()).sqrt()


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (3e5, 1), (3e5, 1e5), (0, 1e7), (0, 1e-6), (1, 1e-4)])
@pytest.mark.parametrize(
    ("family", "concave"),
    [
        (lambda f, scale: D.StudentT(4, f, scale), False),
        (lambda f, scale: D.StudentT(4, f, 100 * scale), False),
        (D.Cauchy, False),
        (Contaminated, False),
        (D.Normal, True),
        (Smooth, True),
    ],
)
def test_concavity_does_not_depend_on_units(family, concave, origin, unit):
    y, scale = origin + unit * randn(N), torch.tensor(unit, dtype=torch.float64)
    assert observe(Own(lambda f: family(f, scale)), y, None).log_concave == concave
    if family is not D.Cauchy:  # With several outputs, only a normal's or a Student-t's location is recognised.
        assert observe(Own(lambda f: family(f[..., 0], scale)), y, 2).log_concave == concave


def test_a_student_t_on_raw_prices_is_not_log_concave():
    prices = 3e5 + 5e4 * randn(N, 2)
    assert not observe(stock.StudentTLikelihood(), prices[:, 0], None).log_concave
    assert not observe(stock.StudentTLikelihood(), with_gaps(prices), 2).log_concave
