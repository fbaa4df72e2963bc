"""What a component's neighbours leave open at test points: ε = p − Rp for a draw p of its prior, with Cov ε = Ξ."""

from functools import cached_property

import torch
from torch import Tensor

from ... import settings
from ...numerics.latent import Geometry, SparseRows
from ...numerics.latent.neighbor_matrices import jittered_root
from .anchors import Anchors, LinkedPrior, Links, PriorDraws, Shared
from .projection import OnAll, Projection
from .randomness import Randomness

# Ξ is formed for so many test points with so many neighbours between them. For any others, so many columns are.
_MOST_DENSE, _MOST_SHARED, _MOST_COLUMNS = 2048, 4096, 64
_PAIRS_PER_CHUNK = 2**24
_TRIALS = 96, 288, 1024  # Draws that measure the variances. More are taken only while those seem to be off.
_SLIGHT = 0.04  # An excess of all the variances


class Residuals:
    """Those of a projection's points. They are exact if the points are few, and else follow a sparse prior.

    Args:
        features: all the kernel's columns at the points.
        locations: a training row at each of the component's locations.
    """

    def __init__(self, projection: Projection, geometry: Geometry, features: Tensor, locations: Tensor) -> None:
        self.projection, self._geometry, self._features, self._locations = projection, geometry, features, locations

    @cached_property
    def neighbors(self) -> tuple[Tensor, SparseRows]:
        """The training locations that R uses, and R with only their columns."""
        rows = self.projection.sparse()
        assert rows is not None
        if rows.is_full:
            return torch.arange(rows.size, device=rows.columns.device), rows
        is_used = torch.zeros(rows.size, dtype=torch.bool, device=rows.columns.device)
        is_used[rows.columns] = True
        used = is_used.nonzero()[:, 0]
        return used, SparseRows((is_used.cumsum(0) - 1).int()[rows.columns], rows.values, len(used))

    def support(self) -> Tensor:
        """The features at which ε needs the prior: the points', and then their neighbours'."""
        return torch.cat([self._features, self._geometry.features[self._locations[self.neighbors[0]]]])

    @cached_property
    def _is_small(self) -> bool:
        count = len(self._features)
        if self.projection.search.takes_all:
            return 32 * count**2 <= settings.memory_limit.value()
        return count <= _MOST_DENSE and len(self.neighbors[0]) <= _MOST_SHARED

    def _columns(self, chosen: Tensor) -> Tensor:
        """Those of Ξ, whose diagonal is the points' own residual variance."""
        field, points, (used, rows) = self.projection.field, self.projection.features, self.neighbors
        if self.projection.search.takes_all:  # The residuals are uncorrelated with every training location.
            explained = rows.matmul(field.between(field.points[used], points[chosen]))
            columns = field.between(points, points[chosen]) - explained
        else:
            shared, spots = rows.columns[chosen].unique(return_inverse=True)
            shared, weights = used[shared], SparseRows(spots.int(), rows.values[chosen], len(shared))

            def with_residuals(others: Tensor, is_shared: Tensor | None) -> Tensor:
                across = field.between(field.points[shared], others)
                across = across if is_shared is None else across * (1 + field.jitter * is_shared.double())
                return field.between(others, points[chosen]) - weights.matmul(across).T

            size = max(_PAIRS_PER_CHUNK // len(shared), 1)
            tests = torch.cat([with_residuals(part, None) for part in points.split(size)])
            training = [with_residuals(field.points[part], shared[:, None] == part) for part in used.split(size)]
            columns = tests - rows.matmul(torch.cat(training))
        own = chosen, torch.arange(len(chosen), device=chosen.device)
        return columns.index_put(own, self.projection.residual_variances()[chosen])

    def _formed(self) -> Tensor:
        order = self.projection.search.order
        size = max(2 * _PAIRS_PER_CHUNK // (len(order) + len(self.neighbors[0])), _MOST_COLUMNS)
        matrix = torch.cat([self._columns(part) for part in order.split(size)], 1)[:, order.argsort()]
        return (matrix + matrix.T) / 2

    @cached_property
    def _small(self) -> Tensor:
        with torch.set_grad_enabled(self.projection.is_tracked):
            return self._formed()

    @cached_property
    def _sparse(self) -> "SparseResiduals":
        with torch.set_grad_enabled(self.projection.is_tracked):
            support, projection = self.support(), self.projection
            anchors = Anchors(projection.field.covariance, self._geometry, projection.search.lookup, support)
            return SparseResiduals(self, PriorDraws(anchors, projection.field, support), anchors.links(support))

    def dense(self) -> Tensor:
        """Ξ."""
        if isinstance(self.projection, OnAll):
            return self.projection.residual_matmul(self._features.new_ones(len(self._features)).diag_embed())
        if not self._geometry.is_field:
            return self.projection.residual_variances().diag_embed()
        return self._small if self._is_small else self._formed()

    def matmul(self, x: Tensor) -> Tensor:
        """Ξx."""
        if isinstance(self.projection, OnAll):
            return self.projection.residual_matmul(x)
        if not self._geometry.is_field:
            return self.projection.residual_variances()[:, None] * x
        few = None if x.requires_grad else x.any(1).nonzero()[:, 0]
        if few is not None and 0 < len(few) <= min(_MOST_COLUMNS, len(x) // 2):
            return self._columns(few) @ x[few]
        return self._small @ x if self._is_small else self._sparse.matmul(x)

    def draw(self, count: int, random: Randomness) -> Tensor:
        """(points, count): independent draws."""
        projection, size = self.projection, len(self._features)
        if isinstance(projection, OnAll) or not self._geometry.is_field:
            return projection.own_noise(random.normal(size, count))
        if not self._is_small:
            prior = self._sparse.prior
            return torch.cat(
                [self._sparse.draw(prior.shared(each, random), random) for each in prior.batches(count)], 1
            )
        variances = projection.field.covariance.variances(projection.features).detach()
        root, _ = jittered_root(self._small + (variances == 0).double().diag_embed(), 1e-12, variances)
        return root @ random.normal(size, count).masked_fill(variances[:, None] == 0, 0)


class SparseResiduals:
    """Residuals from a `prior` that other points may share. The `links` are those of their support.

    A sparse prior is rougher than the kernel, which matters where the neighbours leave little open, as in many
    dimensions. So each residual is rescaled to its own variance, by `scales` that trial draws measure.
    """

    def __init__(self, exact: Residuals, prior: PriorDraws, links: Links, scales: Tensor | None = None) -> None:
        self.prior, self._rows = prior, exact.neighbors[1]
        self._variances = exact.projection.residual_variances()
        self._linked = LinkedPrior(prior, links, exact.support())
        # A point that shares its anchor cannot move alone, so then only the variances carry gradients.
        self._is_pathwise = not self._variances.requires_grad or len(links.places.unique()) == len(links.places)
        self.scales = self._measured(exact.projection) if scales is None else scales

    def _unscaled(self, at_support: Tensor) -> Tensor:
        at_points, at_neighbors = at_support.split([len(self._variances), self._rows.size])
        return at_points - self._rows.matmul(at_neighbors)

    @torch.no_grad()
    def _measured(self, projection: Projection) -> Tensor:
        field, random = projection.field, Randomness(0, self._variances.device)
        floor = (10 * field.jitter + 1e-10) * field.covariance.variances(projection.features) + 1e-200
        if not projection.search.lookup.is_field:
            return torch.ones_like(floor)[:, None]
        squares, drawn = torch.zeros_like(floor), 0
        for total in _TRIALS:
            for count in self.prior.batches(total - drawn, independent=False):
                shared = self.prior.shared(count, random, independent=False)
                squares += self._unscaled(self._linked.draw(shared, random)).square().sum(1)
            errors, drawn, chance = ((squares / total + floor) / (self._variances + floor)).log(), total, 2.5 / total
            if (
                errors.mean() < _SLIGHT
                and errors.square().mean() < 1.5 * chance
                and errors.square().max() < 25 * chance
            ):
                return torch.ones_like(floor)[:, None]
        trust = 1 - torch.minimum(chance / errors.square().mean(), 9 * chance / errors.square())
        return (-trust.clamp_min(0) * errors / 2).exp()[:, None]  # What chance explains of an error is left alone.

    def _with_gradient(self, x: Tensor) -> Tensor:
        if self._is_pathwise:
            return x
        deviations = self._variances.clamp_min(1e-200).sqrt()[:, None]
        return x * (deviations / deviations.detach())

    def draw(self, shared: Shared, random: Randomness) -> Tensor:
        with torch.set_grad_enabled(self._is_pathwise and torch.is_grad_enabled()):
            draws = self.scales * self._unscaled(self._linked.draw(shared, random))
        return self._with_gradient(draws)

    def matmul(self, x: Tensor) -> Tensor:
        """Ξx, if all of the support are anchors."""
        x = self.scales * x
        return self.scales * self._unscaled(self._linked.matmul(torch.cat([x, -self._rows.matmul(x, transposed=True)])))
