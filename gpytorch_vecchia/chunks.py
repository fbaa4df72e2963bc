"""Running a network on a few rows at a time, so that its activations for all rows never exist at once."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain
from types import FunctionType, MethodType
from typing import Any, TypeVar, cast

import torch
from gpytorch.utils.grid import ScaleToBounds
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils.checkpoint import checkpoint

from ._errors import require_count
from .adapter.insides import BatchNorm, is_spectral_norm

_Result = TypeVar("_Result", bound=Tensor | tuple[Tensor, ...])
_Buffers = dict[nn.Module, dict[str, Tensor]]


# Not an entry point: all of the work is the user's network, which an autocast block around this call is meant for.
def in_chunks(network: Callable[..., _Result], x: Tensor | tuple[Tensor, ...], chunk_size: int) -> _Result:
    """``network(x)``, with the activations of only `chunk_size` rows in memory at once. Call it inside `forward`.

    Values and gradients are those of the plain call, for parameters, captured tensors and `x` alike. The backward pass
    runs each chunk again, with the same random numbers and without updating any running statistics a second time.
    Inputs that fit in one chunk are passed straight to the network.

    The network must treat each row on its own. Batch normalisation and `ScaleToBounds` do not in training mode, and
    are refused. A backward pass that covers only part of the network, as for the gradient of its last layer alone,
    keeps the activations that it does not use, so freeze the other layers with ``requires_grad_(False)``.

    Args:
        network: a module or function that returns a tensor, or a tuple of tensors, with a row for each input row.
        x: a tensor with its rows first, on the network's device. A tuple of such is passed as ``network(*x)``.
        chunk_size: the most rows that the network is given at once.
    """
    if not callable(network):
        raise TypeError(f"network must be a module or a function, not {type(network).__name__}. It comes before x.")
    require_count(chunk_size, "chunk_size")
    inputs, size = _as_inputs(x), int(chunk_size)
    n = len(inputs[0])
    if n <= size:
        whole = network(*inputs)
        _as_outputs(whole, n)
        return whole

    modules = _modules_behind(network)
    chunks = list(zip(*(part.split(size) for part in inputs), strict=True))
    if any(is_lazy(tensor) for module in modules for tensor in module.parameters(recurse=False)):
        with torch.no_grad():  # Their initialisation draws random numbers, which a second pass would not.
            network(*chunks[0])

    passes, columns, kind = _Passes(network, modules), list[_Column](), None
    for chunk in chunks:
        result = passes.run(chunk)
        outputs = _as_outputs(result, len(chunk[0]))
        if kind is None:
            columns, kind = [_Column(output, n) for output in outputs], type(result)
        if (found := list(map(_row_layout, outputs))) != (known := [column.layout for column in columns]):
            raise ValueError(f"network gave rows of {known} for the first chunk, but of {found} for a later one.")
        for place, column in enumerate(columns):
            column.append(outputs[place])
        del result, outputs  # They may be views of a large activation.
    joined = [column.joined() for column in columns]
    return cast(_Result, getattr(kind, "_make", tuple)(joined) if kind and issubclass(kind, tuple) else joined[0])


def _as_inputs(x: Any) -> tuple[Tensor, ...]:
    inputs = tuple(x) if isinstance(x, tuple | list) else (x,)
    if not inputs or not all(isinstance(part, Tensor) for part in inputs):
        raise TypeError(f"x must be a tensor or a tuple of tensors, not {_described(x)}.")
    if any(part.dim() == 0 or len(part) != len(inputs[0]) for part in inputs):
        shapes = ", ".join(str(tuple(part.shape)) for part in inputs)
        raise ValueError(f"x must have rows, and equally many in each tensor, but its shapes are {shapes}.")
    return inputs


def _as_outputs(result: Any, rows: int) -> tuple[Tensor, ...]:
    outputs = result if isinstance(result, tuple) else (result,)
    if not all(isinstance(output, Tensor) for output in outputs):
        raise TypeError(f"network must return a tensor or a tuple of tensors, not {_described(result)}.")
    for output in outputs:
        if output.shape[:1] != (rows,):
            raise ValueError(
                f"network must return a row for each input row, but gave shape {tuple(output.shape)} for {rows} rows."
            )
    return outputs


def _described(value: Any) -> str:
    if not isinstance(value, tuple | list):
        return type(value).__name__
    return f"a {type(value).__name__} of {' and '.join(sorted({type(item).__name__ for item in value})) or 'nothing'}"


def _row_layout(output: Tensor) -> tuple[tuple[int, ...], torch.dtype]:
    return tuple(output.shape[1:]), output.dtype


class _Column:
    """Gathers one of the network's outputs.

    Without gradients the pieces go into one tensor at once: left among the freed activations, they fragment the heap,
    and resident memory grows with n. With gradients, each such write would cost all n rows in the backward pass.
    """

    def __init__(self, first: Tensor, n: int) -> None:
        self.layout = _row_layout(first)
        self.whole = None if first.requires_grad else first.new_empty(n, *first.shape[1:])
        self.pieces: list[Tensor] = []
        self.filled = 0

    def append(self, piece: Tensor) -> None:
        if self.whole is None:
            self.pieces.append(piece.clone())  # A view would keep its base alive.
        else:
            self.whole[self.filled : self.filled + len(piece)] = piece
        self.filled += len(piece)

    def joined(self) -> Tensor:
        return torch.cat(self.pieces) if self.whole is None else self.whole


class _Passes:
    """Runs chunks so that the backward pass can repeat them exactly.

    The first chunk shows which layers mix rows, and which update their buffers. Spectral normalisation takes a step
    with each call, so every chunk starts from the same vectors, and only the first one's step is kept.
    """

    def __init__(self, network: Callable[..., Any], modules: list[nn.Module]) -> None:
        self.network, self.modules = network, modules
        self.updating: list[nn.Module] | None = None
        self.pinned = _copied_buffers([module for module in modules if module.training and is_spectral_norm(module)])

    def run(self, chunk: tuple[Tensor, ...]) -> Any:
        if self.updating is not None:
            with _rewound(self.pinned):
                return self._repeatable(chunk, _for_repeating(self.updating), checked=False)
        before = _for_repeating([module for module in self.modules if module.training])
        with ExitStack() as hooks:
            for layer in filter(_mixes_rows, self.modules):  # A function need not call all that it refers to.
                hooks.enter_context(layer.register_forward_pre_hook(_refuse_mixing))
            result = self._repeatable(chunk, before, checked=True)
        self.updating = [layer for layer, old in before.items() if _has_changed(layer, old)]
        for layer in before.keys() - self.updating:
            del before[layer]
        return result

    def _repeatable(self, chunk: tuple[Tensor, ...], before: _Buffers, checked: bool) -> Any:
        if not torch.is_grad_enabled():
            return self.network(*chunk)
        network, repeat, first = self.network, False, list[Tensor]()

        def call(*rows: Tensor) -> Any:
            nonlocal repeat
            with _rewound(before if repeat else {}):
                repeat = True
                result = network(*rows)
            if checked:
                outputs = [output.detach().clone() for output in _as_outputs(result, len(rows[0]))]
                if first:
                    _require_repeated(first, outputs)
                first[:] = outputs
                # The second pass stops after the last operation that saves a tensor, so one must follow the check.
                torch.zeros((), requires_grad=True, device=rows[0].device).exp()
            return result

        return checkpoint(call, *chunk, use_reentrant=False)


def _require_repeated(first: list[Tensor], again: list[Tensor]) -> None:
    for old, new in zip(first, again, strict=True):
        if not old.is_floating_point():
            continue
        rounding = max(torch.finfo(old.dtype).eps ** 0.5, 1e-3)  # Some devices do not add in a fixed order.
        if old.shape != new.shape or (old - new).double().norm() > rounding * old.double().norm():
            raise RuntimeError(
                "network gave other values when the backward pass ran it again, so its gradient would be wrong. It "
                "must not change before then. A lambda in a loop must bind the loop's variable, as in "
                "`lambda z, net=net: net(z)`, and any random numbers must come from torch's own generator."
            )


def _for_repeating(modules: list[nn.Module]) -> _Buffers:
    return _copied_buffers(modules) if torch.is_grad_enabled() else {}


def _copied_buffers(modules: list[nn.Module]) -> _Buffers:
    return {
        module: {
            name: buffer.detach().clone()
            for name, buffer in module.named_buffers(recurse=False)
            if not is_lazy(buffer) and buffer.layout == torch.strided
        }
        for module in modules
    }


def _has_changed(module: nn.Module, before: dict[str, Tensor]) -> bool:
    return not all(torch.equal(old, getattr(module, name)) for name, old in before.items())


@contextmanager
def _rewound(before: _Buffers) -> Iterator[None]:
    """Give layers scratch copies of earlier buffers. Only layers that write to theirs in any case are touched."""
    with ExitStack() as stack:
        for module, buffers in before.items():
            for name, old in buffers.items():
                stack.callback(setattr, module, name, getattr(module, name))
                setattr(module, name, old.clone())
        yield


def _mixes_rows(module: nn.Module) -> bool:
    if isinstance(module, BatchNorm):
        return module.training or module.running_mean is None
    return isinstance(module, ScaleToBounds) and module.training


def _refuse_mixing(layer: nn.Module, _: Any) -> None:
    remedy = "Apply it to the result of in_chunks."
    if isinstance(layer, BatchNorm):
        remedy = "Use GroupNorm or LayerNorm instead, or fix its running statistics with the layer's eval()."
    raise ValueError(
        f"in_chunks would give {type(layer).__name__} the statistics of one chunk at a time, so a row's features would "
        f"depend on its chunk. {remedy}"
    )


def _modules_behind(network: Callable[..., Any]) -> list[nn.Module]:
    """The modules that a callable is, is bound to or names, with their submodules."""
    found: dict[nn.Module, None] = {}
    seen: dict[int, Any] = {}
    pending: list[Any] = [network]
    while pending:
        item = pending.pop()
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, nn.Module):
            found.update(dict.fromkeys(item.modules()))
        elif isinstance(item, MethodType):
            pending += item.__self__, item.__func__
        elif isinstance(item, partial):
            pending += item.func, *item.args, *item.keywords.values()
        elif isinstance(item, FunctionType):
            pending += chain(item.__defaults__ or (), map(item.__globals__.get, item.__code__.co_names))
            for cell in item.__closure__ or ():
                with suppress(ValueError):  # The variable has no value yet.
                    pending.append(cell.cell_contents)
        elif callable(item) and not isinstance(item, type):
            pending += getattr(item, "__dict__", {}).values()
    return list(found)
