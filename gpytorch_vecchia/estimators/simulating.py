"""New responses from a fitted model."""

from typing import Any

import torch
from torch import Tensor

from .._entry import entry_point
from .._errors import require_count, require_memory
from .._generators import seeded
from .._progress import bar_if_slow
from ..analysis.reporting.sampling import latent_draws
from ..likelihoods.families import family_of
from ..likelihoods.row_data import for_new_rows
from ..model.engine import Engine
from ..model.gp import evaluating
from ..model.prediction import Randomness
from ..numerics.latent import Structure
from ..numerics.solvers.tied import Tied
from .models import TableGP
from .results import FixedEffects
from .selection import Selection, joint_at
from .terms import Levels
from .unknowns import Unknowns

_ENTRIES = 2**20  # That are drawn at once


def _from_prior(model: TableGP, fixed: FixedEffects, x: Tensor, f: Tensor, random: Randomness) -> None:
    """Fill in `f`: the estimates of the fixed effects and the curves, plus draws of all the other terms."""
    engine = evaluating(model)
    lasting = [
        {k for k, term in enumerate(each.predictor.terms) if term.picture == "curve" or isinstance(term, Levels)}
        for each in fixed.predictors
    ]
    known = Selection(
        fixed, [set(range(len(each.terms) + 1)) - own for each, own in zip(fixed.predictors, lasting, strict=True)], {}
    )
    mean = model.forward(x).mean.reshape(len(x), -1).clone()
    for rows, own in engine.regions((x,)) if any(lasting) else ():
        mean[rows] += joint_at(own, known, x[rows]).mean()[:, :, 0]
    part = Engine(model, engine.data.part(torch.zeros(len(x), dtype=torch.long, device="cpu"), inputs=(x,)))
    part.may_be_small = True
    design = part.design(Structure(part.structure().reading, split=True))
    precision, is_new = design.precision()[0], design.mask(lambda term: not known.keeps(term))
    tied = None if precision.ties is None else Tied.of(precision.ties.columns, precision.solve)
    for own in f.split(max(_ENTRIES // len(precision), 16)):
        latent = precision.inverse_root_matmul(random.normal(len(precision), len(own)))
        latent = latent if tied is None else tied.corrected(latent, random.normal(len(tied.factor), len(own)))
        own.copy_((mean[..., None] + design.matmul(latent * is_new[:, None])).movedim(-1, 0).reshape(own.shape))


@entry_point
@torch.no_grad()
def simulated(
    model: TableGP,
    fixed: FixedEffects,
    x: Tensor,
    unknowns: Unknowns,
    arguments: dict[str, Tensor],
    count: int,
    new_effects: bool,
    seed: int | None,
) -> Tensor:
    """(count, rows) responses in the model's units. `arguments` are the likelihood's."""
    require_count(count, "num_samples")
    engine, random, outputs = evaluating(model), Randomness(seed, x.device), len(fixed.outputs)
    require_memory(
        8 * count * len(x) * (outputs + 1), f"Simulating {count:,} sets of {len(x):,} rows", "Lower num_samples"
    )
    f, everything = x.new_empty(count, len(x), *[outputs] * (outputs > 1)), torch.arange(len(x), device=x.device)
    with (
        engine.together(),
        bar_if_slow(engine.is_first_rank, total=2 * count * len(x), desc="Simulating", unit_scale=True) as bar,
    ):
        if new_effects:
            _from_prior(model, fixed, x, f, random)
            bar.update(count * len(x))
        else:
            options: dict[str, Any] = {"mean_uncertainty": True, "parameter_uncertainty": False, "for_sums": False}
            for (rows, samples, own), _ in latent_draws(engine, (x,), 0 * everything, count, random, **options):
                f[samples, rows] = own
                bar.update(len(own) * len(rows))
        f, width = unknowns.sampler(count, seed)(everything, slice(0, count), f), outputs if outputs > 1 else None
        family = family_of(for_new_rows(model.likelihood, f, width, (), arguments), width, f[0], (), **arguments)
        parts = []
        with seeded(random.seed(), x.device):
            for own in f.split(max(_ENTRIES // len(x), 1)):
                parts.append(family.distribution(own).sample())
                bar.update(len(own) * len(x))
    return torch.cat(parts)
