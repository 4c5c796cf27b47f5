"""The Taylor polynomial of v exp(Qt): the sum over k of v Q^k t^k / k!, which needs no roots."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping

import sympy

from markovcredit.symbolic.deadline import no_closed_form
from markovcredit.symbolic.laplace import System
from markovcredit.symbolic.polynomials import Polynomial
from markovcredit.symbolic.propagation import Row

type _Vector = dict[Hashable, Polynomial]

# Each power of Q lengthens the entries, so the series is given up once one is this long.
_MAX_TERMS = 20_000


def taylor_polynomials(
    system: System, start: Row, order: int, time: sympy.Expr
) -> dict[Hashable, sympy.Expr]:
    """Each of the system's outputs up to `time`^`order`, from weights on the states."""
    algebra = system.algebra
    vector: _Vector = {
        state: algebra.ring(weight) for state, weight in start.items() if state in system.rows
    }
    terms = defaultdict(list)
    for k in range(order + 1):
        if any(len(value) > _MAX_TERMS for value in vector.values()):
            raise no_closed_form(f"the coefficient of order {k} has over {_MAX_TERMS:,} terms")

        for key, value in _product(vector, system.outputs, system).items():
            algebra.deadline.check()
            factors = algebra.of(value / math.factorial(k)).factors()
            terms[key].append(sympy.Mul(*factors, time**k))
        if k < order:
            vector = _product(vector, system.rows, system)
    return {key: sympy.Add(*summands) for key, summands in terms.items()}


def _product(vector: _Vector, matrix: Mapping[Hashable, _Vector], system: System) -> _Vector:
    """A row vector times one of the system's sparse matrices."""
    algebra = system.algebra
    product: _Vector = defaultdict(lambda: algebra.ring.zero)
    for state, value in vector.items():
        algebra.deadline.check()
        for column, entry in matrix[state].items():
            product[column] += value * entry
    return product
