"""Time and peak memory at a million points, and the cost of first use. Each case runs in a new process. Linux only."""

import json
import os
import subprocess
import sys
import tempfile

import torch

from examples import common


def measure(n, n_test):
    """Set-up, value and gradient, then a prediction. The labels need not come from the model for this."""
    torch.manual_seed(0)
    x = torch.rand(n + n_test, 2, dtype=torch.float64)
    y = torch.bernoulli(((20 * x[:n]).sin().sum(1)).sigmoid())
    model = common.binary_model(common.SimpleNamespace(x=x[:n], y=y))
    seconds = [common.timed(common.cold_loss, model, True)[0]]
    seconds.append(common.timed(common.moments, model, x[n:])[0] if n_test else 0.0)
    return *seconds, common.peak_memory() / 2**30


def in_new_process(*cases, **environment):
    script = f"from examples.benchmarks.scaling import measure; print([list(measure(*case)) for case in {cases}])"
    return json.loads(subprocess.check_output([sys.executable, "-c", script], env=os.environ | environment))


def main(argv=None):
    quick = common.parser_for(__doc__).parse_args(argv).quick
    warm_up, (small, large) = (10_000, 3000), (300, 3000) if quick else (100_000, 1_000_000)
    table = common.Table("work", "seconds", "peak memory (GiB)", "remark")
    if not quick:
        with tempfile.TemporaryDirectory() as cache:
            for work in ("first use: compiling", "later processes: loading"):
                first, again = in_new_process(warm_up, warm_up, NUMBA_CACHE_DIR=cache)
                table.row(work, sum(first[:2]) - sum(again[:2]), "", "beyond the same work repeated")
    base = in_new_process(warm_up, (small, 0))[1]
    table.row(f"set-up, value and gradient, n = {small:,}", base[0], base[2], "")
    big = in_new_process(warm_up, (large, 0))[1]
    table.row(f"set-up, value and gradient, n = {large:,}", big[0], big[2], f"{big[0] / base[0]:.1f} times as long")
    if not quick:
        seconds, _, memory = in_new_process(warm_up, (5 * large, 0))[1]
        table.row(f"set-up, value and gradient, n = {5 * large:,}", seconds, memory, "")
    _, seconds, memory = in_new_process(warm_up, (small, large))[1]
    table.row(f"means and variances at {large:,} test points, n = {small:,}", seconds, memory, "")
    return base, big


if __name__ == "__main__":
    main()
