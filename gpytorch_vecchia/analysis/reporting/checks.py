"""The zeros and the dispersion of the targets, beside those of responses that are simulated from the model.

All rest on one posterior draw of f. If the model is true, the targets are then one more set among the simulated ones.
"""

from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from ..._generators import seeded
from ...likelihoods.support import ends, has_mass
from ...model.engine import Engine
from ...model.prediction import Randomness

_SETS, _ENTRIES = 199, 2**20


def _statistics(seed: int | None, engine: Engine) -> Tensor:
    """(2, 1 + sets): the zeros and Pearson's sum, first of the targets. They are NaN where they would say nothing."""
    posterior, random = engine.predictor({}).posterior, Randomness(seed, engine.input_kinds[0].device)
    random = Randomness(random.seed() // 2 + int(engine.rows[0]), engine.input_kinds[0].device)
    centre = posterior.sites.centre
    rows, result = (
        engine.observations(None if centre.dim() == 1 else centre.shape[1]),
        centre.new_full((2, 1 + _SETS), torch.nan),
    )
    f = centre + posterior.design.matmul(posterior.sample(1, random)).reshape(centre.shape)
    given, y = rows.family.distribution(f), rows.targets
    with suppress(NotImplementedError), seeded(random.seed(), y.device):
        (least, most), mean, variance = ends(given, y), given.mean, given.variance
        if y.dim() > 1 or hasattr(given, "sides") or bool((most <= 1).all() & has_mass(given, y).all()):
            return result
        sizes = map(len, torch.arange(_SETS, device="cpu").split(max(_ENTRIES // len(y), 1)))
        sets = (y[None] if size is None else given.sample(torch.Size([size])) for size in (None, *sizes))
        terms = (torch.stack([own == 0, (own - mean).square() / variance.clamp_min(1e-12)]) for own in sets)
        result = torch.cat([own.where(rows.counted, 0).sum(2) for own in terms], 1)
        result[0] += 0 if bool((least == 0).all() & has_mass(given, 0 * y).all()) else torch.nan
    return result


def simulated_checks(engine: Engine, seed: int | None) -> list[str]:
    """A line for each check that applies, with its two-sided p-value."""
    with engine.together():
        statistics = engine.fold("simulating responses", partial(_statistics, seed), torch.add)
    lines = []
    for name, own in zip(("Zeros", "Dispersion"), statistics, strict=True):
        if bool(own.isfinite().all()):
            p = min(2 * float(min((own >= own[0]).sum(), (own <= own[0]).sum())) / len(own), 1)
            usual = float(own[1:].mean())
            found = (
                f"{own[0]:,.0f}, simulated {usual:,.0f}" if name == "Zeros" else f"{own[0] / usual:.2f} times simulated"
            )
            lines.append(f"{name}: {found} (p {'=' if p > 2 / len(own) else '≤'} {p:.2f})")
    return lines
