"""All components at the same test points: f = mean + Λ(Rb + ε) + Uc."""

from collections.abc import Callable, Collection, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._progress import progress_bar
from ...adapter.metric import canonical
from ...adapter.terms import Term
from ...numerics.latent import Covariance, DefiniteMatrix, Geometry, Signature, SparseFactor, loadings_of, unit_columns
from ...numerics.latent.dense import term_columns
from ...numerics.neighbors.graph import distinct_rows, on_host
from ...numerics.operators.base import columns_per_batch
from . import projection
from .draws import PointFunction, batch_sizes
from .options import PredictionOptions
from .posterior import Posterior
from .projection import Projection, Search, project
from .randomness import Randomness
from .residuals import Residuals

_MOST_ENTRIES = 2**24  # Of a dense matrix with a row for each point


class _Component(NamedTuple):
    """One component's projection to the distinct test points, and which of them each test point is."""

    projection: Projection
    places: Tensor | None
    span: slice
    scale: Tensor | float
    root: Tensor | None  # In a small model, what takes its part of the latent vector to its values

    def matmul(self, latent: Tensor) -> Tensor:
        return self.projection.matmul(latent[self.span] if self.root is None else self.root @ latent[self.span])

    def by_point(self, function: PointFunction) -> Tensor:
        return self.spread(self.projection.by_point(lambda product: function(lambda x: product(x[self.span]))))

    def t_matmul(self, x: Tensor) -> Tensor:
        own = self.projection.t_matmul(self.collect(x))
        return own if self.root is None else self.root.T @ own

    def dense(self) -> Tensor:
        own = self.projection.dense()
        return self.spread(own if self.root is None else own @ self.root)

    def spread(self, x: Tensor) -> Tensor:
        return x if self.places is None else x.index_select(0, self.places)

    def collect(self, x: Tensor) -> Tensor:
        if self.places is None:
            return x
        return x.new_zeros(len(self.projection.features), x.shape[1]).index_add(0, self.places, x)


def _is_among(summands: Collection[int], term: Term) -> bool:
    return term.summand in summands


def _distinct(keys: Tensor) -> tuple[Tensor | slice, Tensor | None]:
    if len(keys) == 1:
        return slice(None), None
    rows, places = distinct_rows(on_host(keys))
    if len(rows) == len(keys):
        return slice(None), None
    return torch.from_numpy(rows).to(keys.device), torch.from_numpy(places).to(keys.device)


def _stacked(parts: Sequence[Tensor]) -> Tensor:
    return parts[0][:, None] if len(parts) == 1 else torch.stack(list(parts), 1)


def _along_diagonal(matmul: Callable[[Tensor], Tensor], groups: int, size: int, like: Tensor) -> Tensor:
    """The (groups, size, size) matrices along a square matrix's diagonal, from its products with all unit vectors.

    `like` is as long as the vectors that a product passes through.
    """
    parts = []
    for own in torch.arange(groups, device=like.device).split(max(columns_per_batch(len(like)) // size, 1)):
        columns = (own[:, None] * size + torch.arange(size, device=like.device)).flatten()
        product = matmul(unit_columns(groups * size, columns)).reshape(groups, size, len(own), size)
        parts.append(product[own, :, own - own[0]])
    return torch.cat(parts)


# For each graph: a row for each distinct test point, which of those each point is, and their neighbours
Searches = dict[Signature, tuple[Tensor | slice, Tensor | None, Search]]


def searches_for(
    posterior: Posterior, features: Tensor, coordinates: Sequence[Tensor], options: PredictionOptions
) -> Searches:
    """Equal points share a residual. They stay apart only where each needs a gradient of its own."""
    result = Searches()
    for (signature, lookup), own in zip(posterior.lookups.items(), coordinates, strict=True):
        covariances = {each.covariance: None for each in posterior.design.components if each.signature == signature}
        apart = lookup.is_field and features.requires_grad and torch.is_grad_enabled()
        read = sorted({column for each in covariances for column in each.columns})
        spelled = canonical(features.detach(), [leaf for each in covariances for leaf in each.leaves])
        rows, places = (slice(None), None) if apart else _distinct(spelled[:, read])
        result[signature] = rows, places, Search(lookup, own[rows], options)
    return result


class Joint:
    """The posterior at q test points, with K components and c outputs.

    k vectors by component are (q, K, k). By output they are (q c, k), with each point's outputs together.

    Args:
        geometries: that of each of the posterior's lookups.
        coordinates: the test points' search coordinates in each, if they are at hand.
        searches: those of the same points under other parameters.

    Attributes:
        residuals: each component's, at the distinct points and without its scale.
    """

    def __init__(
        self,
        posterior: Posterior,
        geometries: Sequence[Geometry],
        features: Tensor,
        coordinates: Sequence[Tensor] | None = None,
        searches: Searches | None = None,
    ) -> None:
        self.posterior, self._geometries, self._features = posterior, geometries, features
        self._coordinates = coordinates or [geometry.coordinates(features) for geometry in geometries]
        design = posterior.design
        components, layout = design.components, design.layout
        self.loadings = loadings_of(components, features)
        self._keeps: Callable[[Term], bool] | None = None
        self.outputs = len(components[0].support)
        found: dict[Covariance, tuple[Residuals, Tensor | None]] = {}
        own = searches or searches_for(posterior, features, self._coordinates, posterior.options)
        for geometry, (rows, places, search) in zip(geometries, own.values(), strict=True):
            for (covariance, _, signature, *_), graph in zip(components, layout.graphs, strict=True):
                if signature == geometry.signature and covariance not in found:
                    projected = project(posterior.fields[covariance], covariance.select(features)[rows], search)
                    found[covariance] = Residuals(projected, geometry, features[rows], graph.rows), places
            if searches is None:
                search.release()
        self.residuals = [found[each.covariance][0] for each in components]
        self._components = [
            _Component(residuals.projection, found[component.covariance][1], span, component.scale_or_one, root)
            for component, residuals, span, root in zip_longest(components, self.residuals, layout.spans, design.roots)
        ]
        self._start, self._is_tracked = len(layout), torch.is_grad_enabled()
        self._kept = features.new_ones(len(design.dense_owners))  # Of the dense terms' columns
        self._rows_per_part = max(_MOST_ENTRIES // max(len(self._kept) * self.outputs, 1), 1)
        self._known: list[Tensor] = []  # U, if it takes only one part

    @property
    def width(self) -> int:
        """The length of the vectors that a product passes through."""
        return len(self.posterior.mode)

    def only(self, summand: int | None) -> "Joint":
        """The part of f that one summand of the kernel makes, or all of f for None."""
        return self.among(None if summand is None else partial(_is_among, [summand]))

    def among(self, keeps: Callable[[Term], bool] | None) -> "Joint":
        """The part that some whole summands make."""
        if keeps is None:
            return self
        result, chosen = copy(self), [keeps(component.terms[0]) for component in self.posterior.design.components]
        result.loadings, result._keeps = self.loadings.only(self._features.new_tensor(chosen)), keeps
        result._kept = self._kept_for(keeps)
        return result

    def _kept_for(self, keeps: Callable[[Term], bool]) -> Tensor:
        return self._features.new_tensor(list(map(keeps, self.posterior.design.dense_owners)))

    def _columns(self) -> Iterator[Tensor]:
        """The dense terms' U, for some of the points at a time."""

        def of(features: Tensor) -> Tensor:
            with torch.set_grad_enabled(self._is_tracked):
                return term_columns(self.posterior.design.structure, features)

        if len(self._features) > self._rows_per_part:
            return map(of, self._features.split(self._rows_per_part))
        self._known[:] = self._known or [of(self._features)]
        return iter(self._known)

    def _plus_dense(self, total: Tensor, latent: Tensor, kept: Tensor) -> Tensor:
        if len(latent) == self._start:
            return total
        return total + torch.cat([each @ (kept[:, None] * latent[self._start :]) for each in self._columns()])

    def at(self, features: Tensor, coordinates: Sequence[Tensor]) -> "Joint":
        """The same part of f at other points."""
        return Joint(self.posterior, self._geometries, features, coordinates).among(self._keeps)

    def matmul(self, x: Tensor) -> Tensor:
        """Rx, by component."""
        return _stacked([each.spread(each.matmul(x)) for each in self._components])

    def t_matmul(self, x: Tensor) -> Tensor:
        return torch.cat([each.t_matmul(x[:, k]) for k, each in enumerate(self._components)])

    def by_point(self, function: PointFunction) -> Tensor:
        """(q, K, ...): as `Projection.by_point`, with products that take the sparse part's latent vectors."""
        return _stacked([each.by_point(function) for each in self._components])

    def quadratics(self, factors: Sequence[SparseFactor]) -> Tensor:
        """(q, K): rᵀ factor⁻¹ r for each component's row r and factor."""
        pairs = zip(self._components, factors, strict=True)
        return _stacked([each.spread(each.projection.quadratics(factor)) for each, factor in pairs])

    def inverse_covariances(self, matrix: DefiniteMatrix) -> Tensor:
        """(q, c, c): ΛR matrix⁻¹ RᵀΛᵀ for each point. Unless R is sparse, that takes a solve for each output."""
        columns, values, shape = [], [], (len(self._features), self.outputs)

        def by_solves(x: Tensor) -> Tensor:
            solved = matrix.solve(self.t_matmul(self.loadings.t_matmul(x.view(*shape, -1))))
            return self.by_output(solved)

        for each in self._components:
            if (rows := each.projection.sparse()) is None:
                return _along_diagonal(by_solves, *shape, self.posterior.mode[: self._start])
            columns.append(each.spread(rows.columns) + each.span.start)
            values.append(each.spread(rows.values))
        if self.outputs == 1:  # One long row costs less than a short one for each component.
            weights = self.loadings.t_matmul(values[0].new_ones(*shape, 1)).unbind(1)
            row = torch.cat([weight * part for weight, part in zip(weights, values, strict=True)], 1)
            return matrix.inverse_covariances(torch.cat(columns, 1)[:, None], row[:, None])
        width = max(part.shape[1] for part in values)
        columns, values = ([pad(part, (0, width - part.shape[1])) for part in parts] for parts in (columns, values))
        return self.loadings.of_outputs(matrix.inverse_covariances(_stacked(columns), _stacked(values)))

    def by_output(self, x: Tensor) -> Tensor:
        """(q, c, k): [ΛR U]x. Without the dense terms' rows, x is the components' part alone."""
        return self._plus_dense(self.loadings.matmul(self.matmul(x)), x, self._kept)

    def from_outputs(self, x: Tensor) -> Tensor:
        """The transpose of `by_output`."""
        head = self.t_matmul(self.loadings.t_matmul(x))
        if self.width == self._start:
            return head
        parts = zip(self._columns(), x.split(self._rows_per_part), strict=True)
        return torch.cat([head, self._kept[:, None] * sum(u.flatten(0, 1).T @ own.flatten(0, 1) for u, own in parts)])

    def at_locations(self, x: Tensor) -> tuple[list[Tensor], Tensor]:
        """For (q, c, k) weights on f: those on each component's locations, and the covariance that they leave out."""
        by_component, weights, left = self.loadings.t_matmul(x), [], x.new_zeros(x.shape[2], x.shape[2])
        for k, each in enumerate(self._components):
            weights.append(each.projection.t_matmul(own := each.collect(by_component[:, k])))
            left += each.scale * own.T @ self.residuals[k].matmul(own) if bool(own.any()) else 0
        return weights, left

    def mean(self) -> Tensor:
        return self.by_output(self.posterior.design.with_pinned(self.posterior.mode)[:, None])

    def covariance_matmul(self, x: Tensor, roughly: bool = False) -> Tensor:
        """Λ(Ξ + RA⁻¹Rᵀ)Λᵀx, by output."""
        x = x.reshape(len(self._features), self.outputs, -1)
        explained = self.by_output(self.posterior.covariance_matmul(self.from_outputs(x), roughly))
        x = self.loadings.t_matmul(x)
        residuals = [
            each.scale * each.spread(self.residuals[k].matmul(each.collect(x[:, k])))
            for k, each in enumerate(self._components)
        ]
        return (explained + self.loadings.matmul(_stacked(residuals))).flatten(0, 1)

    def dense(self) -> Tensor:
        """The matrix of `covariance_matmul`."""
        q, size = len(self._features), len(self._features) * self.outputs
        ones = self._features.new_ones(q, len(self._components))
        loadings, total = self.loadings.matmul(ones.diag_embed()).unbind(2), ones.new_zeros(())
        for each, residuals, own in zip(self._components, self.residuals, loadings, strict=True):
            residual = each.scale * each.spread(each.spread(residuals.dense()).T)
            total = total + (own[:, :, None, None] * residual[:, None, :, None] * own).reshape(size, size)
        if size > (most := columns_per_batch(self.width)):
            units = (unit_columns(size, batch) for batch in torch.arange(size, device=ones.device).split(most))
            pulls = (self.from_outputs(x.view(q, self.outputs, -1)) for x in units)
            return total + torch.cat(
                [self.by_output(self.posterior.covariance_matmul(x)).flatten(0, 1) for x in pulls], 1
            )
        pairs = zip(self._components, loadings, strict=True)
        rows = [(own[:, :, None] * each.dense()[:, None]).flatten(0, 1) for each, own in pairs]
        rows += [torch.cat(list(self._columns())).flatten(0, 1) * self._kept] if self.width > self._start else []
        whole = torch.cat(rows, 1)
        return total + whole @ self.posterior.covariance_matmul(whole.T.contiguous())

    def combined(self, latent: Tensor, residuals: dict[int, Tensor], summands: Collection[int] | None = None) -> Tensor:
        """(q, c, k): Λ(Rb + ε) + Uc for k latent vectors.

        A component without draws of its `residuals` is left out, and so is a dense term outside any `summands`.
        """
        parts = [
            each.spread(each.matmul(latent) + each.scale**0.5 * residuals[k])
            if k in residuals
            else latent.new_zeros(len(self._features), latent.shape[1])
            for k, each in enumerate(self._components)
        ]
        kept = self._kept if summands is None else self._kept_for(partial(_is_among, summands))
        return self._plus_dense(self.loadings.matmul(_stacked(parts)), latent, kept)

    def sample(self, count: int, random: Randomness) -> Tensor:
        """Independent draws about the mean, by output."""
        batches = []
        for size in batch_sizes(count, columns_per_batch(max(self.width, len(self._features)))):
            residuals = {k: each.draw(size, random) for k, each in enumerate(self.residuals)}
            batches.append(self.combined(self.posterior.sample(size, random), residuals).flatten(0, 1))
        return torch.cat(batches, 1)

    def covariances(self) -> Tensor:
        """(q, c, c): the covariance of each point's outputs."""
        posterior = self.posterior
        size = min(projection.MOST_KEPT // len(self._components), _MOST_ENTRIES // (len(posterior.precision.dense) + 1))
        if posterior.options.condition_on == "all" and posterior.precision.sparse is not None:
            if self._features.requires_grad and torch.is_grad_enabled():
                return _along_diagonal(self.covariance_matmul, len(self._features), self.outputs, self.posterior.mode)
        elif len(self._features) > (size := max(size, 1)):
            last = self._components[-1]
            order = last.spread(last.projection.search.order.argsort()).argsort()
            return torch.cat(list(self._in_parts(order.split(size))))[order.argsort()]
        residuals = _stacked(
            [each.scale * each.spread(each.projection.residual_variances()) for each in self._components]
        )
        total = self.loadings.of_outputs(residuals.diag_embed())
        if posterior.precision.sparse is not None:
            total = total + posterior.estimator(for_parts=self._keeps is not None).covariances(self)
        root, apart = posterior.dense_roots if len(posterior.precision.dense) else (None, None)
        if root is not None:
            total = total + (spread := self.by_output(root)) @ spread.mT
        if posterior.precision.ties is not None and (tied := posterior.tied_root) is not None:
            total = total - (spread := self.by_output(tied)) @ spread.mT
        return total if apart is None else total + self.by_output(apart).square().sum(2).diag_embed()

    def _in_parts(self, parts: Sequence[Tensor]) -> Iterator[Tensor]:
        shown = self.posterior.options.progress and len(self._features) > projection.MOST_KEPT
        with progress_bar(shown, total=len(self._features), desc="Variances", unit=" points", leave=False) as bar:
            for rows in parts:
                yield self.at(self._features[rows], [each[rows] for each in self._coordinates]).covariances()
                bar.update(len(rows))
