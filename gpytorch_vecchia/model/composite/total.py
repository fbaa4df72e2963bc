"""The blocks' evidence added up. Each is differentiated at once, so that its memory is free before the next starts."""

import math
from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import UnsupportedError
from ...adapter.graph import leaves_of
from ...numerics.inference import Diagnostics, Evidence
from ..engine.evaluation import Total
from .deferred import with_gradients
from .ranks import Ranks


class _Block(NamedTuple):
    value: float
    dtype: torch.dtype
    targets: int
    diagnostics: Diagnostics


class Report(NamedTuple):
    """What the other ranks need to know of one, apart from its gradients themselves."""

    blocks: list[_Block]
    measured: list[Tensor]  # Their sum, or nothing
    information: list[Tensor]  # Likewise, of their shares of S
    reached: list[bool]  # Whether each parameter has a gradient


class Tally:
    """One rank's running sums, in float64.

    Args:
        parameters: those that require gradients, in an order that all ranks share.
    """

    def __init__(self, parameters: list[Tensor], ranks: Ranks) -> None:
        self._parameters, self._ranks = parameters, ranks
        self._gradients: dict[Tensor, Tensor] = {}
        self._blocks: list[_Block] = []
        self._measured: list[Tensor] = []
        self._information: list[Tensor] = []
        self.shared: list[Tensor] = []  # After `total`: the slope in a dense part, and its S

    def add(self, value: Tensor, dtype: torch.dtype, evidence: Evidence) -> None:
        leaves = list(leaves_of(value)) if value.requires_grad else []
        if self._ranks.size > 1 and not set(leaves) <= set(self._parameters):
            raise UnsupportedError(
                "The objective depends on a tensor that requires a gradient and is no parameter of the model or the "
                "likelihood, so the ranks cannot add up its gradient. Register it, or its network, with the model."
            )
        # Inputs may come from a network outside the model, whose graph the next block needs too.
        gradients = torch.autograd.grad(value, leaves, retain_graph=True, allow_unused=True) if leaves else ()
        for leaf, gradient in zip(leaves, gradients, strict=True):
            if gradient is not None:
                self._gradients[leaf] = gradient.to_dense().double() + self._gradients.get(leaf, 0)
        if evidence.information is not None:
            self._information = [sum(self._information, evidence.information.cpu())]
        self._blocks.append(_Block(value.item(), dtype, evidence.data.rows.count, evidence.diagnostics))

    def add_measured(self, measured: Tensor) -> None:
        self._measured = [sum(self._measured, measured.cpu())]

    def report(self) -> Report:
        return Report(
            self._blocks,
            self._measured,
            self._information,
            [parameter in self._gradients for parameter in self._parameters],
        )

    def total(self, reports: list[Report], share: float, device: torch.device, pinned: list[Tensor]) -> Total:
        """Over all ranks, given the report of each. Any `pinned` values are the last of the parameters."""
        used = [p for i, p in enumerate(self._parameters) if any(report.reached[i] for report in reports)]
        if used and self._ranks.size > 1:
            own = [self._gradients.get(p, torch.zeros_like(p, dtype=torch.float64)).flatten() for p in used]
            sums = self._ranks.add_up(torch.cat(own)).split([p.numel() for p in used])
            self._gradients = {p: each.view(p.shape) for p, each in zip(used, sums, strict=True)}
        for leaf in pinned:
            shares = [each for report in reports for each in report.information]
            self.shared = [self._gradients.pop(leaf), torch.stack(shares).sum(0).to(device)]
        values, dtypes, counts, diagnostics = zip(*(block for each in reports for block in each.blocks), strict=True)
        value = with_gradients(torch.tensor(sum(sorted(values)), dtype=torch.float64, device=device), self._gradients)
        parts = [part for report in reports for part in report.measured]
        measured = torch.stack(parts).sum(0).to(device).clone if parts else None
        return Total(value, dtypes[0], sum(counts), share, _merged(diagnostics), None, measured, value.new_zeros(0))


def _merged(blocks: tuple[Diagnostics, ...]) -> Diagnostics:
    """The worst of each, the commonest preconditioner, and the error of the sum."""
    names = Counter(sorted(each.preconditioner for each in blocks))
    return Diagnostics(
        converged=all(each.converged for each in blocks),
        preconditioner=names.most_common(1)[0][0],
        newton_iterations=max(each.newton_iterations for each in blocks),
        cg_iterations=max(each.cg_iterations for each in blocks),
        standard_error=math.hypot(*sorted(each.standard_error for each in blocks)),
        jitter=max(each.jitter for each in blocks),
        inference=blocks[0].inference,
    )
