"""Blocks, mini-batches and ranks, behind the same interface as one set of rows."""

from gpytorch.distributions import MultivariateNormal

from ..._errors import UnsupportedError
from ..engine import Engine, Model
from .batches import BatchEngine, batch_prior, is_batch
from .blocks import BlockEngine
from .cache import BlockCache, block_size_of

__all__ = ["BlockCache", "batch_prior", "block_size_of", "engine_of"]


def engine_of(model: Model, prior: MultivariateNormal | None = None) -> Engine:
    """The engine of all the model's training rows, or of the mini-batch that `prior` belongs to."""
    if model._data_batch():
        raise UnsupportedError(
            "A batch of data sets can only be trained, fitted, saved and asked for predictions. For anything else, "
            "build a model of one of them."
        )
    if prior is not None and is_batch(prior):
        return BatchEngine(model, prior)
    return Engine(model) if block_size_of(model) is None else BlockEngine(model)
