"""Running the self-check in a child process, which may hang or spoil its context, and keeping what it found."""

import hashlib
import os
import subprocess
import sys
import threading
import warnings
from contextlib import suppress

import torch
import triton

from ..cache import FOLDER

TIME_LIMIT = 300.0  # Seconds, nearly all of which go on compiling
USUAL_WIDTH = 32
_PASSED = "passed"


def _command(device: torch.device, width: int) -> list[str]:
    return [sys.executable, "-m", f"{__package__}.check", str(device), str(width)]


def _run(device: torch.device, width: int) -> str:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    try:
        child = subprocess.run(
            _command(device, width), env=environment, capture_output=True, text=True, timeout=TIME_LIMIT, check=False
        )
    except subprocess.TimeoutExpired:
        return f"It did not end within {TIME_LIMIT:g} s."
    except OSError as error:
        return f"It could not be started: {error}"
    return (
        (child.stderr.strip().splitlines() or [f"Its exit status was {child.returncode}."])[-1]
        if child.returncode
        else _PASSED
    )


def verdict(device: torch.device, width: int) -> str | None:
    """What went wrong with the kernels of this padded width, or None. It is kept for the card and the versions."""
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    key = repr((card, width, str(torch.__version__), torch.version.cuda, triton.__version__))
    file = FOLDER and FOLDER / f"check-{hashlib.sha256(key.encode()).hexdigest()[:24]}.txt"
    found = ""
    with suppress(OSError):
        found = file.read_text(encoding="utf-8") if file else ""
    if not found:
        print(f"gpytorch_vecchia: checking the Triton kernels on {card}, once for these versions.", file=sys.stderr)
        found = _run(device, width)
        with suppress(OSError):  # With nowhere to write, each run checks.
            if file:
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(found, encoding="utf-8")
    return None if found == _PASSED else found + (f" To check again, delete {file}." if file else "")


class WidthCheck:
    """Says whether the kernels are right for a padded width, and finds that out on its first use."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._verdicts, self._lock = device, dict[int, bool](), threading.Lock()

    def __call__(self, width: int) -> bool:
        with self._lock:
            if width not in self._verdicts:
                self._verdicts[width] = (fault := verdict(self._device, width)) is None
                if fault is not None:
                    warnings.warn(
                        f"The Triton kernels for up to {width} neighbours failed their self-check on {self._device}, "
                        f"so slower plain torch does their work. {fault}",
                        RuntimeWarning,
                        stacklevel=2,
                    )
            return self._verdicts[width]
