"""The work behind a model, as all above it see it: the same whether or not its rows are divided."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor

from ...numerics.inference import (
    Approximation,
    Evidence,
)
from .predicting import Predicting

_T = TypeVar("_T")
PosteriorWork = Callable[["Engine", Approximation], tuple[Tensor, ...]]
Combine = Callable[[Tensor, Tensor], Tensor]


class Engine(Predicting):
    """The ways of working through the rows, for one process and one set of rows.

    The engines in `composite` divide the rows, and may share them among processes.
    """

    is_first_rank = True

    def together(self) -> AbstractContextManager[None]:
        """A context in which an error on one rank reaches the others, so that none is left waiting."""
        return nullcontext()

    def recover_from(self, error: Exception) -> None:
        """Call this before going on from an error. If only some ranks have met it, all end with its message."""

    def on_first_rank(self, step: str, work: Callable[[], _T]) -> _T:
        """Give every rank the result of `work`, which only the first runs."""
        return work()

    def share_parameters(self) -> None:
        """Give all the ranks the first one's parameters and buffers."""

    def pilot(self) -> "Engine":
        """The engine of a sample that fits in memory and shows the data's traits, for starting values and reviews."""
        return self

    def sample_shares(self) -> list[float]:
        """The growing shares of the rows on which a fit gains time by starting."""
        return []

    def fold(self, step: str, work: Callable[["Engine"], _T], combine: Callable[[_T, _T], _T]) -> _T:
        """The results of `work` on parts that together hold each training row once, combined."""
        return work(self)

    def fold_posteriors(
        self, step: str, work: PosteriorWork, combine: Combine = torch.add, evidence: Evidence | None = None
    ) -> tuple[Tensor, ...]:
        """The results of `work` on the posterior of each set of rows that the objective treats as independent.

        Args:
            combine: joins two sets' results, tensor by tensor.
            evidence: that of an evaluation at the present parameters, which spares the predictor.
        """
        return work(self, (evidence or self.predictor({}).posterior).approximation)

    def by_row(self, step: str, work: Callable[["Engine", int], Tensor]) -> Tensor:
        """Values for every training row. `work` gets an engine and its number, and gives those of that one's rows."""
        return work(self, 0)

    def regions(self, inputs: tuple[Tensor, ...]) -> Iterator[tuple[Tensor, "Engine"]]:
        """The places of groups of test points, each with the engine whose posterior serves it jointly."""
        yield torch.arange(len(inputs[0]), device=inputs[0].device), self

    def block_rows(self) -> list[Tensor]:
        """The places in the training data of each set of rows that the objective treats as independent."""
        return [self.rows]

    def num_shared(self, kwargs: dict[str, Any]) -> int:
        """How many dense columns its posteriors take as known, leaving their uncertainty to `Coefficients`."""
        return 0

    def at_rest(self, twin: "Engine") -> "Engine":
        """Which of itself and a `twin` on a copy of the model should give posteriors. Only the twin may evaluate."""
        return self

    def independent_size(self) -> int | None:
        """About how many rows each such set has. None if the objective ignores no correlation."""
        return None

    def shared_prior(self) -> Any:
        """The `CoarsePrior` that links such sets, for which standard errors must allow, or None."""
        return None

    def linking_inputs(self, count: int) -> list[tuple[Tensor, ...]]:
        """Those of so many training rows, through which the draws of different regions' posteriors are tied."""
        return []

    def review(self, **kwargs: Any) -> bool:
        """Warn if the way in which the rows are divided does not suit the present parameters, and say if so."""
        return False
