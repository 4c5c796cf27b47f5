"""The distribution of a hidden kind's grades. Importing this module loads numba.

From each starting grade, a name's distribution p obeys p' = p Q, and it defaults at the intensity

    h = p . q / p . 1,

over the grades short of default, whose default rates are q. p is advanced by Taylor's series, in
steps so short that its terms fall from the first. What has defaulted is summed apart, so that a
small probability keeps its digits. With M for the migrations' own generator, h' is the mean of M q
less the variance of q. So h rises no faster than the greatest entry of M q.

A kind's *block* is a matrix with GRADES columns, whose rows class_layout.py names.
"""

import math
from typing import Any

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.simd import access, greatest, over, plus, times, times_plus, where
from markovcredit.simulation.grouped.layout import (
    ALIVE,
    FALLEN,
    FLOWS,
    GRADES,
    INTENSITY,
    LAW,
)

# An index counts rows of a matrix.
load, store, filled, _ = access(GRADES, GRADES)


_DEFAULTS = FLOWS + GRADES
_IDENTITY = np.eye(GRADES)
# By degree: the greatest exit rate times the step at which the next term is below 1e-13.
_REACH = np.array([(1e-13 * math.factorial(n + 1)) ** (1 / (n + 1)) / 2 for n in range(2 * GRADES)])
_REACH[-1] = 0.5
_INVERSE = 1 / np.arange(len(_REACH)).clip(1)


@inlined
def begin(block: Any) -> None:
    """Put each name in its starting grade for certain."""
    for grade in range(GRADES):
        store(block, LAW + grade, load(_IDENTITY, grade))
    store(block, FALLEN, filled(0.0))
    store(block, ALIVE, filled(1.0))


@inlined
def _law(block: Any) -> Any:
    return (
        load(block, LAW),
        load(block, LAW + 1),
        load(block, LAW + 2),
        load(block, LAW + 3),
        load(block, LAW + 4),
        load(block, LAW + 5),
        load(block, LAW + 6),
        load(block, LAW + 7),
    )


@inlined
def _inflow(block: Any, row: int, law: Any, grades: int) -> Any:
    """By starting grade: the flow out of a distribution along one row of rates."""
    rates = block[row]
    flow = times(filled(rates[0]), law[0])
    flow = times_plus(filled(rates[1]), law[1], flow)
    flow = times_plus(filled(rates[2]), law[2], flow)
    flow = times_plus(filled(rates[3]), law[3], flow)
    flow = times_plus(filled(rates[4]), law[4], flow)
    flow = times_plus(filled(rates[5]), law[5], flow)
    flow = times_plus(filled(rates[6]), law[6], flow)
    return times_plus(filled(rates[7]), law[7], flow) if grades > 7 else flow


@inlined
def _stepped(block: Any, grade: int, step: Any, law: Any, grades: int) -> Any:
    held = load(block, LAW + grade)
    if grade >= grades:
        return held
    return times_plus(step, _inflow(block, FLOWS + grade, law, grades), held)


@inlined
def _series(block: Any, years: float, degree: int, grades: int) -> None:
    """Horner's rule, written out so that the distribution stays in registers."""
    law = last = _law(block)
    spare = len(block) - 1
    for n in range(degree, 0, -1):
        step, last = filled(years * _INVERSE[np.uint64(n)]), law
        # A store that may hit the rates keeps the compiler from copying them all out of the loop.
        store(block, spare, step)
        law = (
            _stepped(block, 0, step, last, grades),
            _stepped(block, 1, step, last, grades),
            _stepped(block, 2, step, last, grades),
            _stepped(block, 3, step, last, grades),
            _stepped(block, 4, step, last, grades),
            _stepped(block, 5, step, last, grades),
            _stepped(block, 6, step, last, grades),
            _stepped(block, 7, step, last, grades),
        )
    falling = _inflow(block, _DEFAULTS, last, grades)
    store(block, FALLEN, times_plus(filled(years), falling, load(block, FALLEN)))
    alive = filled(0.0)
    for grade in range(GRADES):
        store(block, LAW + grade, law[grade])
        alive = plus(alive, law[grade])
    store(block, ALIVE, alive)


@inlined
def _read_intensities(block: Any) -> None:
    found = over(_inflow(block, _DEFAULTS, _law(block), GRADES), load(block, ALIVE))
    store(block, INTENSITY, where(found, found, filled(0.0)))


@jit
def advance(block: Any, grades: int, fastest: float, years: float) -> None:
    """Let time pass for the distribution and intensities. `fastest` is the greatest exit rate."""
    steps, degree = 1, 2
    if fastest * years > _REACH[-1]:
        steps += int(fastest * years / _REACH[-1])
        years /= steps
    for n in range(2, len(_REACH) - 1):
        degree += _REACH[n] < fastest * years
    for _ in range(steps):
        # The usual scale has seven grades, and is a quarter quicker for being compiled apart.
        if grades < GRADES:
            _series(block, years, degree, GRADES - 1)
        else:
            _series(block, years, degree, GRADES)
    _read_intensities(block)


@inlined
def complete(block: Any) -> Any:
    """Fill in Q's diagonal and h. Return the greatest exit rate, and how fast h can rise."""
    defaults, migrations, drift = load(block, _DEFAULTS), filled(0.0), filled(0.0)
    for grade in range(GRADES):
        rates = load(block, FLOWS + grade)
        migrations = plus(migrations, rates)
        drift = times_plus(filled(block[_DEFAULTS, grade]), rates, drift)
    drift = times_plus(times(filled(-1.0), migrations), defaults, drift)
    exits = plus(migrations, defaults)
    diagonal = times(filled(-1.0), exits)
    for grade in range(GRADES):
        rates = where(load(_IDENTITY, grade), diagonal, load(block, FLOWS + grade))
        store(block, FLOWS + grade, rates)
    _read_intensities(block)
    return greatest(exits), max(greatest(drift), 0.0)
