"""The module names under which earlier releases pickled their classes."""

from .migration.names import register_old_names

__all__ = ["register_old_names"]
