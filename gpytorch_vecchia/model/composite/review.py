"""Models that blocks do not suit."""

import math

import torch
from torch import Tensor

from ... import settings
from ..._errors import UnsupportedError, require_memory
from ..._warnings import warn_numerical
from ...adapter.copies import original
from ...adapter.insides import Dropout
from ...adapter.terms import features_of
from ...numerics.latent.structure import is_field
from ..engine import Engine, Model
from .division import Division
from .fixed import FixedModel, copy_at, few_rows, freeze
from .reach import Crossing, crossings
from .stored_rows import refuse_stored_rows

_MOST_ROWS = 2**16


def crossings_in(fixed: FixedModel, division: Division, slight_too: bool = False) -> list[Crossing]:
    if len(division) == 1:
        return []
    rows = math.inf if slight_too else fixed.data.size
    chosen = slice(None, None, -(-len(division.sample) // _MOST_ROWS))
    features = fixed.features(division.sample[chosen])
    labels = division.sample_labels[chosen].to(features.device)
    return list(dict.fromkeys(crossings(fixed.structure, features, labels, rows, division.axes.signature)))


def review(found: list[Crossing]) -> bool:
    """Warn of each component that reaches far across the borders, and say whether there was any."""
    found = [each for each in found if each.is_marked]
    for each in found:
        warn_numerical(
            f"{each.cause}. Estimates are then less precise than without blocks, and predictions may need all the rows "
            f"at once. {each.remedy}, or go without blocks."
        )
    return bool(found)


def require_pooling(fixed: FixedModel, crossing: Crossing) -> None:
    """Refuse a model whose predictions need one posterior of all the rows, unless there is room for that."""
    request = f"{crossing.cause}, so predictions need all {fixed.data.size:,} rows at once. That"
    require_memory(fixed.posterior_bytes(fixed.data.size), request, crossing.remedy)


def merge_if_levels_span(fixed: FixedModel, division: Division) -> None:
    """Each block would count a level's effect anew, and predictions need room for all the rows in any case.

    Given that room, a slight variance counts too, since it is known no better than the levels allow.
    """
    has_room = fixed.posterior_bytes(fixed.data.size) <= settings.memory_limit.value()
    found = () if all(map(is_field, fixed.structure.signatures)) else crossings_in(fixed, division, has_room)
    if spanning := next((each for each in found if each.has_levels and each.is_marked), None):
        require_pooling(fixed, spanning)
        division.merge()


def refuse_unsuited(model: Model, fixed: FixedModel) -> None:
    """Before any work on new blocks: refuse what no value of the parameters will mend."""
    refuse_stored_rows(model, fixed.data, fixed.kwargs)
    if model.training:
        _refuse_interacting_rows(model, fixed)


@torch.no_grad()
def _refuse_interacting_rows(model: Model, fixed: FixedModel) -> None:
    """Each block passes through `forward` by itself, so a row's result must not depend on its company."""
    twin = copy_at(model, freeze(model))
    for module in twin.modules():
        module.training = original(module).training and not isinstance(module, Dropout)
    inputs = fixed.data.inputs_at(few_rows(fixed.data))
    if (half := len(inputs[0]) // 2) < 2:
        return

    def first_half(rows: int) -> Tensor:
        prior = Engine(twin).prior(*(x[:rows] for x in inputs), **fixed.kwargs)
        mean = prior.mean.reshape(len(prior.mean), -1).double()
        return torch.cat([mean, features_of(prior.lazy_covariance_matrix)], 1)[:half]

    together, again, apart = first_half(len(inputs[0])), first_half(len(inputs[0])), first_half(half)
    if torch.equal(together, again) and bool(((together - apart).abs() > 1e-3 * together.abs().amax(0) + 1e-6).any()):
        raise UnsupportedError(
            "What `forward` gives for one row depends on the other rows, as with batch normalisation, ScaleToBounds or "
            "`x - x.mean(0)`. Each block passes through it alone, so the blocks would be treated differently. Scale by "
            "fixed numbers, use LayerNorm or GroupNorm, or put the layer in evaluation mode."
        )
