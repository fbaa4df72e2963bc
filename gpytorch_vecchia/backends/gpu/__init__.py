"""The CUDA back end: Triton kernels in float64. `protocol.Backend` lists its names. Importing it imports Triton."""
# ruff: noqa: F401

from ..portable import PAIRS_PER_CHUNK
from . import radial
from .ancestors import inverse_quadratics
from .krylov import advance, column_dots, turn
from .products import add_gathered, edge_products, gather, gram, gram_derivative, scatter
from .regression import add_to_pairs, solve_neighbors
from .triangular import Triangle as triangle
from .zirc import zirc, zirc_backward

IS_REMOTE: bool = True
