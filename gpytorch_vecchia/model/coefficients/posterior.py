"""The uncertainty of the mean's linear coefficients, and how the latent values make up for a change in them."""

import threading
from functools import cached_property

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..._errors import UnsupportedError, first_bad_row, listed
from ..._warnings import quietly
from ...adapter.graph import leaves_of
from ...adapter.terms import Reading
from ...adapter.vectors import split_like
from ...likelihoods.derivatives import ordinary
from ...numerics.inference import Approximation, Evidence, Observations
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
    blocks, the covariance is the sandwich, and z also moves the dense part that they share. `weak` corrects z where the
    normal distribution will not do.

    Args:
        linear: None if the mean counts as known.
        evidence: of an evaluation at the present parameters, if one is at hand.
        near: the same at nearby values of the other parameters. Without a shared dense part, its `steps` serve as the
            basis.

    Attributes:
        root: `steps` in the basis, which by default is the linear mean's.
        curvature_root: the same if blocks were independent, which is a root of the inverse of `information`.
        pull: the slope of the log likelihood in the basis.
        shift: the mean of z, by which the coefficients follow the other parameters away from `near`.
        to_near: from z to the numbers by which `near` would move the mean alike.
    """

    root: Tensor
    steps: Tensor
    _prior: Tensor

    @torch.no_grad()
    def __init__(
        self,
        linear: LinearMean | None,
        engine: Engine,
        evidence: Evidence | None = None,
        near: "Coefficients | None" = None,
    ) -> None:
        self.linear, self._engine, self._evidence = linear, engine, evidence
        nothing = engine.input_kinds[0].new_zeros(0, 0, dtype=torch.float64)
        self._basis, self._prior = (nothing, nothing) if linear is None else (linear.basis, linear.prior_information)
        near, other = (None, near) if near is not None and near._shares else (near, None)
        self._near = near
        if near is not None:
            self._basis, self._prior = near.steps, near.root.T @ near._prior @ near.root
        self._prior = torch.block_diag(self._prior, nothing.new_ones(engine.num_shared({})).diag())
        self._values = nothing.flatten() if linear is None else linear.values
        self._reading = threading.Lock()  # In blocks, reading the mean moves the values.
        self._own: tuple[Design, Tensor] | None = None  # The engine's, with the basis as its posterior smooths it
        self.coarse = engine.shared_prior()
        information, self.pull, *shared = engine.fold_posteriors("weighing coefficients", self._sums, evidence=evidence)
        self.information = information + self._prior
        eigenvalues, vectors = torch.linalg.eigh(self.information)
        floor = 1e-12 * eigenvalues[-1] + 1e-100 if near is None else 1e-3
        self.root = self.curvature_root = vectors * eigenvalues.clamp_min(floor).rsqrt()
        if shared:
            self.root = widened(self.root, shared[0].T @ shared[0] - shared[1])
        self.steps = self._basis @ self.of_mean(self.root)
        self.shift = 0 * self.pull if near is None else self.root.T @ (self.pull - near.root.T @ near.pull)
        self.to_near = self.root
        if other is not None:  # The dense part has other columns here, and is at its mode.
            self.shift = self.of_mean(self.root).T @ self.of_mean(self.pull - other.pull)
            self.to_near = torch.linalg.pinv(other.of_mean(other.root), rtol=0) @ self.of_mean(self.root)

    @property
    def _shares(self) -> bool:
        return len(self._prior) > self._basis.shape[1]

    def of_mean(self, x: Tensor) -> Tensor:
        """The rows that belong to the mean's coefficients."""
        return x[: self._basis.shape[1]]

    def at(self, moved: Engine) -> "Coefficients":
        """Under other parameters nearby. A sandwich takes a pass over all the rows, so it stays as it is if it can."""
        return self if self.coarse and not self._shares else Coefficients(self.linear, moved, near=self)

    def _columns(self, engine: Engine, posterior: Approximation) -> Tensor:
        """(n, c, p): how the basis and then any shared dense part move f."""
        design = posterior.design
        parts = [] if design.pinned is None else [design.released.columns]
        with self._reading:
            own = [] if self.linear is None else [self.linear.by_row(engine, self._basis)]
        return torch.cat([each.detach() for each in (*own, *parts) if each is not None], 2)

    def _smooth(self, engine: Engine, posterior: Approximation) -> Tensor:
        """Without a start, it is precise, or a coefficient that runs to infinity would be lost in its error."""
        if self._own is not None and self._own[0] is posterior.design:
            return self._own[1]
        start, near = None, self._near
        if near is not None and near._own is not None and near._own[0].layout is posterior.design.layout:
            start = near._own[1] @ near.root
        smooth = posterior.smooth(self._columns(engine, posterior), 1e-8 if start is None else 0.1, start=start)
        if self._own is None and engine is self._engine:
            self._own = posterior.design, smooth
        return smooth

    def _sums(self, engine: Engine, posterior: Approximation) -> tuple[Tensor, ...]:
        """The information and the slope. In blocks, also how this one's slope follows the shared part of the prior."""
        rows, smooth = self._columns(engine, posterior), self._smooth(engine, posterior)
        own = posterior.information(rows, smooth), posterior.sites.score.flatten() @ rows.flatten(0, 1)
        if self.coarse is None:
            return own
        shared = self.coarse.t_matmul(engine, posterior.precision_matmul(rows, smooth))
        return *own, shared, shared.T @ shared

    def response(self, engine: Engine, posterior: Approximation) -> Tensor:
        """(N, p): how the latent vector of an engine's rows moves with z, followed by any shared dense part."""
        return torch.cat([-self._smooth(engine, posterior) @ self.root, self.root[self._basis.shape[1] :]])

    def spread(self, engine: Engine, posterior: Approximation) -> Tensor:
        """(n, c, p): how f in an engine's rows moves with z."""
        return (self._columns(engine, posterior) - posterior.design.matmul(self._smooth(engine, posterior))) @ self.root

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def weak(self) -> WeakDirections | None:
        if self.linear is None or self.linear.has_normal_likelihood:
            return None
        engine, offset = self._engine, self.linear.offset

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
        weights = sites.weights[kept]
        return WeakRows(engine.rows.to(kept.device)[kept], spread[kept], centre, score, weights, draws)

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def narrowing(self) -> Tensor:
        """(p, p): a root of the covariance of z, for a use that needs a normal distribution."""
        return torch.ones_like(self.pull).diag() if self.weak is None else self.weak.narrowing()

    def _moves(self, inputs: tuple[Tensor, ...], changes: Tensor) -> Tensor:
        """(q, c, k): how the prior mean at `inputs` moves with each column of `changes`. Differentiable in them."""
        linear = self.linear
        assert linear is not None
        if linear.declared is not None:
            return linear.declared.design(inputs) @ changes

        def mean_at(values: Tensor) -> Tensor:
            with torch.inference_mode(False):
                moved = split_like(linear.parameters, values.clone())
                twin = working_copy(linear.model, lambda tensor: moved.get(tensor, tensor.detach()))
            return Engine(twin).prior(*inputs).mean.double().reshape(len(inputs[0]), -1)

        centre = mean_at(self._values)
        return torch.stack([mean_at(self._values + change) - centre for change in changes.T], -1)

    @cached_property
    @torch.no_grad()
    def _unseen(self) -> Tensor:
        """Changes that leave the training rows alone, unlike one that the likelihood ignores, as a softmax a shift."""
        assert self.linear is not None
        if not (unseen := self.linear.unseen).shape[1]:
            return unseen
        training = self._moves(self.linear.inputs, unseen).flatten(0, 1)
        squares, axes = torch.linalg.eigh(training.T @ training / len(training))
        return unseen @ axes[:, squares < _NO_MOVE**2]

    def _refuse_arbitrary(self, inputs: tuple[Tensor, ...]) -> None:
        assert self.linear is not None
        moves = self._moves(inputs, self._unseen).detach()
        if (row := first_bad_row(moves.abs() <= _NO_MOVE)) is None:
            return
        sizes = (self._unseen @ moves[row, moves[row].norm(dim=1).argmax()] * self.linear.sizes[:, 0]).abs()
        names = [name for name, size in zip(self.linear.names, sizes, strict=True) if size > 0.1 * sizes.max()]
        raise UnsupportedError(
            f"Point {row} has no estimable mean. It depends on {listed(names)} in a way that no training row does, as "
            "does an empty cell of an interaction, a new year, or a new value of a column that was constant. Leave out "
            "such points, give the coefficients a prior, or use a group effect."
        )

    def design(self, inputs: tuple[Tensor, ...], is_whole: bool = True) -> Tensor:
        """(q, c, p): how the prior mean at `inputs` moves with z. If it `is_whole`, an arbitrary one is refused."""
        if self.linear is None:
            return self.root.new_zeros(len(inputs[0]), 1, len(self.root))
        if is_whole and self._unseen.shape[1]:
            self._refuse_arbitrary(inputs)
        return self._moves(inputs, self._basis) @ self.of_mean(self.root)


def reached_parameters(engine: Engine, inputs: tuple[Tensor, ...], mean_only: bool = False) -> set[Tensor]:
    """Those that `forward` uses. A copy's reaches the original's if it is a closure."""
    with torch.inference_mode(False), torch.enable_grad():
        prior = engine.prior(*map(ordinary, inputs))
        kernels = () if mean_only else Reading(prior.lazy_covariance_matrix).kernels.parameters()
        return leaves_of(prior.loc).union(kernels)


def coefficients_of(engine: Engine, of_mean: bool = True) -> Coefficients | None:
    """At the present parameters: those of any shared dense part, and if `of_mean` a linear mean's. None without any."""
    if not (of_mean or engine.num_shared({})):
        return None

    @torch.inference_mode(False)
    @torch.enable_grad()
    def build() -> Coefficients | None:
        own = engine_of(twin := working_copy(engine.model, detached))
        with quietly():
            pilot = own.pilot()
        if of_mean and reached_parameters(pilot, pilot.data.inputs, mean_only=True) & set(engine.model.parameters()):
            raise UnsupportedError(
                "mean_uncertainty needs a copy of the model, but `forward` reaches the original's coefficients through "
                "a closure. Make it a method that reads its modules from `self`, or turn mean_uncertainty off."
            )
        linear = LinearMean.find(own, pilot, twin.likelihood) if of_mean else None
        linear = linear if linear is not None and linear.basis.shape[1] else None
        if linear is None and not own.num_shared({}):
            return None
        coefficients = Coefficients(linear, engine.at_rest(own))
        _ = coefficients.narrowing  # It takes all ranks, and must come before other threads see the result.
        return coefficients

    return engine.remembered(f"coefficients, of the mean: {of_mean}", build)


def predicted(
    engine: Engine, inputs: tuple[Tensor, ...], kwargs: dict[str, object], split: bool = False
) -> list[MultivariateNormal]:
    """`Engine.predict`, with the coefficients' uncertainty if the model's options ask for it."""
    of_mean = engine.model.prediction_options.mean_uncertainty
    with engine.together():
        if not (of_mean or engine.num_shared(kwargs)):
            return engine.predict(inputs, kwargs, split)
        if kwargs:
            cause = "mean_uncertainty" if of_mean else "A kernel of low rank in blocks"
            raise UnsupportedError(
                f"{cause} needs a `forward` that takes only inputs, and this call passes {sorted(kwargs)}. Make them "
                f"inputs or attributes of the model{', or turn the option off' if of_mean else ''}."
            )
        return engine.predict(inputs, kwargs, split, coefficients_of(engine, of_mean))
