"""The CPU back end: Numba, on torch's number of threads. `protocol.Backend` lists its names."""
# ruff: noqa: F401

from functools import partial

from ..portable import krylov
from . import radial
from .ancestors import inverse_quadratics
from .products import add_gathered, column_dots, edge_products, gather, gram, gram_derivative, scatter
from .regression import add_to_pairs, solve_neighbors
from .triangular import Triangle as triangle
from .zirc import zirc, zirc_backward

PAIRS_PER_CHUNK: int = 2**18  # A kernel's temporaries stay in the cache, and its Python overhead is small.
IS_REMOTE: bool = False
advance, turn = partial(krylov.advance, dots=column_dots), partial(krylov.turn, dots=column_dots)
