"""Warnings about models that blocks do not suit."""

import torch
from torch import Tensor

from .._warnings import quietly, warn_numerical
from ..adapter.copies import original
from ..adapter.insides import Dropout
from ..adapter.terms import features_of
from ..engine import Model
from ..engine.engine import Engine
from .division import Division
from .fixed import FixedModel, copy_at, few_rows, freeze
from .reach import complaints

_MOST_ROWS = 2**16


def review(fixed: FixedModel, division: Division) -> bool:
    """Warn of each component that reaches too far across the borders, and say whether there was any."""
    if len(division) == 1:
        return False
    chosen = slice(None, None, -(-len(division.sample) // _MOST_ROWS))
    features = fixed.features(division.sample[chosen])
    labels = division.sample_labels[chosen].to(features.device)
    found = dict.fromkeys(complaints(fixed.structure, features, labels, fixed.data.size, division.axes.signature))
    for message in found:
        warn_numerical(message)
    return bool(found)


@torch.no_grad()
def warn_if_rows_interact(model: Model, fixed: FixedModel) -> None:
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
        with quietly(False):
            warn_numerical(
                "What `forward` gives for one row depends on the other rows, as with batch normalisation, "
                "ScaleToBounds or `x - x.mean(0)`. Each block passes through it alone, so the blocks are treated "
                "differently. Scale by fixed numbers, or use LayerNorm or GroupNorm."
            )
