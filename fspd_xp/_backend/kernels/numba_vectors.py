"""The vector instructions that the CPU kernel needs and Numba does not emit by itself."""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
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
