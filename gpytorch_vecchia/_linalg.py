"""Dense linear algebra on a matrix for each row."""

import torch
from torch import Tensor

_MOST_MATRICES = 16_384  # On CUDA, `eigh` is reported to fail on about twice as many.


def batched_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` for a batch of any size."""
    parts = [torch.linalg.eigh(part) for part in matrices.reshape(-1, *matrices.shape[-2:]).split(_MOST_MATRICES)]
    values, vectors = (torch.cat(each) for each in zip(*parts, strict=True))
    return values.view(matrices.shape[:-1]), vectors.view(matrices.shape)
