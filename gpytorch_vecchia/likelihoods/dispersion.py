"""Dividing the noise or dispersion of a distribution by each row's weight."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch import distributions as families
from torch.distributions import Distribution

_RULES: dict[Any, Callable[[Any, Tensor], dict[str, Tensor]]] = {
    **dict.fromkeys(
        (families.Normal, families.LogNormal, families.Cauchy, families.Gumbel),
        lambda given, w: {"loc": given.loc, "scale": given.scale / w.sqrt()},
    ),
    families.StudentT: lambda given, w: {"df": given.df, "loc": given.loc, "scale": given.scale / w.sqrt()},
    families.Gamma: lambda given, w: {"concentration": given.concentration * w, "rate": given.rate * w},
    families.Weibull: lambda given, w: {"scale": given.scale, "concentration": given.concentration * w.sqrt()},
    families.Beta: lambda given, w: {
        "concentration1": given.concentration1 * w,
        "concentration0": given.concentration0 * w,
    },
    families.NegativeBinomial: lambda given, w: {
        "total_count": given.total_count * w,
        "logits": given.logits - w.log(),
    },
    families.MultivariateNormal: lambda given, w: {
        "loc": given.loc,
        "scale_tril": given.scale_tril / w.sqrt()[..., None, None],
    },
}


def _rebuilt(kind: Any, given: Distribution, weights: Tensor) -> Distribution:
    return kind(**_RULES[kind](given, weights), validate_args=False)


def weighting(given: Distribution) -> Callable[[Tensor], Distribution] | None:
    """From positive weights to the distribution of rows that have them. None if it has no known dispersion.

    A distribution says so itself by a method `with_weights`. Those of torch are listed here.
    """
    if (own := getattr(given, "with_weights", None)) is not None:
        return own
    kinds = (kind for kind in _RULES if isinstance(given, kind) and type(given).log_prob is kind.log_prob)
    return next((partial(_rebuilt, kind, given) for kind in kinds), None)
