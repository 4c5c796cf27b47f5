"""A row of GRADES floats as one value in compiled code. Importing this module loads numba.

The compiler does not vectorise loops as short as these by itself. Nothing here checks bounds.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from markovcredit.simulation.class_layout import GRADES

_VECTOR = ir.VectorType(ir.DoubleType(), GRADES)


class _RowType(types.Type):
    def __init__(self) -> None:
        super().__init__("markovcredit.Row")


@register_model(_RowType)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_ROW = _RowType()


def _emit(make: Callable[..., Any]) -> Any:
    return lambda context, builder, signature, arguments: make(builder, *arguments)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def load(_: Any, matrix: Any, index: Any) -> Any:
    """``matrix[index]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _ROW(matrix, types.int64), generate


@intrinsic
def store(_: Any, matrix: Any, index: Any, row: Any) -> Any:
    """Set ``matrix[index]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(matrix, types.int64, _ROW), generate


def _shuffled(builder: Any, row: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(row, row, ir.VectorType(cgutils.int32_t, GRADES)(places))


@intrinsic
def filled(_: Any, value: Any) -> Any:
    """One number in every place."""

    def make(builder: Any, x: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), x, cgutils.int32_t(0))
        return _shuffled(builder, first, [0] * GRADES)

    return _ROW(types.float64), _emit(make)


@intrinsic
def plus(_: Any, a: Any, b: Any) -> Any:
    """``a + b``."""
    return _ROW(_ROW, _ROW), _emit(ir.IRBuilder.fadd)


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    """``a b``."""
    return _ROW(_ROW, _ROW), _emit(ir.IRBuilder.fmul)


@intrinsic
def over(_: Any, a: Any, b: Any) -> Any:
    """``a / b``."""
    return _ROW(_ROW, _ROW), _emit(ir.IRBuilder.fdiv)


@intrinsic
def times_plus(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a b + c``, fused where the processor can."""

    def make(builder: Any, x: Any, y: Any, z: Any) -> Any:
        return builder.fadd(builder.fmul(x, y, flags=["contract"]), z, flags=["contract"])

    return _ROW(_ROW, _ROW, _ROW), _emit(make)


@intrinsic
def where(_: Any, test: Any, a: Any, b: Any) -> Any:
    """`a` where `test` is positive, and `b` elsewhere."""

    def make(builder: Any, mask: Any, x: Any, y: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", mask, _VECTOR(None)), x, y)

    return _ROW(_ROW, _ROW, _ROW), _emit(make)


def _folded(combine: Callable[..., Any], builder: Any, row: Any) -> Any:
    step = GRADES
    while step := step // 2:
        row = combine(builder, row, _shuffled(builder, row, [k ^ step for k in range(GRADES)]))
    return builder.extract_element(row, cgutils.int32_t(0))


@intrinsic
def total(_: Any, row: Any) -> Any:
    """The sum of a row."""
    return types.float64(_ROW), _emit(partial(_folded, ir.IRBuilder.fadd))


@intrinsic
def greatest(_: Any, row: Any) -> Any:
    """The greatest number in a row."""

    def larger(builder: Any, x: Any, y: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", x, y), x, y)

    return types.float64(_ROW), _emit(partial(_folded, larger))
