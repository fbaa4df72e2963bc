"""Two ranks under torchrun beside one, each with a single thread, and the traffic between them. Linux only.

The two take turns with one that works while the other sleeps. Traffic is what the system counts on the loopback
interface, in both directions and with headers.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist

from examples import common
from examples.benchmarks import large
from gpytorch_vecchia import block_rows, fit, settings


def loopback_bytes():
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def cost(work, shared, ranks=(0, 1)):
    """The seconds until the last of these ranks has finished, and the bytes sent meanwhile."""
    dist.barrier()
    before = loopback_bytes()
    with common.stopwatch() as clock, settings.distributed(shared):
        if dist.get_rank() in ranks:
            work()
        dist.barrier()
    return clock.seconds, loopback_bytes() - before


def in_turns(one, two, rounds):
    """The median seconds of one rank and of two, and the median bytes that the two send."""
    costs = [(cost(one, False, [turn % 2])[0], *cost(two, True)) for turn in range(rounds)]
    return [statistics.median(column) for column in zip(*costs, strict=True)]


def step(model):
    """The range moves, as it would in a fit, so that the last mode is only a good start."""
    kernel = model.covar_module.base_kernel
    kernel.lengthscale = common.RANGE * (0.99 if kernel.lengthscale > common.RANGE else 1.01)
    common.total_loss(model).backward()


def measure(folder, block_size, rounds):
    """What each rank runs."""
    data = large.mapped_data(folder)
    new_model = partial(common.binary_model, data, block_size=block_size)
    one, two = partial(step, new_model()), partial(step, new_model())
    cost(one, False), cost(two, True)
    works = {
        "cutting the blocks": (lambda: block_rows(new_model()), rounds),
        "whole fit": (lambda: fit(common.objective(large.unfitted_model(data, block_size)), progress=False), rounds),
        "means and variances": (torch.no_grad()(lambda: common.moments(new_model(), data.x_test)), 1),
    }
    costs = {"value and gradient": in_turns(one, two, 2 * rounds - 1)}
    apart = statistics.median(cost(one, False)[0] for _ in range(rounds))
    costs["the same by two processes that share nothing, for each"] = [costs["value and gradient"][0], apart / 2, 0]
    return costs | {name: in_turns(work, work, count) for name, (work, count) in works.items()}


def as_rank(folder, *options):
    large.load_compiled_code()
    dist.init_process_group("gloo")
    costs = measure(folder, *options)
    if dist.get_rank() == 0:
        (Path(folder) / "costs.json").write_text(json.dumps(costs))
    dist.destroy_process_group()


def launch(folder, *options):
    script = f"from examples.benchmarks.ranks import as_rank; as_rank({folder!r}, *{options})"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--no-python"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([*torchrun, "--nproc-per-node=2", sys.executable, "-c", script], env=environment, check=True)
    return json.loads((Path(folder) / "costs.json").read_text())


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="how often one rank and two take turns at the fit")
    args = parser.parse_args(argv)
    n, block_size, rounds = (4000, 2000, 1) if args.quick else (400_000, 20_000, args.rounds)
    with tempfile.TemporaryDirectory() as folder:
        large.write_data(folder, n, n // 10)
        costs = launch(folder, block_size, rounds)
    table = common.Table("work", "one rank (s)", "two ranks (s)", "ratio", "traffic (kB)")
    for work, (one, two, sent) in costs.items():
        table.row(work, one, two, one / two, sent / 1000)
    return costs


if __name__ == "__main__":
    main()
