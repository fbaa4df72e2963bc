"""The model that users subclass."""

import warnings
from collections.abc import Callable
from functools import singledispatch
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.utils.warnings import GPInputWarning
from torch import Tensor

from .._entry import entry_point
from .._errors import UnsupportedError, require_count
from .._inputs import as_inputs, as_inputs_like, as_parts, as_tensor
from ..adapter.insides import is_exporting
from ..likelihoods.row_data import of_training_rows
from ..numerics.inference.observations import check_likelihood
from ..numerics.neighbors import Ordering, check_ordering
from ..numerics.solvers import IterativeSolver, Solver
from . import columns, intake, members, saving, unsigned
from .coefficients import predicted
from .composite import BlockCache, batch_prior, block_size_of, engine_of
from .composite.wrapping import check_wrapper, warn_of_lost_hooks
from .engine import Cache, Engine, Model, working_copy
from .engine.choices import Choices
from .engine.data import TrainingData
from .engine.forward import run_forward
from .engine.neighborhood import RefreshSchedule
from .fantasy import Fantasy, fantasy_model
from .migration.models import upgrade_pickle
from .prediction import PredictionOptions

_PREFIX = "vecchia."


@singledispatch
def fit_for_botorch(mll: Any, **options: Any) -> Any:
    """BoTorch looks for its hook on the model. The fitting code above registers the work, so imports point down."""
    raise TypeError(f"mll must be a marginal log likelihood, not {type(mll).__name__}.")


class VecchiaGP(Model):
    """A latent Gaussian process with a Vecchia prior and a normal posterior. Subclass it as you would `ExactGP`.

    `forward` returns ``MultivariateNormal(mean, kernel(features))``, or a `MultitaskMultivariateNormal` for several
    outputs. In training mode a call gives that prior, for :class:`LaplaceMarginalLogLikelihood`. In evaluation mode it
    gives the latent posterior, which is differentiable in the test inputs, and in the parameters too if
    `gpytorch.settings.detach_test_caches` is off. The kernel's
    summands become latent components, and rows that agree in a component's columns share its value.

    For a mini-batch, call it in training mode as ``model(x_batch, train_rows=rows)``, with the batch's places in the
    training data. The objective then treats the batch as a data set of its own.

    Inputs of (..., n, d) with targets of (..., n) are a batch of independent data sets, as in `ExactGP`. The objective
    then has the batch's shape. Such a model takes no weights, blocks or mini-batches.

    Args:
        train_inputs: (n, d), (n,), or (n, ...) for images and the like, or a tuple of such. NumPy arrays and pandas
            objects are converted, and later data frames are matched to this one by their column labels.
        train_targets: (n,) or (n, 1), of any real dtype. With several responses, (n, c) with NaN for missing ones.
        likelihood: ours, GPyTorch's, or your own.
        num_neighbors: how many earlier points each conditions on. From n upwards, the prior is exact. ``"auto"`` is 20
            where that suffices, and up to 80 where it measurably does not.
        ordering: ``"tiled"`` (max-min, arranged for many threads), ``"maxmin"``, ``"random"``, ``"given"`` (row order),
            or a tensor that lists the rows in order.
        solver: :class:`IterativeSolver` by default, or :class:`CholeskySolver`.
        seed: fixes the random probes, and a random ordering.
        inference: under ``"auto"``, the objective decides. :class:`LaplaceMarginalLogLikelihood` is Laplace's method
            wherever its check passes, and otherwise goes over for good to the kind that is right. ``"laplace"``,
            ``"ep"`` (expectation propagation) and ``"variational"`` hold whatever happens, under their own objectives.
        weights: (n,), at least 0. Each divides its row's noise or dispersion, as in `lm` and `glm`. In a family without
            one, it counts copies of the row. The objective still divides by n.
        block_size: with a number, the rows are worked on in compact blocks of about that many, which the objective
            treats as independent. Memory then follows the block, the data are never copied or moved and may be mapped
            from a file, and the ranks of torch.distributed share the blocks.

    Attributes:
        diagnostics: :class:`Diagnostics` of the objective's last evaluation, or None before the first.
        prediction_options: a :class:`PredictionOptions`.
        refresh_schedule: a :class:`RefreshSchedule`, or None to search again only when asked to.
        neighbor_metric: None, or a function from the kernel's (rows, d) float64 inputs to the coordinates in which
            neighbours are nearest. Assign one, or define it as a method.
    """

    _fantasy: Fantasy | None  # If it came from `get_fantasy_model`, until it trains or its data change
    _column_labels: tuple[columns.Labels, ...]  # Of each training input's columns

    def __init__(
        self,
        train_inputs: Any,
        train_targets: Any,
        likelihood: gpytorch.likelihoods.Likelihood,
        *,
        num_neighbors: int | str = "auto",
        ordering: Ordering = "tiled",
        solver: Solver | None = None,
        seed: int = 0,
        inference: str = "auto",
        weights: Any = None,
        block_size: int | None = None,
    ) -> None:
        if block_size is not None:
            require_count(block_size, "block_size")
        choices = Choices().with_inference(inference).with_neighbors(num_neighbors)
        check_likelihood(likelihood)
        require_count(seed, "seed", least=0)
        if not isinstance(solver, Solver | None):
            raise TypeError(f"solver must be IterativeSolver(...) or CholeskySolver(), not {solver!r}.")
        super().__init__()
        self.likelihood = of_training_rows(likelihood)
        self._choices, self.ordering, self.seed, self.solver = choices, ordering, int(seed), solver or IterativeSolver()
        self._column_labels, self._train_weights, self._input_kinds, self._fantasy = (), None, None, None
        self.prediction_options = PredictionOptions()
        self.refresh_schedule = RefreshSchedule()
        self.diagnostics = self.train_inputs = self.train_targets = None
        self._vecchia_cache = Cache() if block_size is None else BlockCache(size=int(block_size))
        VecchiaGP.set_train_data(self, train_inputs, train_targets, strict=False, weights=weights)

    @property
    def block_size(self) -> int | None:
        """It can be changed at any time, to None as well."""
        return block_size_of(self)

    @block_size.setter
    def block_size(self, size: int | None) -> None:
        if size is not None:
            require_count(size, "block_size")
        if size == block_size_of(self):
            return
        if self._fantasy is not None:
            self._fantasy.require_single("change block_size")
        if size is None and self.train_inputs is not None:  # The data have stayed as they were given.
            kinds, n = Engine(self).input_kinds, len(self.train_inputs[0])
            intake.require_room(n, self.num_neighbors, self.solver.takes_dense)
            self.train_inputs, self._input_kinds = tuple(map(Tensor.to, self.train_inputs, kinds)), None
            self.train_targets, self._train_weights = (
                each if each is None else each.to(kinds[0].device) for each in (self.train_targets, self._train_weights)
            )
        elif self.train_inputs is not None:
            self._input_kinds = self._input_kinds or intake.kinds_of(self.train_inputs)
        steps, self._fantasy = self._vecchia_cache.steps, None
        self._vecchia_cache = Cache(steps=steps) if size is None else BlockCache(size=int(size), steps=steps)

    @entry_point
    def set_train_data(
        self, inputs: Any = None, targets: Any = None, strict: bool = True, *, weights: Any = None
    ) -> None:
        """Replace any of the inputs, targets and weights. With `strict`, shape, dtype and device must stay the same."""
        parts = () if inputs is None else columns.aligned(as_parts(inputs), self._column_labels, "train_inputs")
        in_place = block_size_of(self) is not None
        new_inputs = intake.read_inputs(parts, in_place, self.train_inputs) if parts else self.train_inputs
        if new_inputs is None:
            if targets is not None or weights is not None:
                raise ValueError(
                    f"{'weights' if targets is None else 'train_targets'} were given without train_inputs."
                )
            return
        n, chunk = len(new_inputs[0]), block_size_of(self)
        check_ordering(self.ordering, n)
        intake.require_room(min(n, chunk or n), self.num_neighbors, chunk is None and self.solver.takes_dense)
        kinds = self._kinds_for(new_inputs) if in_place else None
        weights = self._train_weights if weights is None else weights
        new_weights = None if weights is None else intake.read_weights(weights, new_inputs[0], in_place)
        new_targets = self.train_targets if targets is None else targets
        batch = None if chunk or weights is not None else intake.read_batch(new_inputs, new_targets, self.likelihood)
        if batch is not None:
            new_targets = batch
        elif new_targets is not None:
            new_targets = intake.read_targets(new_targets, new_inputs[0], in_place)
            data = TrainingData(new_inputs, new_targets, None, kinds or new_inputs)
            intake.check_data(data, self.likelihood, self._choices.objective, chunk)
        old, new = _layout(self.train_inputs, self.train_targets), _layout(new_inputs, new_targets)
        if strict and old != new and not self._converts_to(new_inputs, new_targets):
            raise RuntimeError(f"Cannot modify the training data from {old} to {new}. Pass strict=False.")
        with self._vecchia_cache.lock:
            if inputs is not None:
                self._vecchia_cache = Cache() if chunk is None else BlockCache(size=chunk)
                self._column_labels = columns.remembered(parts, [x.shape[-1] for x in new_inputs], self._column_labels)
            self.train_inputs, self.train_targets, self._train_weights = new_inputs, new_targets, new_weights
            self._input_kinds, self._fantasy = kinds, None
            self._vecchia_cache.forget_posterior()

    def _converts_to(self, inputs: tuple[Tensor, ...], targets: Tensor | None) -> bool:
        """Whether the data, which stay as they were given if there are blocks, reach `forward` in this layout."""
        if self._input_kinds is None or self.train_inputs is None or self.train_targets is None or targets is None:
            return False
        kept, given = (*self.train_inputs, self.train_targets), (*inputs, targets)
        return len(kept) == len(given) and all(
            new.shape == old.shape and new.dtype in (old.dtype, kind.dtype) and new.device in (old.device, kind.device)
            for new, old, kind in zip(given, kept, (*self._input_kinds, self._input_kinds[0]), strict=True)
        )

    def _kinds_for(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """New inputs follow any move or conversion that the model has made since it was given the old."""
        old, kinds = self._input_kinds or (), intake.kinds_of(inputs)
        if [kind.is_floating_point() for kind in old] != [kind.is_floating_point() for kind in kinds]:
            return kinds
        return tuple(kind.to(like) for kind, like in zip(kinds, old, strict=True))

    @entry_point
    def refresh_neighbors(self) -> None:
        """Order the points and search for neighbours again, in the kernel's present inputs and metric."""
        for model in (own for _, own in members.members(self, shape)) if (shape := self._data_batch()) else [self]:
            engine_of(model).refresh()

    @entry_point
    def components(self, *args: Any, **kwargs: Any) -> list[MultivariateNormal]:
        """The posterior of each summand of the kernel at these inputs, in order and without the mean.

        Call it as you would the model, in evaluation mode. A summand's value includes its covariates, so to map a
        varying slope, set its column to one.
        """
        if self.training:
            raise RuntimeError("components gives posteriors. Call model.eval() first.")
        engine = evaluating(self)
        inputs = as_inputs_like(columns.aligned(args, self._column_labels, "The input x"), engine.data.kinds)
        return predicted(engine, inputs, kwargs, split=True)

    @entry_point
    def get_fantasy_model(self, inputs: Any, targets: Any, **kwargs: Any) -> Self:
        """A copy in evaluation mode with these rows added, which updates this model's posterior without a new one.

        Args:
            inputs: (..., m, d), or a list of such if `forward` takes several.
            targets: (..., m), or (..., m, c). One more dimension in front gives a batch of fantasies.
            **kwargs: the new rows' ``weights``, and what the likelihood holds by row, such as ``noise`` or ``trials``.
                A ``noise`` also takes the place of a learned one. Any other keywords go to `forward`.
        """
        if self.training or self.train_targets is None:
            raise RuntimeError("get_fantasy_model updates a posterior. Give the model data, and call model.eval().")
        engine_of(self)  # It refuses a batch of data sets.
        parts = columns.aligned(as_parts(inputs), self._column_labels, "inputs")
        return fantasy_model(self, tuple(as_tensor(part, "inputs") for part in parts), targets, kwargs)

    def train(self, mode: bool = True) -> Self:
        if mode and self._fantasy is not None:
            self._fantasy.require_single("train")
            self._fantasy = None
        return super().train(mode)

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """The hook through which BoTorch's `fit_gpytorch_mll` runs :func:`fit`."""
        return fit_for_botorch(mll, **options)

    def __call__(self, *args: Any, train_rows: Any = None, **kwargs: Any) -> MultivariateNormal:
        if torch.jit.is_tracing() or is_exporting():
            raise UnsupportedError(
                "A VecchiaGP cannot be traced or exported, since it searches for neighbours and iterates in compiled "
                "code of its own. Save it with torch.save. A network inside it can be compiled or traced by itself."
            )
        return self._vecchia_call(args, train_rows, kwargs)

    @entry_point
    def _vecchia_call(self, args: tuple[Any, ...], train_rows: Any, kwargs: dict[str, Any]) -> MultivariateNormal:
        if train_rows is None and (shape := self._data_batch(kwargs)):
            if self.training:
                return members.prior_of_batch(self, args, kwargs)
            return members.predictions(self, shape, args, lambda own, *inputs: own(*inputs, **kwargs))
        engine = engine_of(self)
        if self.train_inputs is None:
            if self.training:
                raise RuntimeError("There is no training data. Call set_train_data(), or eval() for the prior.")
            return run_forward(self, as_inputs(args, "The input x", batched=True), kwargs)
        values = columns.aligned(args, self._column_labels, "The input x")
        if train_rows is not None and not self.training:
            raise RuntimeError("train_rows is for training on a mini-batch. Call model.train(), or leave it out.")
        if self.training:
            check_wrapper(self, averaged=train_rows is not None or block_size_of(self) is None)
            if train_rows is not None:
                return batch_prior(self, values, train_rows, kwargs)
            return engine.training_prior(values, kwargs)
        if self._fantasy is not None and gpytorch.settings.prior_mode.off():
            return self._fantasy.predict(self, values, kwargs)
        inputs = as_inputs_like(values, (engine if self._fantasy is None else self._fantasy.engine(self)).input_kinds)
        if gpytorch.settings.prior_mode.on() or self.train_targets is None:
            return run_forward(self, inputs, kwargs)
        of_training_rows(self.likelihood)  # It may have been replaced.
        latent = predicted(engine, inputs, kwargs)[0]
        return of_training_rows(latent) if engine.data.has_inputs(inputs) else latent

    def _data_batch(self, kwargs: dict[str, Any] | None = None) -> torch.Size:
        return members.batch_of(self, kwargs) if self._fantasy is None and not block_size_of(self) else torch.Size()

    def _clear_cache(self) -> None:
        for cache in (self._vecchia_cache, *(self._vecchia_cache.members or {}).values()):
            cache.predictor = None

    def _promote_inputs(self, convert: Callable[[Tensor], Tensor]) -> None:
        warn_of_lost_hooks()  # It may be set to raise, and the inputs cannot go back.
        self._convert_inputs(convert)

    def _convert_inputs(self, convert: Callable[[Tensor], Tensor]) -> None:
        """With blocks the data stay as they are, and each block is converted when it is used."""
        if self.train_inputs is not None and block_size_of(self) is None:
            self.train_inputs = tuple(map(convert, self.train_inputs))
        elif self.train_inputs is not None:
            self._input_kinds = tuple(map(convert, self._input_kinds or intake.kinds_of(self.train_inputs)))

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> "VecchiaGP":
        if self.train_inputs is not None:
            intake.check_conversion(self.train_inputs, self._input_kinds or self.train_inputs, fn)
        if self._fantasy is not None and (probe := fn(x := self._fantasy.inputs[0])) is not x:
            self._fantasy.require_single(f"move to {probe.dtype} on {probe.device}")
            self._fantasy = None
        self._convert_inputs(fn)
        if self.train_targets is not None and block_size_of(self) is None:
            self.train_targets = fn(self.train_targets)
        if self._train_weights is not None and block_size_of(self) is None:
            self._train_weights = fn(self._train_weights)
        self._vecchia_cache.forget_posterior()
        return super()._apply(fn, *args, **kwargs)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + _PREFIX + name: tensor for name, tensor in saving.save(self).items()})

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: Any, strict: bool, missing_keys: list[str], *rest: Any
    ) -> None:
        own = prefix + _PREFIX
        state = {name: state_dict.pop(own + name) for name in saving.ENTRIES if own + name in state_dict}
        missing = [own + name for name in saving.entries_of(state.get("format_version")) if name not in state]
        missing_keys += missing
        if not missing:
            same_data = torch.equal(state["data_digest"].byte().cpu(), saving.data_digest(self))
            attributes = saving.restore(state, vars(self), same_data)
            if not same_data:
                warnings.warn(
                    "The state_dict was saved with different training data. Its parameters are loaded and neighbours "
                    "are searched anew, but predictions will differ from the saved model's.",
                    GPInputWarning,
                    stacklevel=2,
                )
            saving.assign(self, attributes)
        self._vecchia_cache.forget_posterior()
        super()._load_from_state_dict(state_dict, prefix, metadata, strict, missing_keys, *rest)

    def __getstate__(self) -> dict[str, Any]:
        saved = saving.save(self)
        state = {name: value for name, value in super().__getstate__().items() if name not in saving.ATTRIBUTES}
        return unsigned.wrapped(state) | {_PREFIX: saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = unsigned.unwrapped(state)
        attributes = saving.restore(state.pop(_PREFIX), state, same_data=True)
        super().__setstate__(state)
        saving.assign(self, attributes)
        upgrade_pickle(self.__dict__)


def evaluating(model: VecchiaGP) -> Engine:
    """The engine of the model in evaluation mode. One in training mode stays so, and its copy runs without dropout."""
    if not isinstance(model, VecchiaGP):
        raise TypeError(f"model must be a VecchiaGP, not {type(model).__name__}.")
    if model._fantasy is not None:
        model._fantasy.require_single("do this")
    return engine_of(working_copy(model) if model.training else model)


def _layout(inputs: tuple[Tensor, ...] | None, targets: Tensor | None) -> list[tuple[Any, ...]]:
    tensors = [*(inputs or ()), *(() if targets is None else (targets,))]
    return [(tuple(tensor.shape), tensor.dtype, tensor.device) for tensor in tensors]
