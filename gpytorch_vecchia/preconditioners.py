"""Preconditioners for W + BᵀD⁻¹B, and the protocol for adding one."""

from .numerics.preconditioners import (
    Approximation,
    DiagonalPreconditioner,
    IdentityPreconditioner,
    LRACPreconditioner,
    LVAPreconditioner,
    PivotedPrecisionPreconditioner,
    Preconditioner,
    RowSubsetPreconditioner,
    SparseFactor,
    VADUPreconditioner,
    ZIRCPreconditioner,
)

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
