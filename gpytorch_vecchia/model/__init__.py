"""The model, and the state that it keeps between evaluations."""

from .gp import VecchiaGP
from .neighborhood import RefreshSchedule

__all__ = ["RefreshSchedule", "VecchiaGP"]
