"""The paper's estimation and prediction study: n = 20,000 training and test points, over many data sets."""

import torch

from examples import common
from examples.paper.neighbors import prediction_scores
from gpytorch_vecchia import fit

PAPER = {
    "RMSE of the variance": 0.1179,
    "RMSE of the range": 0.0037,
    "RMSE of predictions": 0.3853,
    "log score": 9205.9,
}


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--repeats", type=int, default=20)
    args = parser.parse_args(argv)
    n, repeats = (800, 2) if args.quick else (20_000, args.repeats)
    rows = []
    for seed in range(repeats):
        data = common.simulate(n, n, seed)
        model = common.binary_model(data, common.matern())
        fit(common.objective(model), progress=False)
        kernel = model.covar_module
        rows.append((kernel.outputscale.item(), kernel.base_kernel.lengthscale.item(), *prediction_scores(model, data)))

    columns, truths = torch.tensor(rows).T, (1.0, common.RANGE, None, None)
    table = common.Table("quantity", "ours", "its standard error", "paper")
    with common.figure(args.figures / "estimation.png", 4, width=2.6, height=3) as axes:
        for axis, values, truth, (name, published) in zip(axes, columns, truths, PAPER.items(), strict=True):
            if truth is None:
                figure, error = values.mean().item(), values.std().item() / repeats**0.5
            else:
                figure = common.rmse(values - truth)
                error = (values - truth).square().std().item() / repeats**0.5 / (2 * figure)
            table.row(name, figure, f"{error:.2g}", published)
            axis.boxplot(values)
            axis.axhline(truth or published, linestyle="--", color="grey", label="true" if truth else "paper")
            axis.set(title=name.removeprefix("RMSE of the "), xticks=[])
            axis.legend()
    return columns


if __name__ == "__main__":
    main()
