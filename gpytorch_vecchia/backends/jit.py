"""Compiling with Numba."""

import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import torch
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock

from . import cache

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_used_threads = False


def _after_fork() -> None:
    """Put a child on one thread, as `DataLoader` does: torch would wait for ever for the parent's OpenMP workers."""
    if _used_threads:
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class _CompileNotice(event.Listener):
    shown = False

    def on_start(self, _: event.Event) -> None:
        if not _CompileNotice.shown:
            _CompileNotice.shown = True
            print("gpytorch_vecchia: compiling CPU routines; later runs load them from a cache.", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes so many objects that Python would search all of torch's for garbage, again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def _enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging other code. Ours has intrinsics, and cannot run uncompiled."""
    if not numba.config.DISABLE_JIT:
        yield
        return
    with global_compiler_lock:
        numba.config.DISABLE_JIT = 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = 1


class _ForLinking(JITCodeLibrary):
    """Numba optimises and emits each function, and then does so again within each caller. This leaves it to those."""

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # It keeps a copy.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _HelperCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_HELPER: dict[str, Any] = {"no_cpython_wrapper": True, "pipeline_class": _HelperCompiler, **_OPTIONS}


@_enabled()
def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use. Call the result through :func:`run`, or from other compiled code."""
    return cache.attach(numba.njit(nogil=True, **_OPTIONS, **options)(function))


@_enabled()
def internal(function: Callable[..., Any]) -> Any:
    """For a function that only compiled code calls."""
    return numba.njit(**_HELPER)(function)


@_enabled()
def inlined(function: Callable[..., Any]) -> Any:
    """For helpers in inner loops. They cannot allocate: counting references would cost more than their work."""
    return numba.njit(forceinline=True, _nrt=False, **_HELPER)(function)


def run(function: Any, *args: Any) -> Any:
    """Call a compiled function, with a notice if it has to be compiled first."""
    global _used_threads
    _used_threads = _used_threads or torch.get_num_threads() > 1
    if function.overloads and not numba.config.DISABLE_JIT:
        return function(*args)
    with event.install_listener("numba:compile", _CompileNotice()), _enabled(), _without_collection():
        return function(*args)
