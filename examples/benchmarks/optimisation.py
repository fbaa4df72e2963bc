"""Bayesian optimisation of Hartmann's function beside BoTorch's own models, and the cost of fantasies."""

import warnings

import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Standardize
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_torch
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO

from examples import common
from gpytorch_vecchia.botorch import SingleTaskVecchiaGP

FUNCTION, NOISE, BATCH = Hartmann(6, negate=True), 0.05, 3
MOST_FITTED_EXACTLY = 1000  # Beyond, the exact model's parameters come from so many rows, to save time.


def fitted(name, x, y, earlier):
    """The first round's parameters serve the later ones."""
    if name == "SVGP":
        count = 128 if earlier is None else len(earlier.model.variational_strategy.inducing_points)
        model = SingleTaskVariationalGP(x, y, inducing_points=x[:count].clone(), outcome_transform=Standardize(1))
        mll = VariationalELBO(model.likelihood, model.model, len(x))
        if earlier is None:
            fit_gpytorch_mll_torch(mll, step_limit=200)
            return model.eval()
        model.model.load_state_dict(earlier.model.state_dict())
        fit_gpytorch_mll_torch(mll, step_limit=30)
        return model.eval()
    kind = SingleTaskGP if name == "SingleTaskGP" else SingleTaskVecchiaGP
    if earlier is None:
        rows = slice(MOST_FITTED_EXACTLY if kind is SingleTaskGP else None)
        earlier = kind(x[rows], y[rows])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(earlier.likelihood, earlier))
    parts = {part: getattr(earlier, part) for part in ("likelihood", "covar_module", "mean_module")}
    return kind(x, y, **parts).eval()


def closed_loop(name, n, rounds):
    """The regret of the best point so far, and the seconds spent on fits and on acquisitions."""
    torch.manual_seed(0)
    x, model, fitting, acquiring = torch.rand(n, 6).double(), None, 0.0, 0.0
    y = (FUNCTION(x) + NOISE * torch.randn(n))[:, None]
    for _ in range(rounds):
        seconds, model = common.timed(fitted, name, x, y, model)
        fitting += seconds

        def propose(model=model, best=x[y[:, 0].topk(10).indices]):  # noqa: B008
            function = qLogNoisyExpectedImprovement(model, best)
            return optimize_acqf(function, FUNCTION.bounds, BATCH, 4, 64, options={"maxiter": 30})[0]

        seconds, new = common.timed(propose)
        acquiring += seconds
        x, y = torch.cat([x, new]), torch.cat([y, (FUNCTION(new) + NOISE * torch.randn(BATCH))[:, None]])
    return float(FUNCTION.optimal_value - FUNCTION(x).max()), fitting, acquiring


def fantasies(n):
    """Seconds until the means and variances at 100 points reflect five more rows, by an update and anew."""
    data = common.simulate(n + 5, 100)
    model = common.binary_model(common.SimpleNamespace(x=data.x[:n], y=data.y[:n]))
    common.moments(model, data.x_test)
    ways = lambda: model.get_fantasy_model(data.x[n:], data.y[n:]), lambda: common.binary_model(data)
    update, anew = (common.timed(lambda way=way: common.moments(way(), data.x_test), repeats=5)[0] for way in ways)
    print(f"\nFive rows added to {n:,} take {update:.3f} s, and a new posterior {anew:.3f} s.")


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[200, 10_000], help="of the first sample")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args(argv)
    table = common.Table("first points", "model", "regret", "fits (s)", "acquisitions (s)")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        closed_loop("ours", 60, 1)  # This loads the compiled code.
        for n in [60] if args.quick else args.sizes:
            for name in ("ours", "SingleTaskGP", "SVGP"):
                table.row(n, name, *closed_loop(name, n, 2 if args.quick else args.rounds))
    fantasies(300 if args.quick else 30_000)


if __name__ == "__main__":
    main()
