"""What the hurdle and the zero-inflated likelihood share."""

from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Distribution

from .._entry import entry_points
from ._base import OwnLikelihood
from ._censoring import Censored
from .families import family_of, needs_several_outputs


@torch.no_grad()
def wrappable(likelihood: Likelihood, name: str) -> tuple[Distribution, Tensor]:
    """Refuse a likelihood that cannot be wrapped. Else return its distribution at f = 0, and that f."""
    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"{name} must be an instance of a GPyTorch likelihood, not {likelihood!r}.")
    kind = type(likelihood).__name__
    if needs_several_outputs(likelihood) or hasattr(likelihood, "num_classes"):
        raise ValueError(f"{name} must be a likelihood of one output and of amounts or counts, which {kind} is not.")
    tensors = list(likelihood.state_dict().values())
    rows = max((len(each) for each in likelihood.buffers() if each.dim() == 1), default=1)  # Each row may have trials.
    f = torch.zeros(rows, dtype=torch.float64, device=tensors[0].device if tensors else "cpu")
    given = family_of(likelihood, None, f).distribution(f)
    try:
        declared = given.support is not None
    except NotImplementedError:
        declared = False
    if not declared:
        raise ValueError(f"The distribution that {kind} gives must declare its `support`, so that zeros can be told.")
    if isinstance(given, Censored) and bool(given.sides.any()):
        raise ValueError(f"{name} must not have censored rows, but this {kind} has.")
    return given, f


@entry_points
class TwoPartLikelihood(OwnLikelihood):
    """Output 0 is a logit that governs the zeros, and output 1 is the f of the likelihood `wrapped`."""

    num_outputs = 2

    def _parts(self, f: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Distribution]:
        if f.shape[-1:] != (2,):
            raise ValueError(
                f"The latent values have shape {tuple(f.shape)}, but {type(self).__name__} needs two in the last "
                "dimension: the logit, and then the wrapped likelihood's f."
            )
        return f[..., 0], self.wrapped.forward(f[..., 1], *args, **kwargs)
