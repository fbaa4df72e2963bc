"""A dense Laplace approximation (Rasmussen and Williams, chapter 3) that shares no code with the package.

Gradients come from autograd through the last Newton steps, where the package uses implicit differentiation.
"""

import math

import gpytorch
import torch
from torch.nn.functional import logsigmoid, softplus

stock = gpytorch.likelihoods


def log_density(likelihood, f, y):
    match type(likelihood).__name__:
        case "BernoulliLogitLikelihood":
            return logsigmoid((2 * y - 1) * f)
        case "BernoulliLikelihood":
            return torch.log(torch.erfc(-(2 * y - 1) * f / math.sqrt(2)) / 2)
        case "BinomialLogitLikelihood":
            n = likelihood.trials.double()
            return y * f - n * torch.log1p(f.exp()) + (n + 1).lgamma() - (y + 1).lgamma() - (n - y + 1).lgamma()
        case "PoissonLogLinkLikelihood":
            return y * f - f.exp() - (y + 1).lgamma()
        case "PoissonLikelihood":
            return y * softplus(f).log() - softplus(f) - (y + 1).lgamma()
        case "GammaLikelihood":
            a = likelihood.concentration
            return a * a.log() - a.lgamma() + (a - 1) * y.log() - a * f - a * y * (-f).exp()
        case "NegativeBinomialLogLinkLikelihood":
            r = likelihood.concentration
            return (
                (y + r).lgamma() - r.lgamma() - (y + 1).lgamma() + r * r.log() + y * f - (y + r) * (r + f.exp()).log()
            )
        case "GaussianLikelihood" | "FixedNoiseGaussianLikelihood":
            return -0.5 * ((y - f) ** 2 / likelihood.noise + (2 * math.pi * likelihood.noise).log())
    return likelihood(f).log_prob(y)


def _slopes(likelihood, f, y):
    f = f if f.requires_grad else f.clone().requires_grad_()
    (score,) = torch.autograd.grad(log_density(likelihood, f, y).sum(), f, create_graph=True)
    return score, -torch.autograd.grad(score.sum(), f, create_graph=True)[0]


def _weights(likelihood, f, curvature):
    """The documented substitutes for a curvature that can be negative."""
    if isinstance(likelihood, stock.StudentTLikelihood):
        return ((likelihood.deg_free + 1) / (likelihood.deg_free + 3) / likelihood.noise).expand_as(f)
    if isinstance(likelihood, stock.BetaLikelihood):
        s, p = likelihood.scale, f.sigmoid()
        return (s * p * (1 - p)) ** 2 * (torch.polygamma(1, s * p + 1) + torch.polygamma(1, s * (1 - p) + 1))
    return curvature.clamp_min(0)


def _by_rows(kernel, x):
    """One row against at most 25 at a time. GPyTorch's own kernels take all the rows as a batch."""
    blocks = x.split(25)
    if all(type(module).__module__.startswith(("gpytorch.", "torch.")) for module in kernel.modules()):
        parts = [kernel.forward(x[:, None], block.expand(len(x), -1, -1)).to_dense()[:, 0] for block in blocks]
        return torch.cat(parts, 1)
    return torch.cat([torch.cat([kernel.forward(row[None], block).to_dense() for block in blocks], 1) for row in x])


def kernel_matrix(prior):
    """With exact differences: GPyTorch's own dense distances lose half their digits near zero."""
    lazy = prior.lazy_covariance_matrix
    parts = getattr(lazy, "linear_ops", [lazy])
    with gpytorch.settings.lazily_evaluate_kernels(False):
        return sum(_by_rows(part.kernel, part.x1) for part in parts)


class DenseLaplace:
    """The exact Laplace approximation of a float64 model on the CPU, at the model's training and test inputs."""

    def __init__(self, model, x_test=None):
        (x,), y, likelihood = model.train_inputs, model.train_targets.double(), model.likelihood
        n, eye = len(x), torch.eye(len(x), dtype=torch.float64)
        prior = model.forward(x if x_test is None else torch.cat([x, x_test]))
        full = kernel_matrix(prior)
        K, mean = full[:n, :n], prior.mean[:n]

        def objective(alpha):
            return log_density(likelihood, mean + K @ alpha, y).sum() - 0.5 * alpha @ K @ alpha

        def newton(alpha, positive):
            score, curvature = _slopes(likelihood, mean + K @ alpha, y)
            w = curvature.clamp_min(0) if positive else curvature
            return torch.linalg.solve(eye + w[:, None] * K, score - alpha)

        alpha = torch.zeros(n, dtype=torch.float64)
        for _ in range(500):
            step = newton(alpha, positive=True).detach()
            if step @ K @ step < 1e-13:
                break
            floor = objective(alpha) - 1e-12 * objective(alpha).abs()
            while not objective(alpha + step) >= floor:
                step = step / 2
            alpha = alpha + step
        for _ in range(3):
            alpha = alpha + newton(alpha, positive=False)

        f = mean + K @ alpha
        w = _weights(likelihood, f, _slopes(likelihood, f, y)[1])
        system = eye + w[:, None] * K
        self.value = (objective(alpha) - 0.5 * torch.logdet(system)) / n
        cross = full[n:, :n]
        self.mean = (prior.mean[n:] + cross @ alpha).detach()
        self.covariance = (full[n:, n:] - cross @ torch.linalg.solve(system, w[:, None] * cross.T)).detach()


def dense_factor(pattern, values):
    """I − V."""
    n = len(values)
    zeros = torch.zeros(n, n, dtype=values.dtype, device=values.device)
    entries = zeros.scatter_add(1, pattern.neighbors.long(), values * pattern.mask)
    return torch.eye(n, dtype=values.dtype, device=values.device) - entries


def dense_matrix(factor):
    triangle = dense_factor(factor.pattern, factor.values)
    return triangle.T @ (factor.scale[:, None] * triangle)


def universal_kriging(covariance, design, n):
    """The covariance of the rows after the first n, given those, with a flat prior on the `design`'s coefficients."""
    covariance, design = torch.as_tensor(covariance), torch.as_tensor(design)
    inverse = covariance[:n, :n].inverse()
    gain = covariance[n:, :n] @ inverse
    rest = design[n:] - gain @ design[:n]
    of_mean = rest @ torch.linalg.solve(design[:n].T @ inverse @ design[:n], rest.T)
    return covariance[n:, n:] - gain @ covariance[:n, n:] + of_mean
