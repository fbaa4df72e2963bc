"""All that an engine asks of a model, and the one way to copy a model."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import gpytorch
import torch
from torch import Tensor, nn

from ...adapter.copies import shadow
from ...numerics.inference import Diagnostics
from ...numerics.latent import Integrated, Metric
from ...numerics.neighbors import Ordering
from ...numerics.solvers import Solver
from ..prediction import PredictionOptions
from .cache import Cache
from .choices import Choices
from .neighborhood import RefreshSchedule

_Module = TypeVar("_Module", bound=nn.Module)


class DeclaredMean(NamedTuple):
    """A prior mean that is an offset plus a design times some `parameters`, flattened.

    Attributes:
        design: from inputs to (n, c, p).
        names: what each entry multiplies, for messages.
        is_integrated: whether a fit integrates them out to estimate the other parameters.
    """

    parameters: list[nn.Parameter]
    design: Callable[[tuple[Tensor, ...]], Tensor]
    names: list[str]
    is_integrated: bool


class Model(gpytorch.models.GP):
    """The base of `VecchiaGP`, which documents the public attributes."""

    likelihood: gpytorch.likelihoods.Likelihood
    train_inputs: tuple[Tensor, ...] | None
    train_targets: Tensor | None
    ordering: Ordering
    solver: Solver
    seed: int
    prediction_options: PredictionOptions
    refresh_schedule: RefreshSchedule | None
    diagnostics: Diagnostics | None
    neighbor_metric: Metric | None = None
    _choices: Choices
    _vecchia_cache: Cache
    _priors_are_penalties = False  # Whether they are densities in the coordinates of the fit, as the estimators' are
    _integrated: Callable[[tuple[Tensor, ...]], Integrated] | None = None  # Set while the evidence is restricted
    _train_weights: Tensor | None
    _input_kinds: tuple[Tensor, ...] | None  # With blocks, empty tensors like those that `forward` gets

    @property
    def inference(self) -> str:
        """As it was asked for. Under ``"auto"``, ``diagnostics.inference`` names the kind in use."""
        return self._choices.inference

    @inference.setter
    def inference(self, name: str) -> None:
        self._choices = self._choices.with_inference(name)

    @property
    def num_neighbors(self) -> int:
        """The number in use. It can be set to another, or to ``"auto"``."""
        return self._choices.num_neighbors

    @num_neighbors.setter
    def num_neighbors(self, number: int | str) -> None:
        self._choices = self._choices.with_neighbors(number)

    def _declared_mean(self) -> DeclaredMean | None:
        """Without one, the mean is found by running `forward`."""
        return None

    def _data_batch(self) -> torch.Size:
        """The shape of a batch of data sets."""
        return torch.Size()

    def _become_member(self) -> None:
        """This is a copy that stands for one member of such a batch."""

    def _holding_levels(self) -> Iterator[None]:
        """Rounds of maximum likelihood, in each of which any `FlatKernel`'s effects are held at their best values."""
        yield

    def _num_levels(self) -> int:
        """How many such effects there are."""
        return 0

    def _call_forward(self, *inputs: Tensor, **kwargs: Any) -> Any:
        return super().__call__(*inputs, **kwargs)

    def _promote_inputs(self, convert: Callable[[Tensor], Tensor]) -> None:
        """Make the training inputs follow parameters that have just become float64."""
        raise NotImplementedError


def working_copy(module: _Module, convert: Callable[[Tensor], Tensor] | None = None) -> _Module:
    """A copy in evaluation mode of a model, or of a module around one. It shares the data, and has a cache of its own.

    Args:
        convert: gives the copy's floating-point parameters and buffers. With None, they are the original's.
    """
    twin = shadow(module, convert)
    for each in twin.modules():
        if isinstance(each, Model):
            each._vecchia_cache = each._vecchia_cache.copy()
    return nn.Module.train(twin, False)


def detached(tensor: Tensor) -> Tensor:
    """For a `working_copy` whose parameters can be moved and differentiated without touching the original's."""
    return nn.Parameter(tensor.detach().clone(), tensor.requires_grad) if isinstance(tensor, nn.Parameter) else tensor
