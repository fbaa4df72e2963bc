"""The back end for any device: plain torch, a level of the graph at a time. `protocol.Backend` lists its names."""
# ruff: noqa: F401

from . import radial
from .ancestors import inverse_quadratics
from .krylov import advance, turn
from .products import add_gathered, column_dots, edge_products, gather, gram, gram_derivative, scatter
from .regression import add_to_pairs, solve_neighbors
from .triangular import Triangle as triangle
from .zirc import zirc, zirc_backward

PAIRS_PER_CHUNK: int = 2**22  # Large enough that launches are few.
IS_REMOTE: bool = False
