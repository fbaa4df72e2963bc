"""The model, and the state that it keeps between evaluations."""

from .block_rows import block_rows
from .blocks import block_size_of
from .copies import evaluating, scratch_copy
from .engine import Engine, Measure, Total
from .forward import outputs_of
from .gp import VecchiaGP, engine_of
from .leave_one_out import leave_one_out
from .neighbor_check import NeighborCheck, check_neighbors
from .neighborhood import RefreshSchedule

__all__ = [
    "Engine",
    "Measure",
    "NeighborCheck",
    "RefreshSchedule",
    "Total",
    "VecchiaGP",
    "block_rows",
    "block_size_of",
    "check_neighbors",
    "engine_of",
    "evaluating",
    "leave_one_out",
    "outputs_of",
    "scratch_copy",
]
