"""Count a GPU back end's launches and waits, and the registers and spills of the Triton kernels.

With a GPU the back end runs there, is checked against the compiled one, and is timed. Without one, Triton's launches
are counted but not run, and plain torch runs on the CPU, for some minutes.
"""

import re
import subprocess
import tempfile
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from unittest.mock import patch

import torch
from gpytorch.kernels import ScaleKernel
from torch.testing import assert_close

from examples import common
from examples.benchmarks.counting import OperatorCount, TritonCount
from gpytorch_vecchia import PredictionOptions, settings
from gpytorch_vecchia.kernels import GroupKernel

CLOSE = {"rtol": 1e-4, "atol": 1e-6, "check_device": False}
ARCHITECTURES = 80, 90
POINTERS = {torch.float64: "*fp64", torch.int64: "*i64", torch.int32: "*i32", torch.int8: "*i8"}


def loss_and_gradient(model):
    model.zero_grad()
    loss = common.cold_loss(model.train(), gradient=True)  # Reading the loss waits for the device.
    return loss, torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def count_launches(backend, sizes):
    device = "cuda" if (gpu := torch.cuda.is_available()) else "cpu"
    dry = backend == "triton" and not gpu
    timings = ("GPU (s)", "compiled CPU (s)") if gpu else ()
    table, launches = (
        common.Table("model", "n", "launches", "of them Triton's", "serial rows", "waits", "CG iterations", *timings),
        [],
    )
    for name, n in product(("one field", "with groups"), sizes):
        data, seconds, kernel = common.simulate(n, 200), (), common.matern(0.08, active_dims=[0, 1])
        if name == "with groups":
            data.x, data.x_test = (
                torch.cat([x, torch.randint(n // 200 + 1, (len(x), 1))], 1) for x in (data.x, data.x_test)
            )
            kernel = kernel + ScaleKernel(GroupKernel(active_dims=[2]))
        model = common.binary_model(data, kernel).double()
        model.prediction_options = PredictionOptions(num_samples=32)
        moments = common.moments(model, data.x_test) if gpu or (n == sizes[0] and not dry) else None
        compiled, expected = common.timed(loss_and_gradient, model, repeats=3 if gpu else 1)
        with settings.backend(backend):
            model.to(device)
            if gpu:
                seconds = common.timed(loss_and_gradient, model, repeats=3)[0], compiled
            with TritonCount(dry) if backend == "triton" else OperatorCount() as count:
                actual = loss_and_gradient(model)
            iterations = model.diagnostics.cg_iterations
            assert_close(actual, expected, **CLOSE)
            if moments is not None:
                assert_close(common.moments(model, data.x_test.to(device)), moments, **CLOSE)
        launches.append(count.launches)
        kernels, rows = getattr(count, "kernels", 0), getattr(count, "serial_rows", "")
        table.row(name, f"{n:,}", count.launches, kernels, rows, count.synchronisations, iterations, *seconds)
    outcome = "With no GPU, Triton's kernels were counted but not run." if dry else "The back ends agree."
    print(f"\n{outcome} Launches grew {launches[1] / launches[0]:.2f}-fold.")
    return launches


def kernel_variants(m=20):
    """What the back end would compile for `m` neighbours: by name, the source for Triton's compiler and the warps."""
    from triton.compiler import ASTSource

    from gpytorch_vecchia.backends import gpu
    from gpytorch_vecchia.backends.gpu import check

    variants = {}

    def record(kernel, programs, args, constants):
        constants = dict(constants)
        warps = constants.pop("num_warps")
        types = [POINTERS[arg.dtype] if torch.is_tensor(arg) else "i64" for arg in args]
        signature = dict(zip(kernel.function.arg_names, types + ["constexpr"] * len(constants), strict=True))
        name = kernel.name + (", one vector" if constants.get("COLUMNS") == 1 else "")
        name += {None: "", True: ", upward", False: ", downward"}[constants.get("UPWARD")]
        variants[name] = ASTSource(kernel.function, signature, constants), warps

    with patch.object(gpu.launch.Kernel, "launch", record):
        for plan in (gpu.plan.by_tiles, gpu.plan.by_levels):
            for _, call in check.cases(check.racing_pattern(torch.device("cpu"), 1, m, m, plan)):
                call(gpu)
    return dict(sorted(variants.items()))


def resources(source, warps, architecture):
    """Compile a kernel, and give each thread's registers and its bytes of local memory, where spills go."""
    import triton
    from triton.backends.compiler import GPUTarget

    options = {"num_warps": warps, "num_stages": 1}
    binary = triton.compile(source, target=GPUTarget("cuda", architecture, 32), options=options).asm["cubin"]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary)
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", path], text=True)
    registers, stack, local = (int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("REG", "STACK", "LOCAL"))
    return registers, stack + local


def report_resources(m):
    headings = (f"sm_{each} {what}" for each in ARCHITECTURES for what in ("registers", "spilled bytes"))
    table = common.Table(f"kernel, m = {m}", "warps", *headings)
    for name, (source, warps) in kernel_variants(m).items():
        table.row(name, warps, *(number for each in ARCHITECTURES for number in resources(source, warps, each)))


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--backend", choices=["triton", "torch"], default="triton" if find_spec("triton") else "torch")
    options = parser.parse_args(argv)
    launches = count_launches(options.backend, (200, 600) if options.quick else (20_000, 200_000))
    if options.backend == "triton" and not options.quick:
        report_resources(20)
    return launches


if __name__ == "__main__":
    main()
