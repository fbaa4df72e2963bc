"""Counts from a 2-D field that is hidden in 12 inputs: a deep kernel against a plain one, and against SVGP."""

import gpytorch
import numpy as np
import torch

from examples import common, variational
from gpytorch_vecchia import LaplaceMarginalLogLikelihood, VecchiaGP, fit, metrics
from gpytorch_vecchia.likelihoods import NegativeBinomialLogLinkLikelihood

INPUTS = 12


def steepest_plane(x, y):
    """The plane in which `y` varies most: the leading directions of local linear fits, in ever fewer dimensions.

    From a random plane, training often finds one of the field's two directions and never the other.
    """
    design, near = torch.cat([torch.ones_like(x[:, :1]), x], 1), x
    squares, ridge = (design[:, :, None] * design[:, None]).flatten(1), 0.01 * torch.eye(INPUTS + 1).to(x)
    for rank in (INPUTS, 6, 4, 3, 3, 2, 2, 2):
        weights = (-2 * torch.cdist(near, near).square() / near.shape[1]).softmax(1)
        normal = (weights @ squares).unflatten(1, ridge.shape) + ridge
        slopes = torch.linalg.solve(normal, weights @ (design * y[:, None]))[:, 1:]
        directions = torch.linalg.svd(slopes, full_matrices=False).Vh[:rank]
        near = x @ directions.T
    return directions * directions.sum(1, keepdim=True).sign()


class Features(torch.nn.Module):
    """A projection onto a plane, with a small network to bend it. It starts flat, on the plane that `y` suggests."""

    def __init__(self, x, y):
        super().__init__()
        self.linear = torch.nn.Linear(INPUTS, 2, bias=False)
        self.bend = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2, bias=False))
        hidden = torch.tensor(np.random.RandomState(0).uniform(-0.7, 0.7, (16, 3)))
        with torch.no_grad():
            self.linear.weight.copy_(steepest_plane(x, y.log1p()))
            self.bend[0].weight.copy_(hidden[:, :2])
            self.bend[0].bias.copy_(hidden[:, 2])
            self.bend[2].weight.zero_()

    def forward(self, x):
        plane = self.linear(x)
        return plane + 0.3 * self.bend(plane)


class DeepKernelGP(VecchiaGP):
    def __init__(self, x, y, likelihood):
        super().__init__(x, y, likelihood)
        self.features = Features(x, y)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=1.5))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(self.features(x)))


def train(model, x, y, steps):
    mll = LaplaceMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03, betas=(0.9, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    model.covar_module.base_kernel.lengthscale = 1.5
    for _ in range(steps):  # Neighbours follow the features by themselves.
        optimizer.zero_grad()
        loss = -mll(model(x), y)
        loss.backward()
        optimizer.step()
        schedule.step()


def counts(concentration):
    likelihood = NegativeBinomialLogLinkLikelihood()
    likelihood.concentration = concentration
    return likelihood


def hidden_field(n, seed):
    random = np.random.RandomState(seed)  # NumPy keeps this stream the same in every release.
    x = random.standard_normal((n, INPUTS))
    u, v = (x @ np.linalg.qr(random.standard_normal((INPUTS, 2))).Q).T
    v = v + 0.5 * np.tanh(u)
    mean = np.exp(1 + np.sin(u) + 0.8 * np.sin(1.5 * v) + 0.6 * np.sin(3 * u) * np.cos(3 * v))
    return torch.tensor(x), torch.tensor(random.negative_binomial(20, 20 / (20 + mean))).double()


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--device", default="cpu", help="for the Vecchia models")
    parser.add_argument("--seed", type=int, default=0, help="for the data")
    args = parser.parse_args(argv)
    n, steps = (1000, 40) if args.quick else (2000, 60)
    torch.manual_seed(0)
    (x, x_test), (y, y_test) = (part.split(n) for part in hidden_field(2 * n, args.seed))
    table, scores = common.Table("model", "RMSE", "log score", "training (s)"), {}

    def report(name, response, seconds):
        targets = y_test.to(response.mean)
        scores[name] = metrics.log_score(response, targets).item()
        table.row(name, common.rmse(response.mean - targets), scores[name], seconds)

    kernel, mean = common.matern(ard_num_dims=INPUTS), gpytorch.means.ConstantMean()
    plain = common.SpatialGP(x, y, counts(5.0), kernel, mean).double().to(args.device)
    seconds, _ = common.timed(lambda: fit(common.objective(plain), progress=False))
    report("plain ARD kernel", plain.likelihood(plain.eval()(x_test.to(args.device))), seconds)

    with common.stopwatch() as clock:
        deep = DeepKernelGP(x, y, counts(5.0)).double().to(args.device)
        train(deep, x.to(args.device), y.to(args.device), steps)
    seconds = clock.seconds
    report("deep kernel", deep.likelihood(deep.eval()(x_test.to(args.device))), seconds)

    def build():
        network = Features(x, y).double()
        model = variational.SVGP(network(x[:256]).detach(), common.matern(), gpytorch.means.ConstantMean(), network)
        return model.double(), counts(5.0)

    seconds, svgp = common.timed(variational.tuned, build, x, y, (0.01, 0.04), 0.5 if args.quick else seconds)
    report("SVGP, same network", variational.predict(*svgp, x_test), seconds)
    return scores


if __name__ == "__main__":
    main()
