"""The other kinds of inference beside Laplace's: calibration, rare events, MCMC, time and real data."""

import math
import warnings
from pathlib import Path

import gpytorch
import torch

from examples import common
from examples.benchmarks import datasets
from gpytorch_vecchia import fit, leave_one_out, likelihoods, metrics

KINDS = ("laplace", "ep")
SETTINGS = ((2000, 1.0, 0.05), (4000, 4.0, 0.03), (4000, 9.0, 0.02))  # Rows, variance and range


def kernel_of(variance, lengthscale):
    kernel = common.matern(lengthscale)
    kernel.outputscale = variance
    return kernel


def fitted(data, inference, **options):
    model = common.binary_model(data, common.matern(), inference=inference, **options)
    return model, fit(common.objective(model), progress=False)


def coverage(args):
    table = common.Table("rows, variance, range", "inference", "median variance", "cover of 95% intervals", "converged")
    for n, variance, lengthscale in ((300, 4.0, 0.1),) if args.quick else SETTINGS:
        sets = [common.simulate(n, 500, seed, kernel_of(variance, lengthscale)) for seed in range(args.sets)]
        for inference in args.kinds:
            results = []
            for data in sets:
                model, result = fitted(data, inference)
                mean, spread = common.moments(model, data.x_test)
                covered = ((data.f_test - mean).abs() < 1.96 * spread.sqrt()).double().mean()
                results.append([model.covar_module.outputscale.item(), covered.item(), result.converged])
            variances, covered, converged = torch.tensor(results).T
            cells = f"{variances.quantile(0.5):.2f}", f"{covered.mean():.1%}", int(converged.sum())
            table.row(f"{n:,}, {variance:g}, {lengthscale:g}", inference, *cells)


def rare(args):
    """2,000 rows of a field with variance one, and an intercept that sets the prevalence between 0.5 and 5%."""
    table = common.Table("inference", "least predicted / observed", "greatest", "converged")
    for inference in args.kinds:
        ratios, converged = [], 0
        for seed, prevalence in enumerate(torch.logspace(math.log10(0.005), math.log10(0.05), args.sets)):
            data = common.simulate(1000, 400 if args.quick else 2000, seed)
            data.x, x_test = data.x_test, data.x
            data.y = torch.bernoulli((data.f_test + prevalence.logit() - 0.5).sigmoid())
            model, result = fitted(data, inference, mean=gpytorch.means.ConstantMean())
            ratios.append((model.likelihood(model.eval()(x_test)).mean.mean() / data.y.mean()).item())
            converged += result.converged
        table.row(inference, min(ratios), max(ratios), converged)


@torch.no_grad()
def slice_samples(root, likelihood, y, outputs, steps, chains=256):
    """Elliptical slice sampling of independent fields, with all chains in step. The first third is dropped."""

    def log_likelihood(f):
        return likelihood.forward(f.squeeze(2)).log_prob(y).nan_to_num(-math.inf).sum(1)[:, None, None]

    f, kept, shape = torch.zeros(chains, len(y), outputs).double(), [], (chains, 1, 1)
    for step in range(steps):
        other, level = root @ torch.randn_like(f), log_likelihood(f) + torch.rand(shape).log()
        angle = math.tau * torch.rand(shape)
        low, high = angle - math.tau, angle
        while (missed := log_likelihood(new := f * angle.cos() + other * angle.sin()) < level).any():
            low, high = low.where(~missed | (angle > 0), angle), high.where(~missed | (angle < 0), angle)
            angle = angle.where(~missed, low + (high - low) * torch.rand(shape))
        f = new
        kept += [f.squeeze(2)] if 3 * step > steps and step % 5 == 0 else []
    return torch.cat(kept)


def mcmc(args):
    table = common.Table("likelihood", "inference", "error of the means (RMS, in deviations)", "variances over MCMC's")
    for name, likelihood, outputs, variance, kinds in (
        ("logit", likelihoods.BernoulliLogitLikelihood(), 1, 9.0, ("ep", "variational")),
        ("softmax", likelihoods.CategoricalLogitLikelihood(3), 3, 9.0, ("variational",)),
        (
            "zero-inflated",
            likelihoods.ZeroInflatedLikelihood(likelihoods.PoissonLogLinkLikelihood()),
            2,
            2.0,
            ("variational",),
        ),
    ):
        x, kernel = common.simulate(60).x, kernel_of(variance, 0.15)
        root = torch.linalg.cholesky(kernel(x).to_dense()).detach()
        y = likelihood.forward((root @ torch.randn(60, outputs).double()).squeeze(1)).sample()
        draws = slice_samples(root, likelihood, y, outputs, 30 if args.quick else args.steps, chains=64)
        for inference in ("laplace", *kinds):
            options = {"num_neighbors": 60, "inference": inference}
            if outputs == 1:
                model = common.SpatialGP(x, y, likelihood, kernel, **options)
            else:
                batch = common.matern(0.15, batch_shape=torch.Size([outputs]))
                batch.outputscale = variance
                model = common.Classifier(x, y, batch, likelihood, **options)
            mean, spread = common.moments(model.double(), x)
            error = common.rmse((mean - draws.mean(0)) / draws.std(0))
            table.row(name, inference, f"{error:.3f}", f"{(spread / draws.var(0)).mean():.2f}")


def speed(args):
    table = common.Table("rows", "inference", "fit (s)", "evaluations", "over Laplace", "leave-one-out (s)")
    fitted(common.simulate(300 if args.quick else 3000), "ep")
    for n in (300,) if args.quick else (20_000, 100_000):
        data, first = common.simulate(n), None
        for inference in KINDS:
            seconds, (model, result) = common.timed(fitted, data, inference)
            first = first or seconds
            table.row(
                n,
                inference,
                seconds,
                result.evaluations,
                f"{seconds / first:.1f}×",
                common.timed(leave_one_out, model)[0],
            )


def hemlock(args):
    if args.folder is None:
        return
    table, data = (
        common.Table("inference", "held-out log score", "leave-one-out"),
        datasets.load(args.folder, "mi_hemlock"),
    )
    for inference in KINDS:
        fit(common.objective(model := data.model(inference=inference)), progress=False)
        pairs = (model.eval()(data.x_test), data.y_test), (leave_one_out(model), data.y)
        table.row(inference, *(f"{metrics.log_score(model.likelihood(latent), y):.5f}" for latent, y in pairs))


STUDIES = {study.__name__: study for study in (coverage, rare, mcmc, speed, hemlock)}


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, help="for coverage and rare events")
    parser.add_argument("--sets", type=int, default=20, help="simulated data sets for each row")
    parser.add_argument("--steps", type=int, default=4000, help="of each chain of MCMC")
    parser.add_argument("--folder", type=Path, help="holds mi_hemlock.csv.gz")
    args = parser.parse_args(argv)
    args.sets = 1 if args.quick else args.sets
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fit did not converge|The kernel ended|Laplace's app|The field has")
        for name in args.studies:
            STUDIES[name](args)


if __name__ == "__main__":
    main()
