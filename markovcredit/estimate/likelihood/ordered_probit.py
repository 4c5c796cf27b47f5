"""The ordered probit regression, by Newton's method.

The share that ends below a threshold is Phi(eta), where eta = offset + design @ coefficients.
Thresholds fall along a row of a table, and the rows are laid end to end. The multinomial
log-likelihood is concave, and its Hessian in eta is tridiagonal.

Reference: Pratt (1981), "Concavity of the log likelihood".
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovcredit._lib.typing import Array
from markovcredit.cycle.thresholds import normal_between

# The search ends with a step shorter than this.
TOLERANCE = 1e-9
# A search that has not ended by then is following a coefficient to infinity.
_MAX_STEPS = 200


class ProbitFit(NamedTuple):
    """The likeliest `coefficients`, and their `information`, by (coefficient, coefficient)."""

    coefficients: Array
    information: Array


def log_shares(thresholds: Array, same_row: Array) -> Array:
    """The log-probabilities of ending just below each threshold, and just above it.

    `same_row` says of each threshold but the last whether the next is in its row.
    """
    next_below = np.append(np.where(same_row, thresholds[1:], -np.inf), -np.inf)
    next_above = np.append(np.inf, np.where(same_row, thresholds[:-1], np.inf))
    shares = [normal_between(next_below, thresholds), normal_between(thresholds, next_above)]
    with np.errstate(divide="ignore"):
        return np.log(shares)


def ordered_probit(
    design: sparse.csr_array, offset: Array, counts: Array, same_row: Array
) -> ProbitFit | None:
    """The maximum of the likelihood, or None if it has none.

    `counts` has two rows: those who ended just below each threshold, and those just above it.
    """
    below, above = counts
    coefficients = np.zeros(design.shape[1])
    for _ in range(_MAX_STEPS):
        eta = offset + design @ coefficients
        logs = log_shares(eta, same_row)
        if not np.isfinite(logs).all():
            return None

        # The normal density at each threshold, over the share just below it and just above it.
        log_density = -(eta**2 + math.log(2 * math.pi)) / 2
        down, up = np.exp(log_density - logs)
        gradient = design.T @ (below * down - above * up)

        diagonal = below * down * (down + eta) + above * up * (up - eta)
        beside = np.where(same_row, -(below * down)[:-1] * up[1:], 0.0)
        in_eta = sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1])
        information = (design.T @ in_eta @ design).toarray()
        try:
            step = np.linalg.solve(information, gradient)
        except np.linalg.LinAlgError:
            return None

        longest = np.abs(step).max()
        if longest < TOLERANCE:
            return ProbitFit(coefficients + step, information)
        # No step closes more than half of a gap between thresholds, so they stay in order.
        closing = np.diff(design @ step)[same_row] / -np.diff(eta)[same_row]
        coefficients += step / max(1.0, longest, 2 * closing.max(initial=0))
    return None
