"""The uncertainty of the mean's linear coefficients, and how the latent values make up for a change in them."""

import threading
from functools import cached_property

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..._errors import UnsupportedError
from ..._warnings import quietly, warn_numerical
from ...adapter.graph import leaves_of
from ...adapter.terms import Reading
from ...adapter.vectors import split_like
from ...likelihoods.derivatives import ordinary
from ...numerics.inference import Approximation, Evidence, LatentObservations, Observations
from ...numerics.latent import Design
from ..composite import engine_of
from ..composite.coarse import widened
from ..engine import Engine, detached, working_copy
from ..prediction import Randomness
from .linear_mean import LinearMean
from .weak import WEAK, WeakDirections, WeakRows

_NO_MOVE = 1e-3  # Of the mean, for a step that moves each of its terms by about one
_DRAWS = 8  # Of the latent values, over which the profile of a weak direction is averaged


class Coefficients:
    """For p standard normal numbers z, the coefficients move by ``steps @ z`` and a latent vector by ``response @ z``.

    That is their joint normal posterior about the present values, with a flat prior unless the model has another. In
    blocks, the covariance is the sandwich. `weak` corrects z where the normal distribution will not do.

    Args:
        evidence: of an evaluation at the present parameters, if one is at hand.
        near: the same at nearby values of the other parameters. Its `steps` then serve as the basis.

    Attributes:
        root: `steps` in the basis, which by default is the linear mean's.
        curvature_root: the same if blocks were independent, which is a root of the inverse of `information`.
        pull: the slope of the log likelihood in the basis.
        shift: the mean of z, by which the coefficients follow the other parameters away from `near`.
    """

    root: Tensor
    steps: Tensor
    _prior: Tensor

    @torch.no_grad()
    def __init__(
        self, linear: LinearMean, engine: Engine, evidence: Evidence | None = None, near: "Coefficients | None" = None
    ) -> None:
        self.linear, self._engine, self._evidence, self._near = linear, engine, evidence, near
        self._basis = linear.basis if near is None else near.steps
        self._prior = linear.prior_information if near is None else near.root.T @ near._prior @ near.root
        self._values, self._reading = linear.values, threading.Lock()  # In blocks, reading the mean moves the values.
        self._own: tuple[Design, Tensor] | None = None  # The engine's, with the basis as its posterior smooths it
        self.coarse = engine.shared_prior()
        information, self.pull, *shared = engine.fold_posteriors("weighing coefficients", self._sums, evidence=evidence)
        self.information = information + self._prior
        eigenvalues, vectors = torch.linalg.eigh(self.information)
        floor = 1e-12 * eigenvalues[-1] + 1e-100 if near is None else 1e-3
        self.root = self.curvature_root = vectors * eigenvalues.clamp_min(floor).rsqrt()
        if shared:
            self.root = widened(self.root, shared[0].T @ shared[0] - shared[1])
        self.steps = self._basis @ self.root
        self.shift = 0 * self.pull if near is None else self.root.T @ (self.pull - near.root.T @ near.pull)

    def at(self, moved: Engine) -> "Coefficients":
        """Under other parameters nearby. A sandwich would take a pass over all the rows, so it stays as it is."""
        return self if self.coarse else Coefficients(self.linear, moved, near=self)

    def _by_row(self, engine: Engine, changes: Tensor) -> Tensor:
        with self._reading:
            return self.linear.by_row(engine, changes)

    def _smooth(self, engine: Engine, posterior: Approximation) -> Tensor:
        """Without a start, it is precise, or a coefficient that runs to infinity would be lost in its error."""
        if self._own is not None and self._own[0] is posterior.design:
            return self._own[1]
        start, near = None, self._near
        if near is not None and near._own is not None and near._own[0].layout is posterior.design.layout:
            start = near._own[1] @ near.root
        smooth = posterior.smooth(self._by_row(engine, self._basis), 1e-8 if start is None else 0.1, start=start)
        if self._own is None and engine is self._engine:
            self._own = posterior.design, smooth
        return smooth

    def _sums(self, engine: Engine, posterior: Approximation) -> tuple[Tensor, ...]:
        """The information and the slope. In blocks, also how this one's slope follows the shared part of the prior."""
        rows, smooth = self._by_row(engine, self._basis), self._smooth(engine, posterior)
        own = posterior.information(rows, smooth), posterior.sites.score.flatten() @ rows.flatten(0, 1)
        if self.coarse is None:
            return own
        shared = self.coarse.t_matmul(engine, posterior.precision_matmul(rows, smooth))
        return *own, shared, shared.T @ shared

    def response(self, engine: Engine, posterior: Approximation) -> Tensor:
        """(N, p): how the latent vector of an engine's rows moves with z."""
        return -self._smooth(engine, posterior) @ self.root

    def spread(self, engine: Engine, posterior: Approximation) -> Tensor:
        """(n, c, p): how f in an engine's rows moves with z."""
        return self._by_row(engine, self.steps) + posterior.design.matmul(self.response(engine, posterior))

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def weak(self) -> WeakDirections | None:
        engine, offset = self._engine, self.linear.offset
        if self.linear.has_normal_likelihood:
            return None

        def joined(first: Tensor, second: Tensor) -> Tensor:
            return torch.cat([first, second])

        def observations(places: Tensor) -> Observations:
            part = Engine(engine.model, engine.data.part(places.cpu()))
            return part.observations(None if offset.dim() == 1 else offset.shape[1])

        rows = WeakRows(*engine.fold_posteriors("finding weak coefficients", self._weak_rows, joined, self._evidence))
        if not len(rows.places):
            return None
        return WeakDirections(rows, self.root.T @ self.information @ self.root, observations)

    def _weak_rows(self, engine: Engine, posterior: Approximation) -> WeakRows:
        spread, sites = self.spread(engine, posterior), posterior.sites
        sizes = spread.norm(dim=2).amax(1)
        kept = (sizes > WEAK / 2) & (sizes.max() > WEAK)
        draws = spread.new_zeros(0, spread.shape[1], _DRAWS)
        if bool(kept.any()):
            random = Randomness(engine.data.seed, spread.device)
            latent = posterior.draws(engine.model.solver.accuracy, lambda rows: random.normal(rows, _DRAWS))
            draws = posterior.design.matmul(latent)[kept]
        centre, score = (each.reshape(spread.shape[:2])[kept] for each in (sites.centre, sites.score))
        weights = LatentObservations.as_matrices(sites.weights)[kept]
        return WeakRows(engine.rows.to(kept.device)[kept], spread[kept], centre, score, weights, draws)

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def narrowing(self) -> Tensor:
        """(p, p): a root of the covariance of z, for a use that needs a normal distribution."""
        return torch.ones_like(self.pull).diag() if self.weak is None else self.weak.narrowing()

    def _moves(self, inputs: tuple[Tensor, ...], changes: Tensor) -> Tensor:
        """(q, c, k): how the prior mean at `inputs` moves with each column of `changes`. Differentiable in them."""

        def mean_at(values: Tensor) -> Tensor:
            with torch.inference_mode(False):
                moved = split_like(self.linear.parameters, values.clone())
                twin = working_copy(self.linear.model, lambda tensor: moved.get(tensor, tensor.detach()))
            return Engine(twin).prior(*inputs).mean.double().reshape(len(inputs[0]), -1)

        centre = mean_at(self._values)
        return torch.stack([mean_at(self._values + change) - centre for change in changes.T], -1)

    @cached_property
    @torch.no_grad()
    def _unseen(self) -> Tensor:
        """Changes that leave the training rows alone, unlike one that the likelihood ignores, as a softmax a shift."""
        if not (unseen := self.linear.unseen).shape[1]:
            return unseen
        training = self._moves(self.linear.inputs, unseen).flatten(0, 1)
        squares, axes = torch.linalg.eigh(training.T @ training / len(training))
        return unseen @ axes[:, squares < _NO_MOVE**2]

    def design(self, inputs: tuple[Tensor, ...], for_totals: bool = False) -> Tensor:
        """(q, c, p): how the prior mean at `inputs` moves with z. A total of points that are arbitrary is refused."""
        if self._unseen.shape[1] and bool((self._moves(inputs, self._unseen).abs() > _NO_MOVE).any()):
            cause = (
                "Some points depend on a coefficient of the mean, or a combination of them, that no training row does, "
                "such as a new year's or a baseline year's without data."
            )
            if for_totals:
                raise UnsupportedError(
                    f"{cause} Their total has no value. Leave them out, give it a prior, or use a GroupKernel."
                )
            warn_numerical(
                f"{cause} It is held at an arbitrary value, so their results mean little. Give it a prior, or use a "
                "GroupKernel."
            )
        return self._moves(inputs, self._basis) @ self.root


def reached_parameters(engine: Engine, inputs: tuple[Tensor, ...], mean_only: bool = False) -> set[Tensor]:
    """Those that `forward` uses. A copy's reaches the original's if it is a closure."""
    with torch.inference_mode(False), torch.enable_grad():
        prior = engine.prior(*map(ordinary, inputs))
        kernels = () if mean_only else Reading(prior.lazy_covariance_matrix).kernels.parameters()
        return leaves_of(prior.loc).union(kernels)


def coefficients_of(engine: Engine) -> Coefficients | None:
    """Those of the engine's model at its present parameters, or None unless its mean is linear in trainable ones."""

    @torch.inference_mode(False)
    @torch.enable_grad()
    def build() -> Coefficients | None:
        own = engine_of(twin := working_copy(engine.model, detached))
        with quietly():
            pilot = own.pilot()
        if reached_parameters(pilot, pilot.data.inputs, mean_only=True) & set(engine.model.parameters()):
            raise UnsupportedError(
                "mean_uncertainty needs a copy of the model, but `forward` reaches the original's coefficients through "
                "a closure. Make it a method that reads its modules from `self`, or turn mean_uncertainty off."
            )
        linear = LinearMean.find(own, pilot, twin.likelihood)
        if linear is None or not linear.basis.shape[1]:
            return None
        coefficients = Coefficients(linear, engine.at_rest(own))
        _ = coefficients.narrowing  # It takes all ranks, and must come before other threads see the result.
        return coefficients

    return engine.remembered("coefficients", build)


def predicted(
    engine: Engine, inputs: tuple[Tensor, ...], kwargs: dict[str, object], split: bool = False
) -> list[MultivariateNormal]:
    """`Engine.predict`, with the coefficients' uncertainty if the model's options ask for it."""
    if not engine.model.prediction_options.mean_uncertainty:
        return engine.predict(inputs, kwargs, split)
    if kwargs:
        raise UnsupportedError(
            f"mean_uncertainty needs a `forward` that takes only inputs, and this call passes {sorted(kwargs)}. Make "
            "them inputs or attributes of the model, or turn the option off."
        )
    with engine.together():
        return engine.predict(inputs, kwargs, split, coefficients_of(engine))
