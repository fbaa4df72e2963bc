"""The data and their likelihood, as a function of the latent values in each row."""

from functools import cached_property

import torch
from gpytorch import likelihoods as stock
from torch import Tensor
from torch.distributions import Distribution

from ..._errors import UnsupportedError, require_outputs
from ...likelihoods import LogNormalLikelihood
from ...likelihoods.derivatives import ordinary
from ...likelihoods.families import (
    ShapeError,
    behaves_as,
    declared_outputs,
    family_of,
    is_built_in,
    needs_several_outputs,
)
from ...likelihoods.families.concavity import has_curvature, is_log_concave
from ...likelihoods.semidefinite import positive_part

_LIKELY_OUTPUTS = range(2, 9)
_MOST_CLASSES = 100


def check_likelihood(likelihood: stock.Likelihood) -> None:
    if not isinstance(likelihood, stock.Likelihood):
        raise TypeError(f"likelihood must be an instance of a GPyTorch likelihood, not {likelihood!r}.")
    for member in likelihood.likelihoods if isinstance(likelihood, stock.LikelihoodList) else [likelihood]:
        if behaves_as(member, stock.LaplaceLikelihood):
            raise _no_curvature(member)


def check_targets(
    likelihood: stock.Likelihood, inputs: tuple[Tensor, ...], targets: Tensor, name: str
) -> "Observations":
    """Refuse targets that suit the likelihood with no number of outputs. The model's own number is not yet known."""
    errors: list[tuple[bool, Exception]] = []
    for outputs in _possible_outputs(likelihood, targets):
        try:
            rows = Observations(likelihood, inputs, targets, name, outputs)
            if not has_curvature(rows.family, rows.targets):
                raise _no_curvature(likelihood)
            return rows
        except (ValueError, AssertionError) as error:
            errors.append((outputs is not None and not isinstance(error, ShapeError), error))
        except (RuntimeError, IndexError, TypeError) as error:  # A user's code, given the wrong number of outputs
            errors.append((False, error))
    # An error about the values, from a number of outputs that has the right shapes, says the most.
    raise next((error for about_values, error in reversed(errors) if about_values), errors[0][1])


def _possible_outputs(likelihood: stock.Likelihood, targets: Tensor) -> list[int | None]:
    declared, width = declared_outputs(likelihood), targets.shape[1] if targets.dim() > 1 else None
    if needs_several_outputs(likelihood):
        return [declared]
    if is_built_in(likelihood):
        return [width]
    if declared is not None:
        return [width, declared]
    last = int(targets.max().clamp(0, _MOST_CLASSES)) if width is None else 2 * width  # The targets may be labels.
    return [width, *sorted({*_LIKELY_OUTPUTS, last, last + 1} - {0, 1, width or 0})]


def _no_curvature(likelihood: stock.Likelihood) -> UnsupportedError:
    return UnsupportedError(
        f"The log density of {type(likelihood).__name__} has no curvature in f, so the Laplace approximation would "
        "ignore the data. For heavy tails, use StudentTLikelihood."
    )


class Observations:
    """Targets, checked against their likelihood. All tensors are float64.

    Args:
        outputs: with None, f, the score, the curvature and W have shape (n,). With a number c, the first two have
            shape (n, c), and the others one of the forms in `row_weights`.
        weights: (n,), the user's. They divide the family's noise or dispersion, or else count copies of the rows.

    Attributes:
        targets: (n,) for one response, and else (n, k) with NaN for missing.
        multipliers: how often each log likelihood counts, or None if all count once. The shape is (n,) for a scalar
            f, and else (n, 1), or (n, c) for the factors of the outputs.
        count: the number of targets present.
    """

    def __init__(
        self,
        likelihood: stock.Likelihood,
        inputs: tuple[Tensor, ...],
        targets: Tensor,
        name: str,
        outputs: int | None = None,
        weights: Tensor | None = None,
    ) -> None:
        self.outputs, targets = outputs, targets.detach().double()
        self._zeros = targets.new_zeros(()).expand(len(targets), *([] if outputs is None else [outputs]))
        self.family = family_of(likelihood, outputs, self._zeros, inputs)
        if not self.is_compact:
            require_outputs(len(targets), outputs or 1)
        with torch.no_grad():
            self.targets = self.family.checked(targets, name)
        self.multipliers: Tensor | None = None
        if weights is not None:
            with torch.inference_mode(False):  # Autograd saves them when it finds the scores.
                self.family, counts = self.family.weighted(ordinary(weights.detach().double()), self.targets)
                if not bool((counts == 1).all()):
                    self.multipliers = counts if outputs is None else counts.view(len(counts), -1)
        self.count = len(targets) if self.targets.dim() == 1 else int((~self.targets.isnan()).sum())

    @property
    def is_compact(self) -> bool:
        """Whether W has only one number for each output in each row."""
        return self.family.separate or self.family.ignores_shift

    @cached_property
    @torch.no_grad()
    def reference(self) -> Distribution:
        """The distribution of the targets at f = 0."""
        return self.family.distribution(self._zeros.contiguous())

    @property
    def counted(self) -> Tensor:
        """(n,): False in the rows of weight zero, which are absent."""
        if self.multipliers is None:
            return self.targets.new_ones(len(self.targets), dtype=torch.bool)
        return self.multipliers.view(len(self.multipliers), -1)[:, 0] > 0

    def _where_counted(self, f: Tensor) -> Tensor:
        """Nothing holds f back in a row of weight zero, so it is set to zero there, where no density overflows."""
        return f if self.multipliers is None else f.where(self.multipliers > 0, 0)

    def row_log_probs(self, f: Tensor) -> Tensor:
        """(..., n), weighted. f may have leading dimensions."""
        if self.multipliers is None:
            return self.family.log_prob(f, self.targets)
        if self.multipliers.numel() > len(self.multipliers):
            return self.factor_log_probs(f).sum(-1)
        return self.family.log_prob(self._where_counted(f), self.targets) * self.multipliers.flatten()

    def factor_log_probs(self, f: Tensor) -> Tensor:
        """In the shape of f, weighted: each latent value's own factor, for a family that factorises."""
        if self.outputs is None:
            return self.row_log_probs(f)
        f, factors = self._where_counted(f), self.family.factors(self.targets)
        terms = [each.family.log_prob(each.latent(f), each.targets).where(each.present, 0) for each in factors]
        return torch.stack(terms, -1) if self.multipliers is None else torch.stack(terms, -1) * self.multipliers

    def scores(self, f: Tensor) -> Tensor:
        """The weighted derivative of the log likelihood in (..., n, c) values of f, without a gradient of its own."""
        scores = self.family.scores(self._where_counted(f), self.targets)
        return scores if self.multipliers is None else scores * self.multipliers

    def log_prob(self, f: Tensor) -> Tensor:
        return self.row_log_probs(f).sum()

    def trial_log_prob(self, f: Tensor) -> Tensor:
        """For a line search: −∞ wherever the likelihood cannot be evaluated."""
        try:
            return self.log_prob(f).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        except ValueError:  # A distribution refused an overflowed parameter.
            return f.new_full((), -torch.inf)

    def derivatives(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The score, the curvature, and the positive semi-definite W that stands for it."""
        score, curvature, weights = self._unweighted_derivatives(self._where_counted(f))
        if self.multipliers is None:
            return score, curvature, weights
        counts = self.multipliers if weights.dim() < 3 else self.multipliers[:, :, None]
        return score * self.multipliers, curvature * counts, weights * counts

    def _unweighted_derivatives(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        score, curvature = self.family.derivatives(f, self.targets)
        if self.family.known_log_concave and self.outputs is not None:
            return score, curvature, curvature
        if not self.family.separate and self.log_concave:  # The probes may have missed a place where it is not.
            return score, curvature, positive_part(curvature)
        return score, curvature, self.family.positive_curvature(f, self.targets, curvature)

    def floored(self, curvature: Tensor, weights: Tensor, damping: float) -> Tensor:
        """The curvature, raised to `damping` times W in the directions where it is less."""
        floor = damping * weights
        return torch.maximum(curvature, floor) if weights.dim() < 3 else floor + positive_part(curvature - floor)

    @property
    def is_gaussian(self) -> bool:
        """Whether the log likelihood is quadratic in f, as under normal noise of the targets or of their logarithms."""
        kinds = stock.GaussianLikelihood, stock.MultitaskGaussianLikelihood, LogNormalLikelihood
        return all(behaves_as(each.likelihood, *kinds) for each in self.family.columns or [self.family])

    def on_latent_scale(self) -> Tensor | None:
        """The targets as noisy values of f, with NaN where they are missing or are not such. None if none is."""
        direct = self.family.on_latent_scale(self.targets)
        if direct is None or self.multipliers is None:
            return direct
        return direct.where(self.multipliers > 0, torch.nan)

    @cached_property
    def log_concave(self) -> bool:
        """Known for the usual likelihoods, and for others judged from the curvature at a few values of f."""
        return is_log_concave(self.family, self.targets)
