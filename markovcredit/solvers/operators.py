"""The jump matrix P = I + Q / rate of a uniformized chain, as something to step with."""

from __future__ import annotations

import numpy as np

from markovcredit.solvers.system import Array, Edges, Generator, Operator, Walk

_DENSE_STATES = 160
_DENSE_FILL = 0.03
# Below this a sparse matrix has answered before the compiler has loaded.
MATRIX_FREE_STATES = 2**15


class MatrixOperator:
    """A jump matrix that is stored, dense or sparse. It steps a vector or the rows of a matrix."""

    def __init__(self, edges: Edges, rows: int = 1) -> None:
        self.rate = float(edges.exits.max())
        scale = self.rate or 1.0
        stay = scale - edges.exits
        full = rows > 1 and len(edges.rate) > _DENSE_FILL * edges.size**2
        self._dense = edges.size <= _DENSE_STATES or full
        self._matrix = (edges.dense(stay) if self._dense else edges.sparse(stay).T.tocsr()) / scale

    def times(self, vector: Array) -> Array:
        """The product of `vector` and the jump matrix."""
        return np.asarray(vector @ self._matrix if self._dense else (self._matrix @ vector.T).T)

    def walk(self, vector: Array) -> Walk:
        """Start from `vector`."""
        return _MatrixWalk(self, vector)


class _MatrixWalk:
    def __init__(self, operator: MatrixOperator, vector: Array) -> None:
        self._operator, self.vector = operator, vector

    def step(self, total: Array | None = None, old: float = 0.0, new: float = 0.0) -> None:
        left, self.vector = self.vector, self._operator.times(self.vector)
        if total is not None:
            total += old * left + new * self.vector


def make_operator(generator: Generator, rows: int) -> Operator:
    """The fastest jump matrix for stepping `rows` vectors at once."""
    if rows == 1 and generator.size > MATRIX_FREE_STATES:
        blocks = generator.blocks()
        if blocks is not None:
            from markovcredit.solvers.blocks import BlockOperator

            return BlockOperator(blocks)
    return MatrixOperator(generator.edges, rows)


def step_seconds(generator: Generator, rows: int) -> float:
    """Roughly how long one step takes. It only has to rank methods and to spot hopeless jobs."""
    per_entry = 3e-10 if rows > 1 or generator.size > MATRIX_FREE_STATES else 1e-9
    return 6e-6 + rows * per_entry * (generator.entries + 4 * generator.size)
