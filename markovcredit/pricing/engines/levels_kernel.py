"""The loops over simulated events that keep a sum running, and pay on the changes in its levels.

Events are in order of path and then of time. `levels` has the formulas. Importing this module loads
numba.
"""

import math

from markovcredit._lib.jit import jit
from markovcredit._lib.typing import Array


@jit
def running_totals(
    path: Array,
    component: Array,
    position: Array,
    usual_start: Array,
    drawn_column: Array,
    drawn_start: Array,
    added: Array,
    offsets: Array,
    last_path: Array,
    last_position: Array,
    totals: Array,
) -> None:
    """Find the sum after each event.

    Parameters
    ----------
    path, component, position : ndarray of int, shape (events,)
        Each event's path, the component that changes, and the state that it enters.
    usual_start : ndarray of int, shape (components,)
        The state in which a component starts, unless that is drawn for each path.
    drawn_column : ndarray of int, shape (components,)
        A component's column of `drawn_start`; or -1, if it starts the same on every path.
    drawn_start : ndarray of int, shape (paths, drawn components)
        The starting states that differ between paths.
    added : ndarray of float, shape (local states of all components,)
        What each state of each component adds to the sum.
    offsets : ndarray of int, shape (components + 1,)
        Where each component begins in `added`.
    last_path, last_position : ndarray of int, shape (components,)
        Work space, filled with -1: the path of a component's latest event, and the state entered.
    totals : ndarray of float, shape (paths + events,)
        It begins with the sum at the start of each path. The rest is the output.
    """
    n_paths = len(drawn_start)
    current_path = -1
    total = 0.0
    for event in range(len(path)):
        p = path[event]
        c = component[event]
        if p != current_path:
            current_path = p
            total = totals[p]

        if last_path[c] == p:
            previous = last_position[c]
        elif drawn_column[c] < 0:
            previous = usual_start[c]
        else:
            previous = drawn_start[p, drawn_column[c]]

        total += added[offsets[c] + position[event]] - added[offsets[c] + previous]
        totals[n_paths + event] = total
        last_path[c] = p
        last_position[c] = position[event]


@jit
def pay_changes(
    path: Array,
    time: Array,
    rows: Array,
    levels: Array,
    dates: Array,
    short_rates: Array,
    pairs: Array,
    coefficients: Array,
    payments: Array,
) -> None:
    """Add to `payments` what each level is worth at the start, and what each change in it is worth.

    Parameters
    ----------
    path, time : ndarray, shape (events,)
        Each event's path and time.
    rows : ndarray of int, shape (paths + events,)
        The row of `levels` at the start of each path, and then after each event.
    levels : ndarray of float, shape (rows, levels)
        The value of each level. The last row stands for all later ones.
    dates : ndarray of float, shape (dates,)
        From 0, the dates at which a flow begins or ends, or the short rate steps.
    short_rates : ndarray of float, shape (dates,)
        The short rate from each date to the next.
    pairs : ndarray of int, shape (pairs, 2)
        The numbers of a level, and of a leg that pays on it.
    coefficients : ndarray of float, shape (dates, pairs, 4)
        For each pair, those of `levels.step_coefficients`.
    payments : ndarray of float, shape (paths, legs)
        The discounted payments, which are added to.
    """
    n_paths = len(payments)
    last_row = len(levels) - 1

    # L(0) G(0)
    for p in range(n_paths):
        row = min(rows[p], last_row)
        for pair in range(len(pairs)):
            level = pairs[pair, 0]
            leg = pairs[pair, 1]
            payments[p, leg] += levels[row, level] * coefficients[0, pair, 0]

    # (the change in L) G(t), at each event
    current_path = -1
    period = 1
    after = 0
    for event in range(len(path)):
        p = path[event]
        t = time[event]
        if p != current_path:
            current_path = p
            period = 1
            after = min(rows[p], last_row)

        before = after
        after = min(rows[n_paths + event], last_row)
        if before == after or t > dates[-1]:
            continue

        while t > dates[period]:
            period += 1
        s = t - dates[period - 1]
        r = short_rates[period - 1]
        decayed = -math.expm1(-r * s)
        annuity = decayed / r if r else s

        for pair in range(len(pairs)):
            a = coefficients[period, pair, 0]
            b = coefficients[period, pair, 1]
            c = coefficients[period, pair, 2]
            d = coefficients[period, pair, 3]
            step_value = a + (1 - decayed) * (b + c * s) - d * annuity

            level = pairs[pair, 0]
            leg = pairs[pair, 1]
            payments[p, leg] += (levels[after, level] - levels[before, level]) * step_value
