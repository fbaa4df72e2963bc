"""The work on one set of rows, over explicit data and an explicit cache."""

from .cache import Cache
from .data import TrainingData
from .engine import Engine
from .evaluation import Measure, Total
from .forward import outputs_of
from .module import Model, detached, working_copy
from .neighborhood import RefreshSchedule

__all__ = [
    "Cache",
    "Engine",
    "Measure",
    "Model",
    "RefreshSchedule",
    "Total",
    "TrainingData",
    "detached",
    "outputs_of",
    "working_copy",
]
