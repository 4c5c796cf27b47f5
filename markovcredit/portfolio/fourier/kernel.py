"""The loops that multiply the transforms of independent terms, for a block of frequencies.

A name's transform is 1 + the sum over its rows of p (z - 1), where z is the transform of the row's
amount. The product is taken as it stands, with no logarithm, so any probability will do.

Indices: `u` is a term, `r` a row, `k` a frequency; an axis of two has real and imaginary parts.
"""

import math

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array

# Keeps a transform from being exactly zero, so that it can be divided out again.
_NUDGE = 1e-40
# Subnormal numbers would be slow.
_FLUSHED = 1e-100


@jit
def rotations(positions: Array, cells: int, first: int, table: Array) -> None:
    """`table[r, :, k]` = z - 1 at the frequency `first` + k, without cancellation."""
    for r in range(len(positions)):
        one = -2 * math.pi * positions[r] / cells
        angle = -2 * math.pi * (positions[r] * first / cells - round(positions[r] * first / cells))
        a, b = -2 * math.sin(one / 2) ** 2, math.sin(one)
        x, y = -2 * math.sin(angle / 2) ** 2, math.sin(angle)
        for k in range(table.shape[2]):
            table[r, 0, k], table[r, 1, k] = x, y
            x, y = x + (a + (x * a - y * b)), y + (b + (x * b + y * a))


@inlined
def _one_name(table: Array, rows: range, column: Array, chances: Array, own: Array) -> None:
    for k in range(own.shape[1]):
        own[0, k], own[1, k] = 1.0, _NUDGE
    for r in rows:
        p = chances[column[r]]
        for k in range(own.shape[1]):
            own[0, k] += p * table[r, 0, k]
            own[1, k] += p * table[r, 1, k]


@inlined
def _times(product: Array, other: Array) -> None:
    for k in range(product.shape[1]):
        x, y, a, b = product[0, k], product[1, k], other[0, k], other[1, k]
        product[0, k], product[1, k] = x * a - y * b, x * b + y * a


@inlined
def _square(own: Array) -> None:
    for k in range(own.shape[1]):
        x, y = own[0, k], own[1, k]
        own[0, k], own[1, k] = x * x - y * y, 2 * x * y


@inlined
def _simple(table: Array, r: int, k: int, p: float) -> complex:
    return complex(1.0 + p * table[r, 0, k], _NUDGE + p * table[r, 1, k])


@jit
def multiply(
    terms: tuple[Array, Array, Array],
    table: Array,
    chances: Array,
    paths: Array,
    own: Array,
    products: Array,
) -> None:
    """Multiply `products[i]` by the terms' transforms on the path `paths[i]`."""
    first_row, count, column = terms
    # Where each term is one name with one row, four are taken at a time.
    simple = 0
    while simple < len(count) and count[simple] == 1 and first_row[simple + 1] == simple + 1:
        simple += 1
    simple -= simple % 4
    for i in range(len(paths)):
        product, given = products[i], chances[paths[i]]
        for r in range(0, simple, 4):
            a, b = given[column[r]], given[column[r + 1]]
            c, d = given[column[r + 2]], given[column[r + 3]]
            for k in range(product.shape[1]):
                z = _simple(table, r, k, a) * _simple(table, r + 1, k, b)
                z *= _simple(table, r + 2, k, c) * _simple(table, r + 3, k, d)
                z *= complex(product[0, k], product[1, k])
                product[0, k], product[1, k] = z.real, z.imag
        for u in range(simple, len(count)):
            _one_name(table, range(first_row[u], first_row[u + 1]), column, given, own)
            power = count[u]
            while power:
                if power % 2:
                    _times(product, own)
                power //= 2
                if power:
                    _square(own)
        for k in range(product.shape[1]):
            if abs(product[0, k]) + abs(product[1, k]) < _FLUSHED:
                product[0, k] = product[1, k] = 0.0


@jit
def leave_out(
    terms: tuple[Array, Array, Array],
    table: Array,
    chances: Array,
    paths: Array,
    own: Array,
    products: Array,
    sums: Array,
) -> None:
    """Add to `sums[r]` the row's probability times the product without one name of its term."""
    first_row, count, column = terms
    for u in range(len(count)):
        rows = range(first_row[u], first_row[u + 1])
        for i in range(len(paths)):
            given = chances[paths[i]]
            _one_name(table, rows, column, given, own)
            for k in range(own.shape[1]):
                x, y, a, b = products[i, 0, k], products[i, 1, k], own[0, k], own[1, k]
                scale = 1.0 / (a * a + b * b)
                own[0, k], own[1, k] = (x * a + y * b) * scale, (y * a - x * b) * scale
            for r in rows:
                p = given[column[r]]
                for k in range(own.shape[1]):
                    sums[r, 0, k] += p * own[0, k]
                    sums[r, 1, k] += p * own[1, k]
