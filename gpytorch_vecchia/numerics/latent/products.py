"""Products with the prior covariance of f, at values of the parameters that differ in a few at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...adapter.copies import original
from ...adapter.terms import Term
from .conditionals import prior_conditionals
from .dense import columns_of
from .design import Design
from .factor import SparseFactor
from .structure import Component, Structure, loadings_of

Product = Callable[[Tensor], Tensor]


class CovarianceProducts:
    """On a design's rows, under its graphs. What a kernel's own parameters decide is found again only if they move."""

    def __init__(self, design: Design) -> None:
        self._design, self._known = design, dict[Any, tuple[Tensor, Any]]()

    def _kept(self, place: Any, terms: Sequence[Term], features: Tensor, find: Callable[[], Any]) -> Any:
        """The result of `find`, which depends on nothing but these terms and features."""
        leaves = [leaf for term in terms for leaf in (term.leaves if term.basis is None else [term.basis.leaf])]
        tensors = [term.scale for term in terms if term.scale is not None]
        tensors += [each for leaf in leaves for each in leaf.kernel.parameters()]
        key = place, *((original(leaf.kernel), leaf.member, leaf.columns) for leaf in leaves)
        values = torch.cat([each.flatten() for each in (*tensors, features)])
        if key not in self._known:
            self._known[key] = values, find()
        return self._known[key][1] if torch.equal(self._known[key][0], values) else find()

    def _of_component(self, k: int, component: Component) -> Product:
        """At its locations, and without its scale."""
        layout, covariance = self._design.layout, component.covariance
        if not layout.is_sparse:
            points = covariance.features[layout.graphs[k].rows]
            return covariance.dense(points, points).matmul
        a, variances, _ = prior_conditionals(covariance, layout.patterns[k], layout.graphs[k].rows)
        return SparseFactor(layout.patterns[k], a, 1 / variances).solve

    @torch.no_grad()
    def __call__(self, structure: Structure, x: Tensor) -> Tensor:
        """The covariance of a structure like the design's, times (n, c, k)."""
        design, features = self._design, structure.features
        components, layout = [structure.components[k] for k in design.places], design.layout
        loadings = loadings_of(components, features, training=True)
        pulled, parts, found = layout.by_location(loadings.t_matmul(x).flatten(0, 1)), [], {}
        for k, (each, span) in enumerate(zip(components, layout.spans, strict=True)):
            if (own := each.covariance) not in found:
                found[own] = self._kept("component", own.terms, own.features, partial(self._of_component, k, each))
            parts.append(found[own](pulled[span].contiguous()) * each.scale_or_one)
        total = loadings.matmul(design.by_component(torch.cat(parts)))
        for k, term in enumerate(structure.dense_terms):
            find = partial(columns_of, replace(term, scale=None), features, layout.splines)
            if term.basis is None or term.mixing is not None:
                columns = find()
            else:
                read = features[:, list(term.basis.leaf.columns)]
                columns = self._kept(k, [replace(term, scale=None)], read, find)
            weights = columns.flatten(0, 1).T @ x.flatten(0, 1)
            total = total + columns @ (weights if term.scale is None else weights * term.scale)
        return total
