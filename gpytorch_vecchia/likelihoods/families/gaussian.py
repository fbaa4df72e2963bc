"""Targets that are f plus normal noise, in closed form."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal

from ..._errors import NonFiniteError, first_bad_row
from ..support import check_labels
from .base import Family, ShapeError
from .softmax import Softmax

_LOG_TWO_PI = math.log(2 * math.pi)


class IndependentNoise(Family):
    """The stock multitask likelihood, when its noise is not correlated between outputs."""

    outputs: int
    known_log_concave = separate = adds_normal_noise = True

    def _variances(self) -> Tensor:
        """The noise of each output, in a shape that broadcasts to (n, c)."""
        likelihood = self._in_double
        shared: Any = likelihood.noise if likelihood.has_global_noise else 0
        noise = (shared + (likelihood.task_noises if likelihood.has_task_noise else 0)).expand(self.outputs)
        return noise if self.weights is None else noise / self.weights[:, None]

    def distribution(self, f: Tensor) -> Distribution:
        return Normal(f, self._variances().sqrt(), validate_args=False)

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        noise = self._variances()
        return -0.5 * (_residual(f, y).square() / noise + ~y.isnan() * (noise.log() + _LOG_TWO_PI)).sum(-1)

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        precision = ~y.isnan() / self._variances()
        return precision * _residual(f, y), precision

    def on_latent_scale(self, y: Tensor) -> Tensor:
        return y


class CorrelatedNoise(IndependentNoise):
    """A row's targets have the covariance's submatrix for the outputs present, which marginalises the others."""

    separate = False

    def _covariance(self) -> Tensor:
        likelihood = self._in_double
        covariance = likelihood.task_noise_covar
        if not likelihood.has_global_noise:
            return covariance
        return covariance + torch.diag_embed(likelihood.noise.expand(self.outputs))

    def distribution(self, f: Tensor) -> Distribution:
        root = _cholesky(self._covariance())
        root = root if self.weights is None else root / self.weights.sqrt()[:, None, None]
        return MultivariateNormal(f, scale_tril=root, validate_args=False)

    def checked(self, y: Tensor, name: str) -> Tensor:
        if not self.likelihood.has_global_noise and self.likelihood.rank < self.outputs:
            raise ValueError(
                f"The likelihood's noise has rank {self.likelihood.rank} for {self.outputs} outputs, so the targets "
                "have no density. Pass has_global_noise=True."
            )
        return super().checked(y, name)

    def _precisions(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's precision, with zeros for missing targets, and the log determinant of 2π times its covariance."""
        present = ~y.isnan()
        kind = torch.zeros(len(y), dtype=torch.long, device=y.device)
        for column in present.mT[~present.all(0)]:  # Rows that miss the same outputs share a factorisation.
            kind = (2 * kind + column).unique(return_inverse=True)[1]
        patterns = present.new_zeros(int(kind.max()) + 1, self.outputs).index_put_((kind,), present).to(y)
        pairs = patterns[:, :, None] * patterns[:, None, :]
        root = _cholesky(self._covariance() * pairs + torch.diag_embed(1 - patterns))
        log_det = 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + _LOG_TWO_PI * patterns.sum(-1)
        precision, log_det = (torch.cholesky_inverse(root) * pairs)[kind], log_det[kind]
        if self.weights is None:
            return precision, log_det
        return precision * self.weights[:, None, None], log_det - present.sum(1) * self.weights.log()

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        (precision, log_det), residual = self._precisions(y), _residual(f, y)
        return -0.5 * ((residual * (precision * residual[..., None, :]).sum(-1)).sum(-1) + log_det)

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        precision = self._precisions(y)[0]
        return (precision * _residual(f, y)[:, None, :]).sum(-1), precision


class DirichletNoise(IndependentNoise):
    """The stock Dirichlet classification likelihood: regression on transformed labels, each with its own noise."""

    @property
    def of_response(self) -> Family:
        return Softmax(self.likelihood, self.outputs)

    def _weighted(self, weights: Tensor, y: Tensor | None) -> tuple[Family, Tensor]:
        """The response is a class, which has no dispersion."""
        return self, weights

    def _variances(self) -> Tensor:
        return (self._in_double.noise_covar.noise.double() + self._in_double.second_noise).mT

    def checked(self, y: Tensor, name: str) -> Tensor:
        transformed = self.likelihood.transformed_targets.to(y)
        if transformed.shape[-1] != len(y):
            raise ShapeError(
                f"The likelihood was built from {transformed.shape[-1]} labels, but {name} has {len(y)} rows. Build "
                "it from the training labels."
            )
        if y.dim() > 1:  # With as many rows as classes, the shape does not show that the table needs transposing.
            return y.mT if torch.equal(y, transformed) else super().checked(y, name)
        check_labels(y, self.outputs, name)
        if (row := first_bad_row(y == transformed.argmax(0))) is not None:
            raise ValueError(
                f"{name} has {y[row].item():g} in row {row}, but the likelihood was built with another label there. "
                "Build it from the training labels."
            )
        return transformed.mT.contiguous()


def _residual(f: Tensor, y: Tensor) -> Tensor:
    return (y.nan_to_num() - f).masked_fill(y.isnan(), 0)


def _cholesky(covariance: Tensor) -> Tensor:
    root, failures = torch.linalg.cholesky_ex(covariance)
    if bool(failures.any()):
        raise NonFiniteError("The likelihood's noise covariance is singular or not finite. Check its parameters.")
    return root
