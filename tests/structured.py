"""Models of several components or outputs, and a dense Laplace approximation of them that shares no code with ours.

Rows have the columns x, y, time, two groups and a covariate.
"""

import math

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch.distributions import Normal

from gpytorch_vecchia import VecchiaGP
from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia.kernels import GroupKernel
from tests.models import K, Model, rand, stock
from tests.reference import log_density

THREE = torch.Size([3])


def rows(n, sites=None, times=5, levels=(4, 7)):
    space = rand(n, 2) if sites is None else rand(sites, 2)[torch.randint(sites, (n,))]
    labels = [torch.randint(count, (n, 1)).double() for count in (times, *levels)]
    return torch.cat([space, *labels, torch.randn(n, 1).double()], 1)


def space(lengthscale=0.3, **options):
    kernel = K.MaternKernel(1.5, active_dims=[0, 1], **options).double()
    kernel.lengthscale = torch.as_tensor(lengthscale).double().view(*kernel.batch_shape, 1, 1)
    return kernel


def scaled(kernel, value=0.5, **options):
    kernel = K.ScaleKernel(kernel, **options).double()
    kernel.outputscale = torch.as_tensor(value).double()
    return kernel


def group(*columns):
    return GroupKernel(active_dims=list(columns))


def slope():
    return K.LinearKernel(active_dims=[5])


SUMS = {
    "space_and_time": lambda r=0.3: scaled(space(r), 1) + scaled(K.MaternKernel(1.5, active_dims=[2])),
    "varying_slope": lambda r=0.3: scaled(space(r), 1) + space(1.3 * r) * slope(),
    "yearly_fields": lambda r=0.3: scaled(space(r), 1) + scaled(space(r) * group(2)),
    "intercepts_and_slopes": lambda r=0.3: scaled(space(r), 1) + scaled(group(3)) + group(3) * slope(),
    "crossed_groups": lambda: scaled(group(3)) + scaled(group(4), 0.2),
    "nested_groups": lambda: scaled(group(3)) + scaled(group(3, 4), 0.2),
    "one_group": lambda: scaled(group(4)),
    "constant_and_linear": lambda: K.LinearKernel(2, active_dims=[0, 5]) + scaled(space()) + K.ConstantKernel(),
    "product_of_sums": lambda: scaled((space() + group(3)) * (slope() + K.ConstantKernel())),
    "nugget": lambda r=0.3: scaled(space(r)) + scaled(group(0, 1, 5), 2.0),
}


def sum_model(kernel, x, likelihood=None, **options):
    likelihood = likelihood or ours.PoissonLogLinkLikelihood()
    kernel = kernel.double()
    with torch.no_grad():
        f = torch.linalg.cholesky(kernel(x).to_dense() + 1e-8 * torch.eye(len(x))) @ torch.randn(len(x)).double()
    return Model(x, likelihood(f.clamp(-5, 5)).sample(), likelihood, kernel, **options).double()


class Outputs(VecchiaGP):
    """Each of GPyTorch's idioms, told apart by the kernel."""

    def __init__(self, x, y, likelihood, kernel, outputs, inference="laplace", **options):
        super().__init__(x, y, likelihood, inference=inference, **options)
        self.means = gpytorch.means.ConstantMean(batch_shape=torch.Size([outputs]))
        self.kernel = kernel

    def forward(self, x):
        means = self.means(x)
        if isinstance(self.kernel, torch.nn.ModuleList):
            each = [MultivariateNormal(mean, kernel(x)) for mean, kernel in zip(means, self.kernel, strict=True)]
            return MultitaskMultivariateNormal.from_independent_mvns(each)
        if self.kernel.batch_shape:
            return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(means, self.kernel(x)))
        return MultitaskMultivariateNormal(means.T, self.kernel(x))


class VaryingNoise(stock.Likelihood):
    def forward(self, f, *args, **kwargs):
        return Normal(f[..., 0], f[..., 1].exp())


def batch(r=0.3):
    return scaled(space([r, 1.2 * r, 0.8 * r], batch_shape=THREE), [1, 0.6, 1.5], batch_shape=THREE)


def waves(x, outputs=3):
    return torch.stack([(6 * x[:, 0] + i).sin() + ((3 + i) * x[:, 1]).cos() for i in range(outputs)], 1)


def labels(x, classes=3):
    return torch.distributions.Categorical(logits=2 * waves(x, classes)).sample()


def gappy(y):
    return y.masked_fill(torch.rand(y.shape) < 0.25, math.nan)


def noisy(x):
    return gappy(waves(x) + 0.3 * torch.randn(len(x), 3))


def _dirichlet(x):
    likelihood = stock.DirichletClassificationLikelihood(labels(x), learn_additional_noise=True, dtype=torch.float64)
    return likelihood.transformed_targets.T, likelihood, batch(), 3


def _families(x):
    f = waves(x, 2)
    y = gappy(torch.stack([f[:, 0] + 0.3 * torch.randn(len(x)), torch.poisson(f[:, 1].exp())], 1))
    families = stock.LikelihoodList(stock.GaussianLikelihood(), ours.PoissonLogLinkLikelihood())
    return y, families, K.MultitaskKernel(K.MaternKernel(1.5), 2, active_dims=[0, 1]), 2


def _varying_noise(x):
    f = waves(x, 2)
    kernels = torch.nn.ModuleList([scaled(space()), scaled(space(0.5), 0.1)])
    return f[:, 0] + (0.3 * f[:, 1] - 0.5).exp() * torch.randn(len(x)), VaryingNoise(), kernels, 2


OUTPUTS = {
    "categorical": lambda x: (labels(x), ours.CategoricalLogitLikelihood(3), batch(), 3),
    "shared_kernel": lambda x: (
        labels(x),
        ours.CategoricalLogitLikelihood(3),
        scaled(space(), [1, 2, 1], batch_shape=THREE),
        3,
    ),
    "classes_with_groups": lambda x: (
        labels(x),
        ours.CategoricalLogitLikelihood(3),
        batch() + scaled(group(3), [0.2, 0.3, 0.4], batch_shape=THREE),
        3,
    ),
    "softmax": lambda x: (labels(x, 4), stock.SoftmaxLikelihood(3, 4), batch(), 3),
    "independent": lambda x: (
        noisy(x),
        stock.MultitaskGaussianLikelihood(3),
        torch.nn.ModuleList([scaled(space()), scaled(space(0.5)) + scaled(group(3)), scaled(group(4))]),
        3,
    ),
    "multitask": lambda x: (
        noisy(x),
        stock.MultitaskGaussianLikelihood(3, rank=1),
        K.MultitaskKernel(K.MaternKernel(1.5), 3, active_dims=[0, 1]),
        3,
    ),
    "lcm": lambda x: (
        noisy(x),
        stock.MultitaskGaussianLikelihood(3),
        K.LCMKernel([K.MaternKernel(0.5), K.RBFKernel()], 3),
        3,
    ),
    "dirichlet": _dirichlet,
    "families": _families,
    "varying_noise": _varying_noise,
}


def outputs_model(name, x, **options):
    return Outputs(x, *OUTPUTS[name](x), **options).double()


def joint_log_density(likelihood, f, y):
    """Of all targets, for f of shape (n,) or (n, c)."""
    present = y.isfinite()
    match type(likelihood).__name__:
        case "CategoricalLogitLikelihood":
            return f.log_softmax(1)[torch.arange(len(f)), y.long()].sum()
        case "SoftmaxLikelihood":
            return (f @ likelihood.mixing_weights.T).log_softmax(1)[torch.arange(len(f)), y.long()].sum()
        case "DirichletClassificationLikelihood":
            return Normal(f, likelihood.noise.T.sqrt()).log_prob(y).sum()
        case "VaryingNoise":
            return Normal(f[:, 0], f[:, 1].exp()).log_prob(y).sum()
        case "LikelihoodList":
            each = zip(likelihood.likelihoods, f.T, y.T, present.T, strict=True)
            return sum(log_density(family, own[kept], seen[kept]).sum() for family, own, seen, kept in each)
        case "MultitaskGaussianLikelihood":
            tasks = likelihood.task_noise_covar if likelihood.rank else likelihood.task_noises.diag()
            noise = torch.kron(torch.eye(len(f)).double(), tasks + likelihood.noise * torch.eye(f.shape[1]))
            kept = present.flatten()
            return torch.distributions.MultivariateNormal(f[present], noise[kept][:, kept]).log_prob(y[present])
    return log_density(likelihood, f, y).sum()


def dense_prior(prior):
    """The mean, and the covariance with each row's outputs together."""
    order = torch.arange(prior.loc.numel())
    if not getattr(prior, "_interleaved", True):
        order = order.view(prior.num_tasks, -1).T.flatten()
    return prior.mean, prior.covariance_matrix[order][:, order]


def _times(blocks, matrix):
    """The block diagonal matrix of (n, c, c) `blocks`, times an (n c, k) matrix."""
    return (blocks @ matrix.reshape(*blocks.shape[:2], -1)).reshape(matrix.shape)


class DenseJointLaplace:
    """`value` is the total, not divided by the number of targets. `information(f)` replaces the Hessian as W."""

    def __init__(self, model, x_test, information=None):
        (x,), y, likelihood = model.train_inputs, model.train_targets.double(), model.likelihood
        means, full = dense_prior(model.forward(torch.cat([x, x_test])))
        shape, size = means[: len(x)].shape, means[: len(x)].numel()
        kernel, mean, eye = full[:size, :size], means.flatten()[:size], torch.eye(size).double()

        def density(f):
            return joint_log_density(likelihood, f.view(shape), y)

        def slopes(alpha):
            f = mean + kernel @ alpha
            f = f if f.requires_grad else f.requires_grad_()
            (score,) = torch.autograd.grad(density(f), f, create_graph=True)
            by_output = score.view(len(x), -1).sum(0)  # Rows are independent, so this gives each row's Hessian.
            blocks = torch.stack(
                [-torch.autograd.grad(s, f, create_graph=True)[0].view(len(x), -1) for s in by_output], 1
            )
            curvature = weights = blocks
            if isinstance(likelihood, VaryingNoise):  # The Fisher information
                weights = torch.stack([(-2 * f[1::2]).exp(), 2 + 0 * f[1::2]], 1).diag_embed()
            return score, curvature, weights if information is None else information(f.view(shape))

        def objective(alpha):
            shift = kernel @ alpha
            return density(mean + shift) - 0.5 * alpha @ shift

        alpha = torch.zeros(size).double()
        for _ in range(500):
            score, _, weights = (part.detach() for part in slopes(alpha))
            with torch.no_grad():
                step = torch.linalg.solve(eye + _times(weights, kernel), score - alpha)
                if step @ kernel @ step < 1e-10:
                    break
                while not objective(alpha + step) >= objective(alpha) - 1e-10:
                    step = step / 2
                alpha = alpha + step
        for _ in range(2):
            score, curvature, _ = slopes(alpha)
            alpha = alpha + torch.linalg.solve(eye + _times(curvature, kernel), score - alpha)
        weights = slopes(alpha)[2]
        system = eye + _times(weights, kernel)
        self.value = objective(alpha) - 0.5 * torch.logdet(system)
        self.alpha, self._system, self._weights = alpha.detach(), system.detach(), weights.detach()
        self.mean, self.covariance = self.conditioned(full.detach())
        self.mean = (means[len(x) :] + self.mean.view(means[len(x) :].shape)).detach()

    def conditioned(self, full):
        """The posterior at the test rows of a part of f whose prior covariance, at all rows, is `full`."""
        cross = full[len(self.alpha) :, : len(self.alpha)]
        explained = cross @ torch.linalg.solve(self._system, _times(self._weights, cross.T))
        return cross @ self.alpha, full[len(self.alpha) :, len(self.alpha) :] - explained
