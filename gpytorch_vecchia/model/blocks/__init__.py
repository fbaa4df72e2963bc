"""Models whose rows are worked on in compact blocks, on one process or several."""

from .engine import BlockEngine
from .state import Blocking

__all__ = ["BlockEngine", "Blocking"]
