"""Draws of f with all that is uncertain: the latent values, the mean's coefficients, and the other parameters."""

from collections.abc import Callable, Collection, Iterator
from itertools import accumulate, pairwise

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..._errors import UnsupportedError, listed
from ..._warnings import warn_numerical, without_repeats
from ...adapter.vectors import split_like
from ...model.coefficients import Coefficients, coefficients_of
from ...model.coefficients.posterior import reached_parameters
from ...model.composite import engine_of
from ...model.engine import Engine, working_copy
from ...model.prediction import Randomness
from ..uncertainty.integration import ROUGHLY, DesignPoint
from ..uncertainty.posterior import points_of
from .names import changed_entries
from .simulation import Draws, Simulation

# From a change of the mean's parameters, by their places among the model's, to the size of each named coefficient's
Naming = Callable[[dict[int, Tensor]], dict[str, float]]
_NO_LIMIT = 1.96  # A root likelihood ratio


def _moved(engine: Engine, point: DesignPoint) -> Engine:
    parameters = list(engine.model.parameters())
    values = {parameters[place]: value for place, value in point.values.items()}
    twin = working_copy(engine.model, lambda tensor: values.get(tensor, tensor.detach()))
    twin.refresh_schedule = None
    (moved := engine_of(twin)).start_from(engine, ROUGHLY)
    return moved


def _shares(points: list[DesignPoint], count: int) -> Iterator[tuple[DesignPoint, range]]:
    ends = pairwise(round(count * total) for total in accumulate((point.weight for point in points), initial=0.0))
    for point, (start, stop) in zip(points, ends, strict=True):
        if samples := range(start, stop):
            yield point, samples


def latent_draws(
    engine: Engine,
    inputs: tuple[Tensor, ...],
    groups: Tensor,
    count: int,
    random: Randomness,
    *,
    mean_uncertainty: bool,
    parameter_uncertainty: bool | None,
    naming: Naming | None = None,
    summands: Collection[int] | None = None,
    with_mean: bool = True,
    held: int = 0,
    for_sums: bool = True,
) -> Iterator[tuple[Draws, Likelihood]]:
    """Chunks of `count` joint draws, each with the likelihood at its parameters. `Simulation` has the other arguments.

    Samples with the same parameters are consecutive. If any parameters or coefficients vary among them, `held` further
    samples follow, with all of those at their estimates.
    """
    with without_repeats():
        coefficients = coefficients_of(engine, mean_uncertainty)
        simulation = Simulation(engine, inputs, groups, random, coefficients, summands, with_mean, for_sums)
        wanted = parameter_uncertainty is None or parameter_uncertainty
        points = points_of(engine, insisting=bool(parameter_uncertainty)) if wanted else []
        if points:
            _refuse_closures(engine, points[0])
        further = range(count, count + held) if points or coefficients else range(0)
        own, samples = (None, range(0)) if points else (coefficients, range(count))  # What no design point will draw
        if samples or further:
            for draws in simulation.draws(engine, own, samples, further):
                yield draws, engine.model.likelihood
        for point, samples in _shares(points, count):
            moved = _moved(engine, point)
            own = coefficients and coefficients.at(moved)
            for draws in simulation.draws(moved, own, samples):
                yield draws, moved.model.likelihood
    if coefficients is not None and simulation.reach is not None and summands is None:
        _check_unbounded(coefficients, simulation.reach, naming)


def _refuse_closures(engine: Engine, point: DesignPoint) -> None:
    reached = reached_parameters(_moved(engine, point), engine.pilot().data.inputs)
    if not reached.isdisjoint(p for p in engine.model.parameters() if p.requires_grad):
        raise UnsupportedError(
            "parameter_uncertainty needs a copy of the model, but `forward` reaches the original's parameters through "
            "a closure. Make it a method that reads its modules from `self`, or pass parameter_uncertainty=False."
        )


def _check_unbounded(coefficients: Coefficients, reach: Tensor, naming: Naming | None) -> None:
    """Of the weak directions that move the points, and whose 95% interval lacks an end."""
    weak, linear = coefficients.weak, coefficients.linear
    assert weak is not None and linear is not None
    places = {p: k for k, p in enumerate(linear.model.parameters())}
    found: dict[int, list[str]] = {1: [], 2: []}  # By the number of open ends
    for direction, ends, moves in zip(weak.directions.T, (weak.limits < _NO_LIMIT).sum(0), reach, strict=True):
        if ends and moves > 1:
            change = coefficients.steps @ direction
            if naming is None:
                sizes = changed_entries(linear, change)
            else:
                sizes = naming({places[p]: part for p, part in split_like(linear.parameters, change).items()})
            found[int(ends)] += [name for name, size in sizes.items() if size > 0.1 * max(sizes.values())]
    if names := list(dict.fromkeys(found[2])):
        raise UnsupportedError(
            f"The data say nothing about {listed(names)}, as about the size of catches in a year without any, so a "
            "total that depends on it has no value. Leave out its points, give it a prior, or use a group effect."
        )
    if names := list(dict.fromkeys(found[1])):
        warn_numerical(
            f"The data set a limit on only one side of {listed(names)}, as when a level has no catch, or has one in "
            "every row. Draws follow the likelihood on each side, so intervals that depend on it may end at an "
            "extreme, such as a total of zero."
        )


def shuffled(samples: Tensor, random: Randomness) -> Tensor:
    """So that any part of the samples is a sample too."""
    return samples[torch.argsort(random.uniform(len(samples)))]
