"""Private copies of a module tree, which run in another dtype or mode while other threads use the original.

`torch.func.functional_call` swaps tensors on the live module, and GPyTorch's settings are process-wide, so neither will
do.
"""

from collections.abc import Callable
from copy import deepcopy
from functools import lru_cache
from itertools import chain
from types import MethodType
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_linear_operator
from torch import Tensor, nn

_Module = TypeVar("_Module", bound=nn.Module)
_LIVE = "_shadow_of"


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
        if "_orig_mod" in live._modules:  # The wrapper from `torch.compile` is tied to the live module.
            return module_twin(live._orig_mod)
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
        states.append(state)
        state[_LIVE] = original(live)
        return twin

    def redirected(value: Any) -> Any:
        if isinstance(value, MethodType) and id(value.__self__) in twins:
            return MethodType(value.__func__, twins[id(value.__self__)])
        if type(value) in (list, tuple) and any(id(item) in twins for item in value):
            return type(value)(twins.get(id(item), item) for item in value)
        return twins.get(id(value), value)

    result = module_twin(module)
    for state in states:  # References into the tree that torch does not register
        state.update({name: redirected(value) for name, value in state.items() if name != _LIVE})
        for table in state.keys() & {"_constraints", "_priors"}:
            state[table] = {name: redirected(value) for name, value in state[table].items()}
    return result


def original(module: _Module) -> _Module:
    """The user's module that this one is a shadow of, or the module itself."""
    return vars(module).get(_LIVE, module)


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


def frozen_double(tensor: Tensor) -> Tensor:
    """A float64 copy that has no gradient and does not follow later changes."""
    return tensor.detach().to(torch.float64, copy=True)


def narrow_tensors(module: nn.Module) -> list[Tensor]:
    """The floating-point parameters and buffers that are not float64."""
    tensors = chain(module.parameters(), module.buffers())
    return [tensor for tensor in tensors if tensor.is_floating_point() and tensor.dtype != torch.float64]


def in_double(module: _Module) -> _Module:
    """The module in float64, with gradients that reach its own parameters."""
    return shadow(module, Tensor.double) if narrow_tensors(module) else module


def with_lazy_kernels(module: _Module) -> _Module:
    """The module, or a stand-in for it, whose kernels return lazy tensors."""
    return module if gpytorch.settings.lazily_evaluate_kernels.on() else shadow(module, None, _LazyKernel)
