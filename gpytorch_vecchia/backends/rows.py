"""The rows of a table as compiled code sees them, whether they are padded to one length or packed one after another."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy import ndarray

# An incomplete factorisation sends the updates that it drops to so many places beyond a row's end, in turn. With one,
# each would wait for the one before.
SPARE = 4


class Packed(NamedTuple):
    """Row i begins at ``entries[starts[i]]``, and ends `SPARE` places before the next."""

    entries: ndarray
    starts: ndarray


Table = ndarray | Packed


def _element(kind: Any) -> Any:
    return (kind if isinstance(kind, types.Array) else kind[0]).dtype


def _span(context: Any, builder: Any, kind: Any, table: Any, index: Any) -> tuple[Any, Any]:
    """A row's address and length. A vector's rows are its entries."""
    one = index.type(1)
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, table)
        if kind.ndim == 1:
            return builder.gep(array.data, [index]), one
        offset = builder.mul(index, builder.extract_value(array.strides, 0))
        start = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])
        return builder.bitcast(start, array.data.type), builder.extract_value(array.shape, 1)
    entries, starts = (context.make_array(kind[k])(context, builder, builder.extract_value(table, k)) for k in (0, 1))
    is_inside = builder.icmp_unsigned("<", index, builder.sub(starts.nitems, one))
    place = builder.gep(starts.data, [builder.select(is_inside, index, index.type(0))])
    first, stop = builder.load(place), builder.load(builder.gep(place, [one]))
    return builder.gep(entries.data, [first]), builder.sub(builder.sub(stop, first), index.type(SPARE))


@intrinsic
def row(typing: Any, table: Any, index: Any) -> Any:
    """A view that counts no references, so it must not outlive the table. A matrix's rows must be contiguous."""
    result = types.Array(_element(table), 1, "C")

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, length = _span(context, builder, table, args[0], context.cast(builder, args[1], index, types.int64))
        view, size = context.make_array(result)(context, builder), length.type(result.dtype.bitwidth // 8)
        return populate_array(view, start, [length], [size], size, None)._getvalue()

    return result(table, index), lower


@intrinsic
def prefetch(typing: Any, table: Any, index: Any) -> Any:
    """Start to load a row into the cache. It may lie beyond the ends."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (start, length), word = _span(context, builder, table, *args), ir.IntType(32)
        start = builder.bitcast(start, cgutils.voidptr_t)
        size = builder.mul(length, length.type(_element(table).bitwidth // 8))
        kind = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        with cgutils.for_range_slice(builder, size.type(0), size, size.type(64)) as (offset, _):
            builder.call(function, [builder.gep(start, [offset]), word(0), word(3), word(1)])

    return types.void(table, types.int64), lower
