"""Where one value and gradient spends its time, and how the sparse sweeps compare with memory bandwidth."""

import cProfile
import pstats

import torch

from examples import common
from gpytorch_vecchia.operators import VecchiaPrecisionLinearOperator

STAGES = {
    "the kernel, and factoring its blocks": "prior_conditionals",
    "Newton's method, with its preconditioners": "find_mode",
    "log-determinant, with its preconditioner": "estimate_logdet",
    "backward pass": "_engine_run_backward",
}


def main(argv=None):
    n = 500 if common.parser_for(__doc__).parse_args(argv).quick else 100_000
    data = common.simulate(n)
    model, profile = common.binary_model(data), cProfile.Profile()
    common.cold_loss(model, gradient=True)
    total, _ = common.timed(lambda: [profile.runcall(common.cold_loss, model, True) for _ in range(3)])
    spent = {name: entry[3] for (_, _, name), entry in pstats.Stats(profile).stats.items()}
    shares = {stage: spent[name] / total for stage, name in STAGES.items()}
    table = common.Table("stage", "share")
    for stage, share in {**shares, "the rest": 1 - sum(shares.values())}.items():
        table.row(stage, f"{share:.0%}")

    # A sweep must at least read B and read and write its block of vectors.
    factor = VecchiaPrecisionLinearOperator.from_kernel(common.matern(common.RANGE), data.x)._factor.detach()
    source, threads = torch.ones(n * 400, dtype=torch.float64), torch.get_num_threads()
    target = source.clone()
    table = common.Table("sweep", "threads", "ms", "GB/s", "copying (GB/s)", "share")
    for columns, used in ((1, 1), (1, threads), (32, 1), (32, threads)):
        torch.set_num_threads(used)
        bandwidth = 2 * source.nbytes / common.timed(target.copy_, source, repeats=7)[0] / 1e9
        x = torch.randn(n, columns, dtype=torch.float64)
        traffic = (factor.values.nbytes + factor.pattern.neighbors.nbytes + 2 * x.nbytes) / 1e9
        for name, sweep in (("product with Q", factor.matmul), ("solve with B", factor.triangular_solve)):
            seconds, _ = common.timed(sweep, x, repeats=9)
            rate = traffic / seconds
            table.row(f"{name}, {columns} column(s)", used, 1000 * seconds, rate, bandwidth, f"{rate / bandwidth:.0%}")

    # If the two libraries' pools fought, alternating between them would cost more than running each in a row.
    def run(steps):
        return common.timed(lambda: [step() for step in steps], repeats=5)[0]

    pair = [lambda: factor.matmul(x), lambda: target[: 32 * n].copy_(source[: 32 * n])]
    print(
        f"\nAlternating Numba and torch takes {run(pair * 10) / run(pair[:1] * 10 + pair[1:] * 10):.2f} times as long."
    )
    return shares


if __name__ == "__main__":
    main()
