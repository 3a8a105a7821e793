"""The vector instructions that the CPU kernels need and Numba does not emit by itself."""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

UNROLL = 8


@intrinsic
def prefer_wide_vectors(context: Any) -> Any:
    """Let LLVM use 512-bit vectors, where the CPU has them, in the calling function."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # llvmlite's own `add` accepts only attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), generate


def _scatter(width: int, count: int) -> Any:
    """Add `count` records of `width` numbers to their bins, and a 1 in the lane after them."""

    @intrinsic
    def scatter(context: Any, sums: Any, offsets: Any, records: Any, first: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            sums, offsets, records = (
                context.make_array(kind)(context, builder, value).data
                for kind, value in zip(signature.args[:3], args, strict=False)
            )
            index = ir.IntType(64)
            record, lanes = (ir.VectorType(ir.DoubleType(), n) for n in (width, 2 * width))
            one = ir.Constant(record, [1.0] + [0.0] * (width - 1))
            join = ir.Constant(ir.VectorType(ir.IntType(32), 2 * width), list(range(2 * width)))
            items = [builder.add(args[3], index(k)) for k in range(count)]
            # All offsets are read before the first store, so that no load waits for an address.
            bins = [builder.zext(builder.load(builder.gep(offsets, [j])), index) for j in items]
            for j, offset in zip(items, bins, strict=True):
                source = builder.gep(records, [builder.mul(j, index(width))])
                values = builder.load(builder.bitcast(source, record.as_pointer()), align=8)
                target = builder.bitcast(builder.gep(sums, [offset]), lanes.as_pointer())
                values = builder.shuffle_vector(values, one, join)
                builder.store(builder.fadd(builder.load(target, align=8), values), target, align=8)
            return context.get_dummy_value()

        return numba.void(sums, offsets, records, numba.uint64), generate

    return scatter


add_pair = _scatter(2, 1)
add_pairs = _scatter(2, UNROLL)
add_quad = _scatter(4, 1)
add_quads = _scatter(4, UNROLL)


@intrinsic
def dot(context: Any, stack: Any, i: Any, j: Any, fold: Any) -> Any:
    """The inner product of variables i and j on a fold, in a C-ordered (p, folds, rows) stack.

    LLVM's own vector loop takes 32 values at a time, and so would skip a fold of 20 rows.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(stack)(context, builder, args[0])
        index = ir.IntType(64)
        length = builder.extract_value(array.shape, 2)
        sides = [
            cgutils.get_item_pointer(context, builder, stack, array, [variable, args[3], index(0)])
            for variable in args[1:3]
        ]

        def summed(kind: Any, start: Any, stop: Any) -> Any:
            """The products of some items, which are numbers or vectors of them."""
            total = cgutils.alloca_once_value(builder, kind(None))
            items = [builder.bitcast(side, kind.as_pointer()) for side in sides]
            with cgutils.for_range(builder, stop, start=start) as loop:
                a, b = (builder.load(builder.gep(item, [loop.index]), align=4) for item in items)
                term = builder.fmul(a, b, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
            return builder.load(total)

        number = context.get_value_type(stack.dtype)
        n_quads = builder.udiv(length, index(4))
        quad = summed(ir.VectorType(number, 4), index(0), n_quads)
        a, b, c, d = (builder.extract_element(quad, index(k)) for k in range(4))
        rest = summed(number, builder.mul(n_quads, index(4)), length)
        return builder.fadd(builder.fadd(builder.fadd(a, c), builder.fadd(b, d)), rest)

    return stack.dtype(stack, numba.uint64, numba.uint64, numba.int64), generate
