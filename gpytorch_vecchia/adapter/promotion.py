"""Widening a model to float64 when its dtypes clash."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


def is_dtype_clash(error: RuntimeError) -> bool:
    """Torch has no class for these errors, and each operation words its own, but all name the type or the mixture."""
    return re.search(r"\bdouble|\bfloat64|mixed dtype", str(error), re.IGNORECASE) is not None


@contextmanager
def promoted(tensors: Iterable[Tensor]) -> Iterator[None]:
    """Make the tensors float64 in place, so that optimisers keep hold of them. They go back if the block raises."""
    before = [(tensor, tensor.data, tensor.grad) for tensor in tensors]
    with torch.inference_mode(False), torch.no_grad():
        for tensor, data, grad in before:
            _replace(tensor, data.double(), None if grad is None else grad.double())
    try:
        yield
    except BaseException:
        with torch.inference_mode(False):
            for entry in before:
                _replace(*entry)
        raise


def _replace(tensor: Tensor, data: Tensor, grad: Tensor | None) -> None:
    tensor.grad = None
    tensor.data = data
    if hasattr(tensor, "grad_dtype") and tensor.grad_dtype not in (None, data.dtype):
        tensor.grad_dtype = data.dtype
    tensor.grad = grad
