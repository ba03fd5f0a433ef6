"""A vector of 16 single-precision numbers for numba kernels.

numba's own vectoriser gives up on the loops that matter here, so they are written on this type.
It is LLVM's generic vector, which LLVM splits to fit any processor. Arrays are addressed by a
flat offset, without bounds checks, and must be C-contiguous.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from estimators.jit import inline

LANES = 16

Vector = Any

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


_VECTOR = VectorType()


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_end_type: Any) -> None:
        super().__init__(manager, front_end_type, _FLOATS)


def _vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments, with each number repeated across the lanes."""
    result = []
    for kind, value in zip(signature.args, args, strict=True):
        if kind != _VECTOR:
            number = context.cast(builder, value, kind, types.float32)
            one = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(one, one, _INTEGERS([0] * LANES))
        result.append(value)
    return result


def _lanewise(build: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *_vectors(context, builder, signature, args))

    return generate


def _define_operator(operators: tuple[Any, ...], instruction: str) -> None:
    generate = _lanewise(lambda b, x, y: getattr(b, instruction)(x, y, flags=("contract",)))
    for function in operators:
        type_callable(function)(lambda _: lambda x, y: _VECTOR if _VECTOR in (x, y) else None)
        for other in (VectorType, types.Float, types.Integer):
            lower_builtin(function, VectorType, other)(generate)
            if other is not VectorType:
                lower_builtin(function, other, VectorType)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


def _call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **flags)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(data, [offset])


def _is_single(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


@intrinsic
def load(typer: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return (_VECTOR(array, offset), generate) if _is_single(array) else None


@intrinsic
def item(typer: Any, array: Any, offset: Any) -> Any:
    """One number, by flat offset."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args))

    return (types.float32(array, offset), generate) if _is_single(array) else None


@intrinsic
def store(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return (types.void(array, offset, _VECTOR), generate) if _is_single(array) else None


@intrinsic
def splat(typer: Any, x: Any) -> Any:
    return _VECTOR(x), _lanewise(lambda builder, x: x)


@intrinsic
def where_less(typer: Any, x: Any, y: Any, yes: Any, no: Any) -> Any:
    """`yes` where x < y, otherwise `no`."""
    build = _lanewise(lambda b, x, y, yes, no: b.select(b.fcmp_ordered("<", x, y), yes, no))
    return _VECTOR(x, y, yes, no), build


@intrinsic
def sqrt(typer: Any, x: Any) -> Any:
    return _VECTOR(x), _lanewise(lambda b, x: _call(b, "llvm.sqrt.v16f32", _FLOATS, x))


@intrinsic
def total(typer: Any, x: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        name, zero = "llvm.vector.reduce.fadd.v16f32", ir.FloatType()(-0.0)
        return _call(builder, name, ir.FloatType(), zero, x, fastmath=("reassoc",))

    return types.float32(x), _lanewise(build)


@intrinsic
def _low_bits_as_exponent(typer: Any, x: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        shifted = builder.shl(builder.bitcast(x, _INTEGERS), _INTEGERS([23] * LANES))
        return builder.bitcast(shifted, _FLOATS)

    return _VECTOR(x), _lanewise(build)


@inline
def clamp(x: Vector, low: float, high: float) -> Vector:
    """NaN stays NaN."""
    x = where_less(x, low, low, x)
    return where_less(high, x, high, x)


@inline
def exp(x: Vector) -> Vector:
    """exp(x) = 2^k exp(r) with k = round(x / log 2), for x within -87 to 87; error 3e-7."""
    # Adding 1.5 * 2^23 rounds to a whole number, and leaves k + 127 in the lowest bits.
    shifted = x * 1.4426950408889634 + 12583039.0
    k = shifted - 12583039.0
    r = x - k * 0.693359375 + k * 2.1219444005469057e-4
    series = ((r * (1 / 720) + 1 / 120) * r + 1 / 24) * r + 1 / 6
    return (((series * r + 0.5) * r + 1.0) * r + 1.0) * _low_bits_as_exponent(shifted)
