"""Work shared among the processes of torch.distributed's default group.

Every exchange carries the name of its step and any error. So a rank that has failed, or has gone another way, is
noticed by all the others at their next exchange, and none is left waiting for it.
"""

import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ... import settings

_T = TypeVar("_T")
_LEAVING = "leaving with an error"
_KNOWN_TO_ALL = "_known_to_all_ranks"  # The attribute that marks an exception as needing no further exchange
_WITHIN = ContextVar("within_ranks", default=False)
_PATIENCE = 120.0  # Seconds
_SIDE_GROUPS: dict[Any, Any] = {}
_WORK_ALONE = "To work on one rank alone, use `with gpytorch_vecchia.settings.distributed(False):`."


class RankError(RuntimeError):
    """The ranks are no longer in step, so none can go on."""


class _Report(NamedTuple):
    step: str
    result: Any
    error: Exception | None


def _portable(error: Exception, rank: int) -> Exception:
    """An exception with the same message that every rank can unpickle, of the nearest class that allows it."""
    message = f"{error} ({type(error).__name__} on rank {rank})"
    for kind in type(error).__mro__:
        with suppress(Exception):
            if isinstance(copy := pickle.loads(pickle.dumps(kind(message))), Exception):
                return copy
    return RuntimeError(message)


def _known_to_all(error: Exception) -> Exception:
    setattr(error, _KNOWN_TO_ALL, True)
    return error


class Fingerprint:
    """Equal to that of other tensors if they agree to rounding, which may differ between one device and the next.

    Args:
        slack: the share of a table's spread by which it may differ besides.
    """

    def __init__(self, tensors: Iterable[Tensor], slack: float = 1e-6) -> None:
        self._parts = []
        for tensor in tensors:
            values = tensor.detach().to_dense().double().nan_to_num(0.5, 0, 0)
            weights = torch.arange(values.numel(), device=values.device).double().cos() + 0.5
            # Coordinates may lie far from the origin. Then float64 values can differ much less than their size.
            spread = (values - values.mean(0)).norm() if values.dim() > 1 else 0.0
            rounding = 1e-6 if torch.equal(values, values.float().double()) else 1e-10
            tolerance = slack * float(spread) + rounding * float(values.norm()) + 1e-9
            self._parts.append((tensor.shape, float(values.flatten() @ weights), tolerance))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint) or len(self._parts) != len(other._parts):
            return False
        pairs = zip(self._parts, other._parts, strict=True)
        return all(a[0] == b[0] and abs(a[1] - b[1]) <= max(a[2], b[2]) for a, b in pairs)


def _group_for_waiting() -> Any:
    """Ranks wait for each other under gloo. NCCL gives up after ten minutes, and ends the process without an error."""
    if "gloo" in dist.get_backend_config() or not dist.is_gloo_available():
        return None
    if dist.group.WORLD not in _SIDE_GROUPS:
        _SIDE_GROUPS[dist.group.WORLD] = dist.new_group(backend="gloo")
    return _SIDE_GROUPS[dist.group.WORLD]


class Ranks:
    """The processes of the default group, or this one `alone`. It is also alone if there is no group."""

    def __init__(self, alone: bool = False) -> None:
        joined = not alone and settings.distributed.on() and dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)

    def own(self, items: Sequence[_T]) -> Sequence[_T]:
        """This rank's share."""
        return items[self.rank :: self.size]

    def gather(self, step: str, work: Callable[[], _T]) -> list[_T]:
        """Every rank's result. If the `work` fails on any, all raise an error of the same class."""
        if self.size == 1:
            return [work()]
        try:
            result = work()
        except Exception as error:
            return self._exchange(step, None, error)
        return self._exchange(step, result, None)

    def from_first(self, step: str, work: Callable[[], _T]) -> _T:
        """The result of `work`, which only the first rank runs."""
        return self.gather(step, work if self.rank == 0 else lambda: None)[0]  # type: ignore[return-value]

    def copy_from_first(self, step: str, tensors: Sequence[Tensor]) -> None:
        """Give every rank's `tensors` the values of the first's."""
        if self.size > 1:
            values = self.from_first(step, lambda: [tensor.detach().cpu() for tensor in tensors])
            with torch.no_grad():
                for tensor, value in zip(tensors, values, strict=True):
                    tensor.copy_(value)

    def add_up(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks, perhaps in place. It must follow a `gather` with nothing between that can fail."""
        if self.size == 1:
            return tensor
        served = [pair.split(":")[0] for pair in dist.get_backend_config().split(",")]  # As in "cpu:gloo,cuda:nccl"
        moved = tensor if tensor.device.type in served else tensor.to(served[0])
        with self._connected():
            dist.all_reduce(moved)
        return moved.to(tensor.device)

    def require_same(self, step: str, facts: Callable[[], dict[str, Any]]) -> None:
        """`facts` maps what to say if the ranks disagree to what they must agree on."""
        if self.size == 1:
            return
        first, *others = self.gather(step, facts)
        for rank, own in enumerate(others, 1):
            for complaint, value in first.items():
                if value != own[complaint]:
                    raise _known_to_all(RankError(f"Ranks 0 and {rank} {complaint} {_WORK_ALONE}"))

    def recover_from(self, error: Exception) -> None:
        """Call this before going on from an error. If only some ranks have met it, all end with its message."""
        if self.size == 1 or getattr(error, _KNOWN_TO_ALL, False):
            return
        try:
            self._exchange("recovering from an error", None, error)
        except RankError:
            raise
        except Exception:  # All have met it.
            _known_to_all(error)

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error that takes one rank out of this block reaches the others. Only the outermost block counts."""
        if self.size == 1 or _WITHIN.get():
            yield
            return
        token = _WITHIN.set(True)
        try:
            yield
        except Exception as error:
            if not getattr(error, _KNOWN_TO_ALL, False):
                with suppress(Exception):
                    self._exchange(_LEAVING, None, error)
            raise
        finally:
            _WITHIN.reset(token)
        self._exchange("finishing", None, None)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise _known_to_all(
                RankError(
                    f"Rank {self.rank} has lost touch with another, which has ended or is not making the same call. "
                    f"{_WORK_ALONE} The cause: {error}"
                )
            ) from error

    @contextmanager
    def _waiting(self, step: str) -> Iterator[None]:
        """A rank in a collective call of the user's own never answers, and looks the same as a slow one."""
        message = (
            f"Rank {self.rank} has waited {_PATIENCE:.0f} seconds for the others after {step}. If they are not just "
            f"slower, they are making another call, such as dist.barrier(), and will never come. {_WORK_ALONE}"
        )
        timer = threading.Timer(_PATIENCE, warnings.warn, (message, RuntimeWarning))
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _exchange(self, step: str, result: Any, error: Exception | None) -> list[Any]:
        reports: list[Any] = [None] * self.size
        with self._connected(), self._waiting(step), torch.inference_mode(False):
            report = _Report(step, result, error and _portable(error, self.rank))
            dist.all_gather_object(reports, report, group=_group_for_waiting())
        failed = [rank for rank, report in enumerate(reports) if report.error is not None]
        if len({report.step for report in reports}) > 1:
            # The class must be one that no caller recovers from, since the ranks cannot go on together.
            steps = "; ".join(f"rank {rank} is {report.step}" for rank, report in enumerate(reports))
            astray = f"Every rank must make the same calls, but {steps}. {_WORK_ALONE}"
            raise _known_to_all(RankError(str(reports[failed[0]].error) if failed else astray)) from error
        if failed:
            raise _known_to_all(error if error is not None and failed[0] == self.rank else reports[failed[0]].error)
        return [report.result for report in reports]
