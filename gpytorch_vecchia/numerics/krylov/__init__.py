"""Krylov methods over closures: conjugate gradients, Lanczos quadrature and the Lanczos process."""

from ..latent.signs import rademacher
from .cg import CGResult, conjugate_gradients, inverse_root
from .lanczos import lanczos

__all__ = ["CGResult", "conjugate_gradients", "inverse_root", "lanczos", "rademacher"]
