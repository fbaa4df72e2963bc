"""Joint posterior draws of f, with its mean, at any number of points, a compact chunk of points at a time."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._errors import renumbered
from ..adapter.terms import features_of
from ..backends.search.tree import Tree
from ..engine import Engine
from ..latent import loadings_of
from ..neighbors.graph import on_host
from ..prediction import Randomness
from ..prediction.anchors import Anchored
from .coefficients import Coefficients

CHUNK = 20_000  # Points
MOST_KEPT = 2**25  # Entries of the draws that chunks share. Further samples take another pass over the points.
_BATCH = 64  # Samples


class Simulation:
    """Draws of f at `inputs`. Points with the same entry of `groups` are kept in the same chunks."""

    def __init__(
        self,
        engine: Engine,
        inputs: tuple[Tensor, ...],
        groups: Tensor,
        random: Randomness,
        coefficients: Coefficients | None,
    ) -> None:
        with renumbered(engine.rows):
            predictor = engine.predictor({})
        self._posterior = posterior = predictor.posterior
        self._accuracy, self._random = engine.model.solver.accuracy, random
        self._inputs = tuple(x.to(like) for x, like in zip(inputs, engine.data.inputs, strict=True))
        means, features = [], []
        for part in zip(*(x.split(CHUNK) for x in self._inputs), strict=True):
            prior = engine.prior(*part)
            means.append(prior.mean.double())
            features.append(features_of(prior.lazy_covariance_matrix))
        self.mean, self._features = torch.cat(means), torch.cat(features)
        coordinates = {each.signature: each.coordinates(self._features) for each in predictor.geometries}
        self._components = [
            Anchored(posterior, each, self._features, coordinates[each.signature], random)
            for each in posterior.design.components
        ]
        order, largest = torch.arange(len(groups), device=groups.device), posterior.design.components[-1].signature
        if len(order) > CHUNK and posterior.lookups[largest].is_field:  # Compact chunks lose the least correlation.
            order = torch.from_numpy(Tree(on_host(coordinates[largest])).curve.astype(np.int64)).to(groups.device)
        self._chunks = order[groups[order].argsort(stable=True)].split(CHUNK)
        self._coefficients = coefficients
        self._response = None if coefficients is None else coefficients.response(engine, posterior)

    def _shared(self, batch: slice) -> tuple[list[Tensor], Tensor | None]:
        """Each component's `extended` draws, and the coefficients' standard normal numbers."""
        posterior, z = self._posterior, None
        b = posterior.mode[:, None] + posterior.sample(batch.stop - batch.start, self._random, self._accuracy)
        if self._coefficients is not None and self._response is not None:
            z = self._coefficients.numbers(batch)
            b += self._response @ z
        spans = posterior.design.layout.spans
        return [each.extended(b[span]) for each, span in zip(self._components, spans, strict=True)], z

    def draws(self, count: int) -> Iterator[tuple[Tensor, slice, Tensor]]:
        """Rows, which of the `count` samples these are, and f as (samples, rows) or (samples, rows, c)."""
        per_pass = max(MOST_KEPT // (len(self._posterior.mode) + sum(len(c.anchors) for c in self._components)), 1)
        for first in range(0, count, per_pass):
            last = min(first + per_pass, count)
            batches = [slice(start, min(start + _BATCH, last)) for start in range(first, last, _BATCH)]
            yield from self._one_pass(batches)

    def _one_pass(self, batches: list[slice]) -> Iterator[tuple[Tensor, slice, Tensor]]:
        shared = [self._shared(batch) for batch in batches]
        for rows in self._chunks:
            mean, samplers = self.mean[rows], [component.at(rows) for component in self._components]
            loadings = loadings_of(self._posterior.design.components, self._features[rows])
            design = self._coefficients.design(tuple(x[rows] for x in self._inputs)) if self._coefficients else None
            for batch, (extended, z) in zip(batches, shared, strict=True):
                f = loadings.matmul(torch.stack([draw(own) for draw, own in zip(samplers, extended, strict=True)], 1))
                f = f if design is None or z is None else f + design @ z
                yield rows, batch, mean + f.movedim(-1, 0).reshape(-1, *mean.shape)
