"""Check the plain-torch back end against the compiled one, and count its launches and waits.

With a GPU it runs there, and is timed too. Otherwise it runs on the CPU, for some minutes.
"""

import torch
from torch.testing import assert_close

from examples import common
from examples.benchmarks.counting import OperatorCount
from gpytorch_vecchia import PredictionOptions, settings

CLOSE = {"rtol": 1e-4, "atol": 1e-6, "check_device": False}


def loss_and_gradient(model):
    model.zero_grad()
    loss = common.cold_loss(model.train(), gradient=True)  # Reading the loss waits for the device.
    return loss, torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def main(argv=None):
    sizes = (200, 600) if common.parser_for(__doc__).parse_args(argv).quick else (20_000, 200_000)
    device = "cuda" if (gpu := torch.cuda.is_available()) else "cpu"
    timings = ("GPU (s)", "compiled CPU (s)") if gpu else ()
    table, launches = common.Table("n", "levels", "launches", "waits", "CG iterations", *timings), []
    for n in sizes:
        data, seconds = common.simulate(n, 200), ()
        model = common.binary_model(data, common.matern(0.08))
        model.prediction_options = PredictionOptions(num_samples=32)
        moments = common.moments(model, data.x_test) if gpu or n == sizes[0] else None
        compiled, expected = common.timed(loss_and_gradient, model, repeats=3 if gpu else 1)
        with settings.backend("torch"):
            model.to(device)
            if gpu:
                seconds = common.timed(loss_and_gradient, model, repeats=3)[0], compiled
            with OperatorCount() as count:
                actual = loss_and_gradient(model)
            assert_close(actual, expected, **CLOSE)
            if moments is not None:
                assert_close(common.moments(model, data.x_test.to(device)), moments, **CLOSE)
        launches.append(count.launches)
        levels = len(model._neighborhood.largest.pattern.levels.spans)
        table.row(f"{n:,}", levels, count.launches, count.synchronisations, model.diagnostics.cg_iterations, *seconds)
    print(f"\nThe back ends agree. Launches grew {launches[1] / launches[0]:.2f}-fold.")
    return launches


if __name__ == "__main__":
    main()
