"""The CUDA back end: Triton kernels in float64. `protocol.Backend` documents each name. Importing it imports Triton."""

from ..portable import PAIRS_PER_CHUNK, column_dots
from .ancestors import inverse_quadratics
from .products import edge_products, gather, gram, gram_derivative, scatter
from .regression import add_to_pairs, solve_neighbors
from .triangular import triangle
from .zirc import zirc, zirc_backward

radial: None = None

__all__ = [
    "PAIRS_PER_CHUNK",
    "add_to_pairs",
    "column_dots",
    "edge_products",
    "gather",
    "gram",
    "gram_derivative",
    "inverse_quadratics",
    "radial",
    "scatter",
    "solve_neighbors",
    "triangle",
    "zirc",
    "zirc_backward",
]
