"""Handwritten digits through a small convolutional network: a Vecchia GP on top, beside a softmax layer and SVGP.

The images are scikit-learn's copy of the test set of the UCI "Optical Recognition of Handwritten Digits" data, made by
E. Alpaydin in 1998.
"""

from functools import partial

import gpytorch
import numpy as np
import torch
from gpytorch import variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import DirichletClassificationLikelihood
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from examples import common
from gpytorch_vecchia import LaplaceMarginalLogLikelihood, VecchiaGP, in_chunks
from gpytorch_vecchia.likelihoods import CategoricalLogitLikelihood, ResponseDistribution

CLASSES, FEATURES = 10, 8
BATCH_SIZE, CHUNK_SIZE, BLOCK_SIZE = 100, 250, 2000
EACH_CLASS = torch.Size([CLASSES])


def digits(seed=0, n=1200):
    """`n` training images of shape (1, 8, 8) with their labels, and the rest of the 1,797."""
    data = load_digits()
    order = np.random.RandomState(seed).permutation(len(data.target))
    x, y = torch.tensor(data.images[order, None] / 8 - 1, dtype=torch.float32), torch.tensor(data.target[order])
    return x[:n], y[:n], x[n:], y[n:]


def convolutional_network():
    """It takes images of any size. Each row's features depend on that row alone, as `in_chunks` needs."""
    return nn.Sequential(
        nn.Conv2d(1, 16, 3, padding=1),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, padding=1, stride=2),
        nn.ReLU(),
        nn.AdaptiveAvgPool2d(4),
        nn.Flatten(),
        nn.Linear(32 * 4 * 4, FEATURES),
    )


def class_kernel():
    """The classes share a lengthscale, so the kernel is evaluated once, and each has its own variance."""
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=2.5), batch_shape=EACH_CLASS)
    kernel.outputscale = 10.0
    return kernel


class ImageGP(VecchiaGP):
    """Chunks bound the network's memory, and blocks the GP's. The 1,200 digits fit in one block.

    The Dirichlet likelihood is regression on transformed labels. A `categorical` one needs Laplace's approximation.
    """

    def __init__(self, x, y, categorical=False, chunk_size=CHUNK_SIZE, block_size=BLOCK_SIZE):
        likelihood = CategoricalLogitLikelihood(CLASSES) if categorical else DirichletClassificationLikelihood(y)
        super().__init__(x, y, likelihood, block_size=block_size)
        self.network, self.chunk_size = convolutional_network(), chunk_size
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=EACH_CLASS)
        self.covar_module = class_kernel()

    def forward(self, x):
        features = in_chunks(self.network, x, self.chunk_size)
        classes = MultivariateNormal(self.mean_module(features), self.covar_module(features))
        return MultitaskMultivariateNormal.from_batch_mvn(classes)

    def loss(self, x, y, rows=None):
        """Of the mini-batch that holds these `rows` of the training data, or of all of them."""
        return -LaplaceMarginalLogLikelihood(self.likelihood, self)(self(x, train_rows=rows), y)

    def probabilities(self, x):
        return ResponseDistribution(self.likelihood, self(x)).probs


class Softmax(nn.Module):
    def __init__(self, x, y):
        super().__init__()
        self.network, self.last = convolutional_network(), nn.Linear(FEATURES, CLASSES)

    def loss(self, x, y, rows):
        return nn.functional.cross_entropy(self.last(self.network(x)), y)

    def probabilities(self, x):
        return self.last(in_chunks(self.network, x, CHUNK_SIZE)).softmax(1)


class SVGP(gpytorch.models.ApproximateGP):
    """The same kernel, with a categorical likelihood. The classes share 64 learned inducing points."""

    def __init__(self, x, y):
        network = convolutional_network()
        distribution = variational.CholeskyVariationalDistribution(64, batch_shape=EACH_CLASS)
        strategy = variational.VariationalStrategy(self, network(x[:64]).detach(), distribution)
        super().__init__(variational.IndependentMultitaskVariationalStrategy(strategy, CLASSES))
        self.network, self.likelihood, self.n = network, CategoricalLogitLikelihood(CLASSES), len(x)
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=EACH_CLASS)
        self.covar_module = class_kernel()

    def forward(self, features):
        return MultivariateNormal(self.mean_module(features), self.covar_module(features))

    def draws(self, x, count):
        """Class logits from each row's marginal, which is all that the bound and the predictions need."""
        latent = self(self.network(x))
        return torch.distributions.Normal(latent.mean, latent.stddev).rsample([count])

    def loss(self, x, y, rows):
        expected = self.likelihood.forward(self.draws(x, 16)).log_prob(y).mean()
        return self.variational_strategy.kl_divergence().sum() / self.n - expected

    def probabilities(self, x):
        return torch.cat([self.draws(part, 1000).softmax(-1).mean(0) for part in x.split(CHUNK_SIZE)])


def train(model, x, y, epochs, rate=0.01, head_rate=0.05, batch_size=BATCH_SIZE):
    """Adam on mini-batches, with rates that decay to zero: `rate` for the network, and `head_rate` for the rest."""
    loader = DataLoader(TensorDataset(x, y, torch.arange(len(x))), batch_size=batch_size, shuffle=True)
    head = [parameter for name, parameter in model.named_parameters() if not name.startswith("network.")]
    optimizer = torch.optim.Adam([{"params": model.network.parameters()}, {"params": head, "lr": head_rate}], lr=rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(loader))
    model.train()
    for _ in range(epochs):
        for batch in loader:
            optimizer.zero_grad()
            model.loss(*batch).backward()
            optimizer.step()
            schedule.step()


@torch.no_grad()
def scores(model, x, y):
    """The accuracy, and the mean negative log probability of the labels."""
    probabilities = model.eval().probabilities(x)
    hits, chances = probabilities.argmax(1) == y, probabilities.gather(1, y[:, None])
    return hits.double().mean().item(), -chances.log().mean().item()


def trial(build, epochs, seed, n):
    """The test scores, and the seconds for training and prediction. A seed fixes the split and the first weights."""
    x, y, x_test, y_test = digits(seed, n)
    torch.manual_seed(seed)
    with common.stopwatch() as clock:
        train(model := build(x, y), x, y, epochs)
        accuracy, log_loss = scores(model, x_test, y_test)
    return accuracy, log_loss, clock.seconds


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--splits", type=int, default=3, help="how many random splits to average over")
    parser.add_argument("--categorical", action="store_true", help="add the slower GP with a categorical likelihood")
    args = parser.parse_args(argv)
    n, splits, few, many = (300, 1, 2, 10) if args.quick else (1200, args.splits, 10, 60)
    # The others' steps are cheaper, so they get a longer run too.
    cases = [("softmax layer", Softmax, few), ("softmax layer", Softmax, many), ("SVGP", SVGP, few)]
    cases += [("SVGP", SVGP, many), ("Vecchia GP", ImageGP, few)]
    if args.categorical:
        cases.append(("Vecchia GP, categorical", partial(ImageGP, categorical=True), few))
    table, results = common.Table("model", "epochs", "accuracy", "range", "log loss", "range", "seconds"), {}
    for name, build, epochs in cases:
        trials = np.array([trial(build, epochs, seed, n) for seed in range(splits)])
        accuracy, log_loss, seconds = results[name, epochs] = trials.mean(0).tolist()
        ranges = [f"{column.min():.3f} to {column.max():.3f}" for column in trials.T]
        table.row(name, epochs, accuracy, ranges[0], log_loss, ranges[1], seconds)
    return results


if __name__ == "__main__":
    main()
