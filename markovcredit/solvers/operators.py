"""The jump matrix P = I + Q / rate of a uniformized chain, as something to step with."""

from dataclasses import replace
from typing import TypeGuard

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.operator import BlockOperator
from markovcredit.solvers.protocols import (
    NEGLIGIBLE,
    Edges,
    Generator,
    MatrixFreeGenerator,
    Observable,
    Operator,
    PowerIterator,
    SparseVector,
    identity,
)

# A matrix this small is kept dense, since a sparse product has a fixed cost of its own.
_DENSE_STATES = 160
# To step many rows at once, so is one with more than this share of its entries filled.
_DENSE_FILL = 0.03
# Below this a sparse matrix has answered before the compiler has loaded.
MATRIX_FREE_STATES = 2**15

# The rough time of a step, in seconds: a fixed part, and a part for each entry of the generator.
_CALL_SECONDS = 6e-6
_KERNEL_ENTRY_SECONDS = 1.8e-10
_MANY_ROWS_ENTRY_SECONDS = 3e-10
_ONE_ROW_ENTRY_SECONDS = 1e-9
# The work on each state, such as adding it to the total, counts as so many entries.
_ENTRIES_A_STATE = 4


class MatrixOperator:
    """A jump matrix that is stored, dense or sparse. It steps a vector or the rows of a matrix."""

    def __init__(self, edges: Edges, rows: int = 1, *, backwards: bool = False) -> None:
        self.rate = float(edges.exits.max())
        scale = self.rate or 1.0
        diagonal = scale - edges.exits

        is_full = rows > 1 and len(edges.rate) > _DENSE_FILL * edges.size**2
        self._dense = edges.size <= _DENSE_STATES or is_full
        if backwards:
            edges = replace(edges, origin=edges.destination, destination=edges.origin)
        # A sparse matrix is kept transposed, since it multiplies from the left.
        matrix = edges.dense(diagonal) if self._dense else edges.sparse(diagonal).T.tocsr()
        self._matrix = matrix / scale

    def times(self, vector: Array) -> Array:
        """The product of `vector` and the jump matrix."""
        if self._dense:
            return np.asarray(vector @ self._matrix)
        return np.asarray((self._matrix @ vector.T).T)

    def walk(self, vector: Array | SparseVector, read: Observable = identity) -> PowerIterator:
        """Start from `vector`."""
        return _MatrixPowers(self, np.asarray(vector), read)


class _MatrixPowers:
    """The `PowerIterator` of a stored matrix."""

    def __init__(self, operator: MatrixOperator, vector: Array, read: Observable) -> None:
        self._operator = operator
        self._read = read
        self.vector = vector

    def reading(self) -> Array:
        return self._read(self.vector)

    def new_total(self) -> Array:
        return np.zeros(self.vector.shape)

    def step(self, growth: float = 0.0) -> bool:
        self.vector = self._operator.times(self.vector)
        return False  # on a small chain the test would cost more than it saves

    def step_and_add(self, total: Array, weights: Array, share: float) -> bool:
        total += weights[0] * self.vector
        self.step()
        term = weights[1] * self.vector
        total += term
        return share > 0 and bool((term <= share * total + NEGLIGIBLE).all())


def is_matrix_free(generator: Generator, rows: int) -> TypeGuard[MatrixFreeGenerator]:
    """Whether `rows` vectors are stepped by the compiled kernel."""
    return rows == 1 and generator.size > MATRIX_FREE_STATES and bool(generator.tiers)


def make_operator(generator: Generator, rows: int, *, backwards: bool = False) -> Operator:
    """The fastest jump matrix for stepping `rows` vectors at once; or its transpose."""
    if is_matrix_free(generator, rows):
        return BlockOperator(generator.banded(), backwards=backwards)
    return MatrixOperator(generator.edges, rows, backwards=backwards)


def step_seconds(generator: Generator, rows: int) -> float:
    """Roughly how long one step takes. It only has to rank methods and to spot hopeless jobs."""
    if is_matrix_free(generator, rows):
        per_entry = _KERNEL_ENTRY_SECONDS
    elif rows > 1:
        per_entry = _MANY_ROWS_ENTRY_SECONDS
    else:
        per_entry = _ONE_ROW_ENTRY_SECONDS
    entries = generator.entries + _ENTRIES_A_STATE * generator.size
    return _CALL_SECONDS + rows * per_entry * entries
