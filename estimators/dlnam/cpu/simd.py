"""Vectors of single-precision numbers for numba kernels.

numba's own vectoriser gives up on the loops that matter here, so they are written on this type.
It is LLVM's generic vector, which is right on any processor, and quickest where it is as wide as
a register. Arrays are addressed by a flat offset, without bounds checks, and must be C-contiguous.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from estimators.jit import inline


def _lanes() -> int:
    """The width at which 16 vectors fit in the registers of the processor that numba targets."""
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    flags = set(features.split(","))
    return 16 if "+avx512f" in flags else 8 if flags & {"+avx", "+neon"} else 4


LANES = _lanes()
LINE = 16
"""The numbers in a cache line, and in the vectors of `load_line`."""

Vector = Any


def floats(lanes: int) -> Any:
    return ir.VectorType(ir.FloatType(), lanes)


def integers(values: list[int]) -> Any:
    return ir.VectorType(ir.IntType(32), len(values))(values)


class VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"float32x{lanes}")


_VECTOR = VectorType(LANES)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_end_type: Any) -> None:
        super().__init__(manager, front_end_type, floats(front_end_type.lanes))


def repeated(builder: Any, number: Any, lanes: int) -> Any:
    one = builder.insert_element(floats(lanes)(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, integers([0] * lanes))


def _vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, VectorType)), None)


def _lanewise(build: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that calls `build` with each number repeated across the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _vector_among(signature.return_type, *signature.args).lanes
        vectors = (
            value
            if isinstance(kind, VectorType)
            else repeated(builder, context.cast(builder, value, kind, types.float32), lanes)
            for kind, value in zip(signature.args, args, strict=True)
        )
        return build(builder, *vectors)

    return generate


def _define_operator(operators: tuple[Any, ...], instruction: str) -> None:
    generate = _lanewise(lambda b, x, y: getattr(b, instruction)(x, y, flags=("contract",)))
    for function in operators:
        type_callable(function)(lambda _: lambda x, y: _vector_among(x, y))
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


def is_single(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def read(builder: Any, address: Any, lanes: int) -> Any:
    return builder.load(builder.bitcast(address, floats(lanes).as_pointer()), align=4)


def write(builder: Any, address: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)


def _generate_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return read(builder, _address(context, builder, signature, args), signature.return_type.lanes)


@intrinsic
def load(typer: Any, array: Any, offset: Any) -> Any:
    return (_VECTOR(array, offset), _generate_load) if is_single(array) else None


@intrinsic
def load_line(typer: Any, array: Any, offset: Any) -> Any:
    return (VectorType(LINE)(array, offset), _generate_load) if is_single(array) else None


@intrinsic
def scalar(typer: Any, array: Any, offset: Any) -> Any:
    """Load one number, by its flat offset."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args))

    return (types.float32(array, offset), generate) if is_single(array) else None


@intrinsic
def store(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        write(builder, _address(context, builder, signature, args), args[2])

    return (types.void(array, offset, value), generate) if is_single(array) else None


@intrinsic
def prefetch(typer: Any, array: Any, offset: Any) -> Any:
    """Start to bring a line into the second-level cache. An offset out of bounds is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(ir.IntType(32), (0, 2, 1)))

    return types.void(array, offset), generate


@intrinsic
def splat(typer: Any, x: Any) -> Any:
    return _VECTOR(x), _lanewise(lambda builder, x: x)


@intrinsic
def splat_line(typer: Any, x: Any) -> Any:
    return VectorType(LINE)(x), _lanewise(lambda builder, x: x)


@intrinsic
def where_less(typer: Any, x: Any, y: Any, yes: Any, no: Any) -> Any:
    """`yes` where x < y, otherwise `no`."""
    build = _lanewise(lambda b, x, y, yes, no: b.select(b.fcmp_ordered("<", x, y), yes, no))
    return _VECTOR(x, y, yes, no), build


@intrinsic
def sqrt(typer: Any, x: Any) -> Any:
    return _VECTOR(x), _lanewise(lambda b, x: _call(b, f"llvm.sqrt.v{LANES}f32", x.type, x))


@intrinsic
def total(typer: Any, x: Any) -> Any:
    def build(builder: Any, vector: Any) -> Any:
        name, zero = f"llvm.vector.reduce.fadd.v{x.lanes}f32", ir.FloatType()(-0.0)
        return _call(builder, name, ir.FloatType(), zero, vector, fastmath=("reassoc",))

    return types.float32(x), _lanewise(build)


@intrinsic
def _low_bits_as_exponent(typer: Any, x: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        shift = integers([23] * LANES)
        return builder.bitcast(builder.shl(builder.bitcast(x, shift.type), shift), x.type)

    return _VECTOR(x), _lanewise(build)


@inline
def clamp(x: Vector, low: float, high: float) -> Vector:
    """Clip x to [low, high]. NaN stays NaN."""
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
