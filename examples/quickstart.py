"""Fit a gamma model to elevations that matplotlib ships, score it on held-out cells, and save maps."""

import argparse

import gpytorch
import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

from gpytorch_vecchia import LaplaceMarginalLogLikelihood, VecchiaGP, fit
from gpytorch_vecchia.likelihoods import GammaLikelihood


class Terrain(VecchiaGP):
    def __init__(self, x, y, likelihood):
        super().__init__(x, y, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=2.5))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="quickstart.png")
    parser.add_argument("--stride", type=int, default=1, help="use every so many rows and columns of the grid")
    args = parser.parse_args(argv)

    with get_sample_data("jacksboro_fault_dem.npz") as file:
        grid = torch.tensor(file["elevation"][:: args.stride, :: args.stride], dtype=torch.float64)
    cell = args.stride * torch.tensor([92.6, 74.4])  # Metres north and east for 3 arc seconds at this latitude
    x = torch.cartesian_prod(*(torch.arange(size, dtype=torch.float64) for size in grid.shape)) * cell
    y = grid.flatten()

    # Train on a fifth of the cells, and on none inside a disc, to see the uncertainty grow there.
    torch.manual_seed(0)
    train = (torch.rand(len(y)) < 0.2) & ((x - x.mean(0)).norm(dim=1) > 1500)

    likelihood = GammaLikelihood()
    model = Terrain(x[train], y[train], likelihood).double()
    result = fit(LaplaceMarginalLogLikelihood(likelihood, model))

    model.eval()
    with torch.no_grad():
        response = likelihood(model(x))
        errors = (response.mean - y)[~train]
        log_score = -response.log_prob(y)[~train].mean()
    covered = (errors.abs() < 2 * response.stddev[~train]).double().mean()
    print(f"Fitted {int(train.sum()):,} cells in {result.evaluations} evaluations.")
    print(
        f"Range {model.covar_module.base_kernel.lengthscale.item():.0f} m, shape {likelihood.concentration.item():.3g}"
    )
    print(f"On {len(errors):,} held-out cells: RMSE {errors.square().mean().sqrt():.2f} m, log score {log_score:.3f},")
    print(f"and {covered:.1%} within two standard deviations.")

    figure, axes = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
    maps = {
        "Predictive mean (m)": (response.mean, {"cmap": "terrain"}),
        "Standard deviation (m)": (response.stddev, {"cmap": "magma", "norm": "log", "vmin": 5}),
    }
    extent = 0, x[-1, 1].item() / 1000, 0, x[-1, 0].item() / 1000
    for axis, (title, (values, style)) in zip(axes, maps.items(), strict=True):
        figure.colorbar(axis.imshow(values.view(grid.shape).numpy(), extent=extent, **style), shrink=0.85)
        axis.set(title=title, xlabel="km east", ylabel="km north")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)
    print(f"Maps saved to {args.output}")
    return errors


if __name__ == "__main__":
    main()
