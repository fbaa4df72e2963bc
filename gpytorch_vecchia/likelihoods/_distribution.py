"""What the distributions that torch lacks have in common."""

from typing import Any

from torch import Tensor
from torch.distributions import Binomial, Distribution, NegativeBinomial
from torch.nn.functional import logsigmoid


class ScalarDistribution(Distribution):
    """p(y | f) for one response.

    Attributes:
        advice: completes "Targets must be ..." in the error for a target outside the support.
        has_atom: whether a continuous response has a positive probability of being at its lower bound.
    """

    arg_constraints: Any = {}
    advice = ""
    has_atom = False

    def __init__(self, f: Tensor) -> None:
        self.f = f
        super().__init__(f.shape, validate_args=False)

    def log_kernel(self, value: Tensor) -> Tensor:
        """The log density, up to terms that do not depend on f."""
        return self.log_prob(value)


def log_density(given: Distribution, y: Tensor) -> Tensor:
    """`given.log_prob(y)`, in a form that can be differentiated twice."""
    if isinstance(given, Binomial):  # The stock form has a kink at zero logits, where autograd finds no curvature.
        n = given.total_count
        choices = (n + 1).lgamma() - (y + 1).lgamma() - (n - y + 1).lgamma()
        return choices + y * logsigmoid(given.logits) + (n - y) * logsigmoid(-given.logits)
    if type(given) is NegativeBinomial and given.total_count.dim() > y.dim() and given.total_count.stride(0) == 0:
        size, logits = given.total_count[:1], given.logits  # All nodes of a quadrature share the gamma functions.
        choices = (size + y).lgamma() - (y + 1).lgamma() - size.lgamma()
        return choices.masked_fill(size + y == 0, 0) + y * logsigmoid(logits) + size * logsigmoid(-logits)
    return given.log_prob(y)


def check_length(values: Tensor, name: str, rows: Tensor) -> Tensor:
    """Refuse `values` unless there is one, or one for each entry in the last dimension of `rows`."""
    if values.dim() and rows.dim() and values.shape[-1] not in (1, rows.shape[-1]):
        raise ValueError(
            f"{name} has length {values.shape[-1]}, but there are {rows.shape[-1]} rows. Pass one number, or one for "
            "each row."
        )
    return values
