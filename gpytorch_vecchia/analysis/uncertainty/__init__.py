"""The posterior of a fitted model's parameters."""

from .estimates import standard_errors

__all__ = ["standard_errors"]
