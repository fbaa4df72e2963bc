"""Two ranks under torchrun beside one, each with a single thread, and the traffic between them. Linux only.

Traffic is what the system counts on the loopback interface, in both directions and with headers.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist

from examples import common
from examples.benchmarks import large
from gpytorch_vecchia import block_rows, fit


def loopback_bytes():
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def cost(work):
    """The seconds until the last rank has finished, and the bytes sent meanwhile."""
    dist.barrier()
    before = loopback_bytes()
    with common.stopwatch() as clock:
        work()
        dist.barrier()
    return clock.seconds, loopback_bytes() - before


def measure(folder, block_size):
    """What each rank runs."""
    data = large.mapped_data(folder)
    model, fresh = common.binary_model(data, block_size=block_size), large.unfitted_model(data, block_size)

    def step():
        model.covar_module.base_kernel.lengthscale = 1.02 * model.covar_module.base_kernel.lengthscale.detach()
        common.total_loss(model).backward()

    return {
        "cutting the blocks": cost(lambda: block_rows(model)),
        "first value and gradient": cost(step),
        "a later value and gradient": cost(step),
        "whole fit": cost(lambda: fit(common.objective(fresh), progress=False)),
        "means and variances": cost(torch.no_grad()(lambda: common.moments(fresh, data.x_test))),
    }


def as_rank(folder, block_size):
    large.load_compiled_code()
    dist.init_process_group("gloo")
    costs = measure(folder, block_size)
    if dist.get_rank() == 0:
        (Path(folder) / "costs.json").write_text(json.dumps(costs))
    dist.destroy_process_group()


def launch(ranks, folder, block_size):
    script = f"from examples.benchmarks.ranks import as_rank; as_rank({folder!r}, {block_size})"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--no-python"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([*torchrun, f"--nproc-per-node={ranks}", sys.executable, "-c", script], env=environment, check=True)
    return json.loads((Path(folder) / "costs.json").read_text())


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--rounds", type=int, default=1, help="how often one rank and two take turns")
    args = parser.parse_args(argv)
    n, block_size = (4000, 2000) if args.quick else (400_000, 20_000)
    with tempfile.TemporaryDirectory() as folder:
        large.write_data(folder, n, n // 10)
        rounds = [[launch(ranks, folder, block_size) for ranks in (1, 2)] for _ in range(args.rounds)]
    table = common.Table("work", "one rank (s)", "two ranks (s)", "ratio", "traffic (kB)")
    for work in rounds[0][0]:
        one, two = (statistics.median(each[side][work][0] for each in rounds) for side in range(2))
        table.row(work, one, two, one / two, rounds[0][1][work][1] / 1000)
    return rounds


if __name__ == "__main__":
    main()
