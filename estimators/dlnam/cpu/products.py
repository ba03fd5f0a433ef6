"""Products of small matrices.

On most processors BLAS first copies its operands into panels, which at these sizes takes as long
as multiplying. These read them in place, and keep a tile of the result in 12 vector registers.
All matrices are C-contiguous, and their rows are whole cache lines where vectors run along them.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from estimators.dlnam.cpu.simd import LANES, floats, integers, read, repeated, write
from estimators.dlnam.nodes import Single
from estimators.jit import bare, inline

_ROWS = 6
_DOT_ROWS, _DOT_COLUMNS = 3, 4


def _generator(sizes: list[tuple[int, int]], emit: Callable[..., None]) -> Callable[..., None]:
    """Generates a branch of `emit` for each size of tile, which the first two arguments choose.

    The next six are three arrays and their offsets, which `emit` gets as functions to addresses.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def addresses(k: int) -> Callable[..., Any]:
            data = context.make_array(signature.args[k])(context, builder, args[k]).data

            def address(*terms: tuple[Any, Any]) -> Any:
                offset = args[k + 1]
                for pair in terms:
                    factors = (offset.type(x) if isinstance(x, int) else x for x in pair)
                    offset = builder.add(offset, builder.mul(*factors))
                return builder.gep(data, [offset])

            return address

        for size in sizes:
            same = (
                builder.icmp_signed("==", x, x.type(k)) for x, k in zip(args, size, strict=False)
            )
            with builder.if_then(builder.and_(*same)):
                zero = floats(LANES)([0.0] * LANES)
                cells = product(*map(range, size))
                sums = {cell: cgutils.alloca_once_value(builder, zero) for cell in cells}
                emit(builder, *size, sums, *map(addresses, (2, 4, 6)), *args[8:])

    return generate


def _add_product(builder: Any, place: Any, x: Any, y: Any) -> None:
    term = builder.fmul(x, y, flags=("contract",))
    builder.store(builder.fadd(builder.load(place), term, flags=("contract",)), place)


@intrinsic
def _tile(
    typer: Any, m: Any, n: Any, a: Any, i: Any, b: Any, j: Any, c: Any, k: Any, sizes: Any
) -> Any:
    """m rows and n vectors of c = a b. `sizes` has a's two strides, b's width, and the depth."""

    def emit(builder: Any, m: int, n: int, sums: Any, a: Any, b: Any, c: Any, sizes: Any) -> None:
        down, across, width, depth = cgutils.unpack_tuple(builder, sizes)
        with cgutils.for_range(builder, depth) as loop:
            right = [read(builder, b((loop.index, width), (v, LANES)), LANES) for v in range(n)]
            for row in range(m):
                left = repeated(builder, builder.load(a((row, down), (loop.index, across))), LANES)
                for v in range(n):
                    _add_product(builder, sums[row, v], left, right[v])
        for (row, v), place in sums.items():
            write(builder, c((row, width), (v, LANES)), builder.load(place))

    index = types.intp
    signature = types.void(index, index, a, index, b, index, c, index, types.UniTuple(index, 4))
    return signature, _generator(list(product(range(1, _ROWS + 1), (1, 2))), emit)


def _four_totals(builder: Any, vectors: list[Any]) -> Any:
    """The sums of four vectors, as one vector, by the shuffles that processors do quickly."""

    def neighbours(x: Any, y: Any) -> Any:
        even = [g + k for g in range(0, LANES, 4) for k in (0, 2, LANES, LANES + 2)]
        return builder.fadd(
            *(builder.shuffle_vector(x, y, integers([k + odd for k in even])) for odd in (0, 1))
        )

    sums = neighbours(neighbours(*vectors[:2]), neighbours(*vectors[2:]))
    while (half := sums.type.count // 2) > 2:
        halves = (integers(list(range(start, start + half))) for start in (0, half))
        sums = builder.fadd(*[builder.shuffle_vector(sums, sums, mask) for mask in halves])
    return sums


@intrinsic
def _dot_tile(
    typer: Any, m: Any, n: Any, a: Any, i: Any, b: Any, j: Any, c: Any, k: Any, sizes: Any
) -> Any:
    """m rows and 4 columns of c = a b'. `sizes` has c's width, the depth, and that in vectors."""

    def emit(builder: Any, m: int, n: int, sums: Any, a: Any, b: Any, c: Any, sizes: Any) -> None:
        width, depth, vectors = cgutils.unpack_tuple(builder, sizes)
        with cgutils.for_range(builder, vectors) as loop:
            left = [read(builder, a((row, depth), (loop.index, LANES)), LANES) for row in range(m)]
            for column in range(n):
                right = read(builder, b((column, depth), (loop.index, LANES)), LANES)
                for row in range(m):
                    _add_product(builder, sums[row, column], left[row], right)
        for row in range(m):
            row_sums = [builder.load(sums[row, column]) for column in range(n)]
            write(builder, c((row, width)), _four_totals(builder, row_sums))

    index = types.intp
    signature = types.void(index, index, a, index, b, index, c, index, types.UniTuple(index, 3))
    return signature, _generator([(m + 1, _DOT_COLUMNS) for m in range(_DOT_ROWS)], emit)


@inline
def _rows_of_tile(rows: int, most: int) -> int:
    """The next tile's rows. A very short tile stalls on its sums, so the last two split evenly."""
    return most if rows >= 2 * most else rows if rows <= most else (rows + 1) // 2


@inline
def _multiply(a: Single, down: int, across: int, b: Single, out: Single) -> None:
    (depth, width), row = b.shape, 0
    while row < len(out):
        rows = _rows_of_tile(len(out) - row, _ROWS)
        for at in range(0, width, 2 * LANES):
            vectors, sizes = min(2, (width - at) // LANES), (down, across, width, depth)
            _tile(rows, vectors, a, row * down, b, at, out, row * width + at, sizes)
        row += rows


@bare
def multiply(a: Single, b: Single, out: Single) -> None:
    """out = a b."""
    _multiply(a, a.shape[1], np.intp(1), b, out)


@bare
def multiply_first_transposed(a: Single, b: Single, out: Single) -> None:
    """out = a' b."""
    _multiply(a, np.intp(1), a.shape[1], b, out)


@bare
def multiply_second_transposed(a: Single, b: Single, out: Single) -> None:
    """out = a b'."""
    width, depth = b.shape
    for column in range(0, width, _DOT_COLUMNS):
        row = 0
        while row < len(a):
            rows, sizes = _rows_of_tile(len(a) - row, _DOT_ROWS), (width, depth, depth // LANES)
            at = row * width + column
            _dot_tile(rows, _DOT_COLUMNS, a, row * depth, b, column * depth, out, at, sizes)
            row += rows
