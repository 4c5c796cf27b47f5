"""exp(Qt) by SciPy's Pade approximant, and as B exp(Dt) B^-1, with their rounding error.

Both subtract, so their error is absolute, about eps x (||Q|| t + the condition of B): an entry
below it has no correct digit. They run only when asked for by name.

Reference: Moler and Van Loan (2003), Nineteen dubious ways to compute the exponential of a matrix,
twenty-five years later, SIAM Review 45.
"""

import math

import numpy as np
from scipy import linalg

from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError, keyword
from markovcredit.solvers.eigen import decompose
from markovcredit.solvers.protocols import Generator

_EPS = float(np.finfo(float).eps)
# An answer whose absolute error could be larger than this is not given at all.
_MAX_ERROR = 1e-6
DENSE_STATES = 1024
"""Above this size, one vector is stepped by the action of the exponential, with no dense matrix."""
# Under this norm SciPy needs no norm estimate, which would draw on NumPy's global random state.
_JUMPS_A_CALL = 15.0


def pade_exponential(matrices: Array) -> Array:
    """SciPy's ``expm`` of each matrix, without its shortcut for triangular ones.

    That divides by the difference of neighbouring diagonal entries, and has no correct digit where
    they differ only by rounding, as equal exit rates may.
    """
    has_lower = np.tril(matrices, -1).any(axis=(-2, -1))
    has_upper = np.triu(matrices, 1).any(axis=(-2, -1))
    if (has_lower & has_upper).all():
        return np.asarray(linalg.expm(matrices))

    # Two more states, linked only to each other, keep SciPy from seeing a triangle.
    size = matrices.shape[-1]
    padded = np.zeros((*matrices.shape[:-2], size + 2, size + 2), np.result_type(matrices, float))
    padded[..., :size, :size] = matrices
    padded[..., -1, -2] = _EPS
    padded[..., -2, -1] = _EPS
    return np.asarray(linalg.expm(padded))[..., :size, :size]


def by_expm(generator: Generator, vector: Array, gaps: Array) -> tuple[Array, float]:
    """The vectors after each of `gaps`, and their absolute error."""
    error = _checked_error(generator, gaps, 1.0, "expm")
    if vector.ndim == 1 and generator.size > DENSE_STATES:
        vectors = _by_action(generator, vector, gaps)
    else:
        matrix = generator.edges.generator()
        vectors = np.array([vector @ pade_exponential(matrix * gap) for gap in gaps])
    return _cleaned(vectors, generator, vector), error


def by_eigen(generator: Generator, vector: Array, gaps: Array) -> tuple[Array, float]:
    """The vectors after each of `gaps`, and their absolute error."""
    basis, values, inverse, growth = decompose(generator.edges.generator())
    error = _checked_error(generator, gaps, growth, "eigen")
    loadings = vector @ basis
    vectors = np.array([((loadings * np.exp(values * gap)) @ inverse).real for gap in gaps])
    return _cleaned(vectors, generator, vector), error


def _checked_error(generator: Generator, gaps: Array, growth: float, method: str) -> float:
    """The absolute error to expect. Raises if it is too large."""
    jumps = generator.edges.exits.max() * gaps[-1]
    error = float(_EPS * (growth + jumps))
    if error > _MAX_ERROR:
        raise MethodError(
            f"the chain is too stiff for {keyword('method', method)}: its fastest rate times the "
            f"horizon is {jumps:.1e}, so probabilities could be out by {error:.0e}",
            cure=f"use {keyword('method', 'auto')}",
        )
    return error


def _by_action(generator: Generator, vector: Array, gaps: Array) -> Array:
    from scipy.sparse.linalg import expm_multiply

    edges = generator.edges
    rate = edges.exits.max()
    matrix = edges.sparse(-edges.exits).T

    vectors = []
    for gap in np.diff(gaps, prepend=0.0):
        calls = math.ceil(rate * gap / _JUMPS_A_CALL)
        for _ in range(calls):
            vector = expm_multiply(matrix * (gap / calls), vector)
        vectors.append(vector)
    return np.array(vectors)


def _cleaned(vectors: Array, generator: Generator, vector: Array) -> Array:
    """Zero exactly where a state cannot be reached, and positive where it can."""
    reached = generator.edges.reachable(vector > 0)
    return np.where(reached, np.maximum(vectors, np.finfo(float).tiny), 0.0)
