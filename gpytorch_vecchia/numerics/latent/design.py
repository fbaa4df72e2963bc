"""The stacked latent vector b, its prior precision Q, and the map Z from it to the data rows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from copy import copy
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import require_memory
from ...backends import Pattern
from ..neighbors import NeighborGraph
from ..neighbors.graph import distinct_rows, on_host
from .conditionals import Conditionals, prior_conditionals
from .covariance import Covariance
from .factor import SparseFactor
from .plan import Plan
from .structure import Signature, Structure, is_field, loadings_of
from .weights import Cells, Links, Weights


class Layout:
    """The tables that follow from each component's graph. They are kept for as long as the graphs are.

    Attributes:
        locations: (n, K), where each data row reads each component in the stacked vector.
        cell_of_row: (n,), the distinct combination of locations that each data row has.
        plans: the solvers' for each way of linking the components. A single component has none.
    """

    @torch.inference_mode(False)
    def __init__(self, graphs: Sequence[NeighborGraph]) -> None:
        self.graphs, self.pattern = graphs, Pattern.stack([graph.pattern for graph in graphs])
        starts = [0, *accumulate(len(graph.rows) for graph in graphs)]
        self.spans = [slice(*bounds) for bounds in pairwise(starts)]
        self.locations = torch.stack([graph.locations + starts[k] for k, graph in enumerate(graphs)], 1)
        self._cell_rows, self.cell_of_row = graphs[-1].rows, graphs[-1].locations
        if any(graph is not graphs[-1] for graph in graphs):
            distinct = {id(graph): on_host(graph.locations) for graph in graphs}
            keys = np.stack(list(distinct.values()), 1)
            self._cell_rows, self.cell_of_row = map(self.pattern.upload, distinct_rows(keys))
        self._cells: dict[Links, Cells] = {}
        self.plans: dict[Links | None, Plan] = defaultdict(Plan)

    def __len__(self) -> int:
        return len(self.pattern)

    def by_location(self, values: Tensor) -> Tensor:
        """Add up (n K, k) values, one for each entry of `locations`. With nothing to add, that runs on all threads."""
        if len(self.graphs) == 1 and len(self) == len(values):
            return _rows_of(values, self.graphs[0].rows)
        return _summed(values, self.locations.flatten(), len(self))

    def afresh(self) -> "Layout":
        """The same tables without any choice that depends on the values that solvers have met."""
        twin = copy(self)
        twin.plans = defaultdict(Plan, {None: self.plans[None]})
        return twin

    def serves(self, graphs: Sequence[NeighborGraph]) -> bool:
        return len(graphs) == len(self.graphs) and all(a is b for a, b in zip(graphs, self.graphs, strict=True))

    @torch.inference_mode(False)
    def cells(self, links: Links) -> Cells:
        if links not in self._cells:
            last = self.graphs[-1]
            aligned = [graph is last and len(last.rows) == len(self._cell_rows) for graph in self.graphs]
            self._cells[links] = Cells(self.locations[self._cell_rows].int(), self.spans, aligned, links)
        return self._cells[links]


class Design:
    """f = mean + Zb. b holds the structure's components in turn: groups, then fields, each from small to large.

    Args:
        layout: an earlier design's, which is used again if the graphs are the same.

    Attributes:
        places: each component's place in the structure, which is the same for any rows.
    """

    def __init__(
        self, structure: Structure, graphs: Mapping[Signature, NeighborGraph], layout: Layout | None = None
    ) -> None:
        ranks = {
            signature: (is_field(signature), len(graphs[signature].rows), i)
            for i, signature in enumerate(structure.signatures)
        }
        self.structure, listed = structure, structure.components
        self.places = sorted(range(len(listed)), key=lambda k: ranks[listed[k].signature])
        self.components = [listed[k] for k in self.places]
        own, n = [graphs[component.signature] for component in self.components], len(structure.features)
        request, remedy = f"Coupling {len(own)} components in {n:,} rows", "Move linear effects to the mean"
        require_memory(8 * n * len(own) * (len(own) - 1), request, remedy)
        self.layout = layout if layout is not None and layout.serves(own) else Layout(own)
        self.loadings = loadings_of(self.components, structure.features, training=True)

    def precision(self) -> tuple[SparseFactor, list[float]]:
        """Q, and the jitter that each component needed."""
        known: dict[Covariance, Conditionals] = {}
        values, scales, width = [], [], self.layout.pattern.neighbors.shape[1]
        for component, graph in zip(self.components, self.layout.graphs, strict=True):
            if component.covariance not in known:
                known[component.covariance] = prior_conditionals(component.covariance, graph.pattern, graph.rows)
            a, variances, _ = known[component.covariance]
            values.append(a if a.shape[1] == width else pad(a, (0, width - a.shape[1])))
            scales.append(1 / (variances if component.scale is None else variances * component.scale))
        factor = SparseFactor(
            self.layout.pattern, values[0] if len(values) == 1 else torch.cat(values), torch.cat(scales)
        )
        return factor, [known[component.covariance].jitter for component in self.components]

    @torch.no_grad()
    def prior_variances(self) -> Tensor:
        """(n, c, c): the kernel's covariance of each row's outputs."""
        own = {each: each.variances(each.features) for each in {component.covariance for component in self.components}}
        parts = [own[each.covariance] * each.scale_or_one for each in self.components]
        return self.loadings.of_outputs(torch.diag_embed(torch.stack(parts, 1)))

    def by_component(self, x: Tensor, rows: slice = slice(None)) -> Tensor:
        """From (N, k) to (n, K, k): each component's value at each data row."""
        locations = self.layout.locations[rows]
        return _rows_of(x, locations.flatten()).view(*locations.shape, -1)

    def from_rows(self, values: Tensor | None) -> Tensor | None:
        """The latent vector that :meth:`by_component` turned into (n, K) `values`, perhaps under other graphs."""
        if values is None or values.shape != self.layout.locations.shape:
            return None
        return torch.cat([column[graph.rows] for column, graph in zip(values.T, self.layout.graphs, strict=True)])

    def matmul(self, x: Tensor) -> Tensor:
        """Zx, from (N, k) to (n, c, k)."""
        return self.loadings.matmul(self.by_component(x))

    def t_matmul(self, x: Tensor) -> Tensor:
        """Zᵀx, from (n, c, k) to (N, k)."""
        return self.layout.by_location(self.loadings.t_matmul(x).flatten(0, 1))

    def weights(self, rows: Tensor, separate: bool) -> Weights:
        """ZᵀWZ, given W as (n, c, c). If it is `separate`, only components that share an output are coupled."""
        matrices = self.loadings.of_components(rows)
        if len(self.components) == 1:
            return Weights(self.layout.by_location(matrices.reshape(-1, 1))[:, 0], None, self.layout.plans[None])
        support = np.array([component.support for component in self.components])
        cells = self.layout.cells(tuple(map(tuple, (support @ support.T | (not separate)).tolist())))
        return Weights(
            _summed(matrices, self.layout.cell_of_row, len(cells.locations)), cells, self.layout.plans[cells.links]
        )


def _rows_of(x: Tensor, index: Tensor) -> Tensor:
    """``x[index]``. A single column is gathered, since on the CPU `index_select` would take it on one thread."""
    return x[:, 0].gather(0, index)[:, None] if x.shape[1] == 1 else x.index_select(0, index)


def _summed(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Rows with the same `index`, added up."""
    flat = values.reshape(len(values), -1)
    if flat.shape[1] == 1:
        total = values.new_zeros(size).index_add(0, index, flat[:, 0])
    else:  # On the CPU, `index_add` makes a call for each row of a matrix.
        total = values.new_zeros(size, flat.shape[1]).scatter_add(0, index[:, None].expand_as(flat), flat)
    return total.view(size, *values.shape[1:])
