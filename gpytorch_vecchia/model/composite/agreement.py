"""Making sure that all ranks have the same model and data, since each takes the others' blocks on trust."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from torch import Tensor, nn

from ..._errors import renumbered
from ...adapter.terms import features_of
from ..engine import Engine, Model
from ..engine.checksum import checksum
from ..engine.data import TrainingData
from .cache import block_size_of
from .fixed import copy_at, few_rows, named_tensors
from .ranks import Fingerprint, Ranks


def require_agreement(
    step: str, model: Model, data: TrainingData, kwargs: dict[str, Any], likelihood: Likelihood | None = None
) -> None:
    """Compare the ranks on a few rows. Buffers become the first rank's, as under `DistributedDataParallel`.

    That is because running statistics follow the blocks that a rank has seen.
    """
    if (ranks := Ranks()).size == 1:
        return
    buffers = [each for _, each in named_tensors(model) if not isinstance(each, nn.Parameter)]
    first, *others = ranks.gather(step, lambda: buffers and checksum([each.to_dense().flatten() for each in buffers]))
    if any(other != first for other in others):
        ranks.copy_from_first("sharing buffers", buffers)
    ranks.require_same(step, lambda: _facts(model, data, kwargs, likelihood or model.likelihood))


def _facts(model: Model, data: TrainingData, kwargs: dict[str, Any], likelihood: Likelihood) -> dict[str, Any]:
    part = data._replace(ordering="given").part(few_rows(data))
    seen, narrowed = [*part.inputs, part.targets, part.weights], part.narrowed(likelihood)
    with torch.no_grad(), renumbered(few_rows(data)):
        engine = Engine(copy_at(model, None))
        once, again = (_results(engine.prior(*part.inputs, **kwargs)) for _ in range(2))
    kernels = [each for each in model.modules() if isinstance(each, Kernel)]
    asked = model._choices.chooses_neighbors or str(model.num_neighbors)
    options = block_size_of(model), asked, model.seed, model.inference, model.solver.accuracy
    held = [each for module in narrowed.modules() for each in vars(module).values() if isinstance(each, Tensor)]
    return {
        "have different training data. Give each all the rows, which may be mapped from one file.": (
            data.size,
            checksum([each for each in seen if each is not None]),
        ),
        "differ in block_size, num_neighbors, seed, inference or solver, or in whether gradients are on.": (
            *options,
            torch.is_grad_enabled(),
        ),
        "have different parameters. Seed torch alike before building the model, or wrap it in "
        "DistributedDataParallel.": Fingerprint(model.parameters()),
        "have different likelihoods, or different noise or trials in them.": (
            [_settings(each) for each in narrowed.modules()],
            Fingerprint([*narrowed.parameters(), *narrowed.buffers(), *held]),
        ),
        "have different kernels, or get different results from `forward`. Build the model alike on each.": (
            [_settings(each) for each in kernels],
            once if once == again else None,  # A random `forward` may differ.
        ),
    }


def _results(prior: MultivariateNormal) -> Fingerprint:
    """A network's rounding errors add up over its layers."""
    return Fingerprint([prior.mean[:, None], features_of(prior.lazy_covariance_matrix)], slack=1e-4)


def _settings(module: nn.Module) -> tuple[str, dict[str, Any]]:
    """Its class and its plain public numbers, such as a Matérn kernel's smoothness."""
    public = {name: each for name, each in vars(module).items() if not name.startswith("_") and name != "training"}
    return type(module).__name__, {name: repr(each) for name, each in public.items() if isinstance(each, int | float)}
