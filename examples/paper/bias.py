"""The paper's first figure: Laplace's downward bias in the variance of binary data fades as n grows."""

import torch

from examples import common
from gpytorch_vecchia import fit


def estimated_variance(n, seed):
    model = common.binary_model(common.simulate(n, seed=seed), common.matern())
    fit(common.objective(model), progress=False)
    return model.covar_module.outputscale.item()


def main(argv=None):
    args = common.parser_for(__doc__).parse_args(argv)
    repeats = {300: 12, 3000: 6} if args.quick else {500: 30, 2000: 20, 5000: 12, 10_000: 10}
    table, means = common.Table("n", "data sets", "mean estimate (true value 1)", "standard error"), []
    with common.figure(args.figures / "bias.png", width=5.5) as (axis,):
        for n, count in repeats.items():
            estimates = torch.tensor([estimated_variance(n, seed) for seed in range(count)])
            means.append(estimates.mean().item())
            error = estimates.std().item() / count**0.5
            table.row(f"{n:,}", count, f"{means[-1]:.3f}", f"{error:.3f}")
            axis.errorbar(n, means[-1], 2 * error, fmt="D", color="C3", capsize=4)
        axis.axhline(1, linestyle="--", color="grey")
        axis.set(xscale="log", xlabel="n", ylabel="estimated variance ± 2 standard errors")
    return means


if __name__ == "__main__":
    main()
