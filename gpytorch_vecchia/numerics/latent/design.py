"""The stacked latent vector, its prior precision, and the maps Z and U from it to the data rows."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import require_memory
from ...adapter.terms import Term
from ...backends.layered import stacked
from ...likelihoods.row_weights import as_matrices, entries_of, on_contrasts
from ..neighbors import Locations, NeighborGraph
from ..neighbors.graph import distinct_rows, on_host
from .by_output import ByOutput, Run, count_apart
from .conditionals import Conditionals, prior_conditionals
from .contrasts import ContrastCells
from .covariance import Covariance
from .dense import Integrated, Pinned, columns_of, require_columns, side_by_side
from .factor import SparseFactor
from .field import Field
from .plan import Plan
from .structure import Component, Signature, Structure, is_field, loadings_of
from .ties import ties_of
from .weights import Cells, Links, Weights, summed
from .whole import Precision

_MOST_SPELLED_OUT = 8  # Classes of a softmax whose couplings are formed, so that one factor can take them in
_NEGLIGIBLE = 1e-6  # The share of a flat component's prior that keeps its best values finite


class Layout:
    """The tables that follow from each component's graph. They are kept for as long as the graphs are.

    Attributes:
        is_sparse: whether the graphs have neighbours. Only then are there patterns and cells.
        locations: (n, K), where each data row reads each component in the stacked vector.
        cell_of_row: (n,), the distinct combination of locations that each data row has.
        plans: the solvers' for each way of linking the components. A single component has none.
        splines: what a basis keeps about these rows.
    """

    @torch.inference_mode(False)
    def __init__(self, graphs: Sequence[Locations]) -> None:
        self.graphs, self.is_sparse = graphs, isinstance(graphs[0], NeighborGraph)
        starts = [0, *accumulate(len(graph.rows) for graph in graphs)]
        self.spans = [slice(*bounds) for bounds in pairwise(starts)]
        self.locations = torch.stack([graph.locations + starts[k] for k, graph in enumerate(graphs)], 1)
        self._cells: dict[Links, Cells] = {}
        self._contrasts: dict[Links, ContrastCells] = {}
        self.plans: dict[Links | None, Plan] = defaultdict(Plan)
        self.splines: dict[Any, Any] = {}
        if not self.is_sparse:
            return
        self.patterns = [cast(NeighborGraph, graph).pattern for graph in graphs]
        self.pattern = stacked(self.patterns)
        self._cell_rows, self.cell_of_row = graphs[-1].rows, graphs[-1].locations
        if any(graph is not graphs[-1] for graph in graphs):
            distinct = {id(graph): on_host(graph.locations) for graph in graphs}
            keys = np.stack(list(distinct.values()), 1)
            self._cell_rows, self.cell_of_row = map(self.pattern.upload, distinct_rows(keys))

    def __len__(self) -> int:
        return self.spans[-1].stop

    def by_location(self, values: Tensor) -> Tensor:
        """Add up (n K, k) values, one for each entry of `locations`. With nothing to add, that runs on all threads."""
        if len(self.graphs) == 1 and len(self) == len(values):
            return _rows_of(values, self.graphs[0].rows)
        return summed(values, self.locations.flatten(), len(self))

    def afresh(self) -> "Layout":
        """The same tables without any choice that depends on the values that solvers have met."""
        twin = copy(self)
        twin.plans, twin._contrasts = defaultdict(Plan, {None: self.plans[None]}), {}
        return twin

    def serves(self, graphs: Sequence[Locations]) -> bool:
        return len(graphs) == len(self.graphs) and all(a is b for a, b in zip(graphs, self.graphs, strict=True))

    @torch.inference_mode(False)
    def cells(self, links: Links) -> Cells:
        if links not in self._cells:
            last = self.graphs[-1]
            aligned = [graph is last and len(last.rows) == len(self._cell_rows) for graph in self.graphs]
            self._cells[links] = Cells(self.locations[self._cell_rows].int(), self.spans, aligned, links)
        return self._cells[links]

    def contrast_cells(self, within: Cells) -> ContrastCells:
        if within.links not in self._contrasts:
            self._contrasts[within.links] = ContrastCells(within, self.cell_of_row, Plan())
        return self._contrasts[within.links]


def _places(structure: Structure, graphs: Mapping[Signature, Locations]) -> list[int]:
    ranks = {key: (is_field(key), len(graphs[key].rows), i) for i, key in enumerate(structure.signatures)}
    return sorted(range(len(structure.components)), key=lambda k: ranks[structure.components[k].signature])


def _sparse_precision(components: Sequence[Component], layout: Layout) -> tuple[SparseFactor, list[float]]:
    """Q, and the jitter that each component needed."""
    known: dict[Covariance, Conditionals] = {}
    values, scales, width = [], [], layout.pattern.neighbors.shape[1]
    for (covariance, scale, *_), graph, pattern in zip(components, layout.graphs, layout.patterns, strict=True):
        if covariance not in known:
            known[covariance] = prior_conditionals(covariance, pattern, graph.rows)
        a, variances, _ = known[covariance]
        values.append(a if a.shape[1] == width else pad(a, (0, width - a.shape[1])))
        scales.append(1 / (variances if scale is None else variances * scale))
    factor = SparseFactor(layout.pattern, values[0] if len(values) == 1 else torch.cat(values), torch.cat(scales))
    return factor, [known[component.covariance].jitter for component in components]


class Design:
    """f = mean + Zb + Uc. The latent vector holds the structure's components, its dense terms, and any `integrated`.

    The components come in turn: groups, then fields, each from small to large. They make up b, unless the model is
    small. Then they lead c, and each one's values at its locations are its root times its part of c.

    Args:
        layout: an earlier design's, which is used again if the graphs are the same.
        pinned: with this, Uc is known. It is then no part of the latent vector, and `released` has it.
        is_tracked: whether gradients will flow through a posterior, and not only through the evidence.

    Attributes:
        places: each component's place in the structure, which is the same for any rows.
        columns: U as (n, c, k), or None if there is no dense part.
        by_output: U by its blocks, where it has them and they are cheaper. `columns` is then formed only if asked for.
        roots: each component's, or nothing unless the model is small.
        dense_owners: the term of each column of the dense terms.
    """

    def __init__(
        self,
        structure: Structure,
        graphs: Mapping[Signature, Locations],
        layout: Layout | None = None,
        integrated: Integrated | None = None,
        pinned: Pinned | None = None,
        is_tracked: bool = False,
    ) -> None:
        self.structure, self.integrated, self.places = structure, integrated, _places(structure, graphs)
        self.components = [structure.components[k] for k in self.places]
        own, n = [graphs[component.signature] for component in self.components], len(structure.features)
        request, remedy = f"Coupling {len(own)} components in {n:,} rows", "Move linear effects to the mean"
        each = count_apart(self.components, structure.outputs)
        require_memory(8 * n * len(own) * ((each or len(own)) - 1), request, remedy)
        self.layout = layout if layout is not None and layout.serves(own) else Layout(own)
        self.loadings = loadings_of(self.components, structure.features, training=True)
        self._fields = {} if self.layout.is_sparse else self._new_fields([0.0] * len(own), is_tracked)
        self._is_tracked, self.by_output = torch.is_grad_enabled(), None
        if each and self._fields and not structure.dense_terms and integrated is None:
            size = len(self.layout)
            if 2 * structure.outputs * n**3 < (n * structure.outputs + size) * size**2:
                self.by_output = ByOutput([self._run(k * structure.outputs) for k in range(each)])
        self.dense_owners: list[Term] = []
        parts = [] if self.by_output else [self._columns_of(k, root) for k, root in enumerate(self.roots)]
        for term in structure.dense_terms:
            parts.append(columns_of(term, structure.features, self.layout.splines))
            self.dense_owners += [term] * parts[-1].shape[2]
            require_columns(n * structure.outputs, len(self.dense_owners))
        parts += [] if integrated is None else [integrated.columns]
        self._columns = side_by_side(parts) if parts else None
        self._head, self._terms = len(self.layout) * self.layout.is_sparse, len(self.dense_owners)
        self.pinned: Pinned | None = None
        self._released: Design | None = None
        if pinned is not None and self._columns is not None:
            self._released, self.pinned = copy(self), pinned
            self._columns, self.integrated, self._terms = None, None, 0

    @property
    def has_dense_part(self) -> bool:
        return self.by_output is not None or self._columns is not None

    @property
    def columns(self) -> Tensor | None:
        if self.by_output is not None and self._columns is None:
            require_columns(len(self.structure.features) * self.structure.outputs, len(self.layout))
            with torch.inference_mode(False), torch.set_grad_enabled(self._is_tracked):
                self._columns = side_by_side([self._columns_of(k, root) for k, root in enumerate(self.roots)])
        return self._columns

    @cached_property
    def roots(self) -> list[Tensor]:
        with torch.inference_mode(False), torch.set_grad_enabled(self._is_tracked):
            return list(map(self._root_of, self.components)) if self._fields else []

    @property
    def released(self) -> "Design":
        """The same with any pinned part in the latent vector."""
        return self._released or self

    def with_pinned(self, latent: Tensor) -> Tensor:
        """A latent vector as `released` takes it."""
        return latent if self.pinned is None else torch.cat([latent, self.pinned.values.detach()])

    def pinned_part(self) -> Tensor:
        """Uc, as (n, c), if that is pinned."""
        assert self.pinned is not None and self.released.columns is not None
        return self.released.columns @ self.pinned.values

    def _new_fields(self, jitters: list[float], is_tracked: bool = True) -> dict[Covariance, Field]:
        parts = zip((component.covariance for component in self.components), self.layout.graphs, jitters, strict=True)
        return {
            own: Field(own, own.features[graph.rows], jitter, graph.rows, is_tracked) for own, graph, jitter in parts
        }

    def fields(self, jitters: list[float]) -> dict[Covariance, Field]:
        """Each covariance at its locations, given the `precision`'s jitters."""
        return self._fields or self._new_fields(jitters)

    def _root_of(self, component: Component) -> Tensor:
        root = self._fields[component.covariance].factorised()[0]
        return root if component.scale is None else root * component.scale.sqrt()

    def _run(self, start: int) -> Run:
        own = slice(start, start + self.structure.outputs)
        components, slopes = self.components[own], self.loadings.slopes
        roots = [self._fields[each.covariance].factorised()[0] for each in components]
        root = roots[0] if all(each is roots[0] for each in roots) else torch.stack(roots)
        root = root.index_select(-2, self.layout.graphs[start].locations)
        scales = [root.new_ones(()) if each.scale is None else each.scale.reshape(()) for each in components]
        return Run(root if slopes is None else root * slopes[:, own].T[:, :, None], torch.stack(scales).sqrt())

    def _columns_of(self, k: int, root: Tensor) -> Tensor:
        own, (slopes, mixing) = root.index_select(0, self.layout.graphs[k].locations)[:, None], self.loadings
        own = own if slopes is None else own * slopes[:, k, None, None]
        if mixing is None and self.structure.outputs == 1:
            return own
        return own * (own.new_ones(self.structure.outputs).diag() if mixing is None else mixing)[:, k, None]

    def _slack(self, dense: Tensor) -> Tensor | None:
        flat = [(each, span) for each, span in zip(self.components, self.layout.spans, strict=True) if each.is_flat]
        if not (flat or (self.integrated and self.integrated.slack)):
            return None
        slack = dense.new_zeros(self._head + len(dense))
        slack[self.kernel_size :] = self.integrated.slack if self.integrated else 0
        for component, span in flat:
            slack[span] = (1 - _NEGLIGIBLE) / float(component.scale_or_one)
        return slack

    def dense_precision(self) -> Tensor:
        """That of c, which is diagonal."""
        dense = self.structure.features.new_ones(len(self.layout) - self._head + self._terms)
        if self.integrated is None:
            return dense
        return pad(dense, (0, self.integrated.columns.shape[2]), value=self.integrated.precision)

    def precision(self) -> tuple[Precision, list[float]]:
        """With the jitter that each component needed."""
        dense = self.dense_precision()
        if not self.layout.is_sparse:
            jitters = [float(self._fields[each.covariance].factorised()[1]) for each in self.components]
            return Precision(None, dense, self._slack(dense)), jitters
        factor, jitters = _sparse_precision(self.components, self.layout)
        rows = [graph.rows for graph in self.layout.graphs]
        ties = ties_of(self.components, rows, factor, len(dense))
        return Precision(factor, dense, self._slack(dense), ties=ties), jitters

    @torch.no_grad()
    def prior_variances(self) -> Tensor:
        """(n, c): those of f, with integrated coefficients at their bounds."""
        if self.by_output is not None:
            return self.by_output.variances().T
        total = self.structure.features.new_zeros(())
        if self.layout.is_sparse:
            own = {each: each.variances(each.features) for each in {each.covariance for each in self.components}}
            parts = [own[each.covariance] * each.scale_or_one for each in self.components]
            total = self.loadings.variances(torch.stack(parts, 1))
        if (columns := self.columns) is None:
            return total
        if self.integrated is not None:
            ones, count = columns.new_ones(self.kernel_size - self._head), self.integrated.columns.shape[2]
            columns = columns * pad(ones, (0, count), value=self.integrated.precision**-0.5)
        return total + torch.linalg.vecdot(columns, columns)

    @property
    def kernel_size(self) -> int:
        """The length of the latent vector without any integrated coefficients."""
        return len(self.layout) + self._terms

    def by_component(self, x: Tensor, rows: slice = slice(None)) -> Tensor:
        """From b as (N, k) to (n, K, k): each component's value at each data row."""
        locations = self.layout.locations[rows]
        return _rows_of(x, locations.flatten()).view(*locations.shape, -1)

    def portable(self, latent: Tensor) -> Tensor:
        """A latent vector with b by data row, so that it outlives the graphs, and without integrated coefficients."""
        head = self.by_component(latent[:, None]).flatten() if self._head else latent[:0]
        return torch.cat([head, latent[self._head : self.kernel_size]]) if self.has_dense_part else head

    def from_portable(self, values: Tensor | None) -> Tensor | None:
        """The latent vector, or None unless the `values` came from a design of the same form."""
        size = self.layout.locations.numel() * self.layout.is_sparse
        if values is None or len(values) != size + self.kernel_size - self._head:
            return None
        by_row = zip(values[:size].view(len(self.layout.locations), -1).T, self.layout.graphs, strict=False)
        latent = torch.cat([*(column[graph.rows] for column, graph in by_row), values[size:]])
        return latent if self.integrated is None else pad(latent, (0, self.integrated.columns.shape[2]))

    def sparse_matmul(self, x: Tensor) -> Tensor:
        """Zx, from (N, k) to (n, c, k)."""
        return self.loadings.matmul(self.by_component(x))

    def sparse_t_matmul(self, x: Tensor) -> Tensor:
        """Zᵀx, from (n, c, k) to (N, k)."""
        return self.layout.by_location(self.loadings.t_matmul(x).flatten(0, 1))

    def matmul(self, x: Tensor) -> Tensor:
        """[Z U]x, as (n, c, k)."""
        if self.by_output is not None:
            return self.by_output.matmul(x).transpose(0, 1).contiguous()
        if self.columns is None:
            return self.sparse_matmul(x)
        dense = (self.columns.flatten(0, 1) @ x[self._head :]).view(*self.columns.shape[:2], -1)
        return dense + self.sparse_matmul(x[: self._head]) if self._head else dense

    def t_matmul(self, x: Tensor) -> Tensor:
        """[Z U]ᵀx, from (n, c, k)."""
        if self.by_output is not None:
            return self.by_output.t_matmul(x.transpose(0, 1))
        if self.columns is None:
            return self.sparse_t_matmul(x)
        dense = self.columns.flatten(0, 1).T @ x.flatten(0, 1)
        return torch.cat([self.sparse_t_matmul(x), dense]) if self._head else dense

    def mask(self, keeps: Callable[[Term], bool]) -> Tensor:
        """One in the latent vector's parts that are those of some terms, if no component spans two summands."""
        sizes = [len(graph.rows) for graph in self.layout.graphs]
        own = np.repeat([keeps(each.terms[0]) for each in self.components], sizes)
        return self.structure.features.new_tensor(np.append(own, list(map(keeps, self.dense_owners))))

    def of_summand(self, summand: int, x: Tensor) -> Tensor:
        """Latent vectors with zeros outside one summand's part."""
        own = self.mask(lambda term: term.summand == summand)
        return x * pad(own, (0, len(x) - len(own)))[:, None]

    @cached_property
    def _sharing(self) -> Links:
        """Which components share an output."""
        support = np.array([component.support for component in self.components], float)
        return tuple(map(tuple, (support @ support.T > 0).tolist()))

    @property
    def keeps_outputs_apart(self) -> bool:
        """Whether they are independent under the prior."""
        mixings = (term.mixing for term in self.structure.terms)
        return self.integrated is None and all(each is None or isinstance(each.source, int) for each in mixings)

    def weights(self, rows: Tensor) -> Weights:
        """ZᵀWZ, given the rows' W. If that is diagonal, only components that share an output are coupled."""
        layout = self.layout
        if len(self.components) == 1:
            own = self.loadings.of_components(as_matrices(rows)).reshape(-1, 1)
            return Weights(layout.by_location(own)[:, 0], None, layout.plans[None])
        cells, is_structured = layout.cells(self._sharing), on_contrasts(rows) and rows.shape[1] > _MOST_SPELLED_OUT
        if rows.dim() == 2 or is_structured:
            by_row = self.loadings.of_diagonal(entries_of(rows), cells.partners)
        else:
            cells, by_row = layout.cells(cells.all_linked.links), self.loadings.of_components(as_matrices(rows))
        values = summed(by_row, layout.cell_of_row, len(cells.locations))
        if is_structured:
            outer = self.loadings.t_matmul(rows * rows.sum(1, keepdim=True).clamp_min(1e-150).rsqrt())
            cells, values = layout.contrast_cells(cells), torch.cat([values.flatten(), outer.flatten()])
        return cells.weights(values, layout.plans[cells.links])


def _rows_of(x: Tensor, index: Tensor) -> Tensor:
    """``x[index]``. A single column is gathered, since on the CPU `index_select` would take it on one thread."""
    return x[:, 0].gather(0, index)[:, None] if x.shape[1] == 1 else x.index_select(0, index)
