"""The model, and the state that it keeps between evaluations."""

from .engine import Engine
from .gp import VecchiaGP
from .neighborhood import RefreshSchedule

__all__ = ["Engine", "RefreshSchedule", "VecchiaGP"]
