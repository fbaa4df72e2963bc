"""The data and their likelihood, as a function of the latent value at each location."""

from functools import cached_property

import torch
from gpytorch import likelihoods as stock
from torch import Tensor

from .._errors import UnsupportedError
from ..likelihoods.conditional import Conditional

_MULTI_OUTPUT = (
    stock.SoftmaxLikelihood,
    stock.LikelihoodList,
    stock.DirichletClassificationLikelihood,
    stock._MultitaskGaussianLikelihoodBase,
)
_SURVEY = (-10.0, -3.0, -1.0, -0.1, 0.1, 1.0, 3.0, 10.0)


def check_likelihood(likelihood: stock.Likelihood) -> None:
    if not isinstance(likelihood, stock.Likelihood):
        raise TypeError(f"likelihood must be an instance of a GPyTorch likelihood, not {likelihood!r}.")
    if isinstance(likelihood, _MULTI_OUTPUT):
        raise UnsupportedError(
            f"{type(likelihood).__name__} is a multi-output likelihood, and those are not supported. Build one model "
            "for each output, or stack the outputs as rows and multiply the kernel by an IndexKernel."
        )
    if type(likelihood).forward is stock.LaplaceLikelihood.forward:
        raise _no_curvature(likelihood)


def _no_curvature(likelihood: stock.Likelihood) -> UnsupportedError:
    return UnsupportedError(
        f"The log density of {type(likelihood).__name__} has no curvature in f, so the Laplace approximation would "
        "ignore the data. For heavy tails, use StudentTLikelihood."
    )


class Observations:
    """Targets, checked against their likelihood. Vectors are float64 with one entry for each data row."""

    def __init__(self, likelihood: stock.Likelihood, inputs: tuple[Tensor, ...], targets: Tensor, name: str) -> None:
        self.targets = targets.detach().double()
        if isinstance(likelihood, stock.FixedNoiseGaussianLikelihood) and likelihood.noise.shape != targets.shape:
            raise ValueError(
                f"The likelihood's noise has shape {tuple(likelihood.noise.shape)}, but {name} has length "
                f"{len(targets)}. Pass one variance for each row."
            )
        # As in an ExactGP, a Gaussian likelihood's noise may depend on the inputs.
        extra = (list(inputs),) if isinstance(likelihood, stock._GaussianLikelihoodBase) else ()
        self.conditional = Conditional(likelihood, *extra)
        with torch.no_grad():
            try:
                self.reference = self.conditional.distribution(torch.zeros_like(self.targets))
            except RuntimeError as error:
                raise ValueError(
                    f"The likelihood fails on a vector of {len(targets)} latent values ({error}). It must be "
                    "one-dimensional, unbatched, and on the data's device."
                ) from error
        if self.reference.batch_shape != targets.shape or self.reference.event_shape:
            raise UnsupportedError(
                f"The likelihood gives batch shape {tuple(self.reference.batch_shape)} for {len(targets)} latent "
                "values. Batched and multi-output likelihoods are not supported."
            )
        self.conditional.check_support(self.reference, self.targets, name)

    def log_prob(self, f: Tensor) -> Tensor:
        return self.conditional.log_prob(f, self.targets).sum()

    def trial_log_prob(self, f: Tensor) -> float:
        """For a line search: −∞ wherever the likelihood cannot be evaluated."""
        try:
            return float(self.log_prob(f).nan_to_num(-torch.inf, -torch.inf, -torch.inf))
        except ValueError:  # A distribution refused an overflowed parameter.
            return -torch.inf

    def derivatives(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The score, the curvature, and the non-negative W that stands for it."""
        score, curvature = self.conditional.derivatives(f, self.targets)
        return score, curvature, self.conditional.positive_curvature(f, curvature)

    @cached_property
    @torch.no_grad()
    def log_concave(self) -> bool:
        """Known for the usual likelihoods, and for others judged from the curvature at a few values of f."""
        if self.conditional.known_log_concave:
            return True
        score, curvature = self._survey()
        return bool((curvature >= -1e-9 * (1 + score.abs())).all())

    @torch.no_grad()
    def check_curvature(self) -> None:
        if not (self.conditional.known_log_concave or bool(self._survey()[1].any())):
            raise _no_curvature(self.conditional.likelihood)

    def _survey(self) -> list[Tensor]:
        surveys = [self.conditional.derivatives(torch.full_like(self.targets, f), self.targets) for f in _SURVEY]
        return [torch.stack(part).nan_to_num() for part in zip(*surveys, strict=True)]
