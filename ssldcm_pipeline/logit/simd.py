"""Eight numbers at a time, for Numba.

A request has a few dozen rows at most in many studies, and on loops that short the compiler's own
vectors cost more than they save. These take the tail of a loop under a mask instead. They are
plain LLVM vectors, so each processor gets the widest instructions that it has.
"""

import math
import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
_DOUBLE, _INT, _INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_VECTOR, _INTS = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(_INT, WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)
_HAS_MASKS = platform.machine().lower() in ("x86_64", "amd64")


class _Lanes(types.Type):
    pass


class _Flags(types.Type):
    pass


LANES, FLAGS = _Lanes("Lanes"), _Flags("Flags")


@register_model(_Lanes)
@register_model(_Flags)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR if kind == LANES else _BITS)


def _operation(result: Any) -> Callable[[Any], Any]:
    """Makes a function of (builder, *values) callable from kernels. An array arrives as the
    address of its first number, and an integer with 64 bits."""

    def wrap(build: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def plain(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    assert kind.layout == "C" and kind.dtype in (types.float64, types.int32)
                    return context.make_array(kind)(context, builder, value).data
                whole = isinstance(kind, types.Integer)
                return context.cast(builder, value, kind, types.int64) if whole else value

            given = cgutils.unpack_tuple(builder, values[0])
            found = build(builder, *map(plain, signature.args[0], given))
            return context.get_dummy_value() if found is None else found

        def signature(context: Any, *kinds: Any) -> Any:
            return result(types.StarArgTuple.from_types(kinds)), generate

        signature.__name__, signature.__doc__ = build.__name__, build.__doc__
        return intrinsic(signature)

    return wrap


def _call(builder: Any, name: str, result: Any, *values: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, values, **flags)


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    blank = ir.VectorType(value.type, WIDTH)(ir.Undefined)
    first = builder.insert_element(blank, value, _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


def _mask(builder: Any, count: Any) -> Any:
    builder.function.attributes.add("optsize")  # as `compact`, for the step that this is in
    return builder.icmp_signed("<", _INTS(list(range(WIDTH))), _broadcast(builder, count))


@_operation(types.void)
def compact(builder: Any) -> None:
    """Keep the compiler from unrolling this function's loops, which mostly run twice."""
    builder.function.attributes.add("optsize")


@_operation(LANES)
def same(builder: Any, value: Any) -> Any:
    """One number in every lane."""
    return _broadcast(builder, value)


@_operation(LANES)
def load(builder: Any, array: Any, at: Any, count: Any) -> Any:
    """From the flat index `at`. Lanes from `count` on are 0, and their memory is not touched."""
    address, zeros = builder.gep(array, [at]), _VECTOR([0.0] * WIDTH)

    def masked() -> Any:
        given = address, _INDEX(8), _mask(builder, count), zeros
        return _call(builder, "masked.load.v8f64.p0", _VECTOR, *given)

    if _HAS_MASKS:
        return masked()
    found = cgutils.alloca_once(builder, _VECTOR)  # masks are slow here, so only a tail gets one
    with builder.if_else(builder.icmp_signed("<", count, _INT(WIDTH))) as (tail, whole):
        with tail:
            builder.store(masked(), found)
        with whole:
            builder.store(builder.load(_address(builder, array, at), align=8), found)
    return builder.load(found)


@_operation(types.void)
def store(builder: Any, array: Any, at: Any, values: Any) -> None:
    """All the lanes, since a masked store stalls the next load. The array needs `WIDTH` to
    spare."""
    builder.store(values, _address(builder, array, at), align=8)


@_operation(types.void)
def gather(builder: Any, table: Any, indices: Any, at: Any, *more: Any) -> None:
    """Transpose a square: of the rows `indices[at:]` of a table, which has `wide` columns, the
    eight from `column` on. It goes to the flat index `to` of `target`, whose rows are `step` apart.
    """
    wide, column, target, to, step = more

    def row_of(lane: int) -> Any:
        index = builder.sext(
            builder.load(builder.gep(indices, [builder.add(at, _INT(lane))])), _INT
        )
        start = builder.add(builder.mul(index, wide), column)
        return builder.load(_address(builder, table, start), align=8)

    rows = [row_of(lane) for lane in range(WIDTH)]
    for bit in (1, 2, 4):  # swap this bit of the row's number with that of the column's
        low = [lane if not lane & bit else lane - bit + WIDTH for lane in range(WIDTH)]
        picks = [ir.VectorType(_INDEX, WIDTH)([lane + up for lane in low]) for up in (0, bit)]
        rows = [
            builder.shuffle_vector(rows[row & ~bit], rows[row | bit], picks[bool(row & bit)])
            for row in range(WIDTH)
        ]
    for row, values in enumerate(rows):
        index = builder.add(to, builder.mul(step, _INT(row)))
        builder.store(values, _address(builder, target, index), align=8)


@_operation(types.void)
def prefetch(builder: Any, array: Any, at: Any) -> None:
    """Ask for memory that will be read soon. Any index is safe."""
    address = builder.gep(array, [at])
    _call(builder, "prefetch.p0", ir.VoidType(), address, _INDEX(0), _INDEX(2), _INDEX(1))


def _address(builder: Any, array: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(array, [at]), _VECTOR.as_pointer())


@_operation(LANES)
def first(builder: Any, count: Any, values: Any, otherwise: Any) -> Any:
    """The first `count` lanes, and `otherwise` in the rest."""
    return builder.select(_mask(builder, count), values, _broadcast(builder, otherwise))


@_operation(LANES)
def where(builder: Any, flags: Any, values: Any, otherwise: Any) -> Any:
    return builder.select(flags, _broadcast(builder, values), _broadcast(builder, otherwise))


@_operation(types.float64)
def total(builder: Any, values: Any) -> Any:
    name = "vector.reduce.fadd.v8f64"
    return _call(builder, name, _DOUBLE, _DOUBLE(-0.0), values, fastmath=("reassoc",))


@_operation(LANES)
def greater(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", other, one), other, one)


@_operation(types.float64)
def greatest(builder: Any, values: Any) -> Any:
    return _call(builder, "vector.reduce.fmax.v8f64", _DOUBLE, values, fastmath=("nnan",))


@_operation(LANES)
def exp(builder: Any, x: Any) -> Any:
    """For x <= 0: a power of two times a Taylor series. It is 0 below -700."""

    def times(values: Any, factor: Any, plus: Any) -> Any:
        given = (_VECTOR([v] * WIDTH) if isinstance(v, float) else v for v in (factor, plus))
        return _call(builder, "fmuladd.v8f64", _VECTOR, values, *given)

    twos = _call(builder, "rint.v8f64", _VECTOR, times(x, 1 / math.log(2), 0.0))
    rest, series = times(twos, -math.log(2), x), _VECTOR([1 / math.factorial(12)] * WIDTH)
    for order in range(11, -1, -1):
        series = times(series, rest, 1 / math.factorial(order))
    biased = builder.bitcast(times(twos, 1.0, 2.0**52 + 1023), _INTS)  # its low bits: the exponent
    power = builder.bitcast(builder.shl(biased, _INTS([52] * WIDTH)), _VECTOR)
    tiny = builder.fcmp_ordered("<", x, _VECTOR([-700.0] * WIDTH))
    return builder.select(tiny, _VECTOR([0.0] * WIDTH), builder.fmul(series, power))


def _operator(symbol: Any, result: Any, instruction: str, *how: str) -> None:
    """Between two sets of lanes, or lanes and a number."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = (
            value if kind == LANES else context.cast(builder, value, kind, types.float64)
            for kind, value in zip(signature.args, values, strict=True)
        )
        return getattr(builder, instruction)(*how, *(_broadcast(builder, value) for value in given))

    type_callable(symbol)(lambda context: lambda a, b: result if LANES in (a, b) else None)
    for pair in ((LANES, LANES), (LANES, types.Number), (types.Number, LANES)):
        lower_builtin(symbol, *pair)(lower)


_operator(operator.add, LANES, "fadd")
_operator(operator.iadd, LANES, "fadd")
_operator(operator.sub, LANES, "fsub")
_operator(operator.mul, LANES, "fmul")
_operator(operator.truediv, LANES, "fdiv")
_operator(operator.gt, FLAGS, "fcmp_ordered", ">")
