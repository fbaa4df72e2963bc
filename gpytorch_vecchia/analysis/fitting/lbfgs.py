"""L-BFGS for a loss whose value and gradient are both estimates.

Library line searches demand that the two agree, so near the optimum they spend dozens of evaluations and end in
failure. This one trusts the gradient once the value's changes are within its Monte Carlo error.
"""

from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .problem import Point

LONGEST_STEP = 2.0  # In any one free coordinate: a factor of about seven in a positive parameter
_TRIALS = 12
_LEAST_CURVATURE = 1e-4
_KEPT_PAIRS = 2


class Memory:
    """The inverse Hessian's estimate. It starts from their `information`, or else a scalar, for the first `free`
    coordinates, and from `mean_covariance` for the rest."""

    def __init__(self, free: int) -> None:
        self._free = free
        self._pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=20)
        self._scale: Tensor | None = None
        self.mean_covariance: Tensor | None = None
        self.information: Tensor | None = None

    def __len__(self) -> int:
        return len(self._pairs) + (self.information is not None)

    def clear(self) -> None:
        self._pairs.clear()
        self._scale = self.information = None

    def inform(self, information: Tensor) -> None:
        """Start from this matrix, without its negative part. It supersedes all but the last few steps."""
        eigenvalues, vectors = torch.linalg.eigh(information)
        self.information = vectors * eigenvalues.abs() @ vectors.T
        while len(self._pairs) > _KEPT_PAIRS:
            self._pairs.popleft()

    def saved(self, share: float) -> dict[str, Any]:
        """Its contents, scaled to all the rows if the loss has been that of a `share` of them."""
        pairs = [torch.stack([step, change / share]).cpu() for step, change in self._pairs]
        return {"pairs": pairs, "scale": None if self._scale is None else float(self._scale) * share}

    def restore(self, saved: dict[str, Any], share: float, like: Tensor) -> None:
        self._pairs.extend((step.to(like), change.to(like) * share) for step, change in saved["pairs"])
        self._scale = None if saved["scale"] is None else like.new_tensor(saved["scale"] / share)

    def update(self, old: Point, new: Point) -> None:
        step, change = new.position - old.position, new.gradient - old.gradient
        if not step @ change > 0:
            return
        self._pairs.append((step, change))
        step, change = step[: self._free], change[: self._free]
        if step @ change > 0:
            self._scale = step.norm() / change.norm()

    def direction(self, gradient: Tensor) -> Tensor:
        result, weights = -gradient, []
        for step, change in reversed(self._pairs):
            weights.append(step @ result / (step @ change))
            result = result - weights[-1] * change
        free, linear = result[: self._free], result[self._free :]
        result = torch.cat(
            [
                self._start(gradient[: self._free], free),
                linear if self.mean_covariance is None else self.mean_covariance @ linear,
            ]
        )
        for (step, change), weight in zip(self._pairs, reversed(weights), strict=True):
            result = result + (weight - change @ result / (step @ change)) * step
        if self.information is not None and self._pairs and self.longest(result) < 0.5:
            self._pairs.clear()  # They lead along a flat direction, and cutting that short would stall the others.
            return self.direction(gradient)
        return result

    def _start(self, gradient: Tensor, x: Tensor) -> Tensor:
        """The first estimate times x. Where the information is slight, the gradient's size keeps the step short."""
        if self.information is None:
            return (0.5 / gradient.norm().clamp_min(1e-3) if self._scale is None else self._scale) * x
        return torch.linalg.solve(self.information + torch.diag(gradient.abs() / LONGEST_STEP + _LEAST_CURVATURE), x)

    def longest(self, direction: Tensor) -> float:
        """The largest multiple of `direction` worth trying."""
        return LONGEST_STEP / max(float(direction[: self._free].abs().max()), 1e-3) if self._free else 1e3


def line_search(
    evaluate: Callable[[Tensor], Point | None], point: Point, direction: Tensor, longest: float, negligible: float
) -> Point | None:
    """A better point along `direction`, or None once the gain in prospect is `negligible`."""
    slope = float(point.gradient @ direction)
    length, accepted, shortened = min(1.0, longest), None, False
    for _ in range(_TRIALS):
        trial = evaluate(point.position + length * direction)
        if trial is None:
            shrink = 0.2
        else:
            gain, new_slope = point.loss - trial.loss, float(trial.gradient @ direction)
            noise = min(point.diagnostics.standard_error, trial.diagnostics.standard_error)
            expected = -length * (slope + new_slope) / 2
            if gain > -1e-4 * length * slope or (0 < expected < noise and gain > -noise):
                if accepted is not None and trial.loss > accepted.loss + noise:
                    break
                accepted = trial
                if new_slope > 0.9 * slope or shortened or length >= longest:
                    break
                length = min(4 * length, longest)
                continue
            shrink = min(max(-length * slope / (2 * (-gain - length * slope)), 0.1), 0.5)
        length, shortened = length * shrink, True
        if accepted is not None or -length * slope < negligible:
            break
    return accepted
