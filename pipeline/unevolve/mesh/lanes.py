"""Short SIMD vectors for numba kernels.

LLVM will not vectorise a scatter to the mesh or a mirrored complex row by itself. These types let a kernel
say so directly, and LLVM maps them to whatever the processor has. Nothing here checks bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

_FUSABLE = ("contract",)
# numba's annotation keeps the typing context among the arguments, which callers do not pass.
intrinsic: Any = extending.intrinsic


class Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _loader(width: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        """The lanes at a flat offset of a contiguous array."""
        kind = Lanes(array.dtype, width)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = context.get_value_type(kind).as_pointer()
            return builder.load(
                builder.bitcast(_address(context, builder, signature, args), pointer), align=4
            )

        return kind(array, offset), build

    return load


load4, load8, load12 = _loader(4), _loader(8), _loader(12)


@intrinsic
def at(_: Any, array: Any, offset: Any) -> Any:
    """One number. Unlike an index, a flat offset costs no test for being negative."""
    return array.dtype(array, offset), lambda *call: call[1].load(_address(*call))


@intrinsic
def quarters(_: Any, array: Any, offset: Any) -> Any:
    """Eight groups of four numbers, as the lanes of their first members, of their second, and so on."""
    kind = types.UniTuple(Lanes(array.dtype, 8), 4)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = context.get_value_type(Lanes(array.dtype, 4)).as_pointer()
        first = builder.bitcast(_address(context, builder, signature, args), pointer)
        groups = [builder.load(builder.gep(first, [cgutils.int32_t(i)]), align=4) for i in range(8)]
        rows = [_join(builder, groups[i], groups[i + 4]) for i in range(4)]
        return context.make_tuple(builder, kind, _transpose(builder, *rows))

    return kind(array, offset), build


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write lanes, or one number, at a flat offset."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.bitcast(_address(context, builder, signature, args), args[2].type.as_pointer())
        builder.store(args[2], pointer, align=4)
        return context.get_dummy_value()

    return (
        (types.void(array, offset, value), build) if getattr(value, "dtype", value) == array.dtype else None
    )


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to fetch a cache line. Any offset is safe."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = cgutils.int32_t
        form = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        call = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
        pointer = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        builder.call(call, [pointer, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, offset), build


def _shuffle(builder: Any, value: Any, order: list[int], more: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(cgutils.int32_t, len(order)), order)
    return builder.shuffle_vector(value, value if more is None else more, mask)


def _join(builder: Any, low: Any, high: Any) -> Any:
    return _shuffle(builder, low, list(range(2 * low.type.count)), high)


def _transpose(builder: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    """Two 4 × 4 transposes, side by side. Shuffles that stay within a half of a vector are the fast ones."""

    def mix(left: Any, right: Any, order: list[int]) -> Any:
        return _shuffle(builder, left, order + [i + 4 for i in order], right)

    return [
        mix(mix(a, b, singles), mix(c, d, singles), pairs)
        for singles in ([0, 8, 1, 9], [2, 10, 3, 11])
        for pairs in ([0, 1, 8, 9], [2, 3, 10, 11])
    ]


@intrinsic
def join(_: Any, low: Any, high: Any) -> Any:
    kind = Lanes(low.dtype, 2 * low.width)
    return kind(low, high), lambda context, builder, signature, args: _join(builder, *args)


@intrinsic
def weave(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The inverse of `quarters`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = _join(builder, _join(builder, *args[:2]), _join(builder, *args[2:]))
        return _shuffle(builder, whole, [i // 4 + 8 * (i % 4) for i in range(32)])

    return Lanes(a.dtype, 32)(a, b, c, d), build


@intrinsic
def thirds(_: Any, value: Any) -> Any:
    """Twelve lanes, as three groups of four."""
    kind = types.UniTuple(Lanes(value.dtype, 4), 3)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        groups = [_shuffle(builder, args[0], list(range(i, i + 4))) for i in (0, 4, 8)]
        return context.make_tuple(builder, kind, groups)

    return kind(value), build


@intrinsic
def swap_pairs(_: Any, value: Any) -> Any:
    order = [i ^ 1 for i in range(value.width)]
    return value(value), lambda context, builder, signature, args: _shuffle(builder, args[0], order)


@intrinsic
def reverse(_: Any, value: Any) -> Any:
    order = list(reversed(range(value.width)))
    return value(value), lambda context, builder, signature, args: _shuffle(builder, args[0], order)


def _define(symbol: Any, instruction: str) -> None:
    """Arithmetic between lanes, or between lanes and a number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, Lanes) else right

        def spread(context: Any, builder: Any, value: Any, given: Any) -> Any:
            if isinstance(given, Lanes):
                return value
            number = context.cast(builder, value, given, kind.dtype)
            first = builder.insert_element(
                context.get_value_type(kind)(ir.Undefined), number, cgutils.int32_t(0)
            )
            return _shuffle(builder, first, [0] * kind.width)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [spread(context, builder, *pair) for pair in zip(args, signature.args, strict=True)]
            return getattr(builder, instruction)(*values, flags=_FUSABLE)

        return kind(left, right), build

    @overload(symbol, strict=False)
    def _(left: Any, right: Any) -> Any:
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
