"""How many knots a smooth gets: a few at first, more while the curve needs them, and else a sparse field."""

import math

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from ..adapter.terms import Term
from ..kernels import GroupKernel
from ..kernels.spline import SplineKernel
from ..likelihoods.row_weights import diagonal_of
from ..model.engine import Engine, Model
from ..numerics.inference import Evidence

_MOST_KNOTS, _MOST_COLUMNS = 128, 256
_MOST_USED = 0.6  # The curve's degrees of freedom, as a share of its knots
_SIGNIFICANT = 4.0  # Standard deviations
_VANISHED = 1e-3  # A variance


def _knots(positions: np.ndarray, count: int, is_periodic: bool) -> Tensor:
    """Midway between even steps and the quantiles, so that neither a gap nor a crowded stretch goes without."""
    if is_periodic:
        return torch.linspace(0, 2 * math.pi, count + 1, dtype=torch.float64, device="cpu")
    distinct = np.unique(positions)
    shares = np.linspace(0, 1, len(distinct)) + (distinct - distinct[0]) / np.ptp(distinct)
    return torch.from_numpy(np.interp(np.linspace(0, 2, count), shares, distinct))


def smooth_kernel(
    x: np.ndarray, coordinates: list[int], by: list[int], count: float | None = None, grows: bool = True
) -> Kernel:
    """For these encoded rows. With few distinct values, or if it `grows` to many knots, it is the Matérn kernel."""
    levels = int(x[:, by[0]].max()) + 1 if by else 0
    count = count or max(16, round(2 * (len(x) / max(levels, 1)) ** 0.25))
    # A narrower prior keeps the range from growing until the curve could stand in for the intercept or the trend.
    prior, is_periodic = LogNormalPrior(1.0, 1.0), len(coordinates) == 2
    distinct = len(np.unique(x[:, coordinates] @ [1, math.pi][: len(coordinates)]))
    if count >= distinct or (grows and count > min(_MOST_KNOTS, _MOST_COLUMNS / (levels + 1))):
        field = MaternKernel(1.5, active_dims=coordinates, lengthscale_prior=prior)
        return field * GroupKernel(active_dims=by) if by else field
    knots = _knots(x[:, coordinates[0]], int(count), is_periodic)
    base = MaternKernel(1.5, lengthscale_prior=prior)
    spline = SplineKernel(base, knots, is_periodic, levels, active_dims=coordinates + by)
    spline.grows = grows
    return spline


def _unseen_detail(positions: Tensor, levels: Tensor, score: Tensor, weights: Tensor, least: int) -> int:
    """The number of bins, from twice the `least`, at which adjacent bins' residuals are most alike. Zero if at none.

    A row's weight may depend on its target, so scaling its score by that alone would give all residuals a common bias.
    The weights of the widest bins scale them.
    """
    order = positions.argsort(stable=True)
    order = order[levels[order].argsort(stable=True)]
    count, found = int(levels.max()) + 1, {0: _SIGNIFICANT}

    def binned(values: Tensor, size: int) -> tuple[Tensor, Tensor]:
        bins = torch.arange(len(order), device=order.device) * (size * count) // len(order)
        return values.new_zeros(size * count).index_add(0, bins, values), bins

    sizes, widest = binned(weights[order].abs(), 2 * least)
    scaled = (score[order] / sizes[widest].sqrt()).nan_to_num(0, 0, 0)
    while (least := 2 * least) * count <= len(order):
        products = (residuals := binned(scaled, least)[0])[1:] * residuals[:-1]
        found[least] = float((products.sum() / products.norm()).nan_to_num(0))
    return max(found, key=found.__getitem__)


def _knots_needed(term: Term, evidence: Evidence, rows: int) -> int:
    """For a spline's term, or zero if it has enough. The evidence may be that of a sample of the `rows`."""
    assert term.basis is not None
    sites, features, spline = evidence.sites, evidence.data.design.structure.features, term.basis.leaf.kernel
    output = 0 if term.mixing is None else term.mixing.source
    score, weights = (each.reshape(len(features), -1)[:, output] for each in (sites.score, diagonal_of(sites.weights)))
    own = features[:, list(term.basis.leaf.columns)]
    columns = spline.basis(own).view(len(own), spline.levels + 1, -1).movedim(1, 0)
    strengths = torch.linalg.eigvalsh(columns.mT @ (weights.abs()[:, None] * columns)) * term.scale * rows / len(own)
    used = float((strengths / (1 + strengths)).sum(1).max())
    levels = own[:, -1] if spline.levels else torch.zeros_like(own[:, 0])
    detail = _unseen_detail(spline.position(own), levels, score, weights, spline.size)
    return max(detail, 2 * spline.size if used > _MOST_USED * spline.size else 0)


@torch.no_grad()
def refine_smooths(model: Model, evidence: Evidence) -> bool:
    """Give more knots to the fitted splines that need them, and say whether any did."""
    data, needed = Engine(model).data, dict[Kernel, int]()
    for term in evidence.data.design.structure.dense_terms:
        if term.basis is not None and getattr(term.basis.leaf.kernel, "grows", False) and term.amplitudes:
            owner = term.amplitudes[0][0]
            if count := _knots_needed(term, evidence, data.size):
                needed[owner] = max(count, needed.get(owner, 0))
    for owner, count in needed.items():
        old, columns = owner.base_kernel, owner.active_dims.tolist()
        parts = (columns[:-1], columns[-1:]) if old.levels else (columns, [])
        owner.base_kernel = new = smooth_kernel(data.inputs[0].cpu().numpy(), parts[0], parts[1], count).to(old.knots)
        if isinstance(new, SplineKernel) and count == 2 * old.size:
            new.base_kernel = old.base_kernel
        else:  # The old fit did not see the detail, and may have lost its variance.
            matern = next(each for each in new.modules() if isinstance(each, MaternKernel))
            matern.lengthscale = 4 * float(old.knots.diff().median()) * old.size / count
        is_kept = isinstance(new, SplineKernel) and count == 2 * old.size and owner.outputscale > _VANISHED
        if owner.raw_outputscale.requires_grad and not is_kept:
            owner.raw_outputscale.zero_()
        owner.active_dims = new.active_dims
    return bool(needed)
