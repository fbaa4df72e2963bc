"""Context managers in the manner of :mod:`gpytorch.settings`."""

from linear_operator.settings import _value_context

__all__ = ["backend", "memory_limit"]


class backend(_value_context):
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


class memory_limit(_value_context):
    """The most bytes that one request, such as a dense covariance or the neighbour tables, may take. Default: 4 GiB."""

    _global_value = 4 * 2**30
