"""What a likelihood's class and attributes say about it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from gpytorch import likelihoods as stock
from torch import Tensor

from ...adapter.insides import MultitaskGaussianLikelihoodBase
from .base import Family

_WIDTHS = ("num_outputs", "num_features", "num_tasks", "num_classes")
_SEVERAL = (
    stock.SoftmaxLikelihood,
    stock.LikelihoodList,
    stock.DirichletClassificationLikelihood,
    MultitaskGaussianLikelihoodBase,
)


class RowDatum(NamedTuple):
    """A buffer that may have an entry for each training row. Other rows give theirs as a keyword of the same name.

    Attributes:
        read: checks what a user gave, and makes a tensor of it.
        neutral: the value for rows that give none. With None, they are refused.
        one_for_all: whether a single number holds for other rows too.
    """

    read: Callable[[Any], Tensor]
    neutral: float | None = None
    one_for_all: bool = True


class Declarations:
    """What the package's own likelihoods declare. Only `row_data` holds for a subclass that replaces `forward`.

    Attributes:
        family_type: the family of a likelihood of several outputs.
        closed_form: the family of a likelihood of one output, if it does without automatic derivatives.
        row_data: what it may hold for each training row, by name.
        concentration_power: the power of a row's weight by which its `concentration` is multiplied.
    """

    family_type: type[Family] | None = None
    closed_form: type[Family] | None = None
    row_data: Mapping[str, RowDatum] = {}
    concentration_power = 1.0

    def response_moments(
        self, loc: Tensor, spread: Tensor, weights: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor] | None:
        """The mean and variance of y when f is normal with this mean and variance, if they have a closed form."""
        return None


def is_built_in(likelihood: stock.Likelihood) -> bool:
    """Whether the likelihood's `forward` is GPyTorch's or this package's."""
    return type(likelihood).forward.__module__.startswith(("gpytorch.", "gpytorch_vecchia.likelihoods."))


def behaves_as(likelihood: stock.Likelihood, *kinds: Any) -> bool:
    """Whether the likelihood's `forward` is that of one of these classes."""
    return any(type(likelihood).forward is kind.forward for kind in kinds)


def stated(likelihood: stock.Likelihood, name: str) -> Any:
    """The likelihood's member of this name, or None if it has none, or inherited it from before its `forward`."""
    for kind in type(likelihood).__mro__:
        if name in vars(kind):
            return getattr(likelihood, name)
        if "forward" in vars(kind):
            break
    return None


def declared_outputs(likelihood: stock.Likelihood) -> int | None:
    """The number of outputs that the likelihood's attributes suggest."""
    if isinstance(likelihood, stock.LikelihoodList):
        return len(likelihood.likelihoods)
    return next((width for name in _WIDTHS if isinstance(width := getattr(likelihood, name, None), int)), None)


def needs_several_outputs(likelihood: stock.Likelihood) -> bool:
    """Whether `declared_outputs` is binding. A user's ordinal likelihood, say, has classes but one output."""
    return isinstance(likelihood, _SEVERAL) or getattr(likelihood, "num_outputs", None) not in (None, 1)
