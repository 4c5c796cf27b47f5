"""A quick, low guess at how many states carry all but a given share of the probability.

It lets finite state projection raise for a hopeless tolerance before anything is solved. If each
component i left its start independently, with the integrated rate H_i, then exactly those in a set
S would have left with a probability proportional to the product over S of exp(H_i) - 1. The guess
counts the likeliest such sets, from hazards that are on the low side.
"""

import math
from itertools import pairwise

import numpy as np

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.effects import Effect, Group
from markovcredit.statespace.enumerated import EnumeratedChain

# Sets of components are binned by their log odds against the empty set, in so many bins a unit.
_BINS_A_LOG_UNIT = 4
# The bins reach down to odds of exp(-512), about 1e-222.
_BINS = 2048
# A count of sets is cut off here, so that it cannot overflow.
_MAX_SETS = 1e200
# At this hazard the odds of having left are even. Any more would need bins above the first.
_EVEN_HAZARD = math.log(2)
# A binomial probability is at most about this, 1 / sqrt(2 pi), over the standard deviation.
_BINOMIAL_PEAK = 0.4


def fewest_states(compiled: CompiledModel, hazards: Array, tolerance: float) -> float:
    """The guess, given a low hazard for each component; or 0 or 1, given no hazards."""
    in_pools = (1 - tolerance) * _fewest_pool_states(compiled, hazards)
    return max(_fewest_sets(hazards, tolerance), in_pools)


def least_hazards(compiled: CompiledModel, cuts: list[float]) -> Array:
    """Each component's integrated rate of leaving its start, under its mildest contagion.

    The rates are read once between each of the `cuts` and the next. A component whose start or
    own rates depend on others gets zero.
    """
    starts = {table.sources[0]: table.values for table in compiled.start if len(table.sources) == 1}
    hazards = np.zeros(len(compiled.components))
    # The firms of a large book share their links.
    multipliers: dict[tuple[Effect, ...], float] = {}
    for begin, end in pairwise(cuts):
        for i, component in enumerate(compiled.at((begin + end) / 2).components):
            if component.name not in starts or component.base_rates.sources:
                continue
            if component.links not in multipliers:
                multipliers[component.links] = _least_multiplier(component)
            own_rates = component.multiplicity * component.base_rates.values
            rates = own_rates * multipliers[component.links]
            hazards[i] += (end - begin) * (rates @ starts[component.name][component.origin])
    return hazards


def _least_multiplier(component: Component) -> float:
    """The least share of its own rates that contagion can leave to a component."""
    if component.may_cancel:
        return 0.0
    least = 1.0
    for link in component.links:
        if link.kind == "multiply":
            n_sources = len(link.source.names) if isinstance(link.source, Group) else 1
            by_source_state = np.minimum(link.amounts, 1.0) ** link.multiplicity
            least *= by_source_state.min() ** n_sources
    return least


def first_hazards(chain: EnumeratedChain, times: TimeGrid) -> Array:
    """Each component's integrated rate while all are in their starting states.

    Those are on the low side only if no rate can fall. If one can, the array is empty.
    """
    n_components = len(chain.compiled.components)
    start = chain.start_vector()
    gaps = np.diff(times.values, prepend=times.start)

    # The chain numbers its shocks after its components.
    hazards = np.zeros(n_components + len(chain.compiled.shocks))
    for middle, gap in zip(times.values - gaps / 2, gaps):
        numeric = chain.numeric(middle)
        if any(map(_may_slow_down, numeric.components)):
            return np.zeros(0)
        for transitions, _ in chain.transitions(numeric):
            probabilities = gap * transitions.rates * start[transitions.rows]
            np.add.at(hazards, transitions.movers, probabilities)
    return hazards[:n_components]


def _may_slow_down(component: Component) -> bool:
    """Whether a transition of another component may lower one of its rates."""
    if component.base_rates.sources or component.may_cancel:
        return True
    return any(
        (link.amounts[link.multiplicity > 0] < 1).any()
        for link in component.links
        if link.kind == "multiply"
    )


def _fewest_pool_states(compiled: CompiledModel, hazards: Array) -> float:
    """One over the largest joint probability of the pools' numbers of defaults, if binomial."""
    n_states = 1.0
    for component, hazard in zip(compiled.components, hazards.tolist()):
        if _is_at_least_binomial(component):
            n_names = component.n_obligors
            survival = math.exp(-hazard / n_names)
            deviation = math.sqrt(n_names * survival * (1 - survival))
            n_states *= max(1.0, deviation / _BINOMIAL_PEAK)
    return n_states


def _is_at_least_binomial(component: Component) -> bool:
    """Whether it is a pool of names that only default, at a rate that no default lowers."""
    is_plain_pool = 1 < component.n_obligors == len(component.origin)
    if not is_plain_pool or component.is_rated_pool:
        return False
    rates = component.base_rates.values
    return bool(rates.dtype == float and (np.diff(rates) >= 0).all())


def _fewest_sets(hazards: Array, tolerance: float) -> float:
    """How many of the likeliest sets of components it takes to carry all but `tolerance`."""
    # By bin: how many sets it holds, and their probability. At first there is only the empty set.
    n_sets = np.zeros(_BINS)
    n_sets[0] = 1.0
    mass = n_sets.copy()

    # Each component gives every set so far a less likely copy, in which that component has left.
    for hazard in hazards.tolist():
        odds = math.expm1(min(hazard, _EVEN_HAZARD))
        if not odds > 0:
            continue
        shift = round(-_BINS_A_LOG_UNIT * math.log(odds))
        if shift < _BINS:
            n_sets[shift:] = np.minimum(n_sets[shift:] + n_sets[: _BINS - shift], _MAX_SETS)
            mass[shift:] += odds * mass[: _BINS - shift]
            mass /= mass.sum()

    # Of the last bin that is needed, only a part may be.
    is_needed = np.cumsum(mass[::-1])[::-1] > tolerance
    return float(n_sets[is_needed][:-1].sum())
