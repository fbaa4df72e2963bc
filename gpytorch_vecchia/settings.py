"""Context managers in the manner of :mod:`gpytorch.settings`."""

from .adapter.insides import FlagSetting, ValueSetting

__all__ = ["backend", "distributed", "memory_limit"]


class backend(ValueSetting):
    """Which sparse primitives run.

    ``"auto"`` (the default) is compiled code for CPU tensors, Triton for CUDA tensors if it is installed and passes a
    self-check on the device, and plain torch otherwise. ``"torch"`` is plain torch everywhere. ``"triton"`` is Triton
    with no check and no falling back; it takes CPU tensors only if Python was started with ``TRITON_INTERPRET=1``.
    """

    _global_value = "auto"

    def __init__(self, value: str) -> None:
        if value not in ("auto", "torch", "triton"):
            raise ValueError(f"backend must be 'auto', 'torch' or 'triton', not {value!r}.")
        super().__init__(value)


class distributed(FlagSetting):
    """Whether a model in blocks divides them among the ranks of torch.distributed's default group, if there is one.

    It is on by default, and every rank must then make the same calls. Within ``distributed(False)``, a rank works by
    itself.
    """

    _default = True


class memory_limit(ValueSetting):
    """The most bytes that one request, such as a dense covariance or the neighbour tables, may take. Default: 4 GiB."""

    _global_value = 4 * 2**30
