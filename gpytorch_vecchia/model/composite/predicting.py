"""Results at test points or training rows, block by block, with the blocks dealt out among the ranks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import gpytorch
import torch
from torch import Tensor

from ..._errors import renumbered
from ..._progress import progress_bar
from ...adapter.terms import features_of
from ..engine import Engine
from ..engine.predicting import UncertainMean
from ..prediction import Source
from ..prediction.patchwork import PatchworkSource, project
from .ranks import Fingerprint, Ranks
from .regions import Regions

_T = TypeVar("_T")
_LONG_PREDICTION = 50_000  # Training rows


def sources_in(
    regions: Regions,
    progress: bool,
    split: bool,
    mean: UncertainMean | None,
    points: Tensor,
    summands: Sequence[int | None],
) -> list[Source]:
    """The `Sources` of the regions. Variances are found at once, since the posteriors are not kept."""
    features = points.flatten(0, -2)
    ranks = Ranks(alone=features.requires_grad)  # A gradient cannot cross from one rank to another.
    with_variances = gpytorch.settings.skip_posterior_variances.off()
    facts = {
        "were given different points. Give each all of them, and each gets all the results.": Fingerprint([features]),
        "differ in skip_posterior_variances.": with_variances,
    }
    ranks.require_same("predicting", lambda: facts)
    labels, c = regions.division.locate(regions.fixed, features), regions.fixed.outputs or 1
    own, further = 1 + c * with_variances, 0 if mean is None else len(mean.narrowing)
    moments = features.new_zeros(len(summands), len(features), c, own + further)

    def fill(places: Tensor, blocks: tuple[int, ...]) -> None:
        whole = project(regions, (places, blocks), features, split)
        response = [] if mean is None else [mean.response(regions.engine(blocks), whole.posterior.approximation)]
        for i, joint in enumerate(map(whole.only, summands)):
            covariances = [joint.covariances()] if with_variances else []
            moments[i, places] = torch.cat([joint.mean(), *covariances, *map(joint.by_output, response)], 2)

    def work() -> None:
        for group in _own_share(regions, ranks, regions.singles(labels), "Predicting", progress):
            fill(*group)

    ranks.gather("predicting", work)
    sources: list[Source] = []
    for each, summand in zip(ranks.add_up(moments), summands, strict=True):
        sources.append(PatchworkSource(regions, points, labels, each[:, :, :own], summand))
        sources[-1].responses = each[:, :, own:] if further else None
    return sources


def rows_in(regions: Regions, progress: bool, step: str, work: Callable[[Engine, int], Tensor]) -> Tensor:
    """`Engine.by_row` over the regions. Each row's values come from its own block with that block's halo."""
    ranks, data, result = Ranks(), regions.fixed.data, None

    def fill(blocks: tuple[int, ...]) -> None:
        nonlocal result
        engine, rows = regions.engine(blocks), torch.cat([*map(regions.division.rows, blocks)])
        with renumbered(engine.rows):
            values = work(engine, blocks[0])
        result = values.new_zeros(data.size, *values.shape[1:]) if result is None else result
        result[rows.to(values.device)] = values[torch.searchsorted(engine.rows, rows).to(values.device)]

    def own() -> Any:
        for blocks in _own_share(regions, ranks, regions.parts, step.capitalize(), progress):
            fill(blocks)
        return None if result is None else (result.shape, result.dtype)

    shape, dtype = ranks.gather(step, own)[0]
    return ranks.add_up(data.kinds[0].new_zeros(shape, dtype=dtype) if result is None else result)


def engines_in(regions: Regions, inputs: tuple[Tensor, ...]) -> Iterator[tuple[Tensor, Engine]]:
    """`Engine.regions` for these test inputs."""
    fixed = regions.fixed
    chunks = (x.to(kind).split(fixed.size) for x, kind in zip(inputs, fixed.data.kinds, strict=True))
    priors = (fixed.engine.prior(*chunk) for chunk in zip(*chunks, strict=True))
    labels = torch.cat([regions.division.locate(fixed, features_of(each.lazy_covariance_matrix)) for each in priors])
    for places, blocks in regions.groups(labels):
        yield places, regions.engine(blocks)


def _own_share(regions: Regions, ranks: Ranks, blocks: Sequence[_T], task: str, progress: bool) -> Iterator[_T]:
    long = len(blocks) > 1 and len(blocks) * regions.division.size >= _LONG_PREDICTION
    shown = progress and long and ranks.rank == 0
    with progress_bar(shown, total=len(blocks), desc=task, unit=" blocks", leave=False) as bar:
        for block in ranks.own(blocks):
            yield block
            bar.update(min(ranks.size, bar.total - bar.n))
