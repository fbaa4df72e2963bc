"""GPBoost with its defaults, in a process of its own so that its OpenMP threads never meet torch's."""

import pickle
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np


def run(task, limit=None, **arguments):
    """The results that `task` has yielded by the time it ends, or is stopped after `limit` seconds."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "exchange.pickle"
        file.write_bytes(
            pickle.dumps(
                {name: value.numpy() if hasattr(value, "numpy") else value for name, value in arguments.items()}
            )
        )
        results = file.with_suffix(".out")
        with suppress(subprocess.TimeoutExpired):
            subprocess.run(
                [sys.executable, "-P", __file__, task, file], check=True, timeout=limit, stdout=subprocess.DEVNULL
            )
        return pickle.loads(results.read_bytes()) if results.exists() else {}


def _model(x, threads, family="bernoulli_logit", nu=1.5):
    import gpboost

    options = {"cov_function": "matern", "cov_fct_shape": nu, "gp_approx": "vecchia", "num_neighbors": 20}
    return gpboost.GPModel(gp_coords=x, likelihood=family, num_parallel_threads=threads, **options)


def _clock(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def evaluate(x, y, threads, parameters, preconditioner):
    from gpboost.basic import GPBoostError  # Loading the library is not part of the set-up.

    seconds, model = _clock(lambda: _model(x, threads))
    yield {"set-up": seconds}
    model.set_optim_params({"cg_preconditioner_type": preconditioner})
    with suppress(GPBoostError):  # Its incomplete Cholesky can break down.
        seconds, value = _clock(lambda: model.neg_log_likelihood(np.array(parameters), y))
        yield {"seconds": seconds, "value": value}


def predict(x, y, threads, parameters, x_test):
    model = _model(x, threads)
    options = {"predict_var": True, "predict_response": False}
    seconds, latent = _clock(
        lambda: model.predict(y=y, cov_pars=np.array(parameters), gp_coords_pred=x_test, **options)
    )
    yield {"seconds": seconds, "mean": latent["mu"], "variance": latent["var"]}


def fit(x, y, threads, family="bernoulli_logit", nu=1.5, x_test=None):
    """With `x_test`, columns after the first two are covariates beside an intercept, and it predicts too."""
    import gpboost  # noqa: F401

    def design(rows):
        return None if x_test is None else np.column_stack([np.ones(len(rows)), rows[:, 2:]])

    seconds, model = _clock(lambda: _model(x[:, :2], threads, family, nu).fit(y, X=design(x)))
    extra = model.get_aux_pars(format_pandas=False) if family in ("gamma", "tweedie") else []
    yield {"fit": seconds, "parameters": np.ravel(model.get_cov_pars(format_pandas=False)), "extra": np.ravel(extra)}
    if x_test is not None:
        options = {"gp_coords_pred": x_test[:, :2], "X_pred": design(x_test), "predict_var": True}
        seconds, latent = _clock(lambda: model.predict(predict_response=family == "gaussian", **options))
        yield {
            "predict": seconds,
            "mean": latent["mu"],
            "variance": latent["var"],
            "coefficients": np.ravel(model.get_coef(format_pandas=False)),
        }


def fit_grouped(x, y, threads, family, x_test, method):
    """Columns are two coordinates, a group, and covariates beside an intercept."""
    import gpboost

    def design(rows):
        return np.column_stack([np.ones(len(rows)), rows[:, 3:]])

    options = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia", "num_neighbors": 20}
    options |= {"group_data": x[:, 2].astype(int), "likelihood": family, "num_parallel_threads": threads}
    options["matrix_inversion_method"] = method
    seconds, model = _clock(lambda: gpboost.GPModel(gp_coords=x[:, :2], **options).fit(y, X=design(x)))
    extra = np.ravel(model.get_aux_pars(format_pandas=False))
    yield {"fit": seconds, "parameters": np.ravel(model.get_cov_pars(format_pandas=False)), "extra": extra}
    options = {"gp_coords_pred": x_test[:, :2], "group_data_pred": x_test[:, 2].astype(int), "X_pred": design(x_test)}
    seconds, latent = _clock(lambda: model.predict(predict_var=True, predict_response=False, **options))
    yield {"predict": seconds, "mean": latent["mu"], "variance": latent["var"]}


if __name__ == "__main__":
    exchange, gathered = Path(sys.argv[2]), {}
    for part in globals()[sys.argv[1]](**pickle.loads(exchange.read_bytes())):
        gathered |= part
        exchange.with_suffix(".out").write_bytes(pickle.dumps(gathered))
