"""A number type for numba kernels that holds one single-precision value of each of `LANES` profiles.

A kernel written with it reads like code for one profile, and compiles to the processor's vector instructions.
Arithmetic, comparisons, `abs`, and NumPy's `minimum`, `maximum`, `sqrt`, `floor`, `exp` and `log` work on it, so the
functions of `thermo` do too. No lane affects another, so results do not depend on how profiles are grouped.

numba's cache does not notice changes here or in `thermo`: after one, delete `__pycache__`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, overload, register_model, type_callable

from geosonde.physics.constants import Array

LANES = 16
Lanes = Any  # for annotations

kernel: Callable[[Callable], Callable] = njit(cache=True, nogil=True, error_model="numpy")
inlined = njit(forceinline=True, error_model="numpy")
intrinsic: Callable[[Callable], Callable] = extending.intrinsic  # its callers leave out the first argument

_INT32 = ir.IntType(32)
_FLOATS, _INTEGERS, _BITS = (ir.VectorType(each, LANES) for each in (ir.FloatType(), _INT32, ir.IntType(1)))
# Not reordering: with it, freshly compiled code and the same code from the cache differ in the last bit.
_FUSING = ("contract",)


class _Vector(types.Type):
    pass


_VALUES, _MASK = _Vector("lanes"), _Vector("mask")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _VALUES else _BITS)


def single(values: Any) -> Array:
    """Return the one array type that kernels take, so that each is compiled once."""
    array = np.asarray(values, np.float32, order="C")
    return array if array.flags.writeable else array.copy()


@inlined
def scratch(*shape: int) -> Array:
    """Return zeros for `get` and `put`, starting on a cache line."""
    size = LANES
    for length in shape:
        size *= length
    memory = np.zeros(size + LANES, np.float32)
    start = (64 - np.int64(memory.ctypes.data) % 64) % 64 // 4
    return memory[start : start + size].reshape((*shape, LANES))


def _repeat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTEGERS, None))


def _widened(context: Any, builder: Any, signature: Any, arguments: Any) -> list:
    return [
        _repeat(builder, context.cast(builder, value, kind, types.float32)) if isinstance(kind, types.Number) else value
        for value, kind in zip(arguments, signature.args, strict=True)
    ]


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    shape = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments)


def _define(function: Any, count: int, result: _Vector, emit: Callable) -> None:
    """Make a function of one or two arguments work on lanes, and on numbers mixed with them."""

    def typed(*kinds: Any) -> Any:
        fits = any(isinstance(k, _Vector) for k in kinds) and all(isinstance(k, _Vector | types.Number) for k in kinds)
        return result if fits else None

    type_callable(function)(
        lambda _: (lambda one: typed(one)) if count == 1 else (lambda one, other: typed(one, other))
    )
    for kinds in [(_Vector,)] if count == 1 else [(_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)]:
        lower_builtin(function, *kinds)(
            lambda context, builder, *call: emit(builder, *_widened(context, builder, *call))
        )


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_function, 2, _VALUES, lambda builder, *pair, code=_code: getattr(builder, code)(*pair, flags=_FUSING))
for _function, _code in {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.ge: ">="}.items():
    _define(_function, 2, _MASK, lambda builder, *pair, code=_code: builder.fcmp_ordered(code, *pair))
# A NaN as the first argument comes through.
for _function, _code in {np.minimum: "<", np.maximum: ">"}.items():
    _define(
        _function, 2, _VALUES, lambda builder, a, b, code=_code: builder.select(builder.fcmp_ordered(code, b, a), b, a)
    )
for _function, _code in {abs: "fabs", np.sqrt: "sqrt", np.floor: "floor"}.items():
    _define(
        _function, 1, _VALUES, lambda builder, a, code=_code: _call(builder, f"llvm.{code}.v{LANES}f32", _FLOATS, a)
    )
_define(operator.neg, 1, _VALUES, lambda builder, a: builder.fneg(a))
_define(operator.and_, 2, _MASK, lambda builder, a, b: builder.and_(a, b))


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Return a number in every lane."""
    return _VALUES(number), lambda *call: _widened(*call)[0]


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose lane by lane, as NumPy's does."""
    return _VALUES(mask, chosen, otherwise), lambda context, builder, *call: builder.select(
        *_widened(context, builder, *call)
    )


def _address(context: Any, builder: Any, kind: Any, array: Any, index_kind: Any, index: Any) -> tuple[Any, Any]:
    """Return where an index leads, taking a last one that is left out as 0, and how many elements follow in the row."""
    if kind.dtype != types.float32 or kind.layout != "C":
        raise TypeError(f"lanes need a contiguous single-precision array, not {kind}")
    is_tuple = isinstance(index_kind, types.BaseTuple)
    parts = (
        list(zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True)) if is_tuple else [(index, index_kind)]
    )
    numbers = [context.cast(builder, value, each, types.intp) for value, each in parts]
    numbers += [cgutils.intp_t(0)] * (kind.ndim - len(numbers))
    fields = context.make_array(kind)(context, builder, array)
    shape = cgutils.unpack_tuple(builder, fields.shape)
    if len(numbers) > len(parts):
        shape[-1] = cgutils.intp_t(LANES)
    strides = cgutils.unpack_tuple(builder, fields.strides)
    pointer = cgutils.get_item_pointer2(context, builder, fields.data, shape, strides, "C", numbers)
    return pointer, builder.sub(shape[-1], numbers[-1])


def _move(context: Any, builder: Any, signature: Any, arguments: Any, *, checked: bool) -> Any:
    """Read lanes, or write them if a value is given. With `checked`, stop at the row's end."""
    pointer, left = _address(context, builder, signature.args[0], arguments[0], signature.args[1], arguments[1])
    whole, reading = builder.bitcast(pointer, _FLOATS.as_pointer()), len(arguments) == 2
    if not checked:
        return builder.load(whole, align=4) if reading else builder.store(arguments[2], whole, align=4) and None
    # Rows lie too far apart for the processor to foresee the next turn's.
    ahead = builder.bitcast(builder.gep(pointer, [_INT32(2 * LANES - 1)]), ir.IntType(8).as_pointer())
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), ahead, _INT32(0), _INT32(2), _INT32(1))
    spare = cgutils.alloca_once(builder, _FLOATS)
    each = builder.bitcast(spare, ir.FloatType().as_pointer())
    with builder.if_else(builder.icmp_signed(">=", left, cgutils.intp_t(LANES)), likely=True) as (full, short):
        with full:
            value, first = (
                builder.load(whole, align=4) if reading else builder.store(arguments[2], whole, align=4),
                builder.block,
            )
        with short:
            builder.store(_repeat(builder, builder.load(pointer)) if reading else arguments[2], spare)
            cgutils.raw_memcpy(builder, *((each, pointer) if reading else (pointer, each)), left, 4)
            rest, second = builder.load(spare), builder.block
    if reading:
        joined = builder.phi(_FLOATS)
        joined.add_incoming(value, first)
        joined.add_incoming(rest, second)
    return joined if reading else None


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    """Return the lanes at an index, or a tuple of them, of a `scratch` array."""
    return _VALUES(array, index), lambda *call: _move(*call, checked=False)


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write lanes into a `scratch` array."""
    return types.none(array, index, value), lambda *call: _move(*call, checked=False)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the lanes from an index on, of an array whose last axis is the profile. Spare ones repeat the first."""
    return _VALUES(array, index), lambda *call: _move(*call, checked=True)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write lanes into such an array, as far as it goes."""
    return types.none(array, index, value), lambda *call: _move(*call, checked=True)


@intrinsic
def look_up(_: Any, table: Any, position: Any) -> Any:
    """Return a flat table's entries at whole positions, which must be in it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, found = context.make_array(table)(context, builder, arguments[0]).data, ir.Constant(_FLOATS, None)
        numbers = builder.fptosi(arguments[1], _INTEGERS)
        for lane in map(_INT32, range(LANES)):
            entry = builder.load(builder.gep(data, [builder.extract_element(numbers, lane)]))
            found = builder.insert_element(found, entry, lane)
        return found

    return _VALUES(table, position), emit


def _integers(number: int) -> Any:
    return ir.Constant(_INTEGERS, [number] * LANES)


@intrinsic
def _power_of_two(_: Any, power: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.add(builder.fptosi(arguments[0], _INTEGERS), _integers(127))
        return builder.bitcast(builder.shl(biased, _integers(23)), _FLOATS)

    return _VALUES(power), emit


@intrinsic
def _nearest_power(_: Any, value: Any) -> Any:
    """Return the power of two that leaves a factor between √½ and √2."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.sub(builder.bitcast(arguments[0], _INTEGERS), _integers(0x3F3504F3))
        return builder.sitofp(builder.ashr(bits, _integers(23)), _FLOATS)

    return _VALUES(value), emit


def _exp(x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 - numba compares it with the typing function
    x = np.minimum(np.maximum(x, -80), 80)
    power = np.floor(x * 1.442695041 + 0.5)
    r = x - power * 0.693359375 + power * 2.12194440e-4  # ln 2, in two parts
    return (1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))) * _power_of_two(
        power
    )


def _log(x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    power = _nearest_power(x)
    factor = x * _power_of_two(-power)
    z = (factor - 1) / (factor + 1)
    square = z * z
    return power * 0.6931471806 + z * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


overload(np.exp, jit_options={"forceinline": True})(lambda x: _exp if x == _VALUES else None)
overload(np.log, jit_options={"forceinline": True})(lambda x: _log if x == _VALUES else None)
