"""What makes Dirichlet classification cheap and calibrated."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

_RIDGE = 0.1  # The precision of a normal prior on each bias


def stratified_sample(labels: np.ndarray, size: int, seed: int) -> np.ndarray:
    """About `size` rows, in their order. Each class keeps its share, rounded up."""
    rng, share = np.random.default_rng(seed), min(size / len(labels), 1)
    members = (np.flatnonzero(labels == label) for label in np.unique(labels))
    return np.sort(np.concatenate([rng.permutation(rows)[: int(np.ceil(share * len(rows)))] for rows in members]))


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
