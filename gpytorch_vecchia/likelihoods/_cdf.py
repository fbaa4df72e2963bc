"""Distribution functions, from SciPy where torch lacks them."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch import distributions as families

from .._errors import UnsupportedError


def on_host(function: Callable[..., np.ndarray], *args: Tensor) -> Tensor:
    return torch.as_tensor(function(*(arg.detach().cpu().numpy() for arg in args)), device=args[0].device)


def conditional_cdf(given: families.Distribution, y: Tensor) -> Tensor:
    """P(Y ≤ y), for y within the support."""
    match given:
        case families.Bernoulli():
            return torch.where(y >= 1, 1, (-given.logits).sigmoid())
        case families.Binomial():
            failures = given.total_count - y
            return on_host(special.betainc, failures, y + 1, (-given.logits).sigmoid()).where(failures > 0, 1)
        case families.Poisson():
            return on_host(special.pdtr, y, given.rate)
        case families.NegativeBinomial():
            return on_host(special.betainc, given.total_count, y + 1, (-given.logits).sigmoid())
        case families.Gamma():
            return on_host(special.gammainc, given.concentration, given.rate * y)
        case families.Beta():
            return on_host(special.betainc, given.concentration1, given.concentration0, y)
        case families.StudentT():
            return on_host(special.stdtr, given.df, (y - given.loc) / given.scale)
    try:
        return given.cdf(y)
    except NotImplementedError:
        raise UnsupportedError(
            f"{type(given).__name__} has no `cdf`, so it has no quantiles here. Take them from `sample` instead."
        ) from None
