"""The distribution of grades whose migrations are integrated. Importing this module loads numba.

From each starting grade, a name's distribution p obeys p' = p Q, and it defaults at the intensity

    h = p . q / p . 1,

over the grades short of default, whose default rates are q. p is advanced by Taylor's series, in
steps so short that its terms fall from the first. What has defaulted is summed apart, so that a
small probability keeps its digits. With M for the migrations' own generator, h' is the mean of M q
less the variance of q. So h rises no faster than the greatest entry of M q.

Each function works on a `block` of shape (BLOCK_ROWS, GRADES), whose rows layout.py names. A row is
loaded as one vector, with a lane for each starting grade.
"""

import math

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.simd import Vector, access, greatest, over, plus, times, times_plus, where
from markovcredit._lib.typing import Array
from markovcredit.simulation.grouped.layout import (
    DEFAULTED,
    DISTRIBUTION,
    GRADES,
    INTENSITY,
    RATES,
    SPARE,
    SURVIVAL,
)

# An index counts rows of a matrix.
load, store, filled, _ = access(GRADES, GRADES)

type _Distribution = tuple[Vector, ...]
"""A vector for each of the GRADES grades. A tuple stays in registers, as an array would not."""

_DEFAULT_RATES = RATES + GRADES
_IDENTITY = np.eye(GRADES)

# The series stops when its next term is smaller, which is near rounding.
_TOLERANCE = 1e-13
_LOWEST_DEGREE = 2
_HIGHEST_DEGREE = 15
# The norm of Q is up to twice the greatest exit rate. So with that rate times the step at most a
# half, the terms fall from the first.
_LONGEST_STEP = 0.5
# By degree: the greatest exit rate times the longest step for which that degree is enough.
_REACH = np.array(
    [(_TOLERANCE * math.factorial(n + 1)) ** (1 / (n + 1)) / 2 for n in range(_HIGHEST_DEGREE)]
)
_INVERSES = 1 / np.arange(_HIGHEST_DEGREE + 1).clip(1)


@inlined
def reset(block: Array) -> None:
    """Put each name in its starting grade for certain."""
    for grade in range(GRADES):
        store(block, DISTRIBUTION + grade, load(_IDENTITY, grade))
    store(block, DEFAULTED, filled(0.0))
    store(block, SURVIVAL, filled(1.0))


@inlined
def _load_distribution(block: Array) -> _Distribution:
    return (
        load(block, DISTRIBUTION),
        load(block, DISTRIBUTION + 1),
        load(block, DISTRIBUTION + 2),
        load(block, DISTRIBUTION + 3),
        load(block, DISTRIBUTION + 4),
        load(block, DISTRIBUTION + 5),
        load(block, DISTRIBUTION + 6),
        load(block, DISTRIBUTION + 7),
    )


@inlined
def _inflow(block: Array, row: int, distribution: _Distribution, grades: int) -> Vector:
    """By starting grade: the flow out of a distribution along one row of rates."""
    rates = block[row]
    flow = times(filled(rates[0]), distribution[0])
    flow = times_plus(filled(rates[1]), distribution[1], flow)
    flow = times_plus(filled(rates[2]), distribution[2], flow)
    flow = times_plus(filled(rates[3]), distribution[3], flow)
    flow = times_plus(filled(rates[4]), distribution[4], flow)
    flow = times_plus(filled(rates[5]), distribution[5], flow)
    flow = times_plus(filled(rates[6]), distribution[6], flow)
    if grades == GRADES:
        flow = times_plus(filled(rates[7]), distribution[7], flow)
    return flow


@inlined
def _horner_step(
    block: Array, grade: int, step: Vector, inner: _Distribution, grades: int
) -> Vector:
    """One grade's entry of p + step x inner Q."""
    probabilities = load(block, DISTRIBUTION + grade)
    if grade >= grades:
        return probabilities
    return times_plus(step, _inflow(block, RATES + grade, inner, grades), probabilities)


@inlined
def _taylor_step(block: Array, years: float, degree: int, grades: int) -> None:
    """Advance the distribution by Horner's rule, written out so that it stays in registers."""
    distribution = _load_distribution(block)
    inner = distribution
    for n in range(degree, 0, -1):
        step = filled(years * _INVERSES[np.uint64(n)])
        inner = distribution
        # A store that may hit the rates keeps the compiler from copying them all out of the loop.
        store(block, SPARE, step)
        distribution = (
            _horner_step(block, 0, step, inner, grades),
            _horner_step(block, 1, step, inner, grades),
            _horner_step(block, 2, step, inner, grades),
            _horner_step(block, 3, step, inner, grades),
            _horner_step(block, 4, step, inner, grades),
            _horner_step(block, 5, step, inner, grades),
            _horner_step(block, 6, step, inner, grades),
            _horner_step(block, 7, step, inner, grades),
        )

    # The last inner sum is the mean of the distribution over the step.
    defaulting = _inflow(block, _DEFAULT_RATES, inner, grades)
    store(block, DEFAULTED, times_plus(filled(years), defaulting, load(block, DEFAULTED)))
    survival = filled(0.0)
    for grade in range(GRADES):
        store(block, DISTRIBUTION + grade, distribution[grade])
        survival = plus(survival, distribution[grade])
    store(block, SURVIVAL, survival)


@inlined
def _update_intensities(block: Array) -> None:
    defaulting = _inflow(block, _DEFAULT_RATES, _load_distribution(block), GRADES)
    intensities = over(defaulting, load(block, SURVIVAL))
    store(block, INTENSITY, where(intensities, intensities, filled(0.0)))


@jit
def advance(block: Array, grades: int, fastest_exit: float, years: float) -> None:
    """Let time pass for the distribution and the intensities.

    Parameters
    ----------
    block : ndarray, shape (BLOCK_ROWS, GRADES)
        With the diagonal of its rates filled in.
    grades : int
        How many grades there are, short of default.
    fastest_exit : float
        The greatest exit rate of any grade.
    years : float
        The time that passes.
    """
    steps = 1
    if fastest_exit * years > _LONGEST_STEP:
        steps += int(fastest_exit * years / _LONGEST_STEP)
        years /= steps
    degree = _LOWEST_DEGREE
    for n in range(_LOWEST_DEGREE, _HIGHEST_DEGREE):
        degree += _REACH[n] < fastest_exit * years

    for _ in range(steps):
        # The usual scale has seven grades, and is a quarter quicker for being compiled apart.
        if grades < GRADES:
            _taylor_step(block, years, degree, GRADES - 1)
        else:
            _taylor_step(block, years, degree, GRADES)
    _update_intensities(block)


@inlined
def complete_generator(block: Array) -> tuple[float, float]:
    """Fill in Q's diagonal and h. Return the greatest exit rate, and how fast h can rise."""
    default_rates = load(block, _DEFAULT_RATES)

    # By origin: the rate of migration, and M q.
    migration_rates = filled(0.0)
    drift = filled(0.0)
    for grade in range(GRADES):
        rates = load(block, RATES + grade)
        migration_rates = plus(migration_rates, rates)
        drift = times_plus(filled(block[_DEFAULT_RATES, grade]), rates, drift)
    drift = times_plus(times(filled(-1.0), migration_rates), default_rates, drift)

    exit_rates = plus(migration_rates, default_rates)
    diagonal = times(filled(-1.0), exit_rates)
    for grade in range(GRADES):
        rates = where(load(_IDENTITY, grade), diagonal, load(block, RATES + grade))
        store(block, RATES + grade, rates)
    _update_intensities(block)
    return greatest(exit_rates), max(greatest(drift), 0.0)
