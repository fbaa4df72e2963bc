"""Private copies of a module tree, which run in another dtype or mode while other threads use the original.

`torch.func.functional_call` swaps tensors on the live module, and GPyTorch's settings are process-wide, so neither will
do.
"""

from collections import OrderedDict
from collections.abc import Callable
from copy import copy, deepcopy
from functools import lru_cache, partial
from itertools import chain
from operator import is_
from types import FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_linear_operator
from torch import Tensor, nn

from .insides import uncompiled

_Module = TypeVar("_Module", bound=nn.Module)
_LIVE = "_shadow_of"  # The attribute in which a copy holds the user's module
_DEPTH = 3  # Of the containers and plain objects in which references to the tree are looked for
_REGISTERED = {_LIVE, "_modules", "_parameters", "_buffers"}
_PLAIN, _TABLES = {bool, int, float, str, set, type(None), torch.Size}, (dict, OrderedDict)
_OPAQUE = (*_PLAIN, type, FunctionType, ModuleType, Tensor, nn.Module)


class EagerKernel(Kernel):
    """Evaluates at once. A lazy tensor would toggle a setting, and the kernel's `active_dims`, when evaluated."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        result = super().__call__(*args, **kwargs)
        if not (isinstance(result, LazyEvaluatedKernelTensor) and result.kernel is self):
            return result
        options = {"last_dim_is_batch": result.last_dim_is_batch, **result.params}
        return to_linear_operator(super(Kernel, self).__call__(result.x1, result.x2, **options))

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        """What a kernel draws on its first call, as `RFFKernel` does, must outlive the shadow."""
        live = vars(self)[_LIVE]
        if name not in live._buffers:
            live.register_buffer(name, tensor, persistent)
        super().register_buffer(name, tensor, persistent)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """A prediction holds such kernels, and pickle cannot find their classes by name."""
        return _blank_eager_kernel, (type(vars(self)[_LIVE]),), dict(vars(self))


class _LazyKernel(Kernel):
    """Gives the live kernel's lazy tensor, whatever `lazily_evaluate_kernels` says."""

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        if diag:
            return super().__call__(x1, x2, diag=True, **params)

        def selected(x: Tensor) -> Tensor:
            x = x if self.active_dims is None else x.index_select(-1, self.active_dims)
            return x[:, None] if x.dim() == 1 else x

        x1 = selected(x1)
        return LazyEvaluatedKernelTensor(x1, x1 if x2 is None else selected(x2), kernel=vars(self)[_LIVE], **params)


@lru_cache(maxsize=256)
def _subclass(kind: type, behaviour: type) -> type:
    """`behaviour` comes just before `Kernel` in the method order, so a user's own `__call__` still runs."""
    return kind if issubclass(kind, behaviour) else type(kind.__name__, (kind, behaviour), {})


def _blank_eager_kernel(kind: type) -> Any:
    return object.__new__(_subclass(kind, EagerKernel))


def _sampled(module: nn.Module) -> dict[str, Tensor]:
    """The plain tensors that `pyro_sample_from_prior` has left where parameters were."""
    if not isinstance(module, gpytorch.module.RandomModuleMixin):
        return {}
    return {name: value for name, value in vars(module).items() if isinstance(value, Tensor)}


def shadow(module: _Module, convert: Callable[[Tensor], Tensor] | None, kernels: type | None = None) -> _Module:
    """A shallow copy of the tree. What is shared within it stays shared.

    Args:
        convert: gives the copy's floating-point parameters and buffers. With None, they are the original's.
        kernels: a subclass of `Kernel` whose behaviour the copy's kernels take on.
    """
    twins: dict[int, Any] = {}

    def tensor_twin(tensor: Tensor | None) -> Tensor | None:
        if convert is None or tensor is None or not tensor.is_floating_point():
            return tensor
        if id(tensor) not in twins:
            twins[id(tensor)] = convert(tensor)
        return twins[id(tensor)]

    def scripted_twin(live: Any) -> nn.Module:
        twin = deepcopy(live)
        for old, new in zip(live.modules(), twin.modules(), strict=True):
            for name, tensor in chain(old._parameters.items(), old._buffers.items()):
                setattr(new, name, tensor_twin(tensor))
        return twin

    states: list[dict[str, Any]] = []

    def module_twin(live: Any) -> Any:
        if live is None or id(live) in twins:
            return twins.get(id(live))
        if isinstance(live, torch.jit.ScriptModule):
            return twins.setdefault(id(live), live if convert is None else scripted_twin(live))
        if uncompiled(live) is not live:  # The wrapper from `torch.compile` is tied to the live module.
            return module_twin(uncompiled(live))
        kind: Any = type(live)
        twin = twins[id(live)] = object.__new__(
            _subclass(kind, kernels) if kernels and isinstance(live, Kernel) else kind
        )
        state = vars(twin)
        state.update(vars(live))
        state.pop("_compiled_call_impl", None)
        state["_modules"] = {name: module_twin(child) for name, child in live._modules.items()}
        if convert is not None:
            for table in ("_parameters", "_buffers"):
                state[table] = {name: tensor_twin(tensor) for name, tensor in state[table].items()}
            state.update({name: tensor_twin(tensor) for name, tensor in _sampled(live).items()})
        states.append(state)
        state[_LIVE] = original(live)
        return twin

    result = module_twin(module)
    for state in states:
        for name, value in state.items():
            is_idle = type(value) in _PLAIN or (type(value) in _TABLES and not value)  # As most hooks are
            if not is_idle and name not in _REGISTERED:
                state[name] = _redirected(value, twins)
    return result


def _redirected(value: Any, twins: dict[int, Any], depth: int = _DEPTH) -> Any:
    """`value`, or if it refers to the tree in a way that torch does not register, a copy that refers to the twins."""
    if id(value) in twins or not depth or isinstance(value, _OPAQUE):
        return twins.get(id(value), value)
    if isinstance(value, MethodType):
        return MethodType(value.__func__, twins[id(value.__self__)]) if id(value.__self__) in twins else value
    if isinstance(value, partial):
        old: Any = value.func, value.args, value.keywords
        new = _redirected(old, twins, depth + 1)
        return value if new is old else partial(new[0], *new[1], **new[2])
    if type(value) in (list, tuple):
        items = [_redirected(item, twins, depth - 1) for item in value]
        return value if all(map(is_, items, value)) else type(value)(items)
    table = value if isinstance(value, dict) else getattr(value, "__dict__", None)
    changed = {key: new for key, old in (table or {}).items() if (new := _redirected(old, twins, depth - 1)) is not old}
    if changed:
        value = copy(value)
        (value if isinstance(value, dict) else vars(value)).update(changed)
    return value


def original(module: _Module) -> _Module:
    """The user's module that this one is a shadow of, or the module itself."""
    return vars(module).get(_LIVE, module)


def independent(twin: _Module, *skipped: type) -> _Module:
    """A shadow, made a user's module in its own right, but for its modules of the `skipped` classes."""
    for module in twin.modules():
        if not isinstance(module, skipped):
            vars(module).pop(_LIVE, None)
    return twin


def batch_member(kernel: Kernel, member: int) -> Kernel:
    """One kernel of a batch, with gradients that reach the batch's parameters."""
    if not kernel.batch_shape:
        return kernel
    twin = shadow(kernel, lambda tensor: tensor)
    for module in twin.modules():
        if isinstance(module, Kernel) and (batch := module._batch_shape):
            for table in (module._parameters, module._buffers):
                for name, tensor in table.items():
                    if tensor is not None and tensor.is_floating_point() and tensor.shape[:1] == batch:
                        table[name] = tensor[member if batch[0] > 1 else 0]
            module._batch_shape = torch.Size()
    return twin


def member_values(kernel: Kernel, name: str, member: int) -> Tensor:
    """The entries of ``kernel.<name>`` that belong to one member of the kernel's batch, as a vector."""
    rows = getattr(kernel, name).reshape(kernel._batch_shape.numel(), -1)
    return rows[member if len(rows) > 1 else 0]


def frozen_double(tensor: Tensor) -> Tensor:
    """A float64 copy that has no gradient and does not follow later changes."""
    return tensor.detach().to(torch.float64, copy=True)


def narrow_tensors(module: nn.Module) -> list[Tensor]:
    """The floating-point parameters and buffers that are not float64."""
    tensors = chain(module.parameters(), module.buffers())
    return [tensor for tensor in tensors if tensor.is_floating_point() and tensor.dtype != torch.float64]


def in_double(module: _Module) -> _Module:
    """The module in float64, with gradients that reach its own parameters."""
    is_narrow = narrow_tensors(module) or any(map(_sampled, module.modules()))
    return shadow(module, Tensor.double) if is_narrow else module


def with_lazy_kernels(module: _Module) -> _Module:
    """The module, or a stand-in for it, whose kernels return lazy tensors."""
    return module if gpytorch.settings.lazily_evaluate_kernels.on() else shadow(module, None, _LazyKernel)
