"""Counts from a 2-D field that is hidden in 12 inputs: a deep kernel against a plain one, and against SVGP."""

import gpytorch
import torch

from examples import common, variational
from gpytorch_vecchia import LaplaceMarginalLogLikelihood, VecchiaGP, fit, metrics
from gpytorch_vecchia.likelihoods import NegativeBinomialLogLinkLikelihood

INPUTS = 12


class Features(torch.nn.Module):
    """A projection onto a plane, with a small network to bend it."""

    def __init__(self):
        super().__init__()
        self.linear = torch.nn.utils.parametrizations.orthogonal(torch.nn.Linear(INPUTS, 2, bias=False))
        self.bend = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2))

    def forward(self, x):
        plane = self.linear(x)
        return plane + 0.3 * self.bend(plane)


class DeepKernelGP(VecchiaGP):
    def __init__(self, x, y, likelihood):
        super().__init__(x, y, likelihood)
        self.features = Features()
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=1.5))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(self.features(x)))


def train(model, x, y, steps):
    mll = LaplaceMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05, betas=(0.9, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    model.covar_module.base_kernel.lengthscale = 2.0
    for step in range(steps):  # Neighbours follow the features by themselves.
        model.features.bend.requires_grad_(step >= steps // 2)  # Find the plane first.
        optimizer.zero_grad()
        loss = -mll(model(x), y)
        loss.backward()
        optimizer.step()
        schedule.step()


def counts(concentration):
    likelihood = NegativeBinomialLogLinkLikelihood()
    likelihood.concentration = concentration
    return likelihood


def hidden_field(n):
    x = torch.randn(n, INPUTS, dtype=torch.float64)
    u, v = (x @ torch.linalg.qr(torch.randn(INPUTS, 2, dtype=torch.float64)).Q).T
    v = v + 0.5 * u.tanh()
    return x, counts(20.0)(1 + u.sin() + 0.8 * (1.5 * v).sin() + 0.6 * (3 * u).sin() * (3 * v).cos()).sample()


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--device", default="cpu", help="for the Vecchia models")
    args = parser.parse_args(argv)
    n, steps = (1000, 80) if args.quick else (2000, 120)
    torch.manual_seed(0)
    (x, x_test), (y, y_test) = (part.split(n) for part in hidden_field(2 * n))
    table, scores = common.Table("model", "RMSE", "log score", "training (s)"), {}

    def report(name, response, seconds):
        targets = y_test.to(response.mean)
        scores[name] = metrics.log_score(response, targets).item()
        table.row(name, common.rmse(response.mean - targets), scores[name], seconds)

    kernel, mean = common.matern(ard_num_dims=INPUTS), gpytorch.means.ConstantMean()
    plain = common.SpatialGP(x, y, counts(5.0), kernel, mean).double().to(args.device)
    seconds, _ = common.timed(lambda: fit(common.objective(plain), progress=False))
    report("plain ARD kernel", plain.likelihood(plain.eval()(x_test.to(args.device))), seconds)

    deep = DeepKernelGP(x, y, counts(5.0)).double().to(args.device)
    seconds, _ = common.timed(train, deep, x.to(args.device), y.to(args.device), steps)
    report("deep kernel", deep.likelihood(deep.eval()(x_test.to(args.device))), seconds)

    def build():
        network = Features().double()
        model = variational.SVGP(network(x[:256]).detach(), common.matern(), gpytorch.means.ConstantMean(), network)
        return model.double(), counts(5.0)

    seconds, svgp = common.timed(variational.tuned, build, x, y, (0.01, 0.04), 0.5 if args.quick else seconds)
    report("SVGP, same network", variational.predict(*svgp, x_test), seconds)
    return scores


if __name__ == "__main__":
    main()
