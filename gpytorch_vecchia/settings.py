"""Context managers in the manner of :mod:`gpytorch.settings`."""

from linear_operator.settings import _value_context

__all__ = ["backend", "memory_limit"]


class backend(_value_context):
    """Which sparse primitives run.

    ``"auto"`` (the default) is compiled code for CPU tensors and plain torch for all others. ``"torch"`` is plain
    torch everywhere, which runs the GPU's code path on a CPU.
    """

    _global_value = "auto"

    def __init__(self, value: str) -> None:
        if value not in ("auto", "torch"):
            raise ValueError(f"backend must be 'auto' or 'torch', not {value!r}.")
        super().__init__(value)


class memory_limit(_value_context):
    """The most bytes that one request, such as a dense covariance or the neighbour tables, may take. Default: 4 GiB."""

    _global_value = 4 * 2**30
