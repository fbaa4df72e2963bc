"""Krylov methods over closures: conjugate gradients, Lanczos quadrature and the Lanczos process."""

from .cg import CGResult, conjugate_gradients, inverse_root
from .lanczos import lanczos
from .probes import rademacher

__all__ = ["CGResult", "conjugate_gradients", "inverse_root", "lanczos", "rademacher"]
