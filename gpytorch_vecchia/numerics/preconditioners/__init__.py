"""Preconditioners for W + BᵀD⁻¹B, and the protocol for adding one."""

from ..latent import SparseFactor
from .diagonal import DiagonalPreconditioner, IdentityPreconditioner
from .lrac import LRACPreconditioner
from .lva import LVAPreconditioner
from .pivoted_precision import PivotedPrecisionPreconditioner
from .protocol import Approximation, Preconditioner
from .row_subset import RowSubsetPreconditioner
from .vadu import VADUPreconditioner
from .zirc import ZIRCPreconditioner

__all__ = [
    "Approximation",
    "DiagonalPreconditioner",
    "IdentityPreconditioner",
    "LRACPreconditioner",
    "LVAPreconditioner",
    "PivotedPrecisionPreconditioner",
    "Preconditioner",
    "RowSubsetPreconditioner",
    "SparseFactor",
    "VADUPreconditioner",
    "ZIRCPreconditioner",
]
