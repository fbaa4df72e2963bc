"""Counts what would be kernel launches and host synchronisations on a GPU, on any device."""

from contextlib import ExitStack, contextmanager
from importlib import import_module
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from gpytorch_vecchia import settings
from gpytorch_vecchia.backends import compiled, portable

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
TRITON_PRIMITIVES = ["gather", "scatter", "edge_products", "gram", "gram_derivative", "solve_neighbors", "add_to_pairs"]
TRITON_PRIMITIVES += ["zirc", "zirc_backward", "add_gathered", "column_dots", "advance", "turn"]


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

    @contextmanager
    def paused(self):
        before = self.launches, self.synchronisations, self.largest_download
        yield
        self.launches, self.synchronisations, self.largest_download = before


def _serial_rows(kernel, programs, arguments):
    """The turns of a launch that follow one another: a sweep's rows, or a solve's steps of pieces."""
    if kernel.name == "solve":
        return len(arguments[0][:, 3].unique())
    if kernel.function.arg_names[0] == "bounds":
        return int(arguments[0][arguments[1] :][:programs].diff().max())
    return 0


def _radial_backward(*arguments):
    return (portable if arguments[-1] else compiled).radial.backward(*arguments)


class TritonCount(OperatorCount):
    """Selects the Triton back end, and counts its kernels among the launches as well as apart.

    With `dry`, which needs no GPU, the back end's host code runs on CPU tensors and its kernels are counted but not
    run. The compiled back end then supplies each result, uncounted. That serves training but not predictive
    variances, whose host code reads what a kernel wrote.
    """

    def __init__(self, dry):
        super().__init__()
        self.kernels, self.serial_rows, self._dry = 0, 0, dry

    def __enter__(self):
        gpu = import_module("gpytorch_vecchia.backends.gpu")
        real_launch, real_triangle = gpu.launch.Kernel.launch, gpu.triangle

        def launch(kernel, programs, arguments, constants):
            args = kernel, programs, arguments, constants
            with self.paused():
                self.serial_rows += _serial_rows(kernel, programs, arguments)
            self.launches += 1
            self.kernels += 1
            if not self._dry:
                with self.paused():  # The interpreter copies its arguments with torch.
                    real_launch(*args)

        def triangle(*args):
            ours = real_triangle(*args)
            self.serial_rows += gpu.plan.PIECE  # Inverting the pieces walks their rows.
            with self.paused():
                theirs = compiled.triangle(*args)
            return SimpleNamespace(**self._stand_ins(ours, theirs, ["solve", "gram_solve"]))

        self._patches = stack = ExitStack()
        stack.enter_context(settings.backend("triton"))
        stack.enter_context(patch.object(gpu.launch.Kernel, "launch", launch))
        if self._dry:
            stand_ins = self._stand_ins(gpu, compiled, TRITON_PRIMITIVES)
            cpu = SimpleNamespace(solve=compiled.radial.solve, backward=_radial_backward)
            radial = SimpleNamespace(
                serves=gpu.radial.serves, **self._stand_ins(gpu.radial, cpu, ["solve", "backward"])
            )
            stack.enter_context(
                patch.multiple(gpu, radial=radial, triangle=triangle, inverse_quadratics=None, **stand_ins)
            )
            stack.enter_context(patch.object(gpu.launch, "interpreting", lambda: True))
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._patches.close()

    def _stand_ins(self, ours, theirs, names):
        def stand_in(counted, computed):
            def call(*args, **options):
                counted(*args, **options)
                with self.paused():
                    # A kernel's results are contiguous, and later copies depend on that.
                    return tree_map_only(torch.Tensor, torch.Tensor.contiguous, computed(*args, **options))

            return call

        return {name: stand_in(getattr(ours, name), getattr(theirs, name)) for name in names}
