"""Models whose rows are worked on in compact blocks, on one process or several."""

from .engine import BlockEngine
from .state import Blocking, block_size_of

__all__ = ["BlockEngine", "Blocking", "block_size_of"]
