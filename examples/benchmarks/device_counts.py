"""What a GPU would do, counted without one: launches, waits, copies to the host, and the kernels' registers.

Triton's launches are counted but not run. Plain torch runs on the CPU, for some minutes.
"""

import re
import subprocess
import tempfile
from itertools import product
from pathlib import Path
from unittest.mock import patch

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean
from torch import nn
from torch.testing import assert_close

from examples import common
from examples.benchmarks.counting import OperatorCount, TritonCount
from gpytorch_vecchia import IterativeSolver, settings
from gpytorch_vecchia.kernels import GroupKernel
from gpytorch_vecchia.likelihoods import BernoulliLogitLikelihood

CLOSE = {"rtol": 1e-4, "atol": 1e-6, "check_device": False}
ARCHITECTURES = 80, 90
POINTERS = {torch.float64: "*fp64", torch.int64: "*i64", torch.int32: "*i32", torch.int8: "*i8"}


def loss_and_gradient(model):
    model.zero_grad()
    loss = common.cold_loss(model.train(), gradient=True)  # Reading the loss waits for the device.
    return loss, torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def binary_model(n, groups=False, **options):
    """Labels of a smooth surface, with a group for every 200 rows if there are any."""
    torch.manual_seed(0)
    x, kernel = torch.rand(n, 2, dtype=torch.float64), common.matern(0.08, active_dims=[0, 1])
    y = torch.bernoulli(((20 * x[:, 0]).sin() + (17 * x[:, 1]).cos()).sigmoid())
    if groups:
        x, kernel = (
            torch.cat([x, torch.randint(n // 200 + 1, (n, 1))], 1),
            kernel + ScaleKernel(GroupKernel(active_dims=[2])),
        )
    return common.SpatialGP(x, y, BernoulliLogitLikelihood(), kernel, **options).double()


class DeepModel(common.SpatialGP):
    """Labels, and a network from 16 inputs to 8 features."""

    def __init__(self, n):
        torch.manual_seed(0)
        x = torch.randn(n, 16)
        y = torch.bernoulli((2 * x[:, 0].sin() + x[:, 1] * x[:, 2]).sigmoid())
        super().__init__(x, y, BernoulliLogitLikelihood(), common.matern(0.7).float(), ConstantMean())
        self.network = nn.Sequential(nn.Linear(16, 64), nn.Tanh(), nn.Linear(64, 8))

    def forward(self, x):
        return super().forward(self.network(x))


def deep_step(model, optimizer):
    optimizer.zero_grad()
    loss = -common.objective(model.train())(model(*model.train_inputs), model.train_targets)
    loss.backward()
    optimizer.step()
    return loss.detach()


def count_launches(backend, sizes):
    table = common.Table("model", "n", "launches", "of them Triton's", "serial rows", "waits", "CG iterations")
    for name, n in product(("one field", "with groups"), sizes):
        data, kernel = common.simulate(n, 200), common.matern(0.08, active_dims=[0, 1])
        if name == "with groups":
            data.x = torch.cat([data.x, torch.randint(n // 200 + 1, (n, 1))], 1)
            kernel = kernel + ScaleKernel(GroupKernel(active_dims=[2]))
        model = common.binary_model(data, kernel, solver=IterativeSolver("zirc") if n < 5000 else None).double()
        expected = loss_and_gradient(model)
        with settings.backend(backend), TritonCount(dry=True) if backend == "triton" else OperatorCount() as count:
            actual = loss_and_gradient(model)
        assert_close(actual, expected, **CLOSE)
        kernels, rows = getattr(count, "kernels", 0), getattr(count, "serial_rows", "")
        table.row(
            name, f"{n:,}", count.launches, kernels, rows, count.synchronisations, model.diagnostics.cg_iterations
        )


def count_deep_step(n):
    """The fifth step of training, which searches for neighbours as most early steps do."""
    model = DeepModel(n)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(5):
        before = model._vecchia_cache.graphs
        with TritonCount(dry=True) as count:
            deep_step(model, optimizer)
    assert model._vecchia_cache.graphs is not before
    table = common.Table("model", "n", "launches", "waits", "largest copy to the host")
    table.row(
        "a deep kernel, with its search", f"{n:,}", count.launches, count.synchronisations, count.largest_download
    )
    return count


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

    options = {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": True}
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
