"""The one-factor Gaussian model of migration.

A firm's asset return is sqrt(rho) Z + sqrt(1 - rho) e, and it ends in a grade or worse if that is
below a threshold. If it does so with probability c on average, then given Z = z it does so with

    c(z) = Phi((Phi^-1(c) - sqrt(rho) z) / sqrt(1 - rho)).

An exit such as prepayment has no threshold: it keeps its share of those who do not default.

Reference: Belkin, Suchower and Forest (1998), A one-parameter representation of credit risk and
transition matrices.
"""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
from scipy import special

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number
from markovcredit.errors import InputError
from markovcredit.ratings.order import order_grades


def as_correlation(value: object, what: str = "the correlation") -> float:
    """An asset correlation."""
    correlation = as_number(value, what, minimum=0.0, maximum=1.0)
    if correlation == 1:
        raise InputError(
            f"{what} is 1, which leaves a firm no risk of its own", cure="give one below 1"
        )
    return correlation


def given_factor(thresholds: Array, z: float | Array, correlation: float | Array) -> Array:
    """The thresholds that a firm's own risk must fall below, once the factor is known."""
    return np.asarray((thresholds - np.sqrt(correlation) * z) / np.sqrt(1 - correlation))


def normal_between(lower: Array, upper: Array) -> Array:
    """Phi(upper) - Phi(lower), from the nearer tail, so that a small one keeps its digits."""
    sign = np.where(lower > 0, -1.0, 1.0)
    return np.asarray(np.abs(special.ndtr(sign * upper) - special.ndtr(sign * lower)))


def ranked_grades(states: Sequence[Hashable], absorbing: Collection[int]) -> list[int]:
    """The positions of the states that are not `absorbing`, best first."""
    grades = [state for i, state in enumerate(states) if i not in absorbing]
    return [states.index(grade) for grade in order_grades(grades)]


def thresholds_of(matrix: Array, grades: list[int], default: int) -> Array:
    """By row, the return below which a firm falls below each grade. The last is for default."""
    # Those who take another exit are spread over the grades; to the best, if nobody stays rated.
    survivors = np.delete(matrix, default, axis=1).sum(axis=1, keepdims=True)
    rated = matrix[:, grades]
    rated[~rated.any(axis=1), 0] = 1.0
    rated = rated / rated.sum(axis=1, keepdims=True) * survivors

    # Each tail is summed from its own end, so that small probabilities keep their digits.
    above = rated.cumsum(axis=1)
    next_worse = np.column_stack([rated[:, 1:], matrix[:, default]])
    below = next_worse[:, ::-1].cumsum(axis=1)[:, ::-1]
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def shifted_matrix(
    matrix: Array, grades: list[int], default: int, z: float, correlation: Array
) -> Array:
    """A transition matrix given the factor, with a correlation for each row."""
    lower = given_factor(thresholds_of(matrix, grades, default), z, correlation[:, None])
    upper = np.column_stack([np.full(len(matrix), np.inf), lower[:, :-1]])

    # Each state's share of those who do not default.
    shares = matrix.copy()
    shares[:, default] = 0.0
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    still_rated = shares[:, grades].sum(axis=1, keepdims=True)

    shifted: Array = shares * special.ndtr(-lower[:, -1:])
    shifted[:, grades] = normal_between(lower, upper) * still_rated
    shifted[:, default] = special.ndtr(lower[:, -1])
    return shifted
