"""Each lane's polynomial out of a `Profile`'s table."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .simd import LANES

_TERMS = 8
_SHIFT = 48


@intrinsic
def piecewise(typing: Any, table: Any, first: Any, squares: Any) -> Any:
    """The value and the slope at each lane of `squares`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, index = ir.IntType(64), ir.IntType(32)
        floats, words = args[2].type, ir.VectorType(word, LANES)

        def pick(left: Any, right: Any, lanes: Any) -> Any:
            return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(index, len(lanes)), list(lanes)))

        def each(value: Any) -> Any:
            return pick(builder.insert_element(words(None), value, index(0)), words(None), [0] * LANES)

        def multiply_add(x: Any, y: Any, z: Any) -> Any:
            return builder.fadd(builder.fmul(x, y, flags=("contract",)), z, flags=("contract",))

        array, shift = context.make_array(table)(context, builder, args[0]), each(word(_SHIFT))
        last = builder.add(args[1], builder.sub(builder.extract_value(array.shape, 0), word(1)))
        bits = builder.bitcast(args[2], words)
        for beyond, end in (("<", args[1]), (">", last)):
            bound = builder.shl(each(end), shift)
            bits = builder.select(builder.icmp_signed(beyond, bits, bound), bound, bits)
        leading = builder.lshr(bits, shift)
        middle = builder.or_(builder.shl(leading, shift), each(word(1 << (_SHIFT - 1))))
        offset = builder.fsub(builder.bitcast(bits, floats), builder.bitcast(middle, floats))

        # A row is one cache line. Loading whole rows and transposing them is faster than gathering each coefficient.
        row_type, places = ir.VectorType(ir.DoubleType(), _TERMS), builder.sub(leading, each(args[1]))
        start = builder.bitcast(array.data, row_type.as_pointer())
        rows = [
            builder.load(builder.gep(start, [builder.extract_element(places, index(lane))]), align=8)
            for lane in range(LANES)
        ]
        for bit in (1, 2, 4):  # Swaps this bit between the numbers of the row and of the column.
            low = [j - bit + _TERMS if j & bit else j for j in range(_TERMS)]
            rows = [pick(rows[i & ~bit], rows[i | bit], [j + (i & bit) for j in low]) for i in range(LANES)]
        *lower_terms, value = (pick(rows[j], rows[j + _TERMS], range(LANES)) for j in range(_TERMS))
        slope = None
        for coefficient in reversed(lower_terms):
            slope = value if slope is None else multiply_add(slope, offset, value)
            value = multiply_add(value, offset, coefficient)
        return context.make_tuple(builder, signature.return_type, [value, slope])

    return types.UniTuple(squares, 2)(table, types.int64, squares), lower
