"""Eigenvectors and the resolvent of a `System`.

Where Q is diagonalizable, (xI - Q)^-1 is the sum over its eigenvalues r of P_r / (x - r), and the
projector P_r is a sum of right eigenvectors times left ones. A pole of higher order is a defect.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import sympy

from markovcredit.errors import MethodError
from markovcredit.symbolic.coefficients import ONE, ZERO, Algebra, Coefficient
from markovcredit.symbolic.components import CommunicatingClass
from markovcredit.symbolic.laplace import Pole, System
from markovcredit.symbolic.polynomials import ROOT

type _Vector = dict[Hashable, Coefficient]
"""Entries by state. Those left out are zero."""

type _Matrix = list[list[Coefficient]]


class _Eigenvectors(NamedTuple):
    """A right and a left eigenvector, in terms of `ROOT`. The right one is 1 at the pivot."""

    pivot: Hashable
    right: _Vector
    left: _Vector


def diagonalize(system: System) -> tuple[sympy.Matrix, sympy.Matrix, sympy.Matrix]:
    """B, D and the inverse of B. The residue at each pole is the projector on its eigenvectors."""
    states = list(system.rows)
    found: list[tuple[sympy.Expr, _Eigenvectors]] = []
    for pole in system.poles:
        for vectors in _rank_one_parts(_projector(pole, states), pole):
            found += [(root, vectors) for root in pole.roots.values]
    found.sort(key=lambda pair: states.index(pair[1].pivot))

    def at_root(vector: _Vector, root: sympy.Expr) -> list[sympy.Expr]:
        system.algebra.deadline.check()
        return [vector.get(state, ZERO).expression().xreplace({ROOT: root}) for state in states]

    B = sympy.Matrix([at_root(vectors.right, root) for root, vectors in found]).T
    D = sympy.diag(*(root for root, _ in found))
    B_inv = sympy.Matrix([at_root(vectors.left, root) for root, vectors in found])
    return B, D, B_inv


def _projector(pole: Pole, states: list[Hashable]) -> dict[Hashable, _Vector]:
    """The rows of the residue at a pole, which must be simple."""
    rows = {}
    for state in states:
        parts = pole.principal_parts({state: 1})
        if any(min(series) < -1 for series in parts.values()):
            raise MethodError(
                f"the generator is defective: the eigenvalue {pole.roots.values[0]} is repeated "
                "along a path of transitions and lacks an eigenvector, so P(t) has terms in "
                "t exp(...)",
                cure="symbolic.transition_matrix gives them",
            )
        rows[state] = {other: series[-1] for other, series in parts.items()}
    return rows


def _rank_one_parts(rows: dict[Hashable, _Vector], pole: Pole) -> Iterator[_Eigenvectors]:
    """Split a projector into columns times rows, by Gaussian elimination."""
    for rank in range(pole.multiplicity, 0, -1):
        # What is left is a projector too, so its trace is its rank and some pivot is not zero.
        pivot = next(i for i, row in rows.items() if row.get(i))
        left = rows[pivot]
        right = {i: row[pivot] / left[pivot] for i, row in rows.items() if row.get(pivot)}
        yield _Eigenvectors(pivot, right, left)
        if rank == 1:
            return

        for i, share in right.items():
            row = rows[i]
            changed = {j: pole.total([row.get(j, ZERO), -(share * left[j])]) for j in left}
            rows[i] = row | changed


class Determinant(sympy.Determinant):
    """A determinant that is left as it is until its entries are numbers."""

    def __new__(cls, matrix: sympy.ImmutableMatrix) -> sympy.Expr:
        """The value if there is no symbol left."""
        if matrix.free_symbols:
            return super().__new__(cls, matrix)
        return matrix.det(method="berkowitz")


def resolvent(system: System, s: sympy.Expr) -> sympy.Matrix:
    """(sI - Q)^-1, class by class."""
    states = list(system.rows)
    blocks = [_class_resolvent(class_, system.algebra) for class_ in system.classes]
    rows = []
    for start in states:
        row = _resolvent_row(system, blocks, start)
        system.algebra.deadline.check()
        rows.append([row.get(state, ZERO).expression() for state in states])
    return sympy.Matrix(rows).xreplace({ROOT: s})


def _resolvent_row(system: System, blocks: list[_Matrix], start: Hashable) -> _Vector:
    """One row of the resolvent, from the diagonal block of each class."""
    algebra = system.algebra
    inflow = defaultdict(list, {start: [ONE]})
    row = {}
    for class_, block in zip(system.classes, blocks):
        entering = [algebra.total(inflow.pop(state, [])) for state in class_.states]
        if not any(entering):
            continue
        for state, column in zip(class_.states, zip(*block)):
            row[state] = algebra.total(flow * entry for flow, entry in zip(entering, column))
            for entered, rate in system.onward[state]:
                inflow[entered].append(row[state] * rate)
    return row


def _class_resolvent(class_: CommunicatingClass, algebra: Algebra) -> _Matrix:
    if class_.resolvent is not None:
        adjugate, determinant = class_.resolvent
        return [[algebra.of(entry) / algebra.of(determinant) for entry in row] for row in adjugate]

    # The polynomials are too long, so use Cramer's rule and leave the determinants as they are.
    Q = sympy.ImmutableMatrix([[rate.as_expr() for rate in row] for row in class_.matrix])
    matrix = ROOT * sympy.ImmutableMatrix.eye(Q.rows) - Q
    denominator = algebra.opaque(Determinant(matrix))

    def entry(i: int, j: int) -> Coefficient:
        algebra.deadline.check()
        ratio = algebra.opaque(Determinant(matrix.minor_submatrix(j, i))) / denominator
        return -ratio if (i + j) % 2 else ratio

    return [[entry(i, j) for j in range(Q.cols)] for i in range(Q.rows)]
