"""A function of the squared distance as a table of polynomials, with 16 intervals to each octave.

The leading 16 bits of a float64 name its interval. A row holds the coefficients, from the constant up, in the offset
from the interval's middle. The first and the last row are constants, and also serve all that lies beyond them.
"""

from typing import Any

import torch
from torch import Tensor

from .._entry import entry_point

OCTAVES = range(-128, 32)
INTERVALS = 16
TERMS = 8
_SHIFT = 48
FIRST = (1023 + OCTAVES.start) * INTERVALS  # The leading bits of the first row
_ROWS = len(OCTAVES) * INTERVALS
_CHUNK = 2**15  # Its temporaries stay in the cache.


def _locate(squares: Tensor, starts: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each square's row, and its offset. That of NaN is NaN."""
    squares = squares.clamp(2.0**OCTAVES.start, 2.0**OCTAVES.stop * (1 - 2**-10))
    leading = (squares.detach().view(torch.int64) >> _SHIFT).clamp_(FIRST, FIRST + _ROWS - 1)
    offsets = squares - (leading << _SHIFT).add_(1 << (_SHIFT - 1)).view(torch.float64)
    return leading.sub_(FIRST if starts is None else FIRST - starts), offsets


class _Lookup(torch.autograd.Function):
    """Gives the values, and the slopes if `sloped`. The backward pass can itself be differentiated."""

    @staticmethod
    def forward(squares: Tensor, table: Tensor, starts: Tensor | None, sloped: bool) -> tuple[Tensor, Tensor]:
        values, slopes = torch.empty_like(squares), squares.new_zeros(len(squares) * sloped)
        size = _CHUNK * (torch.get_num_threads() if squares.is_cpu else 256)
        highest, *lower = table.T.flip(0).contiguous()
        for start in range(0, len(squares), size):
            part = slice(start, start + size)
            rows, offsets = _locate(squares[part], None if starts is None else starts[part])
            rows, slope = rows.int(), slopes[part]
            value = torch.index_select(highest, 0, rows, out=values[part])
            for coefficients in lower:
                if sloped:
                    torch.addcmul(value, slope, offsets, out=slope)
                torch.addcmul(coefficients.index_select(0, rows), value, offsets, out=value)
        return values, slopes

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[:3], output[1])

    @staticmethod
    @entry_point
    def backward(ctx: Any, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * 4
        squares, table, starts, slopes = ctx.saved_tensors
        squares_grad = table_grad = None
        if ctx.needs_input_grad[0]:
            if torch.is_grad_enabled():
                derivative = (table * torch.arange(TERMS, device=table.device)).roll(-1, 1)
                slopes = _Lookup.apply(squares, derivative, starts, True)[0]
            squares_grad = grad * slopes
        if ctx.needs_input_grad[1]:
            (rows, offsets), columns = _locate(squares, starts), []
            for _term in range(TERMS):
                columns.append(table.new_zeros(len(table)).scatter_add(0, rows, grad))
                grad = grad * offsets
            table_grad = torch.stack(columns, 1)
        return squares_grad, table_grad, None, None


def look_up(squares: Tensor, tables: Tensor) -> Tensor:
    """The function at float64 `squares`. The batch of `tables` (..., rows, terms) broadcasts to their shape."""
    batch, starts = tables.shape[:-2], None
    if batch.numel() > 1:
        starts = (_ROWS * torch.arange(batch.numel(), device=squares.device)).view(batch).expand_as(squares).flatten()
    values = _Lookup.apply(squares.reshape(-1), tables.reshape(-1, TERMS), starts, squares.requires_grad)[0]
    return values.view(squares.shape)
