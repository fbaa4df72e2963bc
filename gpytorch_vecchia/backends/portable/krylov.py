"""The two halves of an iteration of conjugate gradients. `Backend.advance` and `Backend.turn` describe them."""

from collections.abc import Callable

import torch
from torch import Tensor

from .products import column_dots

Dots = Callable[[Tensor, Tensor], Tensor]


def advance(
    now: Tensor, solution: Tensor, residual: Tensor, direction: Tensor, image: Tensor, dots: Dots = column_dots
) -> None:
    norm, state, _, _, curvature, step, *_ = now
    curvature.copy_(dots(direction, image))
    torch.div(norm, curvature, out=step).masked_fill_((state.minimum(curvature) > 0).logical_not_(), 0)
    solution.addcmul_(direction, step)
    residual.addcmul_(image, step, value=-1)


def turn(
    now: Tensor,
    then: Tensor,
    targets: Tensor,
    residual: Tensor,
    correction: Tensor,
    direction: Tensor,
    is_euclidean: bool,
    dots: Dots = column_dots,
) -> None:
    (norm, state, _, count, curvature, _, ratio), (new_norm, new_state, excess, new_count, *_) = now, then
    stopped = (state.minimum(curvature) > 0).logical_not_()
    torch.div(new_norm.copy_(dots(residual, correction)), norm, out=ratio).masked_fill_(stopped, 0).clamp_min_(0)
    torch.addcmul(correction, direction, ratio, out=direction)
    torch.div(dots(residual, residual) if is_euclidean else new_norm, targets, out=excess)
    torch.where(stopped, -state.abs(), excess > 1, out=new_state)
    torch.add(count, state > 0, out=new_count)
