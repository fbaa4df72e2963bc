"""The defaults where rows say little: mean predictions, cover, time beside Laplace, and real data."""

import itertools
import warnings
from pathlib import Path
from types import SimpleNamespace

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from scipy.optimize import brentq
from sklearn.datasets import load_iris, load_wine
from sklearn.model_selection import StratifiedKFold, cross_val_score

from examples import common
from gpytorch_vecchia import VecchiaGP, fit
from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor


def having(likelihood, **values):
    for name, value in values.items():
        setattr(likelihood, name, value)
    return likelihood


AMOUNTS = {
    "gaussian": lambda: having(gpytorch.likelihoods.GaussianLikelihood(), noise=1.0),
    "student_t": lambda: having(gpytorch.likelihoods.StudentTLikelihood(), noise=0.5, deg_free=4.0),
    "gamma": lambda: having(ours.GammaLikelihood(), concentration=2.0),
    "lognormal": lambda: having(ours.LogNormalLikelihood(), noise=0.5),
}
COUNTS = {
    "poisson": ours.PoissonLogLinkLikelihood,
    "negative_binomial": lambda: having(ours.NegativeBinomialLogLinkLikelihood(), concentration=2.0),
}
BOTH = AMOUNTS | COUNTS
FAMILIES = {
    **BOTH,
    "tweedie": lambda: having(ours.TweedieLikelihood(), dispersion=2.0, power=1.5),
    "two classes": ours.BernoulliLogitLikelihood,
    "censored": lambda: having(ours.CensoredGaussianLikelihood(), noise=1.0),
    **{f"hurdle_{k}": lambda k=k: ours.HurdleLikelihood(BOTH[k]()) for k in ("gamma", "lognormal", *COUNTS)},
    **{f"zero_inflated_{k}": lambda k=k: ours.ZeroInflatedLikelihood(COUNTS[k]()) for k in COUNTS},
}


def simulate(family, share, n, seed):
    """Fields of variance one, with an intercept that makes this `share` of the targets zero, or censors it.

    Gives the data with their 300 test points, the likelihood and the intercepts.
    """
    likelihood = FAMILIES[family]().double().requires_grad_(False)
    torch.manual_seed(seed)
    data, (x, x_test) = SimpleNamespace(), torch.rand(n + 300, 2, dtype=torch.float64).split([n, 300])
    outputs = getattr(likelihood, "num_outputs", 1)
    covariance = common.VecchiaCovarianceLinearOperator.from_kernel(common.matern(common.RANGE), torch.cat([x, x_test]))
    fields = covariance.zero_mean_mvn_samples(outputs).T.detach()

    def at(shift):
        return (fields + torch.tensor([shift, 1.0][:outputs])).squeeze(1)

    def excess_of_zeros(shift):
        return likelihood.forward(at(shift)).log_prob(0 * fields[:, 0]).exp().mean().item() - share

    shift = 5.0 if family in AMOUNTS or family == "censored" else brentq(excess_of_zeros, -15, 8)
    data.x, data.x_test, data.f_test = x, x_test, at(shift)[n:]
    data.y = likelihood.forward(at(shift)[:n]).sample()
    data.mean = data.y.mean().item()
    if family == "censored":
        likelihood.lower = data.y.quantile(share)
        data.y = data.y.maximum(likelihood.lower)
    return data, likelihood, [shift, 1.0][:outputs]


def estimator_for(family, likelihood, **options):
    if family == "two classes":
        return VecchiaGPClassifier(coordinates=[0, 1], **options)
    own = ours.CensoredGaussianLikelihood(likelihood.lower) if family == "censored" else family
    return VecchiaGPRegressor(family=own, coordinates=[0, 1], **options)


def cover(data, likelihood, intercepts, inference):
    """Of latent 95% intervals at the true parameters."""
    if len(intercepts) == 1:
        parts = common.matern(common.RANGE), gpytorch.means.ConstantMean()
        model = common.SpatialGP(data.x, data.y, likelihood, *parts, inference=inference)
    else:
        kernel = common.matern(common.RANGE, batch_shape=torch.Size([2]))
        model = common.Classifier(data.x, data.y, kernel, likelihood, inference=inference)
    model.double().mean_module.constant = torch.tensor(intercepts).double().squeeze()
    mean, variance = common.moments(model, data.x_test)
    return ((data.f_test - mean).abs() < 1.96 * variance.sqrt()).double().mean().item()


def grid(args):
    table, rows = common.Table("family", "zeros", "rows", "inference", "converged", "predicted / observed", "cover"), []
    for family, n in itertools.product(args.families, args.rows):
        for share in [0.0] if family in AMOUNTS else args.shares:
            sets = [simulate(family, share, n, seed) for seed in range(4 if n < 1000 else 2)]
            data, likelihood, _ = sets[0]
            fitted = estimator_for(family, likelihood).fit(data.x.numpy(), data.y.numpy())
            x, inference = data.x_test.numpy(), fitted.model_.inference
            predicted = fitted.predict_proba(x)[:, 1] if family == "two classes" else fitted.predict(x)
            covered = np.mean([cover(*each, inference) for each in sets])
            rows.append((fitted.converged_, predicted.mean() / data.mean, covered))
            table.row(family, f"{share:.0%}", n, inference, fitted.converged_, f"{rows[-1][1]:.2f}", f"{covered:.1%}")
    return rows


def trained(data, family, inference, steps=None):
    """A model of one's own from GPyTorch's defaults, by `fit` or by so many `steps` of Adam: its kind and its mean."""
    likelihood, options = FAMILIES[family](), {"inference": inference, "num_neighbors": "auto"}
    if family == "censored":
        likelihood.lower = data.y.min()
    if getattr(likelihood, "num_outputs", 1) == 2:
        kernel = common.matern(batch_shape=torch.Size([2]))
        model = common.Classifier(data.x, data.y, kernel, likelihood, **options).double()
    else:
        parts = common.matern(), gpytorch.means.ConstantMean()
        model = common.SpatialGP(data.x, data.y, likelihood, *parts, **options).double()
    mll, adam = common.objective(model), torch.optim.Adam(model.parameters(), lr=0.1)
    if steps is None:
        fit(mll, progress=False)
    for _ in range(steps or 0):
        adam.zero_grad()
        (-mll(model(data.x), data.y)).backward()
        adam.step()
    with torch.no_grad():
        predicted = model.likelihood(model.eval()(data.x_test)).mean.mean().item()
    return model.diagnostics.inference, predicted


def models(args):
    """The default model under `LaplaceMarginalLogLikelihood`, beside one that names the better kind."""
    columns = "kind", "predicted / observed", "over the better kind's"
    table, rows = common.Table("family", "zeros", "rows", "trained by", *columns), []
    for family, n, steps in itertools.product(args.families, args.rows, (None, args.steps)):
        better = "variational" if family.startswith(("zero", "student", "hurdle_negative")) else "ep"
        for share in [0.0] if family in AMOUNTS else args.shares:
            data, _, _ = simulate(family, share, n, 0)
            (kind, own), (_, right) = (trained(data, family, each, steps) for each in ("auto", better))
            rows.append((kind, own / data.mean, own / right))
            table.row(family, f"{share:.0%}", n, "Adam" if steps else "fit", kind, *(f"{k:.3f}" for k in rows[-1][1:]))
    return rows


def speed(args):
    table, n = common.Table("family", "inference", "fit (s)", "by Laplace (s)", "ratio"), 200 if args.quick else 20_000

    def compare(name, build, x, y):
        build().set_params(max_iter=1).fit(x[:3000], y[:3000])  # It loads the compiled code.
        (own, fitted), (plain, _) = (common.timed(build(inference=each).fit, x, y) for each in ("auto", "laplace"))
        table.row(name, fitted.model_.inference, f"{own:.1f}", f"{plain:.1f}", f"{own / plain:.1f}×")

    for family in args.families:
        data, likelihood, _ = simulate(family, 0.8, n, 0)
        compare(family, lambda f=family, k=likelihood, **o: estimator_for(f, k, **o), data.x.numpy(), data.y.numpy())
    covariance = common.VecchiaCovarianceLinearOperator.from_kernel(common.matern(common.RANGE), data.x)
    labels = torch.distributions.Categorical(logits=covariance.zero_mean_mvn_samples(3).T).sample()
    compare("three classes", lambda **o: VecchiaGPClassifier(coordinates=[0, 1], **o), data.x.numpy(), labels.numpy())


def classes(args):
    table, folds = common.Table("data", "three-fold log loss"), StratifiedKFold(3, shuffle=True, random_state=0)
    losses = {}
    for name, load in (("wine", load_wine), ("iris", load_iris)):
        losses[name] = -cross_val_score(VecchiaGPClassifier(), *load(return_X_y=True), cv=folds, scoring="neg_log_loss")
        table.row(name, f"{losses[name].mean():.3f}")
    return losses


class Species(VecchiaGP):
    def __init__(self, x, y):
        super().__init__(x, y, ours.BernoulliLogitLikelihood(), inference="ep")
        self.mean = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), y.shape[1])
        self.kernel = gpytorch.kernels.MultitaskKernel(gpytorch.kernels.MaternKernel(0.5), y.shape[1], rank=2)

    def forward(self, x):
        return MultitaskMultivariateNormal(self.mean(x), self.kernel(x))


class Occupancy(VecchiaGP):
    """Output 0 is the log odds of absence, with a field and a quadratic in elevation. Output 1 is for detection."""

    def __init__(self, x, y, visits):
        super().__init__(
            x, y, ours.ZeroInflatedLikelihood(ours.BinomialLogitLikelihood(visits)), inference="variational"
        )
        self.absence, self.detection = gpytorch.means.LinearMean(2), gpytorch.means.ConstantMean()
        self.kernel = common.matern(nu=0.5, active_dims=[0, 1])

    def forward(self, x):
        absence, detection = MultivariateNormal(self.absence(x[:, 2:]), self.kernel(x)), self.detection(x)
        fixed = MultivariateNormal(detection, DiagLinearOperator(torch.zeros_like(detection)))
        return MultitaskMultivariateNormal.from_independent_mvns([absence, fixed])


def birds(args):
    if args.folder is None:
        return None
    frame = pd.read_csv(args.folder / "hubbard_birds.csv.gz")
    x, height = torch.tensor(frame[["x", "y"]].to_numpy()), torch.tensor(frame.elevation.to_numpy())
    height = ((height - height.mean()) / height.std())[:, None]
    torch.manual_seed(0)
    species = Species(x, torch.tensor(frame.iloc[:, 4:].to_numpy() > 0).double()).double()
    occupancy = Occupancy(torch.cat([x, height, height**2], 1), frame.BTBW, frame.visits).double()
    table, found = common.Table("model", "converged", "variances"), {}
    for name, model, variances in (
        ("occupancy of BTBW", occupancy, lambda: occupancy.kernel.outputscale[None]),
        ("twelve species", species, lambda: species.kernel.task_covar_module.covar_matrix.diagonal()),
    ):
        found[name] = fit(common.objective(model), progress=False).converged, variances().detach()
        table.row(name, found[name][0], " ".join(f"{each:.3g}" for each in found[name][1].sort().values))
    return found


STUDIES = {study.__name__: study for study in (grid, models, speed, classes, birds)}


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--rows", nargs="+", type=int, default=[300, 3000])
    parser.add_argument("--shares", nargs="+", type=float, default=[0.5, 0.8, 0.95], help="of zeros or censoring")
    parser.add_argument("--steps", type=int, default=60, help="of Adam")
    parser.add_argument("--folder", type=Path, help="holds hubbard_birds.csv.gz")
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fit did not converge|The kernel ended|The field has shrunk")
        return {name: STUDIES[name](args) for name in args.studies}


if __name__ == "__main__":
    main()
