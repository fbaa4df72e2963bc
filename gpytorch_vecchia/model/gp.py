"""The model that users subclass."""

import threading
import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.utils.warnings import GPInputWarning
from torch import Tensor

from .._entry import entry_point
from .._errors import require_count
from .._inputs import as_inputs, as_inputs_like, as_parts, as_targets, as_tensor, as_weights
from ..backends.pattern import require_tables
from ..inference import Diagnostics, Sites, method_named
from ..inference.observations import check_likelihood, check_targets
from ..latent import Metric
from ..neighbors import Ordering, check_ordering
from ..prediction import PredictionOptions
from ..solvers import IterativeSolver, Solver
from . import columns, saving
from .engine import Engine, Predictor
from .neighborhood import Neighborhood, RefreshSchedule

_PREFIX = "vecchia."


class VecchiaGP(gpytorch.models.GP):
    """A latent Gaussian process with a Vecchia prior and a normal posterior. Subclass it as you would `ExactGP`.

    `forward` returns ``MultivariateNormal(mean, kernel(features))``, or a `MultitaskMultivariateNormal` for several
    outputs. In training mode a call gives that prior, for :class:`LaplaceMarginalLogLikelihood`. In evaluation mode it
    gives the latent posterior, which is differentiable in the test inputs but not in the parameters. The kernel's
    summands become latent components, and rows that agree in a component's columns share its value.

    Args:
        train_inputs: (n, d) or (n,), or a tuple of such. NumPy arrays and pandas objects are converted, and
            later data frames are matched to this one by their column labels.
        train_targets: (n,) or (n, 1), of any real dtype. With several responses, (n, c) with NaN for missing ones.
        likelihood: ours, GPyTorch's, or your own.
        num_neighbors: how many earlier points each conditions on. From n upwards, the prior is exact.
        ordering: ``"tiled"`` (max-min, arranged for many threads), ``"maxmin"``, ``"random"``, ``"given"`` (row order),
            or a tensor that lists the rows in order.
        solver: :class:`IterativeSolver` by default, or :class:`CholeskySolver`.
        seed: fixes the random probes, and a random ordering.
        inference: ``"laplace"``, or ``"ep"`` for expectation propagation, which is slower and better calibrated on
            binary data and rare events. Train that with :class:`EPMarginalLogLikelihood`.
        weights: (n,), at least 0. Each multiplies its row's log likelihood, so a whole number stands for that many
            copies of the row. The objective still divides by n.

    Attributes:
        diagnostics: :class:`Diagnostics` of the objective's last evaluation, or None before the first.
        prediction_options: a :class:`PredictionOptions`.
        refresh_schedule: a :class:`RefreshSchedule`, or None to search again only when asked to.
        neighbor_metric: None, or a function from the kernel's (rows, d) float64 inputs to the coordinates in which
            neighbours are nearest. Assign one, or define it as a method.
    """

    neighbor_metric: Metric | None = None
    _column_labels: tuple[columns.Labels, ...] = ()  # Of each training input's columns. Older pickles have none.
    _train_weights: Tensor | None = None  # Private, since a subclass may have `weights` of its own

    def __init__(
        self,
        train_inputs: Any,
        train_targets: Any,
        likelihood: gpytorch.likelihoods.Likelihood,
        *,
        num_neighbors: int = 20,
        ordering: Ordering = "tiled",
        solver: Solver | None = None,
        seed: int = 0,
        inference: str = "laplace",
        weights: Any = None,
    ) -> None:
        method_named(inference)
        check_likelihood(likelihood)
        require_count(num_neighbors, "num_neighbors")
        require_count(seed, "seed", least=0)
        if not isinstance(solver, Solver | None):
            raise TypeError(f"solver must be IterativeSolver(...) or CholeskySolver(), not {solver!r}.")
        super().__init__()
        self._cache_lock = threading.RLock()  # Guards the neighbourhood, the last mode and the predictor.
        self.likelihood = likelihood
        self.num_neighbors, self.ordering, self.seed = int(num_neighbors), ordering, int(seed)
        self.solver, self._inference = solver or IterativeSolver(), inference
        self.prediction_options = PredictionOptions()
        self.refresh_schedule: RefreshSchedule | None = RefreshSchedule()
        self.diagnostics: Diagnostics | None = None
        self.train_inputs: tuple[Tensor, ...] | None = None
        self.train_targets: Tensor | None = None
        self._neighborhood = Neighborhood()
        self._last_mode: tuple[Tensor, Sites | None] | None = None  # By data row, so that it outlives a new search
        self._predictor: Predictor | None = None
        VecchiaGP.set_train_data(self, train_inputs, train_targets, strict=False, weights=weights)

    @property
    def inference(self) -> str:
        """``"laplace"`` or ``"ep"``. The package never reads it by this name, which a subclass may be using."""
        return self._inference

    @inference.setter
    def inference(self, name: str) -> None:
        method_named(name)
        self._inference = name

    @entry_point
    def set_train_data(
        self, inputs: Any = None, targets: Any = None, strict: bool = True, *, weights: Any = None
    ) -> None:
        """Replace any of the inputs, targets and weights. With `strict`, shape, dtype and device must stay the same."""
        parts = () if inputs is None else columns.aligned(as_parts(inputs), self._column_labels, "train_inputs")
        new_inputs = as_inputs([as_tensor(part, "train_inputs") for part in parts], "train_inputs") if parts else None
        new_inputs = new_inputs or self.train_inputs
        if new_inputs is None:
            if targets is not None or weights is not None:
                raise ValueError(
                    f"{'weights' if targets is None else 'train_targets'} were given without train_inputs."
                )
            return
        n = len(new_inputs[0])
        check_ordering(self.ordering, n)
        require_tables(n, min(self.num_neighbors, n - 1))
        weights = self._train_weights if weights is None else weights
        new_weights = None if weights is None else as_weights(weights, new_inputs[0])
        new_targets = self.train_targets if targets is None else targets
        if new_targets is not None:
            new_targets = as_targets(new_targets, "train_targets", new_inputs[0])
            likelihood = self.likelihood  # It may reach the data's device later, along with the model.
            if any(tensor.device != new_targets.device for tensor in likelihood.state_dict().values()):
                likelihood = deepcopy(likelihood).to(new_targets.device)
            method_named(self._inference).check(check_targets(likelihood, new_inputs, new_targets, "train_targets"))
        old, new = _layout(self.train_inputs, self.train_targets), _layout(new_inputs, new_targets)
        if strict and old != new:
            raise RuntimeError(f"Cannot modify the training data from {old} to {new}. Pass strict=False.")
        with self._cache_lock:
            if inputs is not None:
                self._neighborhood = Neighborhood()
                self._column_labels = columns.remembered(parts, [x.shape[-1] for x in new_inputs], self._column_labels)
            self.train_inputs, self.train_targets, self._train_weights = new_inputs, new_targets, new_weights
            self._forget()

    @entry_point
    def refresh_neighbors(self) -> None:
        """Order the points and search for neighbours again, in the kernel's present inputs and metric."""
        Engine(self).refresh()

    @entry_point
    def components(self, *args: Any, **kwargs: Any) -> list[MultivariateNormal]:
        """The posterior of each summand of the kernel at these inputs, in order and without the mean.

        Call it as you would the model, in evaluation mode. A summand's value includes its covariates, so to map a
        varying slope, set its column to one.
        """
        if self.training:
            raise RuntimeError("components gives posteriors. Call model.eval() first.")
        engine = Engine(self)
        inputs = as_inputs_like(columns.aligned(args, self._column_labels, "The input x"), engine.training_data()[0])
        return engine.predict(inputs, kwargs, split=True)

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """The hook through which BoTorch's `fit_gpytorch_mll` runs :func:`fit`."""
        from ..fitting.botorch_hook import fit_for_botorch  # It imports this module.

        return fit_for_botorch(mll, **options)

    @entry_point
    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if self.train_inputs is None:
            if self.training:
                raise RuntimeError("There is no training data. Call set_train_data(), or eval() for the prior.")
            return Engine(self).run_forward(as_inputs(args, "The input x", batched=True), kwargs)
        inputs = as_inputs_like(columns.aligned(args, self._column_labels, "The input x"), self.train_inputs)
        if self.training:
            if gpytorch.settings.debug.on() and not all(map(torch.equal, inputs, self.train_inputs)):
                raise RuntimeError("You must train on the training inputs! To predict, call model.eval() first.")
            return Engine(self).prior(*inputs, **kwargs)
        if gpytorch.settings.prior_mode.on() or self.train_targets is None:
            return Engine(self).run_forward(inputs, kwargs)
        return Engine(self).predict(inputs, kwargs)[0]

    def _call_forward(self, *inputs: Tensor, **kwargs: Any) -> Any:
        return super().__call__(*inputs, **kwargs)

    def _clear_cache(self) -> None:
        self._predictor = None

    def _forget(self) -> None:
        self._predictor = self._last_mode = None

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> "VecchiaGP":
        if self.train_inputs is not None:
            self.train_inputs = tuple(map(fn, self.train_inputs))
        if self.train_targets is not None:
            self.train_targets = fn(self.train_targets)
        if self._train_weights is not None:
            self._train_weights = fn(self._train_weights)
        self._forget()
        return super()._apply(fn, *args, **kwargs)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + _PREFIX + name: tensor for name, tensor in saving.save(self).items()})

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: Any, strict: bool, missing_keys: list[str], *rest: Any
    ) -> None:
        own = prefix + _PREFIX
        state = {name: state_dict.pop(own + name) for name in saving.ENTRIES if own + name in state_dict}
        if "format_version" in state:
            saving.check_version(state["format_version"])
        missing_keys += [own + name for name in saving.ENTRIES if name not in state]
        if len(state) == len(saving.ENTRIES):
            same_data = torch.equal(state["data_digest"].byte().cpu(), saving.data_digest(self))
            attributes = saving.restore(state, self.train_inputs, same_data)
            if not same_data:
                warnings.warn(
                    "The state_dict was saved with different training data. Its parameters are loaded and neighbours "
                    "are searched anew, but predictions will differ from the saved model's.",
                    GPInputWarning,
                    stacklevel=2,
                )
            for name, value in attributes.items():
                setattr(self, name, value)
        self._forget()
        super()._load_from_state_dict(state_dict, prefix, metadata, strict, missing_keys, *rest)

    def __getstate__(self) -> dict[str, Any]:
        saved = saving.save(self)
        dropped = {"_cache_lock", "_predictor", "_last_mode", *saving.ATTRIBUTES}
        return {name: value for name, value in super().__getstate__().items() if name not in dropped} | {_PREFIX: saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        attributes = saving.restore(state.pop(_PREFIX), state["train_inputs"], same_data=True)
        super().__setstate__(state | attributes | {"_cache_lock": threading.RLock()})
        self._forget()


def _layout(inputs: tuple[Tensor, ...] | None, targets: Tensor | None) -> list[tuple[Any, ...]]:
    tensors = [*(inputs or ()), *(() if targets is None else (targets,))]
    return [(tuple(tensor.shape), tensor.dtype, tensor.device) for tensor in tensors]
