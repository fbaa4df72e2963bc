"""Integrals against a normal density, by Gauss-Legendre panels placed where the integrand changes.

Gauss-Hermite fails where the likelihood is much narrower than the latent distribution, as it is for large counts, or
where an observation lies far in the tail.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_HERMITE = np.polynomial.hermite_e.hermegauss(60)
_LATENT_EDGES = (1, 2, 3, 4, 5.5, 7, 9, 12)  # In standard deviations from the mean
_LINK_EDGES = (1.5, 3, 6, 12)  # From zero, where links bend
_PEAK_EDGES = (1, 2, 3.5, 6, 12, 30, 100, 500)  # In widths from a peak

Peaks = list[tuple[Tensor, Tensor]]  # The centre and the width of each
Slopes = Callable[[Tensor], tuple[Tensor, Tensor]]


def _around(centre: Tensor, width: Tensor | float, offsets: tuple[float, ...]) -> Tensor:
    steps = centre.new_tensor([0, *offsets, *(-offset for offset in offsets)])
    return centre + width * steps.view(-1, *[1] * centre.dim())


def find_peak(slopes: Slopes, loc: Tensor, scale: Tensor, max_doublings: int) -> tuple[Tensor, Tensor]:
    """A maximum of the function with these first and negated second derivatives, and its width, at most `scale`."""
    direction = slopes(loc)[0].sign()

    def rising(distance: Tensor) -> Tensor:
        return slopes(loc + direction * distance)[0] * direction > 0

    near, far = torch.zeros_like(scale), scale
    for _ in range(max_doublings):
        if not bool((onward := rising(far)).any()):
            break
        near, far = far.where(onward, near), far * (1 + onward)
    for _ in range(24):
        middle = (near + far) / 2
        onward = rising(middle)
        near, far = middle.where(onward, near), far.where(onward, middle)
    peak = loc + direction * near
    return peak, torch.fmin(slopes(peak)[1].rsqrt(), scale)


def gentle_rule(loc: Tensor, scale: Tensor, peaks: Peaks) -> list[tuple[Tensor, Tensor]] | None:
    """As `normal_panels`, with a quarter of the nodes, for a bounded function that is nowhere steep. Else None."""
    if not all(bool(((width >= 0.6 * scale) & (scale <= 1)).all()) for _, width in peaks):
        return None
    nodes, weights = (loc.new_tensor(rule).view(-1, *[1] * loc.dim()).chunk(5) for rule in _HERMITE)
    return [(loc + scale * z, (w / math.sqrt(2 * math.pi)).log()) for z, w in zip(nodes, weights, strict=True)]


def normal_panels(loc: Tensor, scale: Tensor, peaks: Peaks) -> Iterator[tuple[Tensor, Tensor]]:
    """Nodes, and log weights that include the normal density, a panel at a time. Both have a leading node dimension."""
    with torch.no_grad():
        centres = torch.stack([loc, *(centre for centre, _ in peaks)])
        reach = _LATENT_EDGES[-1] * scale
        edges = [_around(loc, scale, _LATENT_EDGES), _around(torch.zeros_like(loc), 1.0, _LINK_EDGES)]
        edges += [_around(centre, width, _PEAK_EDGES) for centre, width in peaks]
        bounds = torch.cat(edges).clamp(centres.amin(0) - reach, centres.amax(0) + reach).sort(0).values
    nodes, weights = (loc.new_tensor(rule).view(-1, *[1] * loc.dim()) for rule in (_NODES, _WEIGHTS))
    for low, high in zip(bounds, bounds[1:], strict=False):
        half = (high - low) / 2
        f = low + half * (1 + nodes)
        log_density = -0.5 * ((f - loc) / scale).square() - scale.log() - 0.5 * math.log(2 * math.pi)
        yield f, (half * weights).clamp_min(1e-300).log() + log_density
