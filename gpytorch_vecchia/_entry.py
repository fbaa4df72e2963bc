"""Keeping a caller's `torch.compile` and autocast out of our code."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from types import FunctionType
from typing import Any, TypeVar, cast

import torch

from .adapter.insides import compiler_is_loaded, untraced

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)


def entry_point(function: _Function) -> _Function:
    """Run `function`, and all that it calls, untraced and with autocast off."""

    def plain(*args: Any, **kwargs: Any) -> Any:
        if not (torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda")):
            return function(*args, **kwargs)
        with ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(device, enabled=False))
            return function(*args, **kwargs)

    hidden = untraced(plain)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if compiler_is_loaded():
            return hidden(*args, **kwargs)
        return plain(*args, **kwargs)

    # Dynamo counts recompilations by code object, so entry points must not share one.
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)
    return cast(_Function, wraps(function)(wrapper))


def entry_points(kind: _Class) -> _Class:
    """Make an entry point of each method that the class defines. Properties are left alone."""
    for name, value in list(vars(kind).items()):
        if isinstance(value, FunctionType) and not name.startswith("__"):
            setattr(kind, name, entry_point(value))
    return kind
