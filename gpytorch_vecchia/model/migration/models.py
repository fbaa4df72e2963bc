"""Bringing the states, pickles and checkpoints of earlier releases' models up to the present formats.

====== ===================================================================================================
format how it differs from the next
====== ===================================================================================================
4      The kind of inference and the number of neighbours are fixed. The witnesses are the coordinates of some
       rows. A weight counts copies of its row in every family. Some of the prediction's options may be absent.
3      It has no block_size and no frozen tensors.
2      It has no tiles, and no ordering ``"tiled"``.
1      It has at most one graph, whose entries keep their shapes, and it names no inference. That graph has no
       signature, and serves again only if the kernel is a single field. For any other it was the wrong graph.
====== ===================================================================================================
"""

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from ..engine.choices import Choices
from ..engine.neighborhood import sketch

_GRAPH_ENTRIES = "neighbors", "rows", "locations", "landmarks", "witnesses"


def absent_entries(version: int) -> set[str]:
    return {"frozen"} if version < 4 else set()


def upgrade_state(state: dict[str, Tensor], options: dict[str, Any], has_weights: bool) -> None:
    """Change a model's own entries, and the options that were read from them, to those of format 5."""
    if int(state["format_version"]) >= 5:
        return
    choices = Choices().with_inference(options.get("inference", "laplace")).with_neighbors(options["num_neighbors"])
    options |= {"choices": asdict(choices), "diagnostics": None, "weights_are_copies": has_weights}
    options |= {name: options.get(name) for name in ("block_size", "frozen")}
    if "graphs" not in options:
        only = {"signature": None, "shapes": [state[name].shape for name in _GRAPH_ENTRIES]}
        options["graphs"] = [only] if state["neighbors"].numel() else []
    shapes = [torch.Size(graph["shapes"][-1]) for graph in options["graphs"]]
    if not shapes or sum(shape.numel() for shape in shapes) != state["witnesses"].numel():
        return
    samples = state["witnesses"].flatten().cpu().double().split([shape.numel() for shape in shapes])
    sketches = [sketch(sample.view(shape)) for sample, shape in zip(samples, shapes, strict=True)]
    state["witnesses"] = torch.cat([each.flatten() for each in sketches])
    for graph, each in zip(options["graphs"], sketches, strict=True):
        graph["shapes"][-1], graph["tiles"] = each.shape, graph.get("tiles")


def upgrade_pickle(attributes: dict[str, Any]) -> None:
    """Change a model's attributes, with its state already restored among them, to today's."""
    choices = attributes["_choices"]
    attributes.pop("_inference", None)
    if attributes.pop("_inference_is_advised", False):  # An estimator's or BoTorch's model, which took any objective
        successor = None if choices.in_use == "laplace" else choices.in_use
        attributes["_choices"] = replace(choices.with_inference("auto"), successor=successor)
    for name, default in (("_column_labels", ()), ("_train_weights", None), ("_input_kinds", None), ("_fantasy", None)):
        attributes.setdefault(name, default)
    if attributes["diagnostics"] is not None:
        vars(attributes["diagnostics"]).setdefault("inference", choices.in_use)


def upgrade_checkpoint(saved: dict[str, Any]) -> None:
    """The first checkpoints of format 1 kept no information beside the memory of L-BFGS."""
    saved["progress"]["descent"].setdefault("informed", None)
