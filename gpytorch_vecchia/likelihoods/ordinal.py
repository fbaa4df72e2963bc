"""Classes that have an order, such as grades and ratings."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from gpytorch.utils.transforms import inv_softplus
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid, pad, softplus

from .._errors import require_count
from ._base import ScalarLikelihood
from ._distribution import ScalarDistribution
from ._parameters import Learned, register

_LEAST_GAP = 1e-6  # The cut points on either side of an empty class close in on each other.


class Increasing(Interval):
    """Positive numbers in increasing order."""

    def __init__(self) -> None:
        super().__init__(-math.inf, math.inf)

    def transform(self, tensor: Tensor) -> Tensor:
        return (softplus(tensor) + _LEAST_GAP).cumsum(-1)

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return inv_softplus(pad(transformed_tensor, (1, 0)).diff() - _LEAST_GAP)


class CumulativeLogit(ScalarDistribution):
    """P(y ≤ k) = sigmoid(cutpoints[k] − f)."""

    def __init__(self, f: Tensor, cutpoints: Tensor) -> None:
        super().__init__(f)
        self.cutpoints, self.num_classes = cutpoints, len(cutpoints) + 1
        self.advice = f"whole numbers from 0 to {len(cutpoints)}. If your labels start at 1, subtract 1"

    @property
    def support(self) -> Any:
        return constraints.integer_interval(0, self.num_classes - 1)

    @property
    def _above(self) -> Tensor:
        """(..., classes − 1): P(y > k)."""
        return (self.f[..., None] - self.cutpoints).sigmoid()

    @property
    def mean(self) -> Tensor:
        return self._above.sum(-1)

    @property
    def variance(self) -> Tensor:
        """y is a sum of nested indicators, whose covariances are all positive, so nothing cancels."""
        below = (self.cutpoints - self.f[..., None]).sigmoid()
        return (self._above * (2 * below.cumsum(-1) - below)).sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        """A difference of two sigmoids is written as a product, which keeps its digits in both tails."""
        k, edges = value.long(), pad(self.cutpoints, (1, 1))
        widths = pad((-(-self.cutpoints.diff()).expm1()).log(), (1, 1))
        over, under = logsigmoid(self.f - edges[k]), logsigmoid(edges[k + 1] - self.f)
        return over.where(k > 0, 0) + under.where(k < self.num_classes - 1, 0) + widths[k]

    def cdf(self, value: Tensor) -> Tensor:
        edges = pad(pad(self.cutpoints, (1, 0), value=-math.inf), (0, 1), value=math.inf)
        return (edges[(value.floor() + 1).clamp(0, self.num_classes).long()] - self.f).sigmoid()

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.f.new_empty(self._extended_shape(sample_shape)).uniform_().logit()
        return torch.bucketize((self.f + noise).contiguous(), self.cutpoints.to(self.f)).to(self.f)


class OrdinalLikelihood(ScalarLikelihood):
    """y is one of the ordered labels 0, ..., `num_classes` − 1, with P(y ≤ k) = sigmoid(`cutpoints[k]` − f).

    Shifting f and all cut points together changes nothing, so the first is fixed at 0 and the model's mean should have
    a constant. The others, `free_cutpoints`, are learned and stay in order. The response has `probs`.
    """

    log_concave = True
    free_cutpoints = Learned()

    def __init__(self, num_classes: int, free_cutpoints_prior: Prior | None = None) -> None:
        super().__init__()
        require_count(num_classes, "num_classes")
        if num_classes < 2:
            raise ValueError(f"num_classes must be at least 2, not {num_classes}.")
        self.num_classes = int(num_classes)
        self.register_buffer("_first", torch.zeros(1), persistent=False)
        if num_classes > 2:
            register(self, "free_cutpoints", Increasing(), free_cutpoints_prior, self.num_classes - 2)

    @property
    def cutpoints(self) -> Tensor:
        """(num_classes − 1,), increasing from 0. Settable."""
        return pad(self.free_cutpoints, (1, 0)) if self.num_classes > 2 else self.get_buffer("_first")

    @cutpoints.setter
    def cutpoints(self, value: Any) -> None:
        points = torch.as_tensor(value, dtype=torch.float64, device=self.cutpoints.device)
        if points.shape != (self.num_classes - 1,) or points[0] != 0 or not bool((points.diff() > _LEAST_GAP).all()):
            raise ValueError(f"cutpoints must be {self.num_classes - 1} increasing numbers, the first 0, not {value}.")
        if self.num_classes > 2:
            self.free_cutpoints = points[1:]

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> CumulativeLogit:
        return CumulativeLogit(function_samples, self.cutpoints)

    def starting_values(self, y: Tensor, mean: Tensor) -> dict[str, Tensor]:
        counts = y.long().bincount(minlength=self.num_classes).to(y) + 0.5
        points = (counts.cumsum(0)[:-1] / counts.sum()).logit()
        return {"free_cutpoints": points[1:] - points[0]}
