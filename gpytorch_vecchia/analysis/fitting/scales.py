"""Cheap trials of a kernel's range, across all the scales at which it can be told from white noise and a constant.

At either extreme the gradient vanishes, and data in clusters have an optimum at each of their scales. A trial needs no
solve: it asks how well the kernel's correlation lines up with the products of residuals, on a sample of pairs of
points from the nearest to the farthest. It calls the kernel itself, so the lengthscale may be in any units.
"""

import math
from collections.abc import Callable, Iterator, Set
from contextlib import suppress
from copy import copy
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.constraints import Interval
from gpytorch.lazy import LazyEvaluatedKernelTensor
from scipy.spatial import KDTree
from torch import Tensor

from ..._errors import NonFiniteError
from ...adapter.copies import batch_member, original
from ...adapter.metric import inner_kernels, inner_parts
from ...adapter.vectors import restoring, set_within
from ...kernels.series import AutoregressiveKernel
from ...numerics.latent import Component, Covariance, Geometry, Signature, Structure, loadings_of
from ...numerics.neighbors.graph import distinct_rows, on_host
from .defaults import is_default

_FACTOR = 3.0  # Between one trial's scale and the next
_MOST_STEPS = 32  # Trials in each direction
_ANCHORS = 3000  # Locations for which partners are sought
_LAGS = 6  # Distant partners of each
_SIGNIFICANT = 4.0  # Standard deviations
_BRIEF = 5  # Trials below the longest, from which a factor in time may be standing in for one in space
_APART = 5.0  # Equal kernels on the same columns would stay equal, so each starts this many times longer.


class _RangeParameter(NamedTuple):
    """A parameter that may set a kernel's range, and the value from which trials count their steps."""

    name: str
    raw: Tensor
    constraint: Interval | None
    origin: Tensor
    is_default: bool
    is_logarithm: bool  # Whether steps add to it rather than multiply it

    def move_to(self, steps: float) -> None:
        if self.constraint is not None:
            set_within(self.raw, self.constraint, self.origin * _FACTOR**steps)
        elif self.is_logarithm:
            self.raw.copy_(self.origin + steps * math.log(_FACTOR))
        else:
            self.raw.copy_(self.origin * _FACTOR**steps)


def _range_parameters(kernel: kernels.Kernel, points: Tensor, kept: Set[Tensor]) -> Iterator[_RangeParameter]:
    """The kernel's lengthscale, or if it is a user's kernel without one, each of its small parameters."""
    if isinstance(kernel, kernels.PeriodicKernel):
        return
    for name, raw, constraint in kernel.named_parameters_and_constraints():
        own = not (kernel.has_lengthscale or type(kernel).__module__.startswith("gpytorch"))
        if not (raw.requires_grad and (name.endswith("raw_lengthscale") or (own and raw.numel() <= points.shape[1]))):
            continue
        default, origin = is_default(raw, kept), raw.clone() if constraint is None else constraint.transform(raw)
        if default and name.endswith("raw_lengthscale"):  # Between the points' spread and their spacing
            variances = points.var(0, correction=0)
            width = max(int((variances > 0).sum()), 1)
            spread = (variances * width if raw.shape[-1] == points.shape[1] else variances.sum()).sqrt()
            count = len(distinct_rows(on_host(points))[0]) if width == 1 else len(points)  # Years repeat.
            origin = (spread * count ** (-0.5 / width)).to(raw).where(spread > 0, origin)
        yield _RangeParameter(
            name, raw, constraint, origin.clone(), default, constraint is None and not bool((origin > 0).all())
        )


class _Pairs:
    """Pairs of distinct locations: some with their nearest few, then with ever farther ones along a k-d tree."""

    def __init__(self, coordinates: Tensor, levels: Tensor | None) -> None:
        rows, groups = distinct_rows(points := on_host(coordinates))
        n, tree = len(rows), KDTree(points[rows], leafsize=8)
        places = np.arange(0, n, n // _ANCHORS + 1)
        anchors = tree.indices[places]
        near = tree.query(tree.data[anchors], [2, 3, 5], eps=points.shape[1] // 4)[1].T
        lags = np.geomspace(min(8, n), max(n // 2, 1), _LAGS).astype(int)
        others = np.concatenate([near, tree.indices[(places + lags[:, None]) % n]])
        codes = np.minimum(anchors, others) * (n + 1) + np.maximum(anchors, others)
        level = np.zeros(n + 1) if levels is None else np.append(on_host(levels)[rows], -1)
        usable = (others < n) & (others != anchors) & (level[others] == level[anchors])
        codes, origin = np.unique(np.where(usable, codes, -1), return_index=True)
        codes, origin = codes[codes >= 0], origin[codes >= 0]
        self.rows, self._groups, self.first, self.second, self.nearest = (
            torch.from_numpy(part).to(coordinates.device)
            for part in (rows, groups, *np.divmod(codes, n + 1), origin < len(anchors))
        )

    def products(self, score: Tensor, weights: Tensor) -> Tensor:
        """Each pair's product of standardised residuals, from the rows' scores and W. Pure noise gives variance one."""
        score, weights = (x.new_zeros(len(self.rows)).index_add(0, self._groups, x) for x in (score, weights))
        excess = ((score.square() - weights).sum() / weights.square().sum()).clamp_min(0)
        residuals = (score / (weights * (1 + excess * weights)).sqrt()).nan_to_num(0, 0, 0)
        for _ in range(2):  # A few huge counts must not decide.
            residuals = residuals - residuals.mean()
            residuals = (residuals / residuals.square().mean().sqrt()).nan_to_num(0).clamp(-4, 4)
        products = residuals[self.first] * residuals[self.second]
        return products / products.square().mean().sqrt().clamp_min(1)


def _pairs_of(structure: Structure, signature: Signature) -> _Pairs | None:
    """Pairs within the levels of one graph, if it has any."""
    geometry = Geometry(structure, signature, None)
    try:
        coordinates = geometry.coordinates(geometry.features)
    except NonFiniteError:  # The objective will say so.
        return None
    pairs = _Pairs(coordinates, coordinates[:, -1] if geometry.has_levels else None)
    return pairs if bool(pairs.nearest.any()) else None


class Scan:
    """One kernel's correlations on the pairs, for each step of its parameter that is neither white noise nor flat."""

    def __init__(self, kernel: kernels.Kernel, points: Tensor, parameter: _RangeParameter, pairs: _Pairs) -> None:
        self._kernel, self._points, self.pairs, self.parameter = kernel, points[pairs.rows], pairs, parameter
        self.width, self.may_be_white = points.shape[1], isinstance(kernel, AutoregressiveKernel)
        # As a factor of a product, the kernel may see a pair as one point. Such pairs say nothing about its range.
        self._apart = (self._points[pairs.first] != self._points[pairs.second]).any(1)
        self._nearest = pairs.nearest & self._apart if bool((pairs.nearest & self._apart).any()) else self._apart
        self.followers: list[_RangeParameter] = []  # Those of equal kernels, which move with this one
        self.trials: dict[int, Tensor] = {}
        self.extremes: set[str | None] = set()  # Those that the steps have reached
        self._known: dict[tuple[float, ...], Tensor] = {}
        self._covariance: Covariance | None = None
        with restoring([parameter.raw]):
            at_origin = self._try(0)
            for direction in (-1, 1):
                previous, before = at_origin, self._extreme(at_origin)
                for step in range(direction, direction * _MOST_STEPS, direction):
                    extreme = self._extreme(current := self._try(step))
                    if extreme != before if extreme else torch.allclose(current, previous):
                        break
                    previous, before = current, extreme

    def _correlations(self) -> Tensor:
        values = tuple(value for each in self._kernel.parameters() for value in each.flatten().tolist())
        if values not in self._known:
            points, first, second = self._points, self.pairs.first, self.pairs.second
            # A kernel may fail to show how it must be called while it is white noise.
            like = self._covariance if self.trials else None
            self._covariance = Covariance.whole(
                LazyEvaluatedKernelTensor(points, points, batch_member(self._kernel, 0)), like
            )
            deviations = self._covariance.variances(points).sqrt()
            covariances = self._covariance.pairs(points, first, second)[:-1]
            self._known[values] = covariances / (deviations[first] * deviations[second])
        return self._known[values]

    def _try(self, step: int) -> Tensor:
        self.parameter.move_to(step)
        self.extremes.add(extreme := self._extreme(correlations := self._correlations()))
        if not extreme:
            self.trials[step] = correlations
        return correlations

    def _extreme(self, correlations: Tensor) -> str | None:
        if not bool((correlations.abs() <= 1 + 1e-6).all()):
            return "invalid"
        if bool(correlations[self._nearest].abs().mean() < 0.01):
            return "white"
        return "flat" if bool(correlations[self._apart].abs().mean() > 0.95) else None

    @torch.no_grad()
    def extreme(self) -> str | None:
        """Says "white" if the kernel now correlates no point even with its nearest, "flat" if it correlates all."""
        return self._extreme(self._correlations())

    @torch.no_grad()
    def nearest_correlation(self) -> float:
        """The kernel's present mean correlation between a location and its nearest."""
        return float(self._correlations()[self._nearest].abs().mean())

    def has_shared_values(self) -> bool:
        """Whether each of the kernel's points stands for more locations than there are such points."""
        return len(distinct_rows(on_host(self._points))[0]) ** 2 < len(self._points)

    def nearest_step(self) -> int:
        """The trial that is most like the kernel as it is now."""
        now = self._correlations()
        return min(self.trials, key=lambda step: float((self.trials[step] - now).square().sum()))

    def best(self, products: Tensor) -> tuple[int, bool]:
        """The step whose correlations best match `products`, and whether they do so beyond chance."""
        trials = {step: each * self._apart for step, each in self.trials.items()}
        scores = {step: float(each @ products / each.norm().clamp_min(1e-300)) for step, each in trials.items()}
        step = max(scores, key=lambda step: scores[step])
        return step, scores[step] > _SIGNIFICANT

    @torch.no_grad()
    def move_to(self, steps: float) -> None:
        parameters = [self.parameter, *self.followers]
        for i, parameter in enumerate(parameters):
            parameter.move_to(steps + (i - (len(parameters) - 1) / 2) * math.log(_APART, _FACTOR))


def _scan(kernel: kernels.Kernel, points: Tensor, parameter: _RangeParameter, pairs: _Pairs) -> Scan:
    """A positive parameter without a constraint may be a scale or its logarithm, so it is scanned as both.

    The scan that leads from white noise to a constant is taken, and if both do, the one with finer steps.
    """
    scans = [Scan(kernel, points, parameter, pairs)]
    if parameter.constraint is None and not parameter.is_logarithm:
        with suppress(Exception):  # A kernel may refuse a negative scale in any way.
            scans.append(Scan(kernel, points, parameter._replace(is_logarithm=True), pairs))
    return max(scans, key=lambda scan: len(scan.trials) * ({"white", "flat"} <= scan.extremes))


def _ranged(structure: Structure) -> Iterator[tuple[Component, kernels.Kernel, Tensor]]:
    """The user's kernels that may have a range, each with its component and its inputs."""
    for component in structure.components:
        for inner in inner_parts(component.covariance.leaves):
            yield component, original(inner.kernel), inner.transform(structure.features[:, inner.columns])


class ScaleTrials:
    """Scans each range of a covariance, and moves those still at their default to the best scale.

    Args:
        read: gives the structure at the present parameters.
        score, weights: the log likelihood's derivatives in each row at the prior mean.
        kept: parameters that start where they are.
    """

    @torch.no_grad()
    def __init__(self, read: Callable[[], Structure], score: Tensor, weights: Tensor, kept: Set[Tensor]) -> None:
        parameters: dict[Tensor, tuple[Component, kernels.Kernel, Tensor, _RangeParameter]] = {}
        for component, kernel, points in _ranged(read()):
            for parameter in _range_parameters(kernel, points, kept):
                parameters.setdefault(parameter.raw, (component, kernel, points, parameter))
        for *_, parameter in parameters.values():
            if parameter.is_default:
                parameter.move_to(0)
        structure = read()
        self._loadings = loadings_of(structure.components, structure.features)
        self._tried: set[tuple[Scan, int]] = set()
        self._components: dict[Scan, list[int]] = {}  # The components that each scan's kernel belongs to
        pairs = {
            signature: _pairs_of(structure, signature) for signature in {c.signature for c, *_ in parameters.values()}
        }
        leaders: dict[tuple, Scan] = {}
        for component, kernel, points, parameter in parameters.values():
            if (own := pairs[component.signature]) is None:
                continue
            key = (
                parameter.name,
                parameter.is_default,
                component.covariance,
                points.shape[1],
                *points[:3].flatten().tolist(),
            )
            if key not in leaders:
                scan = leaders[key] = _scan(kernel, points, parameter, own)
                self._components[scan] = [
                    k
                    for k, each in enumerate(structure.components)
                    if each.signature == component.signature
                    and any(original(inner) is kernel for inner, _ in inner_kernels(each.covariance.leaves))
                ]
            elif parameter.is_default:
                leaders[key].followers.append(parameter)
        self.scans = list(leaders.values())
        self._products = self._products_of(score, weights)
        for scan in self.scans:
            if scan.trials and scan.parameter.is_default:
                scan.move_to(self._start(scan))
            if scan.trials and not scan.extreme():
                self._tried.add((scan, scan.nearest_step()))
        self._first = frozenset(self._tried)

    def afresh(self) -> "ScaleTrials":
        """As it was before any other start had been tried."""
        twin = copy(self)
        twin._tried = set(self._first)
        return twin

    def _products_of(self, score: Tensor, weights: Tensor) -> dict[Scan, Tensor]:
        """For each scan, the products of its components' residuals."""
        score = self._loadings.t_matmul(score.reshape(len(score), -1, 1))[:, :, 0]
        weights = self._loadings.own_weights(weights)
        return {
            scan: torch.stack([scan.pairs.products(score[:, k], weights[:, k]) for k in own]).sum(0) / len(own) ** 0.5
            for scan, own in self._components.items()
        }

    def _start(self, scan: Scan) -> int:
        step, significant = scan.best(self._products[scan])
        return step if significant else sorted(scan.trials)[len(scan.trials) // 2]

    def _untried(self, scan: Scan, step: int) -> bool:
        fresh = step in scan.trials and not any((scan, step + shift) in self._tried for shift in (-1, 0, 1))
        self._tried.update([(scan, step)] if fresh else [])
        return fresh

    def restarts(self, scans: list[Scan]) -> Iterator[tuple[Scan, int]]:
        """Starts that have not been tried, for ranges that have ended as white noise or without a field."""
        for scan in scans:
            start = self._start(scan) if scan.trials else 0
            yield from ((scan, step) for step in (start, start - 2, start + 2) if self._untried(scan, step))

    @torch.no_grad()
    def handovers(self) -> Iterator[tuple[Scan, int]]:
        """Starts at which a product's factor in time, which has ended very short, is nearly flat.

        Along a track, distance and time grow together. Either can explain the decay, and each gives an optimum.
        Times that many locations share, as a survey's years are, leave no such doubt.
        """
        for scan in self.scans:
            is_factor = list(self._components.values()).count(self._components[scan]) > 1
            if is_factor and scan.width == 1 and scan.trials and not scan.has_shared_values():
                step = max(scan.trials)
                if step - scan.nearest_step() >= _BRIEF and self._untried(scan, step):
                    yield scan, step

    @torch.no_grad()
    def overlooked(self, score: Tensor, weights: Tensor) -> Iterator[tuple[Scan, int]]:
        """Untried scales at which residuals from the posterior mean are still correlated."""
        for scan, products in self._products_of(score, weights).items():
            if scan.trials:
                step, significant = scan.best(products)
                if significant and abs(step - scan.nearest_step()) > 1 and self._untried(scan, step):
                    yield scan, step

    def sees_structure(self, scan: Scan) -> bool:
        """Whether the data are correlated at some scale, or the parameter cannot reach any scale at which to tell."""
        return not scan.trials or scan.best(self._products[scan])[1]
