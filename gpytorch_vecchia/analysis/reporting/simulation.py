"""Joint posterior draws of f for sums over many points: the sampler's, with the prior mean and its coefficients."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import NonFiniteError, first_bad_row
from ...adapter.terms import features_of
from ...model.coefficients import Coefficients
from ...model.composite.regions import region_of
from ...model.engine import Engine
from ...model.prediction import Randomness, anchors, projection, sampler
from ...model.prediction.sampler import Sampler, Setting


class Draws(NamedTuple):
    rows: Tensor
    samples: slice
    f: Tensor  # (samples, rows) or (samples, rows, c)


def _read(engine: Engine, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """The prior mean and the kernel's features."""
    means, features = [], []
    for part in zip(*(x.split(sampler.CHUNK) for x in inputs), strict=True):
        prior = engine.prior(*(x.to(kind) for x, kind in zip(part, engine.input_kinds, strict=True)))
        means.append(prior.mean.double())
        features.append(features_of(prior.lazy_covariance_matrix))
    return torch.cat(means), torch.cat(features)


class Simulation:
    """Draws of f at `inputs`, under any parameters near those of the `engine`.

    Args:
        groups: points with the same entry are kept in the same chunks.
        coefficients: those of the `engine`, if they are to be drawn too.
        summands: the kernel's summands to keep, or None for all.
        with_mean: whether to add the prior mean.
        for_sums: as for `Sampler`.

    Attributes:
        reach: (p,) once there are draws: the most that each weak direction of the coefficients moves any point.
    """

    def __init__(
        self,
        engine: Engine,
        inputs: tuple[Tensor, ...],
        groups: Tensor,
        random: Randomness,
        coefficients: Coefficients | None,
        summands: Collection[int] | None = None,
        with_mean: bool = True,
        for_sums: bool = True,
    ) -> None:
        self._inputs, self._coefficients, self._with_mean = inputs, coefficients, with_mean
        self._linking = engine.linking_inputs(anchors.ANCHORS)
        self.reach: Tensor | None = None
        keeps = len(groups) <= projection.MOST_KEPT and not self._linking
        self._sampler = Sampler(random, groups, for_sums, summands, keeps)

    def _design(self, rows: Tensor, kinds: tuple[Tensor, ...]) -> Tensor:
        """(rows, c, p), as the engine's coefficients give it."""
        assert self._coefficients is not None
        inputs = tuple(x[rows].to(kind) for x, kind in zip(self._inputs, kinds, strict=True))
        design = self._coefficients.design(inputs, is_whole=self._sampler.summands is None)
        if (weak := self._coefficients.weak) is not None:
            reach = (design @ weak.directions).abs().amax((0, 1))
            self.reach = reach if self.reach is None else reach.maximum(self.reach)
        return design

    def draws(
        self, engine: Engine, coefficients: Coefficients | None, samples: range, held: range = range(0)
    ) -> Iterator[Draws]:
        """These `samples` at the parameters of this engine, with its own `coefficients`. The `held` ones lack those."""
        mean, features = _read(engine, self._inputs)
        if (row := first_bad_row(mean.isfinite())) is not None:
            raise NonFiniteError(f"The mean is NaN or infinite in row {row} of x. Check offsets such as log(exposure).")
        candidates = torch.cat([features, *(_read(engine, each)[1] for each in self._linking)])
        setting = Setting(self._sampler, features, candidates, (samples, held))
        for places, own in engine.regions(self._inputs):
            yield from self._in_region(setting, own, places, mean * self._with_mean, coefficients, held)

    def _in_region(
        self,
        setting: Setting,
        engine: Engine,
        places: Tensor,
        mean: Tensor,
        coefficients: Coefficients | None,
        held: range,
    ) -> Iterator[Draws]:
        region = region_of(engine, places, {}, split=self._sampler.summands is not None)
        posterior, drawn = region.posterior, dict[int, Tensor]()  # The coefficients' numbers, by the first sample
        response = None if coefficients is None else coefficients.response(engine, posterior.approximation)

        def follow(samples: slice, latent: Tensor, random: Randomness) -> Tensor:
            mode, sparse = posterior.design.with_pinned(posterior.mode), latent
            latent = pad(latent, (0, 0, 0, len(mode) - len(latent)))
            if coefficients is not None and response is not None and samples.start not in held:
                numbers = coefficients.shift[:, None] + random.normal(response.shape[1], latent.shape[1])
                if (weak := coefficients.weak) is not None:
                    by_row = None if self._linking else posterior.design.matmul(sparse)[weak.rows.places]
                    numbers = weak.redrawn(numbers, by_row)[0]
                latent = latent + response @ numbers
                drawn[samples.start] = numbers if coefficients is self._coefficients else coefficients.to_near @ numbers
            return mode[:, None] + latent

        last, moves = None, None
        for chunk, rows, samples, f in setting.draws(region, follow):
            if chunk != last and self._coefficients is not None and self._with_mean:
                last, moves = (
                    chunk,
                    self._sampler.kept(("design", chunk), partial(self._design, rows, engine.input_kinds)),
                )
            f = f if moves is None or samples.start not in drawn else f + moves @ drawn[samples.start]
            yield Draws(rows, samples, mean[rows] + f.movedim(-1, 0).reshape(-1, len(rows), *mean.shape[1:]))
