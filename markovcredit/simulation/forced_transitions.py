"""Which transition a name is forced to take, and the likelihood ratios that forcing brings.

Importing this module loads numba. portfolio/monte_carlo/forcing.py has the formulas. Of the
transitions out of a state, the last has half the probability, since for a firm that is its default,
and all share the other half.
"""

import numpy as np

from markovcredit._lib.jit import inlined
from markovcredit.simulation.conventions import Index
from markovcredit.simulation.weighted_paths import Forcing

# The transition group of a rate that no multiplier changes: the last column of `by_group`.
NO_GROUP = -1

# An infinite ratio would be multiplied by the zeros of those that come after it.
_LARGEST_RATIO = 1e300


@inlined
def drawn_exit(exits: int, uniform: float) -> Index:
    """The place of a forced transition among the `exits` out of its state."""
    return np.uint32(min(int(2 * uniform * exits), exits - 1))


@inlined
def exit_probability(exits: int, place: Index) -> float:
    """The probability that `drawn_exit` gives a place."""
    shared = 0.5 / exits
    return shared + 0.5 if place == exits - 1 else shared


@inlined
def update_ratios(
    forcing: Forcing, path: Index, name: Index, group: Index, probability: float, rate: float
) -> None:
    """Bring in a transition that has `probability` if its name is forced, and otherwise `rate`."""
    if len(forcing.densities) and forcing.densities[name] > 0:
        ratio = min(forcing.densities[name] * probability / rate, _LARGEST_RATIO)
        forcing.by_group[path, group] += ratio
        for k in range(forcing.ratios.shape[1] - 1, 0, -1):
            forcing.ratios[path, k] += k * ratio * forcing.ratios[path, k - 1]


@inlined
def mark_impossible(forcing: Forcing, path: Index) -> None:
    """Note that a path is one which the model cannot take, so that its weight is 0."""
    for k in range(forcing.ratios.shape[1]):
        forcing.ratios[path, k] = np.inf


@inlined
def next_forced_time(forcing: Forcing, path: Index, done: int) -> float:
    """When a path's next forced transition comes, after so many."""
    return forcing.times[path, done] if done < forcing.times.shape[1] else np.inf
