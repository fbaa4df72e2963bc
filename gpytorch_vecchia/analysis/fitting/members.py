"""Fitting a batch of data sets: each member by itself, or all in one descent if they share a parameter."""

from collections.abc import Callable, Iterator, Set
from typing import Any

import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn

from ..._warnings import quietly
from ...adapter.copies import independent
from ...adapter.insides import constraint_of
from ...adapter.priors import log_priors
from ...model.engine import Engine, Total
from ...model.members import Index, members
from ...model.objective import Objective
from .coordinates import Coordinates
from .problem import Problem, steady_training
from .start import start_from_data


def fitted_members(
    mll: Objective, shape: torch.Size, kept: Set[Tensor]
) -> Iterator[tuple[Index, Objective, list[str]]]:
    """Their parameters are views of the batch's. Each comes with the names of those that are `kept`."""
    names = [name for name, each in mll.model.named_parameters() if each in kept]
    for index, own in members(mll, shape, lambda part: nn.Parameter(part.detach())):
        yield index, independent(own, Interval), names  # The bounds remain the batch's.


def shares_parameters(mll: Objective, shape: torch.Size) -> bool:
    own = set(next(members(mll, shape))[1].parameters())
    return shape.numel() > 1 and any(each.requires_grad and each in own for each in mll.parameters())


class _AllMembers(Engine):
    """What a descent asks of an engine, done for each member."""

    def __init__(self, mll: Objective, shape: torch.Size) -> None:
        super().__init__(mll.model)
        self._shape = shape

    def any_of(self, work: Callable[[Engine], bool]) -> bool:
        return sum(work(Engine(own)) for _, own in members(self.model, self._shape)) > 0

    def step(self) -> bool:
        return self.any_of(Engine.step)

    def search_if_stale(self, tolerance: float) -> bool:
        return self.any_of(lambda engine: engine.search_if_stale(tolerance))


class JointProblem(Problem):
    """The sum of the members' objectives, with each prior counted once. The first member starts what they share."""

    engine: _AllMembers

    def __init__(self, mll: Objective, shape: torch.Size, kept: Set[Tensor]) -> None:
        for _, own, names in fitted_members(mll, shape, kept):
            with steady_training(own):
                start_from_data(Problem(own), set(map(own.model.get_parameter, names)))
        self.mll, self.model, self._shape, self.engine = mll, mll.model, shape, _AllMembers(mll, shape)
        self.evaluations, self.count, self.share, self._foreign = 0, 0, 1.0, set()
        self.linear, self.integration, self.rows = None, None, self.engine.data.inputs[0].shape[:-1].numel()
        named = ((module, *each) for module in mll.modules() for each in module.named_parameters(recurse=False))
        self.constraints = {p: constraint_of(module, name) for module, name, p in named if p.requires_grad}
        self.parameters = list(self.constraints)

    def coordinates(self) -> Coordinates:
        return Coordinates(self.constraints, None, {})

    def total(self, informative: bool = False) -> Total:
        totals: list[Total] = []
        value: Any = sum(log_priors(self.model))
        for _, own in members(self.mll, self._shape):
            with quietly(), steady_training(own):
                totals.append(own.total((engine := Engine(own.model)).whole_prior(), engine.data.targets))
            value = value + totals[-1].value - sum(log_priors(own.model))
        self.evaluations, self.count = self.evaluations + 1, sum(each.targets for each in totals)
        return totals[0]._replace(value=value, targets=self.count, diagnostics=self.model.diagnostics, evidence=None)
