"""Stand-ins for missing targets. Masking a NaN after the density is evaluated would leave it in the gradients."""

import torch
from torch import Tensor
from torch.distributions import Distribution, transform_to


def filled(y: Tensor, given: Distribution) -> Tensor:
    """`y` with each NaN replaced by a value that the scalar distribution `given` can produce."""
    missing = y.isnan()
    if not bool(missing.any()):
        return y
    zeros = torch.zeros_like(y)
    try:
        support = given.support
        if support.is_discrete:  # type: ignore[union-attr]
            stand_in = zeros + getattr(support, "lower_bound", 0)
        else:
            stand_in = transform_to(support)(zeros).detach()
    except (NotImplementedError, AttributeError):  # A user's distribution need not declare its support.
        stand_in = y.nanmedian(0).values.nan_to_num(1.0)
    return torch.where(missing, stand_in, y)
