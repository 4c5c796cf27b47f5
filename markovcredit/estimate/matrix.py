"""A generator from a matrix of transition probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from markovcredit import rates
from markovcredit.errors import InputError, MethodError, unknown
from markovcredit.laws.transition import transition_matrices
from markovcredit.model.chain import Chain
from markovcredit.model.form import Array
from markovcredit.model.matrices import Labels, read_square

_ROUNDING = 2e-3


@dataclass(frozen=True)
class MatrixFit:
    """A chain fitted to a transition matrix.

    Attributes
    ----------
    chain : Chain
    distance : float
        The sum of ``abs(exp(Q horizon) - P)``, with the rows of P rescaled to one.
    method : str
    """

    chain: Chain
    distance: float
    method: str

    def summary(self) -> pd.DataFrame:
        """The fitted rates, a row for each move."""
        moves = [(*move, rate) for move, rate in self.chain.rates.items()]
        return pd.DataFrame(moves, columns=["from", "to", "rate"]).set_index(["from", "to"])


def from_matrix(P: Any, horizon: float = 1, method: str = "diagonal") -> MatrixFit:
    """Fit a generator to transition probabilities.

    Parameters
    ----------
    P : DataFrame or array_like
        Square, with rows that sum to one up to rounding.
    horizon : float, default 1
        The years that P spans.
    method : {"diagonal"}
        The matrix logarithm, with its negative rates moved onto the diagonal.

    Returns
    -------
    MatrixFit

    Examples
    --------
    >>> from markovcredit.datasets import jarrow_lando_turnbull
    >>> round(from_matrix(jarrow_lando_turnbull(), method="diagonal").distance, 6)
    0.002736
    """
    if method != "diagonal":
        raise unknown("method", method, ["diagonal"])
    years = rates.as_number(horizon, "the horizon", minimum=1e-9)
    labels, matrix = _probabilities(P)
    generator = np.maximum(_logarithm(matrix), 0.0) * (matrix.diagonal() < 1)[:, None] / years
    np.fill_diagonal(generator, 0.0)
    chain = Chain(generator - np.diag(generator.sum(axis=1)), labels)
    return MatrixFit(chain, float(np.abs(transition_matrices(chain, years) - matrix).sum()), method)


def _probabilities(P: Any) -> tuple[Labels, Array]:
    labels, entries = read_square(P, None, "the transition matrix")
    matrix = np.zeros((len(labels), len(labels)))
    for (i, j), value in entries.items():
        what = f"the probability from {labels[i]!r} to {labels[j]!r}"
        matrix[i, j] = rates.as_number(value, what, minimum=0.0)
    for label, total in zip(labels, matrix.sum(axis=1)):
        if abs(total - 1) > _ROUNDING:
            raise InputError(f"row {label!r} sums to {total:.6g}; each row must sum to 1")
    return labels, matrix / matrix.sum(axis=1, keepdims=True)


def _logarithm(matrix: Array) -> Array:
    values = np.linalg.eigvals(matrix)
    if ((np.abs(values.imag) < 1e-12) & (values.real < 1e-12)).any():
        raise MethodError("the matrix has an eigenvalue of zero or less, so no real logarithm")
    # SciPy's norm estimate draws from the global state, which must neither matter nor change.
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    try:
        return np.asarray(linalg.logm(matrix).real)
    finally:
        np.random.set_state(state)  # noqa: NPY002
