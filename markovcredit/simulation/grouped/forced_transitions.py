"""Which transition a name is forced to take, and the likelihood ratios that forcing brings.

Importing this module loads numba. portfolio/monte_carlo/forcing.py has the formulas. Of the
transitions out of a state, the last has half the probability, since for a firm that is its default,
and all share the other half. A name of a hidden kind can only default.
"""

from typing import Any

import numpy as np

from markovcredit._lib.jit import inlined
from markovcredit.simulation.grouped.layout import ClassTables

# An infinite ratio would be multiplied by the zeros of those that come after it.
_LARGEST = 1e300


@inlined
def count_exits(tables: ClassTables, kind: Any, state: Any) -> Any:
    """The number of transitions out of a state."""
    at = kind.leaving_at + state
    return np.int64(tables.integers[at + 1]) - np.int64(tables.integers[at])


@inlined
def drawn_exit(exits: Any, uniform: float) -> Any:
    """The place of a forced transition among those out of its state."""
    return np.uint32(min(np.int64(2 * uniform * exits), exits - 1))


@inlined
def exit_probability(exits: Any, place: Any) -> Any:
    """The probability that `drawn_exit` gives a place."""
    return 0.5 / exits + 0.5 * (place == exits - 1)


@inlined
def tilted_feature(group: Any, adverse: Any) -> Any:
    """The feature of a transition out of a class, not hidden; or -1 if it is too fast to tilt."""
    return np.int64(group.feature + adverse) if group.other + group.adverse > 0 else np.int64(-1)


@inlined
def update_ratios(work: Any, name: Any, feature: Any, probability: float, rate: float) -> None:
    """Bring in a transition that has `probability` if its name is forced, and otherwise `rate`.

    Its `feature` is -1 if no tilt changes that rate.
    """
    forcing, path = work.forcing, work.at[0].path
    if len(forcing.densities) and forcing.densities[name] > 0:
        ratio = min(forcing.densities[name] * probability / rate, _LARGEST)
        forcing.by_feature[path, feature] += ratio
        for k in range(forcing.ratios.shape[1] - 1, 0, -1):
            forcing.ratios[path, k] += k * ratio * forcing.ratios[path, k - 1]


@inlined
def void_path(work: Any) -> None:
    """Note that the path is one which the model cannot take."""
    for k in range(work.forcing.ratios.shape[1]):
        work.forcing.ratios[work.at[0].path, k] = np.inf


@inlined
def forced_time(work: Any, done: int) -> Any:
    """When the path's next forced transition comes, after so many."""
    times = work.forcing.times
    return times[work.at[0].path, done] if done < times.shape[1] else np.inf
