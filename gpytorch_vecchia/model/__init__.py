"""The module that users subclass: taking in its data, and saving it."""

from .gp import VecchiaGP, evaluating

__all__ = ["VecchiaGP", "evaluating"]
