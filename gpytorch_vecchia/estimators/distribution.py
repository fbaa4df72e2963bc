"""The distribution of new observations, in the data's units."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator, DiagLinearOperator
from torch import Tensor

from .._errors import require_level
from .._progress import bar_if_slow
from ..likelihoods import ResponseDistribution
from ..likelihoods.predictive.points import point_covariances
from ..likelihoods.predictive.quantiles import invert_cdf
from ..likelihoods.support import ends
from .unknowns import Unknowns


def _pointwise(latent: MultivariateNormal) -> Any:
    """The covariance without its entries between points."""
    if isinstance(latent, MultitaskMultivariateNormal):
        return BlockDiagLinearOperator(DenseLinearOperator(point_covariances(latent)))
    return DiagLinearOperator(latent.variance)


class Latents:
    """The posterior of f at each encoded row. It is normal, or a mixture where the row has `unknowns`."""

    @torch.no_grad()
    def __init__(self, predict: Callable[[Tensor], MultivariateNormal], x: Tensor, unknowns: Unknowns) -> None:
        self._unknowns, self.size = unknowns, len(x)
        masks = ~unknowns.rows, unknowns.rows
        self._known, self._others = ((own, predict(x[own])) if bool(own.any()) else None for own in masks)

    def parts(self, with_spread: bool = True) -> Iterator[tuple[Tensor, float, MultivariateNormal]]:
        """A mask of some rows, a weight, and their distribution."""
        if self._known is not None:
            yield self._known[0], 1.0, self._known[1]
        if self._others is not None:
            rows, latent = self._others
            covariance = _pointwise(latent) if with_spread else DiagLinearOperator(torch.ones_like(latent.loc))
            for weight, move in self._unknowns.worlds():
                yield rows, weight, type(latent)(latent.mean + move, covariance)

    @torch.no_grad()
    def average(self, function: Callable[[MultivariateNormal], Tensor], with_spread: bool = True) -> np.ndarray:
        return _average(self.size, ((rows, weight, function(own)) for rows, weight, own in self.parts(with_spread)))

    def moments(self, with_spread: bool) -> list[np.ndarray]:
        """The mean, and if wanted the standard deviation."""
        mean = self.average(lambda f: f.mean, with_spread=False)
        if not with_spread:
            return [mean]
        gaps = (
            (rows, weight, f.variance + (f.mean - f.mean.new_tensor(mean)[rows]).square())
            for rows, weight, f in self.parts()
        )
        return [mean, np.sqrt(_average(self.size, gaps))]


def _average(size: int, parts: Iterator[tuple[Tensor, float, Tensor]]) -> np.ndarray:
    """Of values whose first dimension is for some rows."""
    total = None
    for rows, weight, values in parts:
        total = values.new_zeros(size, *values.shape[1:]) if total is None else total
        total[rows] += weight * values
    assert total is not None
    return total.detach().cpu().numpy()


class PredictiveDistribution:
    """That of a new observation of weight one at each row, in the data's units. Results are NumPy arrays.

    A value is a number, or has one for each row. One of shape (k, 1) or (k, rows) gives k results for each row.
    """

    @torch.no_grad()
    def __init__(
        self, latents: Latents, likelihood: Any, arguments: dict[str, Tensor], origin: float = 0.0, unit: float = 1.0
    ) -> None:
        self._size, self._origin, self._unit = latents.size, origin, unit
        self._parts = [
            (
                rows,
                weight,
                ResponseDistribution(likelihood, latent, **{key: own[rows] for key, own in arguments.items()}),
            )
            for rows, weight, latent in latents.parts()
        ]

    @torch.no_grad()
    def _average(self, function: Callable[[Tensor, ResponseDistribution], Tensor]) -> np.ndarray:
        return _average(self._size, ((rows, weight, function(rows, own)) for rows, weight, own in self._parts))

    @cached_property
    def _mean(self) -> np.ndarray:
        return self._average(lambda _, own: own.mean)

    @property
    def mean(self) -> np.ndarray:
        """Each row's mean."""
        return self._origin + self._unit * self._mean

    @property
    def stddev(self) -> np.ndarray:
        """Each row's standard deviation."""
        centre = torch.from_numpy(self._mean).to(self._parts[0][0].device)
        return self._unit * np.sqrt(self._average(lambda rows, own: own.variance + (own.mean - centre[rows]).square()))

    @property
    def _probs(self) -> np.ndarray:
        return self._average(lambda _, own: own.probs)

    def _checked(self, value: Any) -> np.ndarray:
        """In the model's units, with an entry for each row."""
        values = np.asarray(value, float)
        if values.shape[-1:] not in ((), (1,), (self._size,)):
            raise ValueError(
                f"value has shape {values.shape}, but there are {self._size} rows. For several values at each row, "
                "pass a column, such as values[:, None]."
            )
        if np.isnan(values).any():
            raise ValueError("value has missing entries.")
        return (values - self._origin) / self._unit + np.zeros(self._size)

    def cdf(self, value: Any) -> np.ndarray:
        """The probability of at most `value`."""
        y = torch.from_numpy(self._checked(value)).to(self._parts[0][0].device)
        return np.moveaxis(self._average(lambda rows, own: own.cdf(y[..., rows]).movedim(-1, 0)), 0, -1).clip(0, 1)

    def sf(self, value: Any) -> np.ndarray:
        """The probability of exceeding `value`. Along a column of times, these are survival curves."""
        return 1 - self.cdf(value)

    def log_prob(self, value: Any) -> np.ndarray:
        """The log density of `value`, or its log probability where it has one."""
        y = torch.from_numpy(self._checked(value)).to(self._parts[0][0].device)
        total = torch.full_like(y, -torch.inf)
        with torch.no_grad():
            for rows, weight, own in self._parts:
                total[..., rows] = total[..., rows].logaddexp(own.log_prob(y[..., rows]) + math.log(weight))
        return total.cpu().numpy() - math.log(self._unit)

    @torch.no_grad()
    def quantile(self, probability: Any) -> np.ndarray:
        """Each row's quantile. A list of k probabilities gives (k, rows)."""
        p, device = np.asarray(probability, float), self._parts[0][0].device
        result = torch.zeros(p.size, self._size, dtype=torch.float64, device=device)
        mixed = [part for part in self._parts if part[0] is self._parts[-1][0] and part[1] < 1]
        for k, own in enumerate(bar_if_slow(True, iterable=p.ravel().tolist(), desc="Quantiles")):
            for rows, _, whole in self._parts[: len(self._parts) - len(mixed)]:
                result[k, rows] = whole.icdf(own)
            if mixed:
                result[k, mixed[0][0]] = self._of_mixture(mixed, own)
        return self._origin + self._unit * result.view(*p.shape, -1).cpu().numpy()

    def _of_mixture(self, parts: list[tuple[Tensor, float, ResponseDistribution]], probability: float) -> Tensor:
        def cdf(y: Tensor) -> Tensor:
            return torch.stack([weight * own.cdf(y) for _, weight, own in parts]).sum(0)

        rows, moments = parts[0][0], (self._mean, (self.stddev / self._unit) ** 2)
        mean, variance = (torch.from_numpy(each).to(rows.device)[rows] for each in moments)
        found = invert_cdf(cdf, torch.full_like(mean, probability), (mean, variance), parts[0][2])
        least = ends(parts[0][2], mean)[0].expand_as(mean)
        return found.where(cdf(least) < probability, least) if bool(least.isfinite().all()) else found

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of each row's central interval with probability `level`."""
        require_level(level)
        lower, upper = self.quantile([(1 - level) / 2, (1 + level) / 2])
        return lower, upper
