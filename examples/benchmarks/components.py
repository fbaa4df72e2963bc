"""What groups and classes cost beside one field, and whether the reported Monte Carlo error is the real one."""

import gpytorch
import torch

from examples import common
from gpytorch_vecchia.kernels import GroupKernel
from gpytorch_vecchia.likelihoods import BernoulliLogitLikelihood
from gpytorch_vecchia.operators import VecchiaCovarianceLinearOperator

RANGES = (0.05, 0.06, 0.04, 0.05)


def models(n, levels):
    """At the true parameters. Each class has its own field, range and variance parameter."""
    torch.manual_seed(0)
    x, groups = torch.rand(n, 2).double(), torch.randint(levels, (n,))
    with torch.no_grad():
        priors = (VecchiaCovarianceLinearOperator.from_kernel(common.matern(each), x, 30) for each in RANGES)
        fields = torch.stack([prior.zero_mean_mvn_samples(1)[0] for prior in priors], 1)
    binary = BernoulliLogitLikelihood()
    yield "one field", common.SpatialGP(x, binary(fields[:, 0]).sample(), binary, common.matern(RANGES[0]))

    kernel = common.matern(RANGES[0], active_dims=[0, 1]) + common.scaled(GroupKernel(active_dims=[2]))
    y = binary(fields[:, 0] + kernel.kernels[1].outputscale.sqrt() * torch.randn(levels)[groups]).sample()
    yield (
        f"a field and {levels:,} crossed groups",
        common.SpatialGP(torch.cat([x, groups[:, None]], 1), y, binary, kernel),
    )

    batch = torch.Size([len(RANGES)])
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, batch_shape=batch), batch_shape=batch)
    kernel.base_kernel.lengthscale, kernel.outputscale = torch.tensor(RANGES).view(-1, 1, 1), torch.ones(batch)
    yield "four classes", common.Classifier(x, torch.distributions.Categorical(logits=fields).sample(), kernel).double()


def from_scratch(model):
    model.refresh_neighbors()
    return common.cold_loss(model, gradient=True)


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--seeds", type=int, default=12, help="for the spread of the value")
    args = parser.parse_args(argv)
    header = "model", "set-up, value and gradient (s)", "over one field", "CG iterations", "reported error", "spread"
    table, first = common.Table(*header), None
    for name, model in models(*((600, 20) if args.quick else (100_000, 1000))):
        seconds, _ = common.timed(from_scratch, model, repeats=3)
        first, values, errors = first or seconds, [], []
        for model.seed in range(2 if args.quick else args.seeds):
            with torch.no_grad():
                values.append(common.total_loss(model))
            errors.append(model.diagnostics.standard_error)
        accuracy = sum(errors) / len(errors), torch.stack(values).std().item()
        table.row(name, seconds, f"{seconds / first:.1f}×", model.diagnostics.cg_iterations, *accuracy)


if __name__ == "__main__":
    main()
