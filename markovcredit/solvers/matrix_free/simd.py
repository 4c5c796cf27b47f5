"""A run of consecutive floats as one value in compiled code.

LLVM maps it onto whatever vector registers the processor has. Its own vectoriser cannot keep a
sum in registers across a loop of unknown length, which is what the kernel needs. Nothing here
checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from markovcredit.solvers.matrix_free.tables import LANES

_CACHE_LINE = 64
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("markovcredit.Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The run that begins at ``array[index]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, index: Any, run: Any) -> Any:
    """Write a run from ``array[index]`` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _LANES), generate


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))

    return _LANES(types.float64), generate


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    """The product of two runs."""
    return _LANES(_LANES, _LANES), lambda context, builder, signature, x: builder.fmul(*x)


@intrinsic
def times_plus(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a b + c``, fused where the processor can."""

    def generate(context: Any, builder: Any, signature: Any, x: Any) -> Any:
        return builder.fadd(builder.fmul(x[0], x[1], flags=["contract"]), x[2], flags=["contract"])

    return _LANES(_LANES, _LANES, _LANES), generate


@intrinsic
def above(_: Any, a: Any, b: Any) -> Any:
    """A run with zero in each lane that is not above the size of the other run's."""

    def generate(context: Any, builder: Any, signature: Any, x: Any) -> Any:
        kept = (builder.fcmp_ordered(">", x[0], bound) for bound in (x[1], builder.fneg(x[1])))
        return builder.select(builder.and_(*kept), x[0], _VECTOR(None))

    return _LANES(_LANES, _LANES), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the run at ``array[index]`` to be brought into cache. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        run = _address(context, builder, signature, arguments)
        address = builder.bitcast(run, cgutils.voidptr_t)
        for byte in range(0, 8 * LANES, _CACHE_LINE):
            builder.call(hint, [builder.gep(address, [word(byte)]), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.none(array, types.int64), generate
