"""The posterior of a fitted model's parameters."""

from .posterior import standard_errors

__all__ = ["standard_errors"]
