"""Two real ranks on loopback. They start twice in all, since that takes longer than their work."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.model.blocks import ranks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
ROOT = Path(__file__).parents[3]
DIFFERENCES = {
    "smoothness": "different kernels",
    "noise": "different noise or trials",
    "trials": "different noise or trials",
    "attribute": "different results from `forward`",
    "solver": "inference or solver",
    "far points": "different points",
}


def launch(folder, *scenarios):
    """Each rank's exit status and error output. Nothing but the package ends a rank whose partner has died."""
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    commands = [
        [sys.executable, "-m", "tests.model.blocks.ranks", folder, str(place), *scenarios] for place in range(2)
    ]
    processes = [subprocess.Popen(each, env=environment, stderr=subprocess.PIPE, text=True) for each in commands]
    try:
        messages = [process.communicate(timeout=480)[1] for process in processes]
        return [process.returncode for process in processes], messages
    finally:
        for process in processes:
            process.kill()


def assert_rounding(found, expected):
    assert_close(found, expected, rtol=1e-10, atol=1e-12)


def assert_failures_reach_both(first, second):
    for key in first.keys() - {"data", "points", "calls", "parameters"}:
        assert "the disk is on fire" in second[key], key
        assert "the disk is on fire (MemoryError on rank 1)" in first[key], key
    for found in (first, second):
        assert "different training data" in found["data"] and "different points" in found["points"]
        assert "must make the same calls" in found["calls"] and "different parameters" in found["parameters"]


def assert_passing_faults_are_named(first, second):
    for found in (first, second):
        assert all("a passing fault" in message for message in found["one"]), found
        assert found["both"] == "no error"


def assert_wrappers_are_checked(first, second):
    for found in (first, second):
        assert all("With find_unused_parameters" in message for message in found["unused"])
        assert "has become float64 since" in found["promoted"]
        assert "With static_graph" in found["static"]
        assert_rounding(found["gradients"][0], found["gradients"][1])
    assert_rounding(first["gradients"], second["gradients"])


@pytest.mark.slow
def test_two_ranks_give_one_ranks_results_and_survive_faults(tmp_path):
    expected = {name: getattr(ranks, name)() for name in ("values", "predictions", "loop", "choices", "fit")}
    statuses, messages = launch(tmp_path, "killed")
    assert statuses == [1, -signal.SIGKILL] and "Rank 0 has lost touch" in messages[0], messages

    faults = "failures", "passing_faults", "wrappers", "differences", "running_statistics", "notices", "whole_fit"
    statuses, messages = launch(tmp_path, "resumed", *expected, "shares", *faults)
    assert statuses == [0, 0], messages
    first, second = (torch.load(tmp_path / f"rank-{place}.pt", weights_only=True) for place in range(2))
    for name in ("resumed", "running_statistics", *expected):
        assert_close(first[name], second[name], rtol=0, atol=0)
    for name in ("values", "predictions", "loop", "choices"):
        assert_rounding(first[name], expected[name])
    assert_close(first["fit"], expected["fit"], rtol=1e-6, atol=1e-8)
    assert all(first["choices"][1])
    assert [first["shares"], second["shares"]] == [(3, 5), (2, 0)]
    assert_failures_reach_both(first["failures"], second["failures"])
    assert_passing_faults_are_named(first["passing_faults"], second["passing_faults"])
    assert_wrappers_are_checked(first["wrappers"], second["wrappers"])
    for name, complaint in DIFFERENCES.items():
        assert complaint in first["differences"][name] and complaint in second["differences"][name], name
    assert "Call model.double() before" in first["notices"] and "for the others after dozing" in first["notices"]
    assert first["whole_fit"] and second["whole_fit"]

    converged, history, parameters, evaluations = first["resumed"]
    _, straight_history, straight_parameters, straight_evaluations = expected["fit"][0]
    assert converged and evaluations <= straight_evaluations - 3
    assert_close(history[:4], straight_history[:4], rtol=1e-6, atol=0)
    assert_close(history[-1], straight_history[-1], rtol=1e-5, atol=0)
    assert_close(parameters, straight_parameters, rtol=0, atol=0.02)
