"""Several consecutive floats as one value in compiled code. Importing this module loads numba.

LLVM maps such a vector onto whatever vector registers the processor has. Its own vectoriser passes
over very short loops, and cannot keep a sum in registers across a loop of unknown length.

Each operation is a numba *intrinsic*. A kernel calls it as a plain function, without the first
argument. The Python function runs while the kernel is compiled, on the *types* of the arguments.
It returns a signature, written ``result_type(*argument_types)``, and a function that emits the
LLVM instructions. Nothing here checks bounds.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel.manager import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, register_model

type Arguments = Sequence[ir.Value]
"""The arguments of a call, as LLVM values."""

type CodeGenerator = Callable[[BaseContext, ir.IRBuilder, Signature, Arguments], ir.Value]
"""Emits the instructions for one call, and returns its result."""

type Implementation = tuple[Signature, CodeGenerator]
"""What an intrinsic returns to numba."""

_CACHE_LINE_BYTES = 64
_FLOAT_BYTES = 8

_int32 = cgutils.int32_t


class Vector(types.Type):
    """numba's type for `width` floats. Kernels also annotate values of that type with it."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"markovcredit.Vector{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to hold a `Vector` as LLVM's vector of doubles."""

    def __init__(self, manager: DataModelManager, vector_type: Vector) -> None:
        super().__init__(manager, vector_type, ir.VectorType(ir.DoubleType(), vector_type.width))


def _code_generator(emit: Callable[..., ir.Value]) -> CodeGenerator:
    """The code generator that calls ``emit(builder, *arguments)``."""
    return lambda context, builder, signature, arguments: emit(builder, *arguments)


def _zeros_like(vector: ir.Value) -> ir.Constant:
    return vector.type(None)


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, places: list[int]) -> ir.Value:
    """``vector[places]``."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(_int32, len(places))(places))


class VectorAccess(NamedTuple):
    """The intrinsics that move vectors of one width between arrays and registers."""

    load: Callable[..., Vector]
    """``load(array, index)`` reads the vector that begins there."""
    store: Callable[..., None]
    """``store(array, index, vector)`` writes it."""
    filled: Callable[..., Vector]
    """``filled(number)`` has that number in every place."""
    prefetch: Callable[..., None]
    """``prefetch(array, index)`` asks for a vector to be cached. The index may be out of bounds."""


def access(width: int, stride: int, cache: int = 1) -> VectorAccess:
    """The intrinsics for vectors of `width` floats.

    An index counts in steps of `stride` floats. A prefetch goes into the level `cache`.
    """
    vector_type = Vector(width)
    llvm_type = ir.VectorType(ir.DoubleType(), width)

    def address(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Arguments
    ) -> ir.Value:
        """A pointer to the vector at ``array[index * stride]``."""
        array, index = arguments[:2]
        data = context.make_array(signature.args[0])(context, builder, array).data
        first = builder.gep(data, [builder.mul(index, index.type(stride))])
        return builder.bitcast(first, llvm_type.as_pointer())

    @intrinsic
    def load(_: Context, array: types.Array, index: types.Integer) -> Implementation:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Arguments
        ) -> ir.Value:
            return builder.load(address(context, builder, signature, arguments), align=_FLOAT_BYTES)

        return vector_type(array, types.int64), generate

    @intrinsic
    def store(
        _: Context, array: types.Array, index: types.Integer, vector: Vector
    ) -> Implementation:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Arguments
        ) -> ir.Value:
            pointer = address(context, builder, signature, arguments)
            builder.store(arguments[2], pointer, align=_FLOAT_BYTES)
            return context.get_dummy_value()

        return types.none(array, types.int64, vector_type), generate

    @intrinsic
    def filled(_: Context, number: types.Number) -> Implementation:
        def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
            in_first_place = builder.insert_element(llvm_type(None), value, _int32(0))
            return _shuffled(builder, in_first_place, [0] * width)

        return vector_type(types.float64), _code_generator(emit)

    @intrinsic
    def prefetch(_: Context, array: types.Array, index: types.Integer) -> Implementation:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Arguments
        ) -> ir.Value:
            first = address(context, builder, signature, arguments)
            _prefetch_lines(builder, first, _FLOAT_BYTES * width, cache)
            return context.get_dummy_value()

        return types.none(array, types.int64), generate

    return VectorAccess(load=load, store=store, filled=filled, prefetch=prefetch)


def _prefetch_lines(builder: ir.IRBuilder, pointer: ir.Value, n_bytes: int, cache: int) -> None:
    """Emit a prefetch for each cache line of the `n_bytes` at `pointer`."""
    function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _int32, _int32, _int32])
    function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
    for_reading = _int32(0)
    locality = _int32(4 - cache)  # LLVM counts down from 3, for the first level
    is_data = _int32(1)

    first = builder.bitcast(pointer, cgutils.voidptr_t)
    for byte in range(0, n_bytes, _CACHE_LINE_BYTES):
        line = builder.gep(first, [_int32(byte)])
        builder.call(function, [line, for_reading, locality, is_data])


def _elementwise(vector_type: Vector, n_arguments: int) -> Signature:
    """The signature of a function from so many vectors to one more of the same width."""
    return vector_type(*[vector_type] * n_arguments)


@intrinsic
def plus(_: Context, a: Vector, b: Vector) -> Implementation:
    """``a + b``."""
    return _elementwise(a, 2), _code_generator(ir.IRBuilder.fadd)


@intrinsic
def times(_: Context, a: Vector, b: Vector) -> Implementation:
    """``a * b``."""
    return _elementwise(a, 2), _code_generator(ir.IRBuilder.fmul)


@intrinsic
def over(_: Context, a: Vector, b: Vector) -> Implementation:
    """``a / b``."""
    return _elementwise(a, 2), _code_generator(ir.IRBuilder.fdiv)


@intrinsic
def times_plus(_: Context, a: Vector, b: Vector, c: Vector) -> Implementation:
    """``a * b + c``, in one fused instruction where the processor has it."""

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
        product = builder.fmul(a, b, flags=["contract"])
        return builder.fadd(product, c, flags=["contract"])

    return _elementwise(a, 3), _code_generator(emit)


@intrinsic
def where(_: Context, test: Vector, a: Vector, b: Vector) -> Implementation:
    """`a` where `test` is positive, and `b` elsewhere."""

    def emit(builder: ir.IRBuilder, test: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
        is_positive = builder.fcmp_ordered(">", test, _zeros_like(a))
        return builder.select(is_positive, a, b)

    return _elementwise(a, 3), _code_generator(emit)


@intrinsic
def above(_: Context, a: Vector, b: Vector) -> Implementation:
    """`a` where ``a > abs(b)``, and zero elsewhere."""

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        minus_b = builder.fneg(b)
        above_b = builder.fcmp_ordered(">", a, b)
        above_minus_b = builder.fcmp_ordered(">", a, minus_b)
        return builder.select(builder.and_(above_b, above_minus_b), a, _zeros_like(a))

    return _elementwise(a, 2), _code_generator(emit)


@intrinsic
def magnitude(_: Context, a: Vector) -> Implementation:
    """``abs(a)``."""

    def emit(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
        is_negative = builder.fcmp_ordered("<", a, _zeros_like(a))
        return builder.select(is_negative, builder.fneg(a), a)

    return _elementwise(a, 1), _code_generator(emit)


def _reduced(combine: Callable[..., ir.Value], builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """One number from a vector: its halves are combined, then its quarters, and so on."""
    width = vector.type.count
    distance = width // 2
    while distance:
        partners = _shuffled(builder, vector, [place ^ distance for place in range(width)])
        vector = combine(builder, vector, partners)
        distance //= 2
    return builder.extract_element(vector, _int32(0))


@intrinsic
def total(_: Context, vector: Vector) -> Implementation:
    """The sum of a vector."""
    return types.float64(vector), _code_generator(partial(_reduced, ir.IRBuilder.fadd))


@intrinsic
def greatest(_: Context, vector: Vector) -> Implementation:
    """The greatest number in a vector."""

    def larger(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return types.float64(vector), _code_generator(partial(_reduced, larger))
