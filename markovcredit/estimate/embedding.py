"""The embedding problem: whether P = exp(Q) for a generator Q, and repairs of log P if not.

No generator exists if det P <= 0, if det P is above the product of the diagonal, or if p_ij = 0
although j can be reached from i. The principal logarithm is the only candidate if the eigenvalues
are distinct, and either real or with det P > exp(-pi). Its rows sum to zero, so a repair has only
to remove its negative rates.

References: Israel, Rosenthal and Wei (2001), "Finding generators for Markov chains via empirical
transition matrices, with applications to credit ratings"; Kreinin and Sidelnikova (2001),
"Regularization algorithms for transition matrices"; Jarrow, Lando and Turnbull (1997), "A Markov
model for the term structure of credit risk spreads".
"""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit.data.transition_table import Transitions, probabilities
from markovcredit.errors import MethodError, keyword, listed
from markovcredit.solvers.dense import reachable, transition_labels

type Table = pd.DataFrame | ArrayLike
"""Transition probabilities or counts, from each row to each column."""

# An eigenvalue or a negative rate smaller than this is taken for zero.
_ZERO = 1e-12
# Entries of the logarithm smaller than this are its rounding error.
_ROUNDING = 1e-14
# Rounding splits a double eigenvalue by about the square root of machine precision, so an
# imaginary part under this does not make it complex ...
_REAL = 1e-8
# ... and two eigenvalues are distinct only if they are further apart than this.
_DISTINCT = 1e-7
# A triangular matrix's determinant equals its diagonal's product, but for rounding.
_DETERMINANT_SLACK = 1e-9
# Keeps a row of zeros from dividing by zero.
_TINY = 1e-300


def logarithm(matrix: Array) -> Array:
    """The principal logarithm, if it is real."""
    eigenvalues = np.linalg.eigvals(matrix)
    if ((np.abs(eigenvalues.imag) < _REAL) & (eigenvalues.real < _ZERO)).any():
        raise MethodError(
            "the matrix has an eigenvalue of zero or less, so its logarithm is not real",
            cure=f"use {keyword('method', 'best')}",
        )

    # SciPy's norm estimate draws from the global state, which must neither matter nor change.
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    try:
        with warnings.catch_warnings():
            # It warns at 1e-13, and every fit reports its own distance.
            warnings.filterwarnings("ignore", "logm result may be inaccurate")
            log = linalg.logm(matrix).real
    finally:
        np.random.set_state(state)  # noqa: NPY002

    can_leave = matrix.diagonal() < 1
    return np.where((np.abs(log) > _ROUNDING) & can_leave[:, None], log, 0.0)


def _negative_rates(log: Array) -> Array:
    return (log < -_ZERO) & ~np.eye(len(log), dtype=bool)


def _exact(matrix: Array) -> Array:
    """The logarithm, if it needs no repair."""
    log = logarithm(matrix)
    if count := _negative_rates(log).sum():
        raise MethodError(
            f"the logarithm has {count} negative rates, so it is no generator",
            cure=f"use {keyword('method', 'best')}, or see estimate.diagnose",
        )
    return log


def _weighted(matrix: Array) -> Array:
    """Israel, Rosenthal and Wei: a row's negative rates are taken from its others, by size."""
    log = logarithm(matrix)
    kept = np.where(_negative_rates(log), 0.0, log)
    excess = (kept - log).sum(axis=1)
    gross = np.abs(kept).sum(axis=1)
    share = excess / np.maximum(gross, _TINY)
    return np.asarray(kept - np.abs(kept) * share[:, None])


def _projected(matrix: Array) -> Array:
    """Kreinin and Sidelnikova: each row of the logarithm goes to the nearest valid row."""
    rows = []
    for i, row in enumerate(logarithm(matrix)):
        others = np.sort(np.delete(row, i))[::-1]
        shifts = np.cumsum(np.append(row[i], others)) / np.arange(1, len(row) + 1)
        rows.append(row - shifts.max())
    return np.array(rows)


def _one_transition(matrix: Array) -> Array:
    """Jarrow, Lando and Turnbull: as if nobody made two transitions in the period."""
    stay = matrix.diagonal()
    if not stay.all():
        raise MethodError(
            f"a row has nobody who stays, so {keyword('method', 'jlt')} fails",
            cure=f"use {keyword('method', 'best')}",
        )
    factors: Array = np.divide(np.log(stay), stay - 1, out=np.ones(len(stay)), where=stay < 1)
    return matrix * factors[:, None]


# Each gives off-diagonal rates. The caller sets negative ones to zero, and fills in the diagonal.
REPAIRS = {
    "log": _exact,
    "diagonal": logarithm,
    "weighted": _weighted,
    "projection": _projected,
    "jlt": _one_transition,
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
        The findings behind that answer, in words.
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


def diagnose(P: Table, *, missing: str | None = None, default: Hashable | None = None) -> Diagnosis:
    r"""Whether a generator exists, by the conditions of Israel, Rosenthal and Wei (2001).

    Parameters
    ----------
    P : DataFrame or array_like
        A transition matrix in fractions, percent or counts, such as `read_matrix` returns.
    missing : {"proportional", "conservative", "diagonal"}, optional
        Where withdrawals go, as for `from_matrix`.
    default : label or False, optional
        The default state, as for `Chain`.

    Returns
    -------
    Diagnosis
        Whether a generator ``exists``, and the ``reasons``.

    Notes
    -----
    The embedding problem asks whether :math:`P = e^Q` for a generator :math:`Q`. There is none if

    .. math:: \det P \le 0 \quad \text{or} \quad \det P > \prod_i p_{ii},

    or if :math:`p_{ij} = 0` although :math:`j` can be reached from :math:`i`.

    References
    ----------
    .. [1] Israel, R. B., Rosenthal, J. S. and Wei, J. Z. (2001). Finding generators for Markov
       chains via empirical transition matrices, with applications to credit ratings. *Mathematical
       Finance* 11(2), 245-265.

    Examples
    --------
    >>> diagnose([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]).exists
    False
    """
    return diagnosis_of(probabilities(P, missing, default))


def diagnosis_of(table: Transitions) -> Diagnosis:
    """The diagnosis of a table of probabilities."""
    matrix = table.values
    eigenvalues = np.linalg.eigvals(matrix)
    distances = np.abs(eigenvalues[:, None] - eigenvalues) + np.eye(len(eigenvalues))
    are_distinct = distances.min() > _DISTINCT

    try:
        negative = transition_labels(_negative_rates(logarithm(matrix)), table.labels)
    except MethodError:
        is_settled = are_distinct
        finding = "the logarithm is not real"
    else:
        if not negative:
            return Diagnosis(True, ("the logarithm has no negative rate",))
        are_real = not eigenvalues.imag.any()
        is_settled = are_distinct and (are_real or np.linalg.det(matrix) > np.exp(-np.pi))
        subject = "the logarithm, the only candidate," if is_settled else "the logarithm"
        finding = f"{subject} has negative rates for {listed(negative)}"

    obstacles = _obstacles(table)
    exists = False if obstacles or is_settled else None
    return Diagnosis(exists, (*obstacles, finding))


def _obstacles(table: Transitions) -> list[str]:
    """Which of the three conditions that rule out any generator hold, in words."""
    matrix = table.values
    determinant = np.linalg.det(matrix)
    product = matrix.diagonal().prod()
    skipped = transition_labels(reachable(matrix > 0) & (matrix == 0), table.labels)

    obstacles = []
    if determinant <= 0:
        obstacles.append(f"the determinant is {determinant:.3g}, and an exponential's is positive")
    if determinant > product * (1 + _DETERMINANT_SLACK):
        obstacles.append(
            f"the determinant, {determinant:.4g}, is above the diagonal's product, {product:.4g}"
        )
    if skipped:
        obstacles.append(
            f"these transitions have probability zero, yet can be made in steps: {listed(skipped)}"
        )
    return obstacles
