"""Integers that threads share in compiled code. Importing this module loads numba.

A thread that reads a value also sees all that its writer had stored before it. `simd.py` explains
how an intrinsic is written.
"""

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from markovcredit._lib.simd import Arguments, Implementation

_INT64_BYTES = 8


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Arguments
) -> ir.Value:
    """A pointer to ``array[index]``, which are the first two arguments."""
    array, index = arguments[:2]
    data = context.make_array(signature.args[0])(context, builder, array).data
    return builder.gep(data, [index])


@intrinsic
def acquire(_: Context, array: types.Array, index: types.Integer) -> Implementation:
    """Read ``array[index]``."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Arguments
    ) -> ir.Value:
        address = _address(context, builder, signature, arguments)
        return builder.load_atomic(address, "acquire", _INT64_BYTES)

    return types.int64(array, types.int64), generate


@intrinsic
def compare_and_swap(
    _: Context, array: types.Array, index: types.Integer, old: types.Integer, new: types.Integer
) -> Implementation:
    """Set ``array[index]`` to `new` if it is `old`, and say whether it was."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Arguments
    ) -> ir.Value:
        address = _address(context, builder, signature, arguments)
        expected, replacement = arguments[2:]
        # LLVM returns a pair: the value that it found, and whether it replaced it.
        outcome = builder.cmpxchg(address, expected, replacement, "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return types.boolean(array, types.int64, types.int64, types.int64), generate
