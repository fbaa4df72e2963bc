"""What "auto" comes to: on the paper's simulation, where it should change nothing, and on eight inputs."""

from pathlib import Path

import gpytorch
import pandas as pd
import torch

from examples import common
from gpytorch_vecchia import CholeskySolver, fit, leave_one_out

AUTO = {"inference": "auto", "num_neighbors": "auto"}


def fitted(model):
    return fit(common.objective(model), progress=False)


def simulation(args):
    n, seeds = (2500, 2) if args.quick else (20_000, 20)
    table = common.Table("seed", "converged", "kind", "neighbours", "fit (s)", "by Laplace (s)", "worst variance")
    fitted(common.binary_model(common.simulate(3000), common.matern(), **AUTO))  # It loads the compiled code.
    rows = []
    for seed in range(seeds):
        data = common.simulate(n, seed=seed)
        model, named = (common.binary_model(data, common.matern(), **options) for options in (AUTO, {}))
        (own, result), (plain, _) = (common.timed(fitted, each) for each in (model, named))
        estimate, model.solver = leave_one_out(model).variance, CholeskySolver()
        worst = (estimate / leave_one_out(model).variance - 1).abs().max().item()
        rows.append((own, plain, worst))
        table.row(seed, result.converged, model.diagnostics.inference, model.num_neighbors, own, plain, f"{worst:.1%}")
    own, plain, worst = zip(*rows, strict=True)
    table.row("all", "", "", "", sum(own), sum(plain), f"{max(worst):.1%}")
    return max(worst)


def eight_inputs(args):
    if args.folder is None:
        return None
    rows = torch.tensor(pd.read_csv(args.folder / "kin40k.csv.gz").to_numpy())
    train, test = (rows[:500], rows[-100:]) if args.quick else (rows[:10_000], rows[-2000:])
    table, errors = common.Table("num_neighbors", "in the fit", "fit (s)", "means (s)", "RMSE over the deviation"), {}
    for number in (20, "auto"):
        parts = gpytorch.likelihoods.GaussianLikelihood(), common.matern(nu=2.5, ard_num_dims=8)
        model = common.SpatialGP(train[:, :8], train[:, 8], *parts, gpytorch.means.ConstantMean(), num_neighbors=number)
        seconds, _ = common.timed(fitted, model.double())
        predicting, latent = common.timed(model.eval(), test[:, :8])
        errors[number] = common.rmse(latent.mean - test[:, 8]) / rows[:, 8].std().item()
        table.row(number, model.num_neighbors, seconds, predicting, errors[number])
    return errors


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--folder", type=Path, help="holds kin40k.csv.gz")
    args = parser.parse_args(argv)
    return simulation(args), eight_inputs(args)


if __name__ == "__main__":
    main()
