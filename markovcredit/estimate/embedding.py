"""Whether a matrix is the exponential of a generator, and repairs of its logarithm if not."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError, listed
from markovcredit.estimate.transition_table import Transitions, probabilities
from markovcredit.solvers.protocols import Edges

_ZERO = 1e-12


def generator_of(rates: Array) -> Array:
    """A generator with the off-diagonal entries of `rates`, the negative ones made zero."""
    moves = np.maximum(rates, 0.0) * ~np.eye(len(rates), dtype=bool)
    return np.asarray(moves - np.diag(moves.sum(axis=1)))


def logarithm(matrix: Array) -> Array:
    """The principal logarithm, if it is real."""
    values = np.linalg.eigvals(matrix)
    if ((np.abs(values.imag) < 1e-8) & (values.real < _ZERO)).any():
        raise MethodError(
            "the matrix has an eigenvalue of zero or less, so its logarithm is not real; use "
            "method='best'"
        )
    # SciPy's norm estimate draws from the global state, which must neither matter nor change.
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    try:
        with warnings.catch_warnings():
            # It warns at 1e-13, and every fit reports its own distance.
            warnings.filterwarnings("ignore", "logm result may be inaccurate")
            found = linalg.logm(matrix).real
    finally:
        np.random.set_state(state)  # noqa: NPY002
    return np.asarray(found * (np.abs(found) > 1e-14) * (matrix.diagonal() < 1)[:, None])


def _negative(log: Array) -> Array:
    return np.asarray((log < -_ZERO) & ~np.eye(len(log), dtype=bool))


def _exact(matrix: Array) -> Array:
    if count := _negative(log := logarithm(matrix)).sum():
        raise MethodError(
            f"the logarithm has {count} negative rates, so it is no generator; use method='best', "
            "or see estimate.diagnose"
        )
    return log


def _weighted(matrix: Array) -> Array:
    """Israel, Rosenthal and Wei: a row's negative rates are taken from its others, by size."""
    log = logarithm(matrix)
    kept = np.where(_negative(log), 0.0, log)
    excess, gross = (kept - log).sum(axis=1), np.abs(kept).sum(axis=1)
    return np.asarray(kept - np.abs(kept) * (excess / np.maximum(gross, 1e-300))[:, None])


def _projected(matrix: Array) -> Array:
    """Kreinin and Sidelnikova: each row of the logarithm goes to the nearest valid row."""
    rows = []
    for i, row in enumerate(logarithm(matrix)):
        others = np.sort(np.delete(row, i))[::-1]
        shifts = np.cumsum(np.append(row[i], others)) / np.arange(1, len(row) + 1)
        rows.append(row - shifts.max())
    return np.array(rows)


def _one_move(matrix: Array) -> Array:
    """Jarrow, Lando and Turnbull: as if nobody moved twice in the period."""
    stay = matrix.diagonal()
    if not stay.all():
        raise MethodError("a row has nobody who stays, so method='jlt' fails; use method='best'")
    return np.asarray(
        matrix * np.divide(np.log(stay), stay - 1, out=np.ones(len(stay)), where=stay < 1)[:, None]
    )


REPAIRS = {
    "log": _exact,
    "diagonal": logarithm,
    "weighted": _weighted,
    "projection": _projected,
    "jlt": _one_move,
}


@public("results")
@dataclass(frozen=True, repr=False)
class Diagnosis:
    """Whether a generator reproduces a matrix exactly.

    Attributes
    ----------
    exists : bool or None
        None where the known conditions do not settle it.
    reasons : tuple of str
    """

    exists: bool | None
    reasons: tuple[str, ...]

    def __repr__(self) -> str:
        verdict = {
            True: "An exact generator exists",
            False: "No exact generator exists",
            None: "No exact generator was found",
        }
        return "\n- ".join([verdict[self.exists] + ":", *self.reasons])


def diagnose(P: Any, *, missing: str | None = None) -> Diagnosis:
    """Whether a generator exists, by the conditions of Israel, Rosenthal and Wei (2001).

    Parameters
    ----------
    P, missing
        As for `from_matrix`.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> diagnose([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]).exists
    False
    """
    return diagnosis_of(probabilities(P, missing))


def diagnosis_of(table: Transitions) -> Diagnosis:
    """The diagnosis of a table of probabilities."""
    matrix, labels = table.values, table.labels
    determinant, product = np.linalg.det(matrix), matrix.diagonal().prod()
    origin, destination = np.nonzero(matrix)
    reached = Edges(len(matrix), origin, destination, matrix[origin, destination]).reachable(
        np.eye(len(matrix), dtype=bool)
    )
    skipped = [(labels[i], labels[j]) for i, j in np.argwhere(reached & (matrix == 0))]
    reasons = []
    if determinant <= 0:
        reasons.append(f"the determinant is {determinant:.3g}, and an exponential's is positive")
    if determinant > product * (1 + 1e-9):
        reasons.append(
            f"the determinant, {determinant:.4g}, is above the diagonal's product, {product:.4g}"
        )
    if skipped:
        reasons.append(
            f"these moves have probability zero, yet can be made in steps: {listed(skipped)}"
        )
    values = np.linalg.eigvals(matrix)
    distinct = (np.abs(values[:, None] - values) + np.eye(len(values))).min() > 1e-7
    try:
        negative = _negative(logarithm(matrix))
    except MethodError:
        return Diagnosis(
            False if reasons or distinct else None, (*reasons, "the logarithm is not real")
        )
    if not negative.any():
        return Diagnosis(True, ("the logarithm has no negative rate",))
    only = distinct and (not values.imag.any() or determinant > np.exp(-np.pi))
    moves = listed((labels[i], labels[j]) for i, j in np.argwhere(negative))
    found = f"the logarithm{', the only candidate,' * bool(only)} has negative rates for {moves}"
    return Diagnosis(False if reasons or only else None, (*reasons, found))
