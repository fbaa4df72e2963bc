"""Check the plain-torch back end against the compiled one, count its launches and waits, and time it.

Runs on CUDA if there is a GPU, and otherwise on the CPU, where it takes a quarter of an hour.
"""

import torch

from examples import common
from examples.benchmarks.counting import OperatorCount
from gpytorch_vecchia import PredictionOptions, settings


def results(model, x_test):
    model.zero_grad()
    loss = common.cold_loss(model.train(), gradient=True)
    gradient = torch.cat([parameter.grad.flatten() for parameter in model.parameters()]).cpu()
    return loss, gradient, torch.stack(common.moments(model, x_test)).cpu()


def main(argv=None):
    quick = common.parser_for(__doc__).parse_args(argv).quick
    device = "cuda" if torch.cuda.is_available() else "cpu"
    header = "n", "levels", "launches", "waits", "CG iterations", f"torch on {device} (s)", "compiled (s)"
    table, launches = common.Table(*header), []
    for n in (200, 2000) if quick else (20_000, 200_000):
        data = common.simulate(n, 200)
        model = common.binary_model(data, common.matern(0.08))
        model.prediction_options = PredictionOptions(num_samples=32)
        expected = results(model, data.x_test)
        compiled, _ = common.timed(common.cold_loss, model.train(), True)
        with settings.backend("torch"):
            torch.testing.assert_close(
                results(model.to(device), data.x_test.to(device)), expected, rtol=1e-4, atol=1e-6
            )
            seconds, _ = common.timed(common.cold_loss, model.train(), True)  # Reading the loss waits for the device.
            with OperatorCount() as count:
                common.cold_loss(model, gradient=True)
        launches.append(count.launches)
        levels = len(model._neighborhood.graph.pattern.levels.spans)
        table.row(
            f"{n:,}", levels, count.launches, count.synchronisations, model.diagnostics.cg_iterations, seconds, compiled
        )
    print(f"\nValues, gradients and predictions agree. Launches grew {launches[1] / launches[0]:.2f}-fold.")
    return launches


if __name__ == "__main__":
    main()
