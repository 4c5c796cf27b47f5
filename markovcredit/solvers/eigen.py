"""The eigendecomposition Q = B D B^-1, which gives exp(Qt) = B exp(Dt) B^-1.

Rounding in that product is magnified by `growth`, the largest row sum of |B| |B^-1|, which is
unbounded as Q nears a defective matrix. So `decompose` raises unless both growth x eps and the
residual of B D B^-1 are small. For a triangular Q the eigenvalues are its diagonal, and
B[i, j] = sum over k > i of Q[i, k] B[k, j] / (D[j] - D[i]) by back substitution.

See Moler and Van Loan (2003), "Nineteen dubious ways to compute the exponential of a matrix,
twenty-five years later".
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError, keyword

_EPS = np.finfo(float).eps
# The relative error that the library promises.
_MAX_ERROR = 1e-9
# The estimate growth x eps is only rough, so it must be this many times smaller than that.
_SAFETY_FACTOR = 10
# Diagonal entries are sums of rates, so two that agree to this share are equal but for rounding.
_SAME_EIGENVALUE = 16 * _EPS
# A sum that is within this share of the sizes of its terms is zero but for rounding.
_CANCELLED = 1e-12


class Decomposition(NamedTuple):
    """Q = B D B^-1."""

    basis: Array
    """B, of shape (states, states): an eigenvector in each column."""
    eigenvalues: Array
    """The diagonal of D, of shape (states,)."""
    inverse: Array
    """B^-1, of shape (states, states)."""
    growth: float
    """How much the basis magnifies rounding."""


def decompose(matrix: Array) -> Decomposition:
    """The eigendecomposition of a generator, or an error if it cannot be trusted.

    A triangular matrix keeps its eigenvalues in state order, and its basis has a unit diagonal.
    Otherwise they are in order of increasing real part, each vector's largest entry being one.
    """
    is_triangular = not np.tril(matrix, -1).any()
    with np.errstate(all="ignore"):
        values, basis = _back_substituted(matrix) if is_triangular else _general(matrix)
        try:
            inverse = np.linalg.inv(basis)
            growth = float((np.abs(basis) @ np.abs(inverse).sum(axis=1)).max())
        except np.linalg.LinAlgError:
            growth = np.inf

        if growth * _EPS <= _MAX_ERROR / _SAFETY_FACTOR:
            residual = np.abs((basis * values) @ inverse - matrix).max()
            if residual <= _MAX_ERROR * np.abs(matrix).max():
                return Decomposition(
                    basis=basis, eigenvalues=values, inverse=inverse, growth=growth
                )

    raise MethodError(
        "the generator is defective or nearly so: its eigenvectors are ill-conditioned "
        f"(condition number {growth:.1e})",
        cure=_without_basis(),
    )


def _without_basis() -> str:
    return (
        f"use transition_matrix and the other questions with {keyword('method', 'auto')}, which "
        "need no basis"
    )


def _back_substituted(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and the basis of an upper triangular matrix."""
    values = matrix.diagonal().copy()
    basis = np.eye(len(matrix))
    for i in reversed(range(len(matrix) - 1)):
        targets = i + 1 + np.flatnonzero(matrix[i, i + 1 :])
        rates = matrix[i, targets]
        below = basis[targets, i + 1 :]
        numerator = rates @ below
        gap = values[i + 1 :] - values[i]

        # A repeated eigenvalue has another eigenvector only if the numerator is zero too.
        repeated = np.abs(gap) <= _SAME_EIGENVALUE * abs(values[i])
        rounding = _CANCELLED * (rates @ np.abs(below[:, repeated]))
        if (np.abs(numerator[repeated]) > rounding).any():
            raise MethodError(
                f"the generator is defective: the eigenvalue {values[i]:.6g} is repeated and lacks "
                "an eigenvector",
                cure=_without_basis(),
            )
        basis[i, i + 1 :] = np.where(repeated, 0.0, numerator / gap)
    return values, basis


def _general(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and the basis of any matrix; real, if all the eigenvalues are."""
    values, basis = linalg.eig(matrix)
    order = np.lexsort((values.imag, values.real))
    values = values[order]
    basis = basis[:, order]

    largest_entries = basis[np.abs(basis).argmax(axis=0), np.arange(len(basis))]
    scaled = basis / largest_entries
    if values.imag.any():
        return values, scaled
    return values.real, scaled.real
