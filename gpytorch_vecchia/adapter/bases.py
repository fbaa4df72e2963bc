"""Kernels of low rank, as the functions u of their inputs with k(x, z) = u(x)ᵀu(z)."""

import math
from collections import Counter
from functools import lru_cache
from itertools import combinations_with_replacement

import torch
from gpytorch.kernels import Kernel
from torch import Tensor


def roots_of(variances: Tensor) -> Tensor:
    """Square roots, with gradient zero rather than infinity at zero."""
    is_zero = variances == 0
    return variances.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)


def linear(kernel: Kernel, x: Tensor) -> Tensor:
    return x * roots_of(kernel.variance.flatten())


@lru_cache(maxsize=16)
def _monomials(width: int, power: int) -> tuple[list[tuple[int, ...]], list[int]]:
    """The factors of each term of (x₁ + … + x_width)^power, and how often it occurs."""
    factors = list(combinations_with_replacement(range(width), power))
    return factors, [math.factorial(power) // math.prod(map(math.factorial, Counter(f).values())) for f in factors]


def polynomial(kernel: Kernel, x: Tensor) -> Tensor:
    """The offset is the square of one more input."""
    extended = torch.cat([x, roots_of(kernel.offset.flatten()).expand(len(x), 1)], 1)
    factors, counts = _monomials(extended.shape[1], int(kernel.power))
    result = x.new_tensor(counts).sqrt()
    for columns in zip(*factors, strict=True):
        result = result * extended[:, list(columns)]
    return result


def random_features(kernel: Kernel, x: Tensor) -> Tensor:
    if not hasattr(kernel, "randn_weights"):  # Its first call draws them.
        kernel.forward(x[:1], x[:1], diag=True)
    angles = x @ (kernel.randn_weights.to(x) / kernel.lengthscale.mT)
    return torch.cat([angles.cos(), angles.sin()], 1) / math.sqrt(kernel.num_samples)


def declared(kernel: Kernel, x: Tensor) -> Tensor:
    return kernel.basis(x)
