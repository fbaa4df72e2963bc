"""Combinations of coefficients about which the data say so little that a normal distribution misleads.

A year without a catch has a likelihood that is flat below a wall, and one with a single catch is far from symmetric.
Along such a direction, a standard normal number z becomes the point whose signed root likelihood ratio is z. Quantiles
of draws are then the limits of the profile likelihood, on each side by itself. The likelihood is the real one, given
the draw's latent values, in the rows that the direction moves. The other rows keep their sites.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...likelihoods.row_weights import weighted
from ...numerics.inference import Observations

WEAK = 0.4  # A standard deviation of f, due to the coefficients, beyond which a link bends
_FIRST_MOVE, _GROWTH, _MOST_MOVES = 0.1, 1.4, 60  # Of f, in the search for the ends of a profile
_FARTHEST = 8.0  # Standard deviations
_RULED_OUT, _FLAT = 12.0, 1e-3  # Losses of log likelihood
_GRID, _REFINEMENTS = 65, 5
# If the priors and the other rows have less of a direction's curvature, they are left out. It would hold only nearby,
# and give a flat side an end.
_LEAST_SHARED = 0.05
_MOST_ENTRIES = 2**14  # Rows times profiles. Further draws use the same profiles again.
_FEW_SETS, _NEARLY_NORMAL = 8, 0.3  # With more, as under many classes, a nearly normal profile is not traced.
_NARROWEST, _WIDEST_NORMAL = 1e-3, 1.5  # In f, for a profile that is far from normal


class WeakRows(NamedTuple):
    """The training rows whose f the coefficients leave uncertain, with their sites.

    Attributes:
        spread: (m, c, p), how f moves with the coefficients' standard normal numbers.
        draws: (m, c, s), posterior draws of f about its `centre`, at fixed coefficients.
    """

    places: Tensor
    spread: Tensor
    centre: Tensor
    score: Tensor
    weights: Tensor
    draws: Tensor


def _pivoted_directions(spread: Tensor) -> Tensor:
    """(p, k), orthonormal: each accounts for all that is left of the most uncertain row's variance."""
    left, found = spread.flatten(0, 1).clone(), list[Tensor]()
    while len(found) < left.shape[1] and bool((sizes := left.norm(dim=1)).max() > WEAK):
        found.append(left[sizes.argmax()] / sizes.max())
        left.addr_(left @ found[-1], found[-1], alpha=-1)
    return torch.stack(found, 1)


def _disjoint_sets(moved: Tensor) -> list[list[int]]:
    """The columns of a mask of rows, gathered so that no two in a set share a row."""
    sets: list[list[int]] = []
    taken: list[Tensor] = []
    for j, column in enumerate(moved.T):
        k = next((k for k, used in enumerate(taken) if not bool((used & column).any())), len(sets))
        if k == len(sets):
            sets.append([])
            taken.append(torch.zeros_like(column))
        sets[k].append(j)
        taken[k] |= column
    return sets


class _Profiles:
    """Directions that move different rows, and so are worked on together. Positions t are in standard deviations."""

    def __init__(self, rows: WeakRows, slopes: Tensor, moved: Tensor, curvature: Tensor, data: Observations) -> None:
        self._rows, self._data = rows, data
        self._owner = moved.int().argmax(1)
        self._slope = slopes.gather(2, self._owner[:, None, None].expand(-1, slopes.shape[1], 1))[:, :, 0]
        self._sizes = slopes.abs().amax((0, 1))
        by_row = (self._slope * weighted(rows.weights, self._slope[:, :, None])[:, :, 0]).sum(1)
        self._shares = curvature.index_add(0, self._owner, by_row, alpha=-1) > _LEAST_SHARED
        self._curvature = curvature * self._shares
        self._draws = self._affordable(rows.draws)

    @cached_property
    def _searched(self) -> tuple[Tensor, Tensor]:
        return self._search(self._draws)

    @property
    def ends(self) -> Tensor:
        """(2, k), the lower and upper t between which the likelihood changes and is not yet ruled out."""
        return self._searched[0]

    @property
    def limits(self) -> Tensor:
        """(2, k), the root likelihood ratio at which a side levels off, or infinity if it does not."""
        return self._searched[1]

    @cached_property
    def _grid(self) -> Tensor:
        return self._refined(self._draws)

    def normal_reach(self) -> Tensor | None:
        """(k,): the nearer t at which the root likelihood ratio is 2, if that is near 2 on both sides of them all."""
        t = self._sizes.new_tensor([[0], [-2], [2]]).expand(3, len(self._sizes))
        if float(self._sizes.max()) > _WIDEST_NORMAL:
            return None
        losses = self._losses(self._draws, t).mean(1)
        roots = (2 * (losses[1:] - losses[0])).sqrt()
        return 4 / roots.amax(0) if bool(((roots - 2).abs() < _NEARLY_NORMAL).all()) else None

    def _affordable(self, draws: Tensor) -> Tensor:
        return draws[:, :, : max(_MOST_ENTRIES // len(draws), 2)].permute(2, 0, 1)

    def _losses(self, draws: Tensor, t: Tensor) -> Tensor:
        """(g, s, k): minus the log posterior, for (s, m, c) draws and (g, k) positions."""
        rows = self._rows
        step = draws + (t[:, self._owner, None] * self._slope)[:, None]
        pull = weighted(rows.weights, step.flatten(0, 1).permute(1, 2, 0)).permute(2, 0, 1).reshape(step.shape)
        f = rows.centre + step
        real = self._data.row_log_probs(f[..., 0] if self._data.outputs is None else f)
        by_row = (step * (rows.score - pull / 2)).sum(-1) * self._shares[self._owner] - real
        return (self._curvature * t.square() / 2)[:, None].repeat(1, len(draws), 1).index_add_(2, self._owner, by_row)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _search(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Go out on both sides in growing steps."""
        t = self._sizes.new_zeros(2, len(self._sizes))
        base, signs, active = self._losses(draws, t), t.new_tensor([[-1], [1]]), torch.ones_like(t, dtype=torch.bool)
        places, losses = [t], [torch.zeros_like(base)]
        while bool(active.any()) and len(places) < _MOST_MOVES:
            further = signs * (_FIRST_MOVE * _GROWTH ** len(places) / self._sizes).clamp_max(_FARTHEST)
            try:
                loss = (self._losses(draws, further.where(active, t)) - base).clamp_max(1e6)
            except ValueError:  # A distribution refused an overflowed parameter, far out on a flat side.
                break
            active &= loss.isfinite().all(1)
            places.append(t := further.where(active, t))
            losses.append(loss.where(active[:, None], losses[-1]))
            active &= (losses[-1].amin(1) < _RULED_OUT) & (t.abs() < _FARTHEST)
        path = torch.stack(losses)
        settled = ((path - path[-1]).abs().amax(2) < _FLAT).flip(0).cumprod(0).flip(0)
        ends = torch.stack(places).gather(0, settled.argmax(0, keepdim=True))[0]
        mean = path.mean(2)
        return ends, (2 * (mean[-1] - mean.amin((0, 1)))).sqrt().where(ends != t, torch.inf)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _refined(self, draws: Tensor) -> Tensor:
        """(g, k) positions between the ends, crowded where the likelihood changes. A wall may be a tiny stretch."""
        steps = torch.linspace(0, 1, _GRID, dtype=draws.dtype, device=draws.device)
        grid = self.ends[0].lerp(self.ends[1], steps[:, None])
        for _ in range(_REFINEMENTS):
            losses = self._losses(draws, grid).nan_to_num(1e6).mean(1)
            rises = (losses - losses.amin(0)).clamp_max(_RULED_OUT).sqrt().diff(dim=0).abs()
            if bool((rises.amax(0) <= 0.15 * rises.sum(0)).all()):
                break
            lengths = pad((rises + 0.2 * rises.mean(0) + 1e-9).cumsum(0), (0, 0, 1, 0))
            lengths = (lengths / lengths[-1]).T.contiguous()
            above = torch.searchsorted(lengths, steps.repeat(len(lengths), 1)).clamp(1, _GRID - 1)
            low, high = lengths.gather(1, above - 1), lengths.gather(1, above)
            grid = grid.T.gather(1, above - 1).lerp(grid.T.gather(1, above), (steps - low) / (high - low)).T
        return grid

    def positions(self, z: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """For (k, s) standard normal numbers and (m, c, s) draws: t, and the side on which it is unbounded, or 0."""
        grid = self._grid
        losses = self._losses(self._affordable(draws), grid).nan_to_num(1e6).clamp_max(1e6).permute(2, 1, 0)
        least, best = losses.min(2, keepdim=True)
        sides = torch.arange(_GRID, device=z.device) - best
        above = (losses - least).where(sides > 0, 0).cummax(2).values
        below = (losses - least).where(sides < 0, 0).flip(2).cummax(2).values.flip(2)
        roots = (2 * above).sqrt() - (2 * below).sqrt()
        roots = roots[:, torch.arange(z.shape[1], device=z.device) % roots.shape[1]].contiguous()
        found = torch.searchsorted(roots, z[:, :, None].contiguous())
        low, high = (roots.gather(2, found.clamp(1, _GRID - 1) - k)[:, :, 0] for k in (1, 0))
        lower, upper = (grid.T.gather(1, found[:, :, 0].clamp(1, _GRID - 1) - k) for k in (1, 0))
        is_open = self.limits.isfinite()[:, :, None]
        beyond = (is_open[1] & (found[:, :, 0] == _GRID)).int() - (is_open[0] & (found[:, :, 0] == 0)).int()
        return lower.lerp(upper, ((z - low) / (high - low).clamp_min(1e-100)).clamp(0, 1)), beyond


class WeakDirections:
    """The weak directions among the coefficients' p standard normal numbers.

    Args:
        information: (p, p), the curvature of the log posterior in those numbers.
        observations: gives the likelihood of the training rows at some places.

    Attributes:
        directions: (p, k), orthonormal.
        others: (p, p − k), the rest of an orthonormal basis.
    """

    def __init__(self, rows: WeakRows, information: Tensor, observations: Callable[[Tensor], Observations]) -> None:
        self.rows, self.directions = rows, _pivoted_directions(rows.spread)
        self.others = torch.linalg.qr(self.directions, mode="complete").Q[:, self.directions.shape[1] :]
        slopes, curvature = rows.spread @ self.directions, (self.directions * (information @ self.directions)).sum(0)
        sizes = slopes.abs().amax(1)
        moved = sizes > (sizes.amax(0) / 4).clamp_max(1)
        self._sets: list[tuple[list[int], Tensor, _Profiles]] = []
        self._sizes = sizes.amax(0)
        for members in _disjoint_sets(moved):
            own = moved[:, members].any(1)
            part = WeakRows(*(each[own.to(each.device)] for each in rows))
            parts = slopes[own][:, :, members], moved[own][:, members], curvature[members], observations(part.places)
            self._sets.append((members, own, _Profiles(part, *parts)))

    def _gathered(self, read: Callable[[_Profiles], Tensor]) -> Tensor:
        result = self._sizes.new_zeros(2, len(self._sizes))
        for members, _, profiles in self._sets:
            result[:, members] = read(profiles)
        return result

    @property
    def spans(self) -> Tensor:
        """(k,), the length of the stretch over which each one's likelihood changes."""
        return self._gathered(lambda each: each.ends).diff(dim=0)[0]

    @property
    def limits(self) -> Tensor:
        """(2, k), the root likelihood ratio at which its lower and upper sides level off, or else infinity."""
        return self._gathered(lambda each: each.limits)

    def redrawn(self, z: Tensor, draws: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(p, s) standard normal numbers with their weak parts following the likelihood.

        The second result is (k, s): −1 or 1 where a draw belongs at infinity on that side, and else 0. Such a draw is
        placed where the likelihood has become flat.

        Args:
            draws: (m, c, s), the draws of f that these numbers go with. By default, unrelated ones stand in.
        """
        if draws is None:
            draws = self.rows.draws[:, :, torch.arange(z.shape[1], device=z.device) % self.rows.draws.shape[2]]
        along = self.directions.T @ z
        z, beyond = z - self.directions @ along, torch.zeros_like(along, dtype=torch.int32)
        for members, own, profiles in self._sets:
            few = slice(_MOST_ENTRIES // int(own.sum()) + 2)
            t, beyond[members] = profiles.positions(
                along[members], draws[own, :, few] + self.rows.spread[own] @ z[:, few]
            )
            z = z + self.directions[:, members] @ t
        return z, beyond

    def narrowing(self) -> Tensor:
        """(p, p): a root of the covariance of normal numbers that reach no further than the nearer side allows."""
        scales = torch.ones_like(self._sizes)
        for members, own, profiles in self._sets:
            if len(self._sets) <= _FEW_SETS or (reach := profiles.normal_reach()) is None:
                draws = self.rows.draws[own].repeat_interleave(2, 2)
                z = scales.new_tensor([-2, 2]).repeat(len(members), draws.shape[2] // 2)
                reach = profiles.positions(z, draws)[0].view(len(members), -1, 2).mean(1).abs().amin(1)
            scales[members] = (reach / 2).clamp_max(1)
        scales = scales.where(scales > 0.8, scales.clamp(_NARROWEST / self._sizes, _WIDEST_NORMAL / self._sizes))
        eye = torch.eye(len(self.directions), dtype=scales.dtype, device=scales.device)
        return eye + self.directions * (scales - 1) @ self.directions.T
