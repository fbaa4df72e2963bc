"""Deep kernels with many classes, the default classifier on letter and on embeddings, and one point's prediction."""

import io
import time
from functools import partial
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch import variational as gv
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import DirichletClassificationLikelihood, GaussianLikelihood, SoftmaxLikelihood
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from torch import nn

from examples import common
from gpytorch_vecchia import LaplaceMarginalLogLikelihood, VariationalMarginalLogLikelihood, VecchiaGP
from gpytorch_vecchia.estimators import VecchiaGPClassifier
from gpytorch_vecchia.likelihoods import CategoricalLogitLikelihood, ResponseDistribution

BATCH, INDUCING, FEATURES = 256, 64, 8


def network():
    return nn.Sequential(nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU(), nn.Linear(64, FEATURES))


class Prior(gpytorch.Module):
    """A constant and a variance for each class, and one lengthscale."""

    def __init__(self, classes):
        super().__init__()
        self.mean = gpytorch.means.ConstantMean(batch_shape=torch.Size([classes]))
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(), batch_shape=torch.Size([classes]))

    def forward(self, features):
        return MultivariateNormal(self.mean(features), self.kernel(features))


class Ours(VecchiaGP):
    def __init__(self, x, y, classes, softmax):
        likelihood = CategoricalLogitLikelihood(classes) if softmax else DirichletClassificationLikelihood(y)
        super().__init__(x, y, likelihood)
        self.network, self.prior = network(), Prior(classes)
        self._objective = VariationalMarginalLogLikelihood if softmax else LaplaceMarginalLogLikelihood

    def forward(self, x):
        return MultitaskMultivariateNormal.from_batch_mvn(self.prior(self.network(x)))

    def loss(self, x, y, rows):
        return -self._objective(self.likelihood, self)(self(x, train_rows=rows), y)

    def probabilities(self, x):
        return ResponseDistribution(self.likelihood, self(x)).probs


class Inducing(gpytorch.models.ApproximateGP):
    def __init__(self, points, classes):
        distribution = gv.CholeskyVariationalDistribution(INDUCING, torch.Size([classes]))
        inner = gv.VariationalStrategy(self, points, distribution)
        super().__init__(gv.IndependentMultitaskVariationalStrategy(inner, classes))
        self.prior = Prior(classes)

    def forward(self, features):
        return self.prior(features)


class SVGP(nn.Module):
    def __init__(self, x, y, classes):
        super().__init__()
        self.network, self._rows = network(), len(y)
        self.head = Inducing(self.network(x[:INDUCING]).detach(), classes)
        self.likelihood = SoftmaxLikelihood(num_classes=classes, mixing_weights=False)

    def loss(self, x, y, rows):
        return -gpytorch.mlls.VariationalELBO(self.likelihood, self.head, self._rows)(self.head(self.network(x)), y)

    def probabilities(self, x):
        latents = (self.head(self.network(part)) for part in x.split(BATCH))
        draws = (torch.distributions.Normal(each.mean, each.stddev).sample([256]) for each in latents)
        return torch.cat([each.softmax(-1).mean(0) for each in draws])


class SoftmaxLayer(nn.Sequential):
    def __init__(self, x, y, classes):
        super().__init__(network(), nn.Linear(FEATURES, classes))

    def loss(self, x, y, rows):
        return nn.functional.cross_entropy(self(x), y)

    def probabilities(self, x):
        return self(x).softmax(-1)


MODELS = {"SVGP": SVGP, "Dirichlet": partial(Ours, softmax=False), "softmax": partial(Ours, softmax=True)}


def step(model, x, y, optimizer):
    rows = torch.randperm(len(y))[:BATCH]
    optimizer.zero_grad()
    model.loss(x[rows], y[rows], rows).backward()
    optimizer.step()


def steps(args, found):
    table = common.Table("classes", "SVGP's step (ms)", "Dirichlet, over SVGP", "softmax, over SVGP")
    for classes in (10,) if args.quick else (10, 26, 100):
        torch.manual_seed(0)
        x, y = (x := torch.randn(4096, 16)), (x @ torch.randn(16, classes)).argmax(1)
        y[:classes], times = torch.arange(classes), []
        for build in MODELS.values():
            model = build(x, y, classes)
            one = partial(step, model, x, y, torch.optim.Adam(model.parameters(), lr=0.003))
            one()
            times.append(common.timed(one, repeats=1 if args.quick else 9)[0])
        found["steps", classes] = times
        table.row(classes, 1000 * times[0], times[1] / times[0], times[2] / times[0])


def letter(args):
    """Every fifth row is held out."""
    frame = pd.read_csv(args.folder / "letter.csv.gz")[: 1500 if args.quick else None]
    y, test = np.unique(frame.pop("lettr"), return_inverse=True)[1], frame.index % 5 == 0
    x = ((frame - frame.mean()) / frame.std()).to_numpy()
    return x[~test], y[~test], x[test], y[test]


def scores(y, probabilities):
    probabilities = np.asarray(probabilities, float)
    probabilities /= probabilities.sum(1, keepdims=True)
    return 100 * float(np.mean(probabilities.argmax(1) == y)), log_loss(y, probabilities)


def trained(model, x, y, seconds, network_rate=0.02):
    """By Adam, with a rate that falls to zero as the time runs out."""
    groups = [[each for name, each in model.named_parameters() if ("network" in name) == own] for own in (True, False)]
    optimizer, start = torch.optim.Adam([{"params": each} for each in groups]), time.perf_counter()
    while (share := (time.perf_counter() - start) / seconds) < 1:
        for group, rate in zip(optimizer.param_groups, (network_rate, 0.02), strict=True):
            group["lr"] = rate * (1 - share)
        step(model, x, y, optimizer)
    return model.eval()


def after_a_layer(x, y, seconds):
    """A softmax layer trains the network for half of the time. The Dirichlet head then goes on with it, gently."""
    model = Ours(x, y, 26, softmax=False)
    model.network = trained(SoftmaxLayer(x, y, 26), x, y, seconds / 2)[0]
    with torch.no_grad():
        model.prior.kernel.base_kernel.lengthscale = model.network(x).var(0).sum().sqrt()
        model.prior.kernel.outputscale, model.prior.mean.constant = 4.0, model.likelihood.transformed_targets.mean(1)
    return trained(model.train(), x, y, seconds / 2, network_rate=0.002)


def deep_letter(args, found):
    x, y, x_test, y_test = letter(args)
    x, x_test, y = torch.tensor(x).float(), torch.tensor(x_test).float(), torch.tensor(y)
    table = common.Table(f"head, after {args.seconds:g} s", "accuracy (%)", "log loss", "prediction (s)")
    for name, build in (MODELS | {"softmax layer": SoftmaxLayer, "Dirichlet after a layer": None}).items():
        torch.manual_seed(0)
        model = trained(build(x, y, 26), x, y, args.seconds) if build else after_a_layer(x, y, args.seconds)
        seconds, probabilities = common.timed(torch.no_grad()(model.probabilities), x_test)
        found["deep", name] = scores(y_test, probabilities)
        table.row(name, *found["deep", name], seconds)


def estimators(data, candidates, key, found):
    x, y, x_test, y_test = data
    table = common.Table(key, "accuracy (%)", "log loss", "fit (s)", "prediction (s)")
    for name, estimator in candidates.items():
        fitting, _ = common.timed(estimator.fit, x, y)
        predicting, probabilities = common.timed(estimator.predict_proba, x_test)
        found[key, name] = scores(y_test, probabilities)
        table.row(name, *found[key, name], fitting, predicting)


def default_letter(args, found):
    estimators(letter(args), {"ours": VecchiaGPClassifier()}, "letter", found)


def embeddings(args, found):
    from sentence_transformers import SentenceTransformer

    from examples.docstrings import labelled_sentences

    sentences, y = labelled_sentences(60 if args.quick else 1200)
    x, n = SentenceTransformer(args.encoder, device="cpu").encode(sentences).astype(float), 250 if args.quick else 5000
    linear = GridSearchCV(LogisticRegression(max_iter=1000), {"C": np.geomspace(0.1, 1000, 9)}, scoring="neg_log_loss")
    candidates = {"ours": VecchiaGPClassifier(), "logistic regression": linear}
    estimators((x[:n], y[:n], x[n:], y[n:]), candidates, "embeddings", found)


def one_point(args, found):
    """The mean and variance, from a model that was loaded and has predicted once."""

    def model_of(kind):
        class Model(kind):
            def forward(self, x):
                return MultivariateNormal(self.mean_module(x), self.covar_module(x))

        model = Model(x, y, GaussianLikelihood())
        model.mean_module, model.covar_module = gpytorch.means.ConstantMean(), common.matern(0.3)
        return model.double()

    x = torch.rand(500 if args.quick else 2000, 4, dtype=torch.float64)
    y, times = (4 * x).sin().sum(1) + 0.1 * torch.randn(len(x)), []
    for kind, fast in ((gpytorch.models.ExactGP, False), (gpytorch.models.ExactGP, True), (VecchiaGP, False)):
        torch.save(model_of(kind).state_dict(), file := io.BytesIO())
        (model := model_of(kind)).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        with torch.no_grad(), gpytorch.settings.fast_pred_var(fast):
            predict = partial(lambda own: common.moments(own, torch.rand(1, 4, dtype=torch.float64)), model)
            predict()
            times.append(common.timed(predict, repeats=101)[0])
    found["one point"] = times
    table = common.Table("one point, ours (ms)", "over ExactGP", "over ExactGP with fast_pred_var")
    table.row(1000 * times[2], times[2] / times[0], times[2] / times[1])


PARTS = {each.__name__: each for each in (steps, deep_letter, default_letter, embeddings, one_point)}


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("folder", type=Path, help="holds letter.csv.gz")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seconds", type=float, default=30.0, help="of training for each deep model")
    parser.add_argument("--encoder", default="sentence-transformers/all-MiniLM-L6-v2")
    args, found = parser.parse_args(argv), {}
    VecchiaGPClassifier().fit(x := np.random.default_rng(0).random((1500, 3)), (5 * x[:, 0]).astype(int))
    for name in args.parts:
        PARTS[name](args, found)
    return found


if __name__ == "__main__":
    main()
