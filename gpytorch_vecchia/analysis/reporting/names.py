"""Short names for a model's parameters and their entries."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import product

import torch
from torch import Tensor

from ...adapter.vectors import natural_name
from ...model.coefficients import LinearMean


def _without_wrappers(name: str) -> str:
    name = re.sub(r"\b(base_kernel|noise_covar)\.", "", name)
    name = re.sub(r"\.(?:kernels|base_means|likelihoods)\.(\d+)", r"[\1]", name)
    return re.sub(r"^mean_module\b", "mean", re.sub(r"^covar_module\b", "kernel", name))


def apart_from(name: str, taken: Collection[str]) -> str:
    """A user's name for a column, in backticks if it is one that a table has for itself."""
    return f"`{name}`" if name in taken else name


def short_names(names: list[str]) -> dict[str, str]:
    """For each name, the shortest form that no other shares. A kernel's first index is mostly that of its summand."""
    plain = [_without_wrappers(name) for name in names]
    brief = [re.sub(r"(\[\d+\])(\[\d+\])+", r"\1", name) for name in plain]
    result = {name: name for name in names}
    for forms in (plain, brief):
        counts = Counter(forms)
        result |= {name: form for name, form in zip(names, forms, strict=True) if counts[form] == 1}
    return result


def column_labels(linear: LinearMean) -> dict[Tensor, list[str | None]]:
    """For each coefficient of the mean, the label of the one column that it is seen to multiply, if there is such."""
    inputs = linear.inputs
    columns = [
        (str(label), column.double())
        for x, labels in zip(inputs, getattr(linear.model, "_column_labels", ()), strict=False)
        for label, column in zip(labels or (), x.flatten(1).T, strict=False)
    ]
    rounding = 8 * torch.finfo(inputs[0].dtype).eps
    offset = linear.offset.reshape(len(inputs[0]), -1)

    def label_of(effect: Tensor) -> str | None:
        effect = effect.view_as(offset)
        if len(outputs := effect.any(0).nonzero()) != 1:
            return None
        j = int(outputs)
        slack = rounding * (offset[:, j].abs() + effect[:, j].abs())
        found = [label for label, column in columns if bool(((effect[:, j] - column).abs() <= slack).all())]
        return None if len(found) != 1 else found[0] if offset.shape[1] == 1 else f"{j}, {found[0]}"

    parts = linear.design.split([p.numel() for p in linear.parameters], 1)
    return {p: [label_of(effect) for effect in part.T] for p, part in zip(linear.parameters, parts, strict=True)}


def changed_entries(linear: LinearMean, change: Tensor) -> dict[str, float]:
    """How far a change of the mean's coefficients moves the mean through each, by its name in `summary`'s table."""
    names = {p: natural_name(name) for name, p in linear.model.named_parameters()}
    short, labels = short_names(list(names.values())), column_labels(linear)
    entries = [entry for p in linear.parameters for entry in entry_names(short[names[p]], p.shape, labels[p])]
    return dict(zip(entries, (change * linear.peaks).abs().tolist(), strict=True))


def entry_names(name: str, shape: torch.Size, labels: list[str | None] | None) -> list[str]:
    """One for each flattened entry. Dimensions of length one get no index."""
    indices = [", ".join(map(str, index)) for index in product(*(range(size) for size in shape if size != 1))]
    keys = [label or index for label, index in zip(labels or indices, indices, strict=True)]
    return [f"{name}[{key}]" if key else name for key in keys]
