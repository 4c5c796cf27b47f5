"""SciPy's exponential and the eigendecomposition, with their rounding error.

Both subtract, so their error is absolute: an entry below it has no correct digit.
"""

import math

import numpy as np
from scipy import linalg

from markovcredit._lib.limits import count_text, require_memory, require_time
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError
from markovcredit.solvers.eigen import decompose
from markovcredit.solvers.operators import step_seconds
from markovcredit.solvers.protocols import Generator

_EPS = float(np.finfo(float).eps)
_MAX_ERROR = 1e-6
_DENSE_STATES = 1024
# Under this norm SciPy needs no norm estimate, which would draw on NumPy's global random state.
_JUMPS_A_CALL = 15.0
_HINT = "use method='auto'"


def dense_generator(generator: Generator, seconds_a_flop: float, task: str, hint: str) -> Array:
    """The generator as an array, if a cubic algorithm can cope with it."""
    size = generator.size
    task = f"{task} on {count_text(size)} states"
    require_memory(80 * size**2, task, hint)
    require_time(seconds_a_flop * size**3, task, hint)
    return generator.edges.dense(-generator.edges.exits)


def by_expm(generator: Generator, vector: Array, gaps: Array) -> tuple[Array, float]:
    """The vectors after each of `gaps`, and their absolute error."""
    error = _trusted_error(generator, gaps, 1.0, "expm")
    if vector.ndim == 1 and generator.size > _DENSE_STATES:
        vectors = _by_action(generator, vector, gaps)
    else:
        matrix = dense_generator(generator, 1e-9 * len(gaps), "method='expm'", _HINT)
        vectors = np.array([vector @ linalg.expm(matrix * gap) for gap in gaps])
    return _cleaned(vectors, generator, vector), error


def by_eigen(generator: Generator, vector: Array, gaps: Array) -> tuple[Array, float]:
    """The vectors after each of `gaps`, and their absolute error."""
    basis, values, inverse, growth = decompose(
        dense_generator(generator, 3e-9, "method='eigen'", _HINT)
    )
    error = _trusted_error(generator, gaps, growth, "eigen")
    loadings = vector @ basis
    vectors = np.array([((loadings * np.exp(values * gap)) @ inverse).real for gap in gaps])
    return _cleaned(vectors, generator, vector), error


def _trusted_error(generator: Generator, gaps: Array, growth: float, method: str) -> float:
    jumps = generator.edges.exits.max() * gaps[-1]
    error = float(_EPS * (growth + jumps))
    if error > _MAX_ERROR:
        raise MethodError(
            f"the chain is too stiff for method={method!r}: its fastest rate times the horizon is "
            f"{jumps:.1e}, so probabilities could be out by {error:.0e}; {_HINT}"
        )
    return error


def _by_action(generator: Generator, vector: Array, gaps: Array) -> Array:
    from scipy.sparse.linalg import expm_multiply

    edges = generator.edges
    rate = edges.exits.max()
    seconds = 10 * (rate * gaps[-1] + len(gaps)) * step_seconds(generator, 1)
    require_time(seconds, f"method='expm' on {count_text(edges.size)} states", _HINT)
    matrix, vectors = edges.sparse(-edges.exits).T, []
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
