"""A patch: a small block of a float32 matrix that Numba keeps in vector registers.

Patches add, subtract and multiply entry by entry, with each other or with a number. The code is
LLVM's portable vector arithmetic, so only a patch's width depends on the CPU.

A product reads its variables from panels, of shape (panels, folds, rows of data, variables). Those
of a patch's rows have HEIGHT variables each, and those of its columns WIDTH.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

#: Twelve registers hold a patch, with AVX2 or AVX-512, which keeps both multipliers busy. These
#: features are also the key of Numba's cache, so a cached kernel always has this width.
HEIGHT = 6
WIDTH = 32 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 16

_ROW = ir.VectorType(ir.FloatType(), WIDTH)
_ROWS = ir.ArrayType(_ROW, HEIGHT)
_INDEX = ir.IntType(64)
_FUSED = ("contract", "nnan", "nsz")


class _PatchType(numba.types.Type):
    pass


_PATCH = _PatchType("Patch")


@register_model(_PatchType)
class _PatchModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _ROWS)


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_ROW(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _rows(context: Any, builder: Any, value: Any, kind: Any) -> list[Any]:
    """Unpack a patch into its row vectors. A number is repeated in every place."""
    if kind == _PATCH:
        return list(cgutils.unpack_tuple(builder, value, HEIGHT))
    return [_repeated(builder, context.cast(builder, value, kind, numba.float32))] * HEIGHT


def _address(context: Any, builder: Any, array: Any, kind: Any, *index: Any) -> Any:
    """Point to an item of a C-ordered array. Indices that are left out are 0."""
    full = [*index, *[_INDEX(0)] * (kind.ndim - len(index))]
    view = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, view, full)


def _keep_rolled(loop_end: Any) -> None:
    """Tell LLVM not to unroll the loop that a block ends, which would spill registers."""
    module = loop_end.module
    hints = ir.MDValue(module, [], name=str(len(module.metadata)))
    # A loop's hints start with a reference to themselves.
    hints.operands = (hints, module.add_metadata(["llvm.loop.unroll.disable"]))
    loop_end.terminator.set_metadata("llvm.loop", hints)


def _entrywise(name: Callable[..., Any], combine: Callable[[Any, Any, Any], Any]) -> None:
    """Give a Python operator its meaning for a patch on the left."""

    @intrinsic
    def operation(context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            sides = (
                _rows(context, builder, *each) for each in zip(args, signature.args, strict=True)
            )
            rows = [combine(builder, a, b) for a, b in zip(*sides, strict=True)]
            return cgutils.pack_array(builder, rows)

        return _PATCH(left, right), generate

    @overload(name, strict=False, inline="always")
    def for_patches(left: Any, right: Any) -> Any:
        return (lambda left, right: operation(left, right)) if left == _PATCH else None


_entrywise(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_entrywise(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_entrywise(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))


@intrinsic
def larger(context: Any, left: Any, right: Any) -> Any:
    """The larger of each pair of entries."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sides = (_rows(context, builder, patch, _PATCH) for patch in args)
        rows = [
            builder.select(builder.fcmp_ordered(">", a, b), a, b)
            for a, b in zip(*sides, strict=True)
        ]
        return cgutils.pack_array(builder, rows)

    return _PATCH(_PATCH, _PATCH), generate


@intrinsic
def magnitudes(context: Any, patch: Any) -> Any:
    """Take the absolute value of each entry of a patch."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fabs = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_ROW, [_ROW]), f"llvm.fabs.v{WIDTH}f32"
        )
        rows = _rows(context, builder, args[0], _PATCH)
        return cgutils.pack_array(builder, [builder.call(fabs, [row]) for row in rows])

    return _PATCH(_PATCH), generate


@intrinsic
def add_product(context: Any, start: Any, panels: Any, i: Any, j: Any, fold: Any) -> Any:
    """Add the inner products, over a fold's rows of data, of row panel i and column panel j.

    `start` is a patch, or a number for every place.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, pair, i, j, fold = args
        kind = panels.dtype
        left, right = cgutils.unpack_tuple(builder, pair)
        length = builder.extract_value(context.make_array(kind)(context, builder, left).shape, 2)
        left = _address(context, builder, left, kind, i, fold)
        right = builder.bitcast(_address(context, builder, right, kind, j, fold), _ROW.as_pointer())
        rows = _rows(context, builder, start, signature.args[0])
        sums = [cgutils.alloca_once_value(builder, row) for row in rows]
        with cgutils.for_range(builder, length) as loop:
            columns = builder.load(builder.gep(right, [loop.index]), align=4)
            first = builder.gep(left, [builder.mul(loop.index, _INDEX(HEIGHT))])
            for row, total in enumerate(sums):
                value = _repeated(builder, builder.load(builder.gep(first, [_INDEX(row)])))
                term = builder.fmul(value, columns, flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
            body = builder.block
        _keep_rolled(body)
        return cgutils.pack_array(builder, [builder.load(total) for total in sums])

    return _PATCH(start, panels, numba.int64, numba.int64, numba.int64), generate


@intrinsic
def store(context: Any, stack: Any, k: Any, patch: Any) -> Any:
    """Put a patch, or a number throughout, in place k of a (places, HEIGHT, WIDTH) array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _address(context, builder, args[0], stack, args[1])
        rows = cgutils.pack_array(builder, _rows(context, builder, args[2], patch))
        builder.store(rows, builder.bitcast(place, _ROWS.as_pointer()), align=4)
        return context.get_dummy_value()

    return numba.void(stack, numba.int64, patch), generate


@intrinsic
def load(context: Any, stack: Any, k: Any) -> Any:
    """Read patch `k` of a stack into registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _address(context, builder, args[0], stack, args[1])
        return builder.load(builder.bitcast(place, _ROWS.as_pointer()), align=4)

    return _PATCH(stack, numba.int64), generate


@intrinsic
def not_negative(context: Any, patch: Any) -> Any:
    """A word for each row, with a bit set for each entry that is 0 or more."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = []
        for row in _rows(context, builder, args[0], _PATCH):
            bits = builder.bitcast(builder.fcmp_ordered(">=", row, _ROW(None)), ir.IntType(WIDTH))
            words.append(builder.zext(bits, _INDEX))
        return cgutils.pack_array(builder, words)

    return numba.types.UniTuple(numba.int64, HEIGHT)(_PATCH), generate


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
