"""Sixteen float64 values as one Numba value.

Numba's own vectoriser keeps sums in memory and checks for aliasing in each short loop. An explicit LLVM vector stays
in registers, and LLVM lowers it to whatever the processor has. `load` and `store` move a scalar for a vector and
sixteen columns for a matrix, so one source serves one right-hand side and many.
"""

import math
import operator
from decimal import Context, Decimal
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ("contract",)
_LOG_2_HIGH = round(math.log(2) * 2**32) / 2**32  # Its multiples are exact.
_LOG_2_LOW = float(Decimal(2).ln(Context(40)) - Decimal(_LOG_2_HIGH))


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="gpytorch_vecchia.Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    return _pick(builder, builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0)), [0] * LANES)


def _define(function: Any, instruction: str) -> None:
    signatures = [(_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes)]

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, arg) for arg in args), flags=_FLAGS)

    type_callable(function)(lambda context: lambda left, right: _lanes if (left, right) in signatures else None)
    for signature in signatures:
        lower_builtin(function, *signature)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, args[0])
    row, column = (context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2))
    if kind.ndim == 1:
        return builder.gep(array.data, [row])
    offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
    return builder.bitcast(builder.gep(array.data, [offset]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """``array[row, column:column + LANES]`` of a C-contiguous matrix, or ``array[row]`` of a vector."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (types.float64 if array.ndim == 1 else _lanes)(array, row, column), lower


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """Write what :func:`load` reads."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _address(context, builder, signature, args), align=8)

    return types.void(array, row, column, value), lower


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """Zero, of the kind that :func:`load` reads from `array`."""
    if array.ndim == 1:
        return types.float64(array), lambda *_: ir.DoubleType()(0.0)
    return _lanes(array), lambda *_: _VECTOR(None)


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum over lanes. A scalar is its own sum."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, width = args[0], LANES
        if value != _lanes:
            return result
        while width > 1:
            width //= 2
            low, high = (_pick(builder, result, list(range(start, start + width))) for start in (0, width))
            result = builder.fadd(low, high)
        return builder.extract_element(result, ir.IntType(32)(0))

    return types.float64(value), lower


@intrinsic
def below(typing: Any, left: Any, right: Any) -> Any:
    """One in each lane where `left` is less than `right`, and zero elsewhere. Either may be a scalar."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(_is_below(builder, args), ir.Constant(_VECTOR, [1.0] * LANES), _VECTOR(None))

    return _lanes(left, right), lower


@intrinsic
def bits_below(typing: Any, left: Any, right: Any) -> Any:
    """The same as a bit for each lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(_is_below(builder, args), ir.IntType(LANES)), ir.IntType(64))

    return types.uint64(left, right), lower


def _is_below(builder: Any, args: Any) -> Any:
    return builder.fcmp_ordered("<", *(_spread(builder, arg) for arg in args))


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the first one, of which there must be some."""
    return types.uint64(types.uint64), lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The square root of each lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), args)

    return _lanes(_lanes), lower


@intrinsic
def exp_minus(typing: Any, value: Any) -> Any:
    """exp(−x) of each lane for x ≥ 0, to rounding. Below 1e-150 it is zero, as subnormal products would be slow."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def each(number: float, kind: Any = _VECTOR) -> Any:
            return ir.Constant(kind, [number] * LANES)

        def multiply_add(x: Any, y: Any, z: Any) -> Any:
            return builder.fadd(builder.fmul(x, y, flags=_FLAGS), z, flags=_FLAGS)

        # −x = k log 2 + r. Adding 1.5 × 2⁵² rounds k into the low bits, and the 1023 makes them the exponent of 2ᵏ.
        magic, integers = each(1.5 * 2**52 + 1023), ir.VectorType(ir.IntType(64), LANES)
        shifted = multiply_add(args[0], each(-1 / math.log(2)), magic)
        k = builder.fsub(shifted, magic)
        r = multiply_add(k, each(-_LOG_2_LOW), multiply_add(k, each(-_LOG_2_HIGH), builder.fneg(args[0])))
        terms, power = [each(1 / math.factorial(order)) for order in range(1, 14)], r
        while len(terms) > 1:  # Estrin's scheme, whose chains are short
            pairs = [multiply_add(odd, power, even) for even, odd in zip(terms[::2], terms[1::2], strict=False)]
            terms, power = pairs + terms[2 * len(pairs) :], builder.fmul(power, power)
        series = multiply_add(terms[0], r, each(1.0))
        power_of_two = builder.bitcast(builder.shl(builder.bitcast(shifted, integers), each(52, integers)), _VECTOR)
        tiny = builder.fcmp_ordered(">", args[0], each(345.0))
        return builder.select(tiny, _VECTOR(None), builder.fmul(series, power_of_two))

    return _lanes(_lanes), lower


@intrinsic
def columns(typing: Any, array: Any) -> Any:
    """The number of columns of a matrix, or 1 for a vector."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if array.ndim == 1:
            return context.get_constant(types.intp, 1)
        return builder.extract_value(context.make_array(array)(context, builder, args[0]).shape, 1)

    return types.intp(array), lower
