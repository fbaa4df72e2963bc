"""A file from which a fit can go on after its process has been killed.

Format 1 is a dictionary that loads with ``weights_only=True``:

========== ==============================================================================
checkpoint the format's version
facts      what the fit must have in common with this one to go on from it, but for any "auto" of its own
model      the model's `state_dict`
parameters the objective's trainable parameters, flattened
progress   the history, the first start, and what L-BFGS has learned of the curvature
========== ==============================================================================
"""

import errno
import os
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...adapter.vectors import assign, flatten
from ...model.composite import block_size_of, engine_of
from ...model.composite.ranks import Ranks
from ...model.migration.models import upgrade_checkpoint
from ...model.objective import Objective
from .modes import running_statistics

_VERSION = 1
_OWN = "vecchia."
_QUICK = 1.0  # Seconds. A write that takes longer is made only as often as keeps it to a tenth of the time.
_ELSEWHERE = "Delete it to start afresh, or give another path."


class Checkpoint:
    """Of the ranks that share a fit, only the first touches the file. All must call the methods together."""

    def __init__(self, path: str | os.PathLike[str], mll: Objective) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {type(path).__name__}.")
        self._path, self._mll, self._engine = Path(path), mll, engine_of(mll.model)
        rank = Ranks().rank  # Without blocks, every rank fits and writes by itself.
        self._partial = self._path.parent / f"{self._path.name}.partial{rank or ''}"
        self._trainable = {name: p for name, p in mll.named_parameters() if p.requires_grad}
        self._due, self._has_warned = 0.0, False

    def _facts(self, state: dict[str, Tensor]) -> dict[str, Any]:
        model = self._mll.model
        return {
            "training data": state[_OWN + "data_digest"].tolist(),
            "trainable parameters": [[name, *p.shape] for name, p in self._trainable.items()],
            "likelihood": type(self._mll.likelihood).__name__,
            "inference": model.inference if self._mll._inference == "laplace" else self._mll._inference,
            "num_neighbors": "auto" if model._choices.chooses_neighbors else model.num_neighbors,
            "ordering": model.ordering if isinstance(model.ordering, str) else model.ordering[:1000].tolist(),
            "seed": model.seed,
            "block_size": block_size_of(model),
        }

    def resume(self) -> dict[str, Any] | None:
        """Put the model where the file left it, and give the progress. None if there is no file yet."""
        if (saved := self._engine.on_first_rank("reading the checkpoint", self._read)) is None:
            return None
        model = self._mll.model
        # Fixed values, bounds and priors stay as the script has set them now. A network's running statistics return.
        learned = running_statistics(model)
        state = {name: each for name, each in saved["model"].items() if name.startswith(_OWN) or name in learned}
        options = model.prediction_options, model.refresh_schedule
        model.load_state_dict(state, strict=False)
        model.prediction_options, model.refresh_schedule = options
        assign(list(self._trainable.values()), saved["parameters"])
        return saved["progress"]

    def _read(self) -> dict[str, Any] | None:
        if self._path.is_dir():
            raise IsADirectoryError(f"checkpoint must be the path of a file, but {self._path} is a folder.")
        try:  # Better to fail now than to fit without a checkpoint
            self._partial.touch()
            self._partial.unlink()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):  # Space may come free.
                raise type(error)(f"The checkpoint {self._path} cannot be written: {error.strerror}.") from None
        if not self._path.exists():
            return None
        try:
            saved = torch.load(self._path, map_location="cpu", weights_only=True)
            version, facts = int(saved["checkpoint"]), dict(saved["facts"])
        except Exception as error:  # Each kind of foreign file fails in a way of its own.
            raise ValueError(f"{self._path} is not a checkpoint of fit, or is damaged. {_ELSEWHERE}") from error
        if version > _VERSION:
            raise ValueError(f"{self._path} is from a later release. Upgrade gpytorch_vecchia.")
        own = self._facts(self._mll.model.state_dict())
        if different := [name for name, value in own.items() if value not in (facts.get(name), "auto")]:
            raise ValueError(f"{self._path} is from a fit with other {' and '.join(different)}. {_ELSEWHERE}")
        upgrade_checkpoint(saved)
        return saved

    def _replace(self) -> None:
        """Windows refuses for as long as another process, such as a virus scanner, has the file open."""
        for pause in (0.02, 0.1, 0.5):
            with suppress(PermissionError):
                self._partial.replace(self._path)
                return
            time.sleep(pause)
        self._partial.replace(self._path)

    def save(self, progress: Callable[[], dict[str, Any]], final: bool = False) -> None:
        """Replace the file in one step, so that a kill at any moment leaves a whole one.

        A failure leaves the last file, and gives a warning if it is the first or the `final` one.
        """

        def write() -> None:
            if (start := time.monotonic()) < self._due and not final:
                return
            state, parameters = self._mll.model.state_dict(), flatten(list(self._trainable.values()))
            content = {"facts": self._facts(state), "model": state, "parameters": parameters, "progress": progress()}
            try:
                with self._partial.open("wb") as file:
                    torch.save({"checkpoint": _VERSION, **content}, file)
                    file.flush()
                    os.fsync(file.fileno())
                self._replace()
            except (OSError, RuntimeError) as error:  # torch.save raises the latter for a short write.
                if final or not self._has_warned:
                    outlook = "It lacks the final values" if final else "The fit will try again. Check the space"
                    message = f"The checkpoint {self._path} could not be written. {outlook}. The cause: {error}"
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
                self._has_warned = True
            finally:
                with suppress(OSError):
                    self._partial.unlink()
            spent = time.monotonic() - start
            self._due = start + 10 * spent if spent > _QUICK else 0.0

        self._engine.on_first_rank("saving the checkpoint", write)
