"""Which rows a model's blocks hold."""

from torch import Tensor

from ..._entry import entry_point
from ...model.composite import engine_of
from ...model.gp import VecchiaGP


@entry_point
def block_rows(model: VecchiaGP) -> list[Tensor]:
    """The places in the training data of each block's rows, as the objective last used them or would use them now.

    A model without a `block_size` has one block. The list also serves as a `DataLoader`'s ``batch_sampler``.
    """
    if not isinstance(model, VecchiaGP):
        raise TypeError(f"model must be a VecchiaGP, not {type(model).__name__}.")
    return engine_of(model).block_rows()
