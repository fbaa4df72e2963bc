"""What makes Dirichlet classification cheap and calibrated."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax


def stratified_sample(labels: np.ndarray, size: int, seed: int) -> np.ndarray:
    """About `size` rows, in their order. Each class keeps its share, rounded up."""
    rng, share = np.random.default_rng(seed), min(size / len(labels), 1)
    members = (np.flatnonzero(labels == label) for label in np.unique(labels))
    return np.sort(np.concatenate([rng.permutation(rows)[: int(np.ceil(share * len(rows)))] for rows in members]))


def best_temperature(logits: np.ndarray, labels: np.ndarray, weights: np.ndarray | None) -> float:
    """The T at which softmax(logits / T) has the least log loss. The logits must not have seen their own labels."""
    doubt = 1 / (len(labels) + 2)  # As in Platt's scaling, it keeps T from zero when every label is predicted right.

    def loss(log_temperature: float) -> float:
        scores = log_softmax(logits / np.exp(log_temperature), axis=1)
        return -np.average(
            (1 - doubt) * scores[np.arange(len(labels)), labels] + doubt * scores.mean(1), weights=weights
        )

    return float(np.exp(minimize_scalar(loss, bounds=(-4, 4), method="bounded", options={"xatol": 1e-9}).x))
