"""The data as a function of the latent values."""

from torch import Tensor

from ..neighbors import NeighborGraph
from .observations import Observations


class LatentObservations:
    """The same as a function of b, with f = mean + loading × b at each row's location. Rows at one location add up.

    The loading is zero for the rows in the mask `silent`, where the kernel has no variance, and one elsewhere.
    """

    def __init__(
        self, observations: Observations, mean: Tensor, graph: NeighborGraph, silent: Tensor | None = None
    ) -> None:
        self.rows, self.mean, self._graph, self._silent = observations, mean, graph, silent

    def _loaded(self, values: Tensor) -> Tensor:
        if self._silent is None:
            return values
        return values.masked_fill(self._silent.view(-1, *[1] * (values.dim() - 1)), 0)

    def latent(self, b: Tensor) -> Tensor:
        return self.mean + self.by_row(b)

    def by_row(self, b: Tensor) -> Tensor:
        return self._loaded(b.index_select(0, self._graph.locations))

    def by_location(self, values: Tensor) -> Tensor:
        total = values.new_zeros(len(self._graph.rows), *values.shape[1:])
        return total.index_add(0, self._graph.locations, self._loaded(values))

    def derivatives(self, b: Tensor) -> tuple[Tensor, ...]:
        return tuple(map(self.by_location, self.rows.derivatives(self.latent(b))))
