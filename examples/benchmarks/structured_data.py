"""Real data with groups, years and classes. Every fifth row is held out."""

from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch import variational

from examples import common
from examples.benchmarks import peer
from gpytorch_vecchia import fit, likelihoods, metrics
from gpytorch_vecchia.kernels import GroupKernel
from gpytorch_vecchia.likelihoods import ResponseDistribution


def split(x, y, thin):
    x, y, test = torch.tensor(x.to_numpy(float)), torch.tensor(y.to_numpy()), torch.arange(len(y)) % 5 == 0
    return x[~test][::thin], y[~test][::thin], x[test][::thin], y[test][::thin]


def fit_and_score(model, x_test, y_test):
    """The response, its log score, and the seconds to fit and to predict."""
    fitting, _ = common.timed(lambda: fit(common.objective(model), progress=False))
    with torch.no_grad():
        predicting, response = common.timed(lambda: ResponseDistribution(model.likelihood, model.eval()(x_test)))
        return response, metrics.log_score(response, y_test).item(), fitting, predicting


def king_county(frame, args):
    """Gamma prices: a field, an intercept for each zipcode, and the logarithm of the living area."""
    columns = frame[["long", "lat", "zipcode"]].assign(area=np.log(frame["sqft_living"]))
    x, y, x_test, y_test = split(columns, frame["price"], args.thin)
    kernel = common.matern(active_dims=[0, 1]) + common.scaled(GroupKernel(active_dims=[2]))
    model = common.SpatialGP(x, y, likelihoods.GammaLikelihood(), kernel, gpytorch.means.LinearMean(1), slice(3, None))
    response, *ours = fit_and_score(model.double(), x_test, y_test)
    yield "ours", *ours, f"RMSE {common.rmse(response.mean - y_test):,.0f}"
    if not args.peers:
        return
    result = peer.run(
        "fit_grouped",
        args.limit,
        x=x,
        y=y,
        x_test=x_test,
        family="gamma",
        method=args.method,
        threads=torch.get_num_threads(),
    )
    if "predict" not in result:
        yield "GPBoost", "", result.get("fit", "stopped"), "stopped", ""
        return
    likelihood = likelihoods.GammaLikelihood().double().requires_grad_(False)
    likelihood.concentration = result["extra"][0]
    latent = torch.distributions.Normal(torch.tensor(result["mean"]), torch.tensor(result["variance"]).sqrt())
    response, seconds = likelihood.marginal(latent), (result["fit"], result["predict"])
    remark = f"RMSE {common.rmse(response.mean - y_test):,.0f}; {sum(seconds) / sum(ours[1:]):.0f}× our time"
    yield "GPBoost", metrics.log_score(response, y_test).item(), *seconds, remark


def snowy_owl(frame, args):
    """Negative binomial counts, linear in the climate index."""
    x, y, x_test, y_test = split(frame[["X", "Y", "year", "nao"]], frame["count"], args.thin)

    def space():
        return gpytorch.kernels.MaternKernel(1.5, active_dims=[0, 1])

    time = gpytorch.kernels.MaternKernel(1.5, active_dims=[2])
    for name, kernel in {
        "spatial field": common.scaled(space()),
        "spatial and space-time fields": common.scaled(space()) + common.scaled(space() * time),
    }.items():
        likelihood = likelihoods.NegativeBinomialLogLinkLikelihood()
        model = common.SpatialGP(x, y, likelihood, kernel, gpytorch.means.LinearMean(1), slice(3, None)).double()
        yield name, *fit_and_score(model, x_test, y_test)[1:], ""


def class_kernel(classes, inputs):
    """One ARD kernel for all classes, and a variance for each."""
    base = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=inputs)
    return gpytorch.kernels.ScaleKernel(base, batch_shape=torch.Size([classes]))


class MulticlassSVGP(gpytorch.models.ApproximateGP):
    def __init__(self, inducing, classes):
        batch = torch.Size([classes])
        q = variational.CholeskyVariationalDistribution(len(inducing), batch_shape=batch)
        strategy = variational.VariationalStrategy(self, inducing, q)
        super().__init__(variational.IndependentMultitaskVariationalStrategy(strategy, classes))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.MaternKernel(2.5, ard_num_dims=inducing.shape[1])
        )
        self.covar_module.base_kernel.lengthscale, self.covar_module.outputscale = 4.0, 20.0

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def sampled_logits(self, x, count):
        """Independent draws at each point, which is all that a softmax needs."""
        latent = self.variational_strategy.base_variational_strategy(x)
        return (latent.mean + latent.stddev * torch.randn(count, *latent.mean.shape)).mT


def svgp_probabilities(x, y, x_test, classes, seconds):
    """500 inducing points, in float32, trained by Adam for `seconds`."""
    x, x_test = (((rows - x.mean(0)) / x.std(0)).float() for rows in (x, x_test))
    model = MulticlassSVGP(x[torch.randperm(len(x))[:500]], classes)
    optimizer, spent = torch.optim.Adam(model.parameters()), 0.0
    while spent < seconds:
        with common.stopwatch() as clock:
            rows = torch.randint(len(x), (512,))
            fit_term = torch.distributions.Categorical(logits=model.sampled_logits(x[rows], 8)).log_prob(y[rows]).mean()
            optimizer.zero_grad()
            (model.variational_strategy.kl_divergence() / len(x) - fit_term).backward()
            optimizer.param_groups[0]["lr"] = 0.03 * min(1, 2 * (1 - spent / seconds))
            optimizer.step()
        spent += clock.seconds
    with torch.no_grad():
        return common.timed(
            lambda: torch.cat(
                [model.eval().sampled_logits(part, 256).softmax(-1).mean(0) for part in x_test.split(500)]
            )
        )


def letter(frame, args):
    """26 classes from 16 inputs, by the Dirichlet likelihood. The kernel gets 20 iterations on every fourth row."""
    x, y, x_test, y_test = split(frame.drop(columns="lettr"), frame["lettr"].astype("category").cat.codes, args.thin)
    y, y_test, kernel = y.long(), y_test.long(), class_kernel(26, 16)

    def classifier(step):
        likelihood = gpytorch.likelihoods.DirichletClassificationLikelihood(y[::step], 1e-3, dtype=x.dtype)
        return common.Classifier(x[::step], y[::step], kernel, likelihood).double()

    small, model = classifier(1 if args.thin > 1 else 4), classifier(1)
    fitting, _ = common.timed(lambda: fit(common.objective(small), max_iterations=20, progress=False))
    model.mean_module = small.mean_module
    with torch.no_grad():
        predicting, probs = common.timed(lambda: ResponseDistribution(model.likelihood, model.eval()(x_test)).probs)

    def row(method, probs, *seconds):
        score = -probs[torch.arange(len(probs)), y_test].log().mean().item()
        return method, score, *seconds, f"accuracy {(probs.argmax(1) == y_test).double().mean():.1%}"

    yield row("ours", probs, fitting, predicting)
    if args.peers:
        predicting, probs = svgp_probabilities(x, y, x_test, 26, args.budget)
        yield row("SVGP", probs, args.budget, predicting)


SETS = {each.__name__: each for each in (king_county, snowy_owl, letter)}


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("folder", type=Path, help="holds the three .csv.gz files")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--no-peers", dest="peers", action="store_false")
    parser.add_argument("--limit", type=float, help="stop GPBoost after so many seconds")
    parser.add_argument("--budget", type=float, default=120, help="seconds of variational training")
    parser.add_argument("--thin", type=int, default=1, help="keep one row in so many")
    parser.add_argument("--method", default="default", help="GPBoost's matrix_inversion_method")
    args = parser.parse_args(argv)
    args.thin = 100 if args.quick else args.thin
    fit(common.objective(common.binary_model(common.simulate(300 if args.quick else 3000))), progress=False)
    table, rows = common.Table("data", "method", "log score", "fit (s)", "predict (s)", "remarks"), {}
    for name in args.sets:
        torch.manual_seed(0)
        for method, score, *cells in SETS[name](pd.read_csv(args.folder / f"{name}.csv.gz"), args):
            rows[name, method] = score
            table.row(name, method, score and f"{score:.4f}", *cells)
    return rows


if __name__ == "__main__":
    main()
