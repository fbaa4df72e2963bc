"""What blocks cost in accuracy: a model in blocks beside the whole one, each fitted to the same simulated labels."""

import warnings

import gpytorch
import torch

from examples import common
from gpytorch_vecchia import block_rows, fit, standard_errors

NAMES = "mean_module.constant", "covar_module.outputscale", "covar_module.base_kernel.lengthscale"


def fitted(data, **options):
    """The model, its estimates and their standard errors, and the seconds that the fit took."""
    model = common.binary_model(data, common.matern(), mean=gpytorch.means.ConstantMean(), **options)
    mll, kernel = common.objective(model), model.covar_module
    with common.stopwatch() as clock:
        fit(mll, progress=False)
    estimates = model.mean_module.constant, kernel.outputscale, kernel.base_kernel.lengthscale
    errors = standard_errors(mll)
    return (
        model,
        torch.tensor([each.item() for each in estimates]),
        torch.tensor([errors[n].item() for n in NAMES]),
        clock.seconds,
    )


def distances_to_borders(model, points):
    """In the unit square, from each point to the nearest edge of its block that is not an edge of the square."""
    x = model.train_inputs[0]
    lower, upper = (torch.stack([end(x[rows], 0) for rows in block_rows(model)]) for end in (torch.amin, torch.amax))
    lower, upper = lower.where(lower > 0.02, -torch.inf), upper.where(upper < 0.98, torch.inf)
    return torch.minimum(points[:, None] - lower, upper - points[:, None]).amin(2).amax(1)


def compare(n, block_size, lengthscale, seed):
    data = common.simulate(n, n // 10, seed, common.matern(lengthscale))
    whole, estimates, errors, seconds = fitted(data)
    mean, variance = common.moments(whole, data.x_test)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, own, own_errors, own_seconds = fitted(data, block_size=block_size)
        own_mean, own_variance = common.moments(model, data.x_test)
    shifts, near = (own_mean - mean) / variance.sqrt(), distances_to_borders(model, data.x_test) < lengthscale / 5
    return {
        "largest shift of an estimate (standard errors)": float(((own - estimates) / errors).abs().max()),
        "least ratio of standard errors": float((own_errors / errors).min()),
        "shift of means (RMS)": common.rmse(shifts),
        "the same near borders": common.rmse(shifts[near]),
        "change of deviations (RMS)": common.rmse((own_variance / variance).sqrt() - 1),
        "time of the fit, over the whole model's": own_seconds / seconds,
        "warns": any("the borders cut" in str(each.message) for each in caught),
    }


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--ranges", type=float, nargs="+", default=[0.02, common.RANGE, 0.2])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    sizes, ranges = ((2000, 500), [common.RANGE]) if arguments.quick else ((200_000, 20_000), arguments.ranges)
    results = [compare(*sizes, lengthscale, arguments.seed) for lengthscale in ranges]
    table = common.Table("range", *map(str, ranges))
    for name in results[0]:
        table.row(name, *(result[name] for result in results))
    return results


if __name__ == "__main__":
    main()
