"""The model, and the state that it keeps between evaluations."""

from .engine import Engine, outputs_of
from .gp import VecchiaGP
from .leave_one_out import leave_one_out
from .neighbor_check import NeighborCheck, check_neighbors
from .neighborhood import RefreshSchedule

__all__ = ["Engine", "NeighborCheck", "RefreshSchedule", "VecchiaGP", "check_neighbors", "leave_one_out", "outputs_of"]
