"""What makes Dirichlet classification cheap and calibrated."""

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax

from ..analysis.reporting import leave_one_out
from ..model.engine import Engine
from .models import TableGP

_FOLDS = 5
_RIDGE = 0.1  # The precision of a normal prior on each bias


def stratified_sample(labels: np.ndarray, size: int, seed: int) -> np.ndarray:
    """About `size` rows, in their order. Each class keeps its share, rounded up."""
    rng, share = np.random.default_rng(seed), min(size / len(labels), 1)
    members = (np.flatnonzero(labels == label) for label in np.unique(labels))
    return np.sort(np.concatenate([rng.permutation(rows)[: int(np.ceil(share * len(rows)))] for rows in members]))


@torch.no_grad()
def held_out_means(model: TableGP, labels: np.ndarray, seed: int) -> np.ndarray:
    """Each row's latent means as predicted from the other folds.

    `leave_one_out` reaches a row by other neighbours than a prediction does, and in many dimensions its means are on
    another scale. It serves only in blocks, whose rows cannot be taken at once.
    """
    if model.block_size is not None:
        return leave_one_out(model).mean.cpu().numpy()
    data, folds = Engine(model).data, np.empty_like(labels)
    folds[np.lexsort((np.random.default_rng(seed).random(len(labels)), labels))] = np.arange(len(labels)) % _FOLDS
    means = np.empty((len(labels), labels.max() + 1))
    for fold in np.unique(folds):
        others, own = (torch.from_numpy(np.flatnonzero(each)) for each in (folds != fold, folds == fold))
        engine = Engine(model, data.part(others))
        engine.may_be_small = True
        means[own.numpy()] = engine.predict(data.inputs_at(own), {})[0].mean.cpu().numpy()
    return means


def calibration(logits: np.ndarray, labels: np.ndarray, weights: np.ndarray | None) -> tuple[float, np.ndarray]:
    """The T and b at which softmax(logits / T + b) has the least log loss, so that each class gets its frequency.

    The logits must not have seen their own labels.
    """
    n, classes = logits.shape
    shares = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    doubt = 1 / (n + 2)  # As in Platt's scaling, it keeps T from zero when every label is predicted right.
    targets = (1 - doubt) * np.eye(classes)[labels] + doubt / classes
    ridge = _RIDGE / n

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        scaled, biases = logits / np.exp(point[0]), point[1:]
        scores = log_softmax(scaled + biases, axis=1)
        slopes = shares[:, None] * (np.exp(scores) - targets)
        value = ridge * biases @ biases / 2 - shares @ (targets * scores).sum(1)
        return value, np.append(-(slopes * scaled).sum(), slopes.sum(0) + ridge * biases)

    bounds, options = [(-4, 4), *[(None, None)] * classes], {"ftol": 1e-14, "gtol": 1e-9}
    best = minimize(loss, np.zeros(1 + classes), jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return float(np.exp(best[0])), best[1:]
