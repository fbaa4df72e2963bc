"""Counts what would be kernel launches and host synchronisations on a GPU, on any device."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
# These return a Python value, have a result whose size depends on the data, or check a status on the host.
WAITING = {
    aten._local_scalar_dense,
    aten.is_nonzero,
    aten.item,
    aten.equal,
    aten.allclose,
    aten.nonzero,
    aten._unique2,
    aten._linalg_check_errors,
    aten._linalg_eigh,
}
DOWNLOADS = {torch.Tensor.cpu, torch.Tensor.numpy, torch.Tensor.tolist}


class OperatorCount:
    """Within a `with` block, counts operators other than views, the waits, and the largest copy to the host."""

    def __init__(self):
        self.launches = self.synchronisations = self.largest_download = 0
        count = self

        class Operators(TorchDispatchMode):
            def __torch_dispatch__(self, func, types, args=(), kwargs=None):
                count.launches += not func.is_view
                count.synchronisations += func.overloadpacket in WAITING
                return func(*args, **(kwargs or {}))

        class Downloads(TorchFunctionMode):
            def __torch_function__(self, func, types, args=(), kwargs=None):
                if func in DOWNLOADS:
                    count.synchronisations += 1
                    count.largest_download = max(count.largest_download, args[0].numel())
                return func(*args, **(kwargs or {}))

        self._modes = Operators(), Downloads()

    def __enter__(self):
        for mode in self._modes:
            mode.__enter__()
        return self

    def __exit__(self, *error):
        for mode in reversed(self._modes):
            mode.__exit__(*error)
