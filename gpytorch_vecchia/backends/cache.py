"""Where compiled code is kept between runs.

Numba's own cache does not serve. It writes into the package's folder, where pip leaves it behind to shadow a later
editable install. It misses edits to a helper in another file. And it numbers a function's files through a shared index,
so two processes that compile different signatures at once can each take the other's code.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

_SOURCE = Path(__file__).parent


def source_digest(folder: Path) -> str:
    """A digest of the Python files under `folder`, wherever it lies and whenever they were written."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.py") if path.is_file()):
        digest.update(name.encode() + hashlib.sha256((folder / name).read_bytes()).digest())
    return digest.hexdigest()[:16]


def _cache_folder() -> Path | None:
    if numba.config.CACHE_DIR:
        root = Path(numba.config.CACHE_DIR).absolute() / "gpytorch_vecchia"
    else:
        root = Path(user_cache_dir("gpytorch_vecchia", appauthor=False))
    # A user may have no home folder, and a frozen program has no source.
    return root / source_digest(_SOURCE) if root.is_absolute() and (_SOURCE / "cache.py").is_file() else None


FOLDER = _cache_folder()
_TOOLS = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__, llvmlite.__version__


class _Cache(NullCache):
    """One file for each signature, written whole and then renamed, so that processes need no lock."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder = folder
        self._function = function

    @property
    def cache_path(self) -> str:
        return str(self._folder)

    def _path(self, signature: Any, codegen: Any) -> Path:
        place = self._function.__module__, self._function.__code__.co_firstlineno
        key = repr((place, signature, codegen.magic_tuple(), _TOOLS, np.__version__))
        return self._folder / f"{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            payload = pickle.loads(self._path(signature, context.codegen()).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):  # Absent, or cut short by a crash.
            return None
        return CompileResult._rebuild(context, *payload)

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # Such code holds this process's addresses.
            return
        path = self._path(signature, result.codegen)
        draft = path.with_suffix(f".{uuid.uuid4().hex[:12]}")
        with suppress(OSError):  # With nowhere to write, each run compiles.
            self._folder.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(dumps(result._reduce()))
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)


def attach(dispatcher: Any) -> Any:
    """Give a Numba function the cache, if its source is among the files that the digest covers."""
    function = dispatcher.py_func
    if FOLDER is not None and (function.__module__ or "").startswith(f"{__package__}."):
        dispatcher._cache = _Cache(FOLDER, function)
    return dispatcher
