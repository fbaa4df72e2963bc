"""The saved form of a model's own state: plain tensors, so that it loads with ``weights_only=True``.

Format 5 has these entries in a `state_dict`, each behind the prefix ``vecchia.``. A pickle holds the same. The last
five are flat, with one graph after another. They are empty before the first search, and for a small model or
one in blocks.

=============== ==========================================================================================
format_version  scalar
options         UTF-8 JSON: choices, diagnostics as a list, ordering (null if a permutation), seed,
                refresh_schedule, prediction_options, weights_are_copies, steps, block_size (or null), graphs,
                which gives each graph's signature, five shapes and tiles, and frozen, which gives the shape of
                each of those tensors by name (or null)
frozen          with blocks, the model's tensors at the last search, one after another in float64. The blocks and
                their graphs follow from them.
permutation     the ordering, or empty
data_digest     SHA-256 of the training data, with any weights, rounded to float32, or empty
neighbors       (locations, m), padded with −1
rows            a data row at each location
locations       the location of each data row
landmarks       the first locations in max-min order
witnesses       the `sketch` of some rows' search coordinates at the time of the search
=============== ==========================================================================================

Tiles are the bounds of runs of locations, or null. `migration.models` describes the earlier formats.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, astuple, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs import row_chunks
from ..backends import Pattern
from ..numerics.inference import Diagnostics
from ..numerics.latent import Signature
from ..numerics.neighbors import NeighborGraph
from ..numerics.neighbors.graph import on_host
from .composite import BlockCache, block_size_of
from .engine import Cache, Model
from .engine.checksum import checksum
from .engine.choices import Choices
from .engine.neighborhood import RefreshSchedule, Searched
from .migration.models import absent_entries, upgrade_state
from .prediction import PredictionOptions

FORMAT_VERSION = 5
_GRAPH_ENTRIES = ("neighbors", "rows", "locations", "landmarks", "witnesses")
ENTRIES = ("format_version", "options", "frozen", "permutation", "data_digest", *_GRAPH_ENTRIES)
ATTRIBUTES = (
    "_choices",
    "ordering",
    "seed",
    "refresh_schedule",
    "prediction_options",
    "_vecchia_cache",
)


def _as_bytes(content: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(content, np.uint8).copy())


def data_digest(model: Model) -> Tensor:
    if model.train_inputs is None or model.train_targets is None:
        return _as_bytes(b"")
    digest = hashlib.sha256()
    weights = () if model._train_weights is None else (model._train_weights,)
    for tensor in (*model.train_inputs, model.train_targets, *weights):
        digest.update(str(tuple(tensor.shape)).encode())
        for chunk in row_chunks(tensor):
            digest.update(on_host(chunk.float()).astype("<f4").tobytes())
    return _as_bytes(digest.digest())


def save(model: Model) -> dict[str, Tensor]:
    cache, schedule, nothing = model._vecchia_cache, model.refresh_schedule, torch.empty(0, device="cpu")
    current = model.train_inputs and cache.graphs and cache.checksum == checksum(model.train_inputs)
    searched = {
        key: (graph, sample) for key, (graph, sample) in cache.graphs.items() if isinstance(graph, NeighborGraph)
    }
    graphs = {signature: _tensors(*each) for signature, each in searched.items()} if current else {}
    frozen = cache.frozen if isinstance(cache, BlockCache) else None
    options = {
        "choices": asdict(model._choices),
        "diagnostics": model.diagnostics and astuple(model.diagnostics),
        "weights_are_copies": getattr(model.likelihood, "weights_are_copies", False),
        "ordering": model.ordering if isinstance(model.ordering, str) else None,
        "seed": model.seed,
        "refresh_schedule": None if schedule is None else asdict(schedule),
        "prediction_options": asdict(model.prediction_options),
        "steps": cache.steps,
        "block_size": block_size_of(model),
        "frozen": None if frozen is None else {name: tensor.shape for name, tensor in frozen.items()},
        "graphs": [
            {
                "signature": key,
                "shapes": [part.shape for part in parts],
                "tiles": searched[key][0].pattern.tiles,
            }
            for key, parts in graphs.items()
        ],
    }
    state = {
        "format_version": torch.tensor(FORMAT_VERSION, device="cpu"),
        "options": _as_bytes(
            json.dumps(options, separators=(",", ":"), default=lambda numbers: numbers.tolist()).encode()
        ),
        "frozen": torch.cat([nothing.double(), *(each.cpu().double().flatten() for each in (frozen or {}).values())]),
        "permutation": nothing if isinstance(model.ordering, str) else model.ordering.to("cpu", copy=True),
        "data_digest": data_digest(model),
    }
    for i, name in enumerate(_GRAPH_ENTRIES):
        state[name] = torch.cat([parts[i].cpu().flatten() for parts in graphs.values()] or [nothing])
    return state


def _tensors(graph: NeighborGraph, witnesses: Tensor) -> tuple[Tensor, ...]:
    neighbors, landmarks = torch.from_numpy(graph.pattern.host), torch.from_numpy(graph.pattern.landmarks)
    return neighbors, graph.rows, graph.locations, landmarks, witnesses


def _restore_graphs(state: Mapping[str, Tensor], options: dict[str, Any]) -> dict[Signature | None, Searched]:
    listed = options["graphs"]
    parts = []
    for i, name in enumerate(_GRAPH_ENTRIES):
        shapes = [torch.Size(entry["shapes"][i]) for entry in listed]
        if sum(shape.numel() for shape in shapes) != state[name].numel():
            raise RuntimeError("The saved neighbour graph is damaged.")
        pieces = state[name].flatten().split([shape.numel() for shape in shapes])
        parts.append([piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)])
    graphs: dict[Signature | None, Searched] = {}
    for entry, *tensors, witnesses in zip(listed, *parts, strict=True):
        signature = None if entry["signature"] is None else tuple((role, j) for role, j in entry["signature"])
        graphs[signature] = Searched(
            _restore_graph(entry["tiles"], *tensors), witnesses.to("cpu", torch.float64, copy=True)
        )
    return graphs


def _restore_frozen(values: Tensor, listed: dict[str, list[int]]) -> dict[str, Tensor]:
    shapes = [torch.Size(shape) for shape in listed.values()]
    if sum(shape.numel() for shape in shapes) != values.numel():
        raise RuntimeError("The saved state of the blocks is damaged.")
    pieces = values.to("cpu", copy=True).split([shape.numel() for shape in shapes])
    return dict(zip(listed, map(Tensor.view, pieces, shapes), strict=True))


def entries_of(version: Tensor | None) -> tuple[str, ...]:
    """Those that a state of this version has, or the present one's."""
    if version is None:
        return ENTRIES
    _check_version(version)
    return tuple(name for name in ENTRIES if name not in absent_entries(int(version)))


def _check_version(version: Tensor) -> None:
    if not 1 <= int(version) <= FORMAT_VERSION:
        raise RuntimeError(
            f"The model was saved in format version {int(version)}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade gpytorch_vecchia."
        )


def _restore_graph(tiles: list[int] | None, *tensors: Tensor) -> NeighborGraph:
    neighbors, rows, locations, landmarks = (tensor.to("cpu", torch.long, copy=True) for tensor in tensors)
    n = len(neighbors)
    # Compiled code does not check indices, so a damaged file must stop here.
    earlier, before = torch.arange(n, device="cpu")[:, None], neighbors[:, :-1]
    valid = ((neighbors >= -1) & (neighbors < earlier)).all() and len(rows) == n
    valid = valid and ((neighbors[:, 1:] == -1) | ((before >= 0) & (before < neighbors[:, 1:]))).all()
    valid = valid and ((locations >= 0) & (locations < n)).all()
    bounds = None if tiles is None else np.array(tiles, np.int64)
    if not (
        valid
        and (bounds is None or (len(bounds) > 1 and bounds[0] == 0 and bounds[-1] == n and (np.diff(bounds) > 0).all()))
    ):
        raise RuntimeError("The saved neighbour graph is damaged.")
    pattern = Pattern(neighbors.int().numpy(), torch.device("cpu"), landmarks=landmarks.numpy(), tiles=bounds)
    return NeighborGraph(rows, locations, pattern)


def restore(state: Mapping[str, Tensor], own: Mapping[str, Any], same_data: bool) -> dict[str, Any]:
    """The attributes to `assign`. What refers to rows is left out unless the data are the same.

    Args:
        own: the model's attributes so far. It keeps any blocks, since it may not fit in memory without them.
    """
    _check_version(state["format_version"])
    state, options = dict(state), json.loads(bytes(state["options"].byte().tolist()))
    upgrade_state(state, options, same_data and own.get("_train_weights") is not None)
    schedule = options["refresh_schedule"]
    size = options["block_size"] or getattr(own.get("_vecchia_cache"), "size", None)
    cache, choices = Cache() if size is None else BlockCache(size=size), Choices(**options["choices"])
    if "_choices" in own and own["_choices"].successor == choices.inference:  # Its objectives must go on serving it.
        choices = replace(choices.with_inference("auto"), successor=choices.inference)
    attributes = {
        "_choices": choices,
        "seed": options["seed"],
        "refresh_schedule": None if schedule is None else RefreshSchedule(**schedule),
        "prediction_options": PredictionOptions(**options["prediction_options"]),
        "_vecchia_cache": cache,
        "weights_are_copies": options["weights_are_copies"],
    }
    if options["diagnostics"] is not None or "_choices" in own:
        attributes["diagnostics"] = options["diagnostics"] and Diagnostics(*options["diagnostics"])
    if options["ordering"] is not None or same_data:
        attributes["ordering"] = options["ordering"] or state["permutation"].to("cpu", torch.long, copy=True)
    if same_data and own["train_inputs"] and state["neighbors"].numel():
        cache.checksum = checksum(own["train_inputs"])
        cache.graphs, cache.steps = _restore_graphs(state, options), options["steps"]
    if same_data and isinstance(cache, BlockCache) and options["frozen"] is not None:
        cache.frozen, cache.steps = _restore_frozen(state["frozen"], options["frozen"]), options["steps"]
    return attributes


def assign(model: Model, attributes: dict[str, Any]) -> None:
    """Give the model what `restore` has found."""
    if (copies := attributes.pop("weights_are_copies")) != getattr(model.likelihood, "weights_are_copies", False):
        model.likelihood.weights_are_copies = copies
    for name, value in attributes.items():
        setattr(model, name, value)
