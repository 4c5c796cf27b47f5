"""The loops that multiply the transforms of independent terms, for a block of frequencies.

A name's transform is 1 + the sum over its rows of p (z - 1), where p is the row's probability and z
the transform of its amount. The product is taken as it stands, with no logarithm, so any
probability will do. terms.py says what terms, rows and columns are.

A *block* is an array of shape (2, frequencies): the real parts, and then the imaginary parts. The
index `k` always runs over its frequencies.
"""

import math

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array

# Added to a transform to keep it from being exactly zero, so that it can be divided out again.
_NUDGE = 1e-40
# A product under this is set to zero, since subnormal numbers would be slow.
_SMALLEST_PRODUCT = 1e-100


@jit
def rotations(positions: Array, n_cells: int, first: int, table: Array) -> None:
    """Find z - 1 for fixed amounts, without cancellation. Here z = exp(-2 pi i m position / cells).

    Parameters
    ----------
    positions : ndarray of float, shape (rows,)
        Each row's amount, in cells of the lattice.
    n_cells : int
        The length of the lattice.
    first : int
        The multiple m of the lowest frequency at which the block starts.
    table : ndarray of float, shape (rows, 2, frequencies)
        Filled with a block of z - 1 for each row.
    """
    for row in range(len(positions)):
        # From one frequency to the next, z is multiplied by 1 + a + ib.
        step_angle = -2 * math.pi * positions[row] / n_cells
        a = -2 * math.sin(step_angle / 2) ** 2
        b = math.sin(step_angle)

        # z = 1 + x + iy. Whole turns are taken out of its angle, to keep that accurate.
        turns = positions[row] * first / n_cells
        angle = -2 * math.pi * (turns - round(turns))
        x = -2 * math.sin(angle / 2) ** 2
        y = math.sin(angle)

        for k in range(table.shape[2]):
            table[row, 0, k] = x
            table[row, 1, k] = y
            x_change = a + (x * a - y * b)
            y_change = b + (x * b + y * a)
            x += x_change
            y += y_change


@inlined
def _name_transform(
    table: Array, rows: range, column: Array, path_probabilities: Array, out: Array
) -> None:
    """Set the block `out` to the transform of a name with these `rows`, on one path.

    `path_probabilities` has the shape (columns,). The other arrays are as in `multiply`.
    """
    for k in range(out.shape[1]):
        out[0, k] = 1.0
        out[1, k] = _NUDGE
    for row in rows:
        p = path_probabilities[column[row]]
        for k in range(out.shape[1]):
            out[0, k] += p * table[row, 0, k]
            out[1, k] += p * table[row, 1, k]


@inlined
def _one_row_transform(table: Array, row: int, k: int, p: float) -> complex:
    """The same at one frequency, for a name with one row, of probability `p`."""
    return complex(1.0 + p * table[row, 0, k], _NUDGE + p * table[row, 1, k])


@inlined
def _multiply_by(product: Array, factor: Array) -> None:
    """Multiply the block `product` by the block `factor`."""
    for k in range(product.shape[1]):
        x = product[0, k]
        y = product[1, k]
        a = factor[0, k]
        b = factor[1, k]
        product[0, k] = x * a - y * b
        product[1, k] = x * b + y * a


@inlined
def _square(block: Array) -> None:
    """Square a block in place."""
    for k in range(block.shape[1]):
        x = block[0, k]
        y = block[1, k]
        block[0, k] = x * x - y * y
        block[1, k] = 2 * x * y


@inlined
def _multiply_by_power(product: Array, base: Array, power: int) -> None:
    """Multiply the block `product` by a power of the block `base`, which is overwritten."""
    while power:
        if power % 2:
            _multiply_by(product, base)
        power //= 2
        if power:
            _square(base)


@inlined
def _multiply_by_four(
    product: Array, table: Array, row: int, column: Array, path_probabilities: Array
) -> None:
    """Multiply the block `product` by the transforms of four one-row names, from `row` on."""
    p0 = path_probabilities[column[row]]
    p1 = path_probabilities[column[row + 1]]
    p2 = path_probabilities[column[row + 2]]
    p3 = path_probabilities[column[row + 3]]
    for k in range(product.shape[1]):
        z = _one_row_transform(table, row, k, p0) * _one_row_transform(table, row + 1, k, p1)
        z *= _one_row_transform(table, row + 2, k, p2) * _one_row_transform(table, row + 3, k, p3)
        z *= complex(product[0, k], product[1, k])
        product[0, k] = z.real
        product[1, k] = z.imag


@jit
def multiply(
    first_row: Array,
    count: Array,
    column: Array,
    table: Array,
    probabilities: Array,
    paths: Array,
    work: Array,
    products: Array,
) -> None:
    """Multiply a block for each of some paths by the transforms of some terms on that path.

    Parameters
    ----------
    first_row : ndarray of int, shape (terms + 1,)
        Term i has the rows from ``first_row[i]`` up to ``first_row[i + 1]``.
    count : ndarray of int, shape (terms,)
        How many identical names each term stands for.
    column : ndarray of int, shape (rows,)
        The column of `probabilities` that each row reads.
    table : ndarray of float, shape (rows, 2, frequencies)
        For each row, a block of z - 1.
    probabilities : ndarray of float, shape (all paths, columns)
        The probabilities of the rows, given each path.
    paths : ndarray of int, shape (paths,)
        Which of all the paths are computed.
    work : ndarray of float, shape (2, frequencies)
        Scratch space, for one name's transform.
    products : ndarray of float, shape (paths, 2, frequencies)
        For each of `paths`, the block that is multiplied.
    """
    # While each term is one name with one row, four are taken in one pass over the product.
    n_simple = 0
    while n_simple < len(count):
        if count[n_simple] != 1 or first_row[n_simple + 1] != n_simple + 1:
            break
        n_simple += 1
    n_simple -= n_simple % 4

    for i in range(len(paths)):
        product = products[i]
        path_probabilities = probabilities[paths[i]]
        for row in range(0, n_simple, 4):
            _multiply_by_four(product, table, row, column, path_probabilities)
        for term in range(n_simple, len(count)):
            rows = range(first_row[term], first_row[term + 1])
            _name_transform(table, rows, column, path_probabilities, work)
            _multiply_by_power(product, work, count[term])

        for k in range(product.shape[1]):
            if abs(product[0, k]) + abs(product[1, k]) < _SMALLEST_PRODUCT:
                product[0, k] = 0.0
                product[1, k] = 0.0


@inlined
def _divide_into(divisor: Array, product: Array) -> None:
    """Replace the block `divisor` by the block `product` divided by it."""
    for k in range(divisor.shape[1]):
        x = product[0, k]
        y = product[1, k]
        a = divisor[0, k]
        b = divisor[1, k]
        scale = 1.0 / (a * a + b * b)
        divisor[0, k] = (x * a + y * b) * scale
        divisor[1, k] = (y * a - x * b) * scale


@jit
def leave_out(
    first_row: Array,
    column: Array,
    table: Array,
    probabilities: Array,
    paths: Array,
    work: Array,
    products: Array,
    sums: Array,
) -> None:
    """Sum over paths each row's probability times the product without one name of its term.

    Parameters
    ----------
    first_row : ndarray of int, shape (terms + 1,)
        Term i has the rows from ``first_row[i]`` up to ``first_row[i + 1]``.
    column : ndarray of int, shape (rows,)
        The column of `probabilities` that each row reads.
    table : ndarray of float, shape (rows, 2, frequencies)
        For each row, a block of z - 1.
    probabilities : ndarray of float, shape (all paths, columns)
        The probabilities of the rows, given each path.
    paths : ndarray of int, shape (paths,)
        Which of all the paths are summed over.
    work : ndarray of float, shape (2, frequencies)
        Scratch space, for one name's transform and then the product without it.
    products : ndarray of float, shape (paths, 2, frequencies)
        For each of `paths`, its weight times the product of all names' transforms.
    sums : ndarray of float, shape (rows, 2, frequencies)
        For each row, the block that is added to.
    """
    for term in range(len(first_row) - 1):
        rows = range(first_row[term], first_row[term + 1])
        for i in range(len(paths)):
            path_probabilities = probabilities[paths[i]]
            _name_transform(table, rows, column, path_probabilities, work)
            _divide_into(work, products[i])
            for row in rows:
                p = path_probabilities[column[row]]
                for k in range(work.shape[1]):
                    sums[row, 0, k] += p * work[0, k]
                    sums[row, 1, k] += p * work[1, k]
