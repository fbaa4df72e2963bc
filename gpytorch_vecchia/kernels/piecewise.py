"""A function of the squared distance as a table of polynomials, with 16 intervals to each octave.

The leading 16 bits of a float64 name its interval. A row holds the coefficients, from the constant up, in the offset
from the interval's middle. The first and the last row are constants, and also serve all that lies beyond them.
"""

from typing import Any

import torch
from torch import Tensor

OCTAVES = range(-128, 32)
INTERVALS = 16
TERMS = 8
_SHIFT = 48
FIRST = (1023 + OCTAVES.start) * INTERVALS  # The leading bits of the first row
_ROWS = len(OCTAVES) * INTERVALS
_CHUNK = 2**14  # Its coefficients stay in the cache.


def _locate(squares: Tensor, starts: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each square's row, and its offset. That of NaN is NaN."""
    squares = squares.clamp(2.0**OCTAVES.start, 2.0**OCTAVES.stop * (1 - 2**-10))
    leading = (squares.detach().view(torch.int64) >> _SHIFT).clamp_(FIRST, FIRST + _ROWS - 1)
    offsets = squares - (leading << _SHIFT).add_(1 << (_SHIFT - 1)).view(torch.float64)
    return leading.sub_(FIRST if starts is None else FIRST - starts), offsets


class _Lookup(torch.autograd.Function):
    """Keeps only its inputs for the backward pass, which can itself be differentiated."""

    @staticmethod
    def forward(squares: Tensor, table: Tensor, starts: Tensor | None) -> Tensor:
        result = torch.empty_like(squares)
        size = _CHUNK * torch.get_num_threads() if squares.is_cpu else 256 * _CHUNK
        for start in range(0, len(squares), size):
            part = slice(start, start + size)
            rows, offsets = _locate(squares[part], None if starts is None else starts[part])
            *lower, value = table.index_select(0, rows).unbind(1)
            for coefficient in reversed(lower):
                value = torch.addcmul(coefficient, value, offsets, out=result[part])
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        squares, table, starts = ctx.saved_tensors
        squares_grad = table_grad = None
        if ctx.needs_input_grad[0]:
            slopes = (table * torch.arange(TERMS, device=table.device)).roll(-1, 1)
            squares_grad = grad * _Lookup.apply(squares, slopes, starts)
        if ctx.needs_input_grad[1]:
            (rows, offsets), columns = _locate(squares, starts), []
            for _ in range(TERMS):
                columns.append(table.new_zeros(len(table)).index_add(0, rows, grad))
                grad = grad * offsets
            table_grad = torch.stack(columns, 1)
        return squares_grad, table_grad, None


def look_up(squares: Tensor, tables: Tensor) -> Tensor:
    """The function at float64 `squares`. The batch of `tables` (..., rows, terms) broadcasts to their shape."""
    batch, starts = tables.shape[:-2], None
    if batch.numel() > 1:
        starts = (_ROWS * torch.arange(batch.numel(), device=squares.device)).view(batch).expand_as(squares).flatten()
    return _Lookup.apply(squares.reshape(-1), tables.reshape(-1, TERMS), starts).view(squares.shape)
