"""Integrating the mean's coefficients out of the evidence, as restricted maximum likelihood does."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ...numerics.inference import Observations
from ...numerics.latent import Integrated
from .linear_mean import LinearMean

_WIDEST = 4.0  # Under a link, the most that one coefficient's spread moves f, as a standard deviation
_NEGLIGIBLE = 1e-5


class Integration:
    """Over all the changes of a declared `linear` mean that the likelihood sees.

    Args:
        rows: those of the mean's own `inputs`.

    Attributes:
        is_local: whether the likelihood may have several modes. The integral then stays about the present values, which
            must be those of maximum likelihood. Otherwise it finds the best values itself, from any start.
    """

    @torch.no_grad()
    def __init__(self, linear: LinearMean, rows: Observations) -> None:
        self._linear, peaks = linear, linear.peaks.where(linear.peaks > 0, 1)
        directions = torch.linalg.svd(torch.linalg.qr(linear.compact / peaks, mode="r").R).Vh
        self._changes = directions[: linear.basis.shape[1]].T / peaks[:, None]
        unit, direct = 1.0, rows.on_latent_scale()
        if direct is not None:  # A likelihood of the user's sees the targets in their own units.
            unit = max(float((direct - linear.offset)[direct.isfinite()].var(correction=0)), 1.0)
        self._precision = (_NEGLIGIBLE**2 if rows.is_gaussian else _WIDEST**-2) / unit
        self.is_local = not rows.log_concave
        self._slack = 0.0 if rows.is_gaussian or self.is_local else self._precision * (1 - _NEGLIGIBLE)
        self._last: tuple[Tensor, Integrated] | None = None

    def __call__(self, inputs: tuple[Tensor, ...]) -> Integrated:
        if self._last is None or self._last[0] is not inputs[0]:
            assert self._linear.declared is not None
            columns = self._linear.declared.design(inputs).detach() @ self._changes
            self._last = inputs[0], Integrated(columns, self._precision, self._slack)
        return self._last[1]

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Within this block, the model's evidence is the restricted one."""
        model = self._linear.model
        model._integrated = self
        try:
            yield
        finally:
            del model._integrated

    def values_at(self, change: Tensor) -> Tensor:
        """The mean's parameters, moved by the integrated part of a posterior mean."""
        return self._linear.values + self._changes @ change
