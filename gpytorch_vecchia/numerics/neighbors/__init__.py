"""Ordering points, and finding the neighbours of training and test points."""

from .graph import Locations, NeighborGraph, Ordering, check_ordering
from .index import NeighborIndex

__all__ = ["Locations", "NeighborGraph", "NeighborIndex", "Ordering", "check_ordering"]
