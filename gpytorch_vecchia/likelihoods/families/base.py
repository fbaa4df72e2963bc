"""What inference and prediction ask of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Categorical, Distribution

from ..._errors import UnsupportedError
from ...adapter.copies import in_double
from ...adapter.graph import scratch_leaf
from ..derivatives import derivative, ordinary, row_derivatives
from ..dispersion import weighting
from ..support import check_support


class ShapeError(ValueError):
    """The likelihood, the number of outputs and the targets' shape do not go together."""


class Factor(NamedTuple):
    """A factor of the rows' likelihoods that depends on one latent value a row.

    Attributes:
        family: of a scalar f.
        output: the index of that latent value, or None if f is a scalar already.
        targets: (n,), with harmless stand-ins in the rows that lack the factor.
        present: (n,), True in the rows that have it.
    """

    family: "Family"
    output: int | None
    targets: Tensor
    present: Tensor

    def latent(self, f: Tensor) -> Tensor:
        """(..., n): the factor's latent values. They are zero in rows that lack it, so that no density overflows."""
        return (f if self.output is None else f[..., self.output]).where(self.present, 0)


class Family(ABC):
    """p(y | f) in float64: a likelihood with the extra arguments of its `forward` bound. `family_of` makes one.

    With `outputs` None, f has shape (..., n) and a curvature (n,). With a number c, f has shape (..., n, c), and
    a curvature one of the forms in `row_weights`. The targets y have shape (n,) for one response, and else (n, k) with
    NaN for missing.

    Attributes:
        known_log_concave: whether the curvature is positive semi-definite for every f and y.
        separate: whether the curvature and its substitute are diagonal for every f and y, and are held so.
        factorises: whether each row's likelihood is the product of its `factors`.
        adds_normal_noise: whether y is f plus normal noise that does not depend on f.
        ignores_shift: whether adding one number to all of a row's outputs changes nothing.
        columns: each response's family, if response j depends on output j alone.
        gated: the family at f₁ from which the response is drawn with probability sigmoid(`gate_sign` f₀), if it is
            otherwise zero.
        weights: (n,), positive, if the noise or dispersion of each row is divided by one.
    """

    known_log_concave = separate = factorises = adds_normal_noise = ignores_shift = False
    columns: Sequence["Family"] = ()
    gated: "Family | None" = None
    gate_sign = 1
    weights: Tensor | None = None

    def __init__(self, likelihood: Likelihood, outputs: int | None = None, /, *args: Any, **kwargs: Any) -> None:
        self.likelihood, self.outputs, self._args, self._kwargs = likelihood, outputs, args, kwargs
        with torch.inference_mode(False):
            self._in_double = in_double(likelihood)

    def distribution(self, f: Tensor) -> Distribution:
        """The distribution of the targets."""
        given = self._forward(f)
        if self.weights is None or (rule := weighting(given)) is None:
            return given
        responses = len(given.batch_shape) - f.dim() + (self.outputs is not None)
        return rule(self.weights.view(-1, *[1] * responses))

    def _forward(self, f: Tensor) -> Distribution:
        """The distribution in rows of weight one."""
        return self._in_double.forward(f, *self._args, **self._kwargs)

    def weighted(self, weights: Tensor, y: Tensor | None = None) -> tuple["Family", Tensor]:
        """The family of rows with these (n,) weights, and the number of times that its log density counts.

        A weight divides a noise or dispersion, and the row then counts once, or not at all if the weight is zero.
        Without one, the weight is the count. The counts have shape (n,), or (n, c) if they differ between factors.

        Args:
            y: the targets, if the likelihood is to be fitted to them.
        """
        if not bool((weights >= 0).all()):
            raise ValueError(f"weights must be at least 0, but one is {float(weights.min()):g}.")
        return (self, weights) if getattr(self.likelihood, "weights_are_copies", False) else self._weighted(weights, y)

    def _weighted(self, weights: Tensor, y: Tensor | None) -> tuple["Family", Tensor]:
        with torch.no_grad():
            given = self.distribution(weights.new_zeros(len(weights), *filter(None, [self.outputs])))
        if weighting(given) is not None:
            present = weights > 0
            usual = weights.where(present, torch.nan).nanmedian().nan_to_num(1)  # It stands in for zero.
            return self._but(weights=weights.where(present, usual)), present.to(weights)
        learns = not self.factorises or any(each.requires_grad for each in self.likelihood.parameters())
        if y is not None and learns and bool((weights > 1).any()) and bool(y.nan_to_num().frac().any()):
            raise UnsupportedError(
                f"A weight divides the noise or dispersion, and that of {type(given).__name__} is not known. As "
                "copies of a row, weights above one would drive it to zero. Give the distribution a method "
                "`with_weights(weights)`, or if you do mean copies, set `likelihood.weights_are_copies = True`."
            )
        return self, weights

    def relative(self) -> Self:
        """With each of the `weights` divided by their median."""
        return self._but(
            weights=None if self.weights is None else self.weights / self.weights.median(),
            columns=[column.relative() for column in self.columns],
            gated=self.gated and self.gated.relative(),
        )

    def _but(self, **attributes: Any) -> Self:
        twin = copy(self)
        vars(twin).update(attributes, _last=None)  # A product's last factors refer to the old families.
        return twin

    def checked(self, y: Tensor, name: str) -> Tensor:
        """The targets as the other methods take them, or an error that says what is wrong with them.

        Unless a subclass says otherwise, there is a target for each output.
        """
        table = y[:, None] if y.dim() == 1 else y
        if table.shape[1] != self.outputs:
            raise ShapeError(
                f"{name} has shape {tuple(y.shape)}, but a multi-output model with {type(self.likelihood).__name__} "
                f"and {self.outputs} outputs needs shape ({len(y)}, {self.outputs}). Mark missing targets with NaN."
            )
        return table

    def check_values(self, f: Tensor, y: Tensor, name: str) -> None:
        """Refuse values of a single response that are impossible at `f`. They may have leading dimensions."""
        check_support(self.likelihood, self.distribution(f), y, name)

    @abstractmethod
    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        """(..., n): the log density of the targets present in each row. f may have leading dimensions of samples."""

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's score and curvature, which is minus the Hessian. They carry gradients unless those are off."""
        f, y = ordinary(f), ordinary(y)
        score, hessian = row_derivatives(lambda step: self.log_prob(f + step, y), f)
        return score, -hessian

    def scores(self, f: Tensor, y: Tensor) -> Tensor:
        """The score alone, with no gradient of its own. f may have leading dimensions of samples."""
        f, y = ordinary(f), ordinary(y)
        with torch.inference_mode(False), torch.enable_grad():
            return derivative(self.log_prob(f := scratch_leaf(f), y), f, create_graph=False)

    def positive_curvature(self, f: Tensor, y: Tensor, curvature: Tensor) -> Tensor:
        """A positive semi-definite substitute for the curvature, where that may be indefinite."""
        return curvature

    def factors(self, y: Tensor) -> list[Factor]:
        """The known factors of one latent value each. They are the whole likelihood only if it `factorises`."""
        return []

    def on_latent_scale(self, y: Tensor) -> Tensor | None:
        """The targets as noisy values of f, in its shape, with NaN where they are not. None if they are so nowhere."""
        return None

    def starting_values(self, y: Tensor, mean: Tensor) -> dict[str, Tensor]:
        """Where to start the likelihood's parameters, by name, given the prior mean of a scalar f."""
        return {}

    @property
    def of_response(self) -> "Family":
        """The family of what is predicted, which differs if the targets are only a device for fitting."""
        return self

    def response_mean(self, f: Tensor) -> Tensor:
        """E[y | f], or the probability of each class."""
        if self.adds_normal_noise:
            return f  # The noise, which may be known for the training rows only, does not matter.
        given = self.distribution(f)
        try:
            return given.probs if isinstance(given, Categorical) else given.mean
        except NotImplementedError:
            raise UnsupportedError(
                f"Totals need the response's mean, but {type(given).__name__} has no `mean`."
            ) from None

    def response_moments(self, loc: Tensor, spread: Tensor) -> tuple[Tensor, Tensor] | None:
        """The mean and variance of y when a scalar f is normal with this mean and variance, if in closed form."""
        return None
