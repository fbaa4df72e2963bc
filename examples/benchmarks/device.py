"""With a GPU: check every primitive and every kind of model against the CPU, stress the solves, time and profile.

That takes at most ten minutes and no network. Without a GPU, count the launches and waits that there would be.
"""

import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import torch

from examples import common
from examples.benchmarks import device_counts

BUDGET = 570  # Seconds
# The stages of a round run side by side, each with its time limit. Those that are timed run alone.
ROUNDS = [
    {"warm": 150, "primitives": 150, **{f"self_check_{width}": 150 for width in (8, 16, 32, 64)}},
    {"waiting": 150, **{f"models_{part}": 150 for part in range(4)}},
    {"speed": 150},
    {"deep_speed": 60},
    {"profile": 60},
]


def run_round(limits, device, n, deadline, environment):
    """Each stage's verdict and output."""
    start, results = time.monotonic(), {}
    with tempfile.TemporaryDirectory() as folder:
        children = {}
        for name in limits:
            command = [sys.executable, "-u", "-m", "examples.benchmarks.device_stages", name, device, str(n)]
            with Path(folder, name).open("w") as log:
                children[name] = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        for name, child in children.items():
            try:
                failed = child.wait(max(min(start + limits[name], deadline) - time.monotonic(), 0))
                verdict = "FAILED" if failed else "passed"
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
                verdict = "TIMED OUT"
            results[name] = verdict, Path(folder, name).read_text()
    return results


def run_stages(chosen, device, n):
    deadline, verdicts, rows = time.monotonic() + BUDGET, {}, []
    rehearsal = {"TRITON_INTERPRET": "1"} if device == "cpu" else {}
    for limits in ROUNDS:
        limits = {name: limit for name, limit in limits.items() if name.startswith(tuple(chosen))}
        if rehearsal:  # The full self-check would take the interpreter hours.
            limits = {name: BUDGET for name in limits if not name.startswith("self_check")}
        environment = os.environ | rehearsal | ({"OMP_NUM_THREADS": "2"} if len(limits) > 1 else {})
        for name, (verdicts[name], text) in run_round(limits, device, n, deadline, environment).items():
            rows += [line for line in text.splitlines() if line.startswith("| ")]
            print(
                f"{name}: {verdicts[name]}", text if verdicts[name] != "passed" or name == "profile" else "", flush=True
            )
    print(
        "\nA rehearsal on the CPU, whose times mean nothing:" if rehearsal else f"\nOn {torch.cuda.get_device_name()}:"
    )
    common.Table("work", "n", "GPU (s)", "beside it (s)", "ratio")
    print(*rows, sep="\n")
    return verdicts


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--stages", nargs="+", default=[""], help="the beginnings of the names of those to run")
    parser.add_argument("--rehearse", action="store_true", help="run the GPU's stages on the CPU, at a tiny size")
    parser.add_argument("--counts", action="store_true", help="count, even if there is a GPU")
    parser.add_argument("--backend", choices=["triton", "torch"], default="triton" if find_spec("triton") else "torch")
    args = parser.parse_args(argv)
    if args.rehearse:
        return run_stages(args.stages, "cpu", 400)
    if torch.cuda.is_available() and not args.counts:
        return run_stages(args.stages, "cuda:0", 4000 if args.quick else 200_000)
    device_counts.count_launches(args.backend, (200, 600) if args.quick else (20_000, 200_000))
    if args.backend == "triton":
        device_counts.count_deep_step(3000 if args.quick else 20_000)
        device_counts.report_resources(20) if not args.quick else None
    return {}


if __name__ == "__main__":
    sys.exit(any(verdict != "passed" for verdict in main().values()))
