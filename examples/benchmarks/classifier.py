"""Our classifier beside scikit-learn's exact one, with the same kernel, which both optimise from the same start."""

import time

import numpy as np
import torch
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from sklearn.metrics import log_loss

from examples import common
from gpytorch_vecchia.estimators import VecchiaGPClassifier

# Both start at the truth, which spares the peer's costly iterations.
VARIANCE, LENGTHSCALE = 4.0, 0.1


def kernel():
    result = common.matern(LENGTHSCALE)
    result.outputscale = VARIANCE
    return result


class LimitedOptimiser:
    """scikit-learn's default optimiser, which ends with the first iteration that passes `limit` seconds."""

    def __init__(self, limit):
        self.limit, self.stopped = limit, False

    def __deepcopy__(self, memo):
        return self

    def __call__(self, objective, start, bounds):
        deadline = time.perf_counter() + self.limit

        def watch(_):
            if time.perf_counter() > deadline:
                self.stopped = True
                raise StopIteration

        result = minimize(objective, start, method="L-BFGS-B", jac=True, bounds=bounds, callback=watch)
        return result.x, result.fun


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--rows", type=int, default=5000, help="for training; as many again are held out")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--limit",
        type=float,
        default=np.inf,
        help="end the peer's optimisation with the iteration that passes so many seconds; it then still predicts",
    )
    args = parser.parse_args(argv)
    n = 300 if args.quick else args.rows
    data = common.simulate(n, n, args.seed, kernel())
    x, y, x_test, chance = data.x.numpy(), data.y.numpy(), data.x_test.numpy(), data.f_test.sigmoid()
    y_test = torch.bernoulli(chance).numpy()

    optimiser = LimitedOptimiser(args.limit)
    ours = VecchiaGPClassifier(kernel(), scale_inputs=False)
    peer = GaussianProcessClassifier(ConstantKernel(VARIANCE) * Matern(LENGTHSCALE, nu=1.5), optimizer=optimiser)
    ours.fit(x[:1000], y[:1000]).predict_proba(x_test[:1000])  # Loads the compiled code.

    header = "method", "held-out log loss", "variance", "lengthscale", "fit and predict (s)", "over our time"
    table, rows = common.Table(*header), {}
    for name, estimator in (("ours", ours), ("GaussianProcessClassifier", peer)):
        seconds, probabilities = common.timed(lambda each: each.fit(x, y).predict_proba(x_test), estimator)
        rows[name] = float(log_loss(y_test, probabilities)), seconds
        if estimator is ours:
            fitted = ours.model_.covar_module
            parameters = fitted.outputscale.item(), fitted.base_kernel.lengthscale.item()
        else:
            parameters = np.exp(peer.kernel_.theta)
        bound = "at least " if optimiser.stopped else ""
        ratio = f"{bound}{seconds / rows['ours'][1]:.0f}×"
        table.row(name, f"{rows[name][0]:.4f}", *(f"{p:.3g}" for p in parameters), f"{bound}{seconds:.3g}", ratio)
    table.row("the true probabilities", f"{log_loss(y_test, chance.numpy()):.4f}", VARIANCE, LENGTHSCALE, "", "")
    if optimiser.stopped:
        print("\nThe peer was stopped early, so its score is that of the parameters it had reached.")
    return rows


if __name__ == "__main__":
    main()
