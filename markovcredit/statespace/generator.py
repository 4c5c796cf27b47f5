"""The joint generator of a compiled model, as the solvers want it.

Shocks apart, one component changes at a time. So Q(x, y) is the rate of component i from x_i to
y_i, given the others' states in x, where x and y differ in i alone; plus the rate of each shock
that takes x to y. See Bielecki and Rutkowski (2003), Dependent defaults and credit migrations,
section 2.3.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import cast

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.limits import count_text, memory_limit
from markovcredit._lib.typing import Array
from markovcredit.errors import InputError, keyword
from markovcredit.solvers.matrix_free.tables import BandedGenerator, Tiers
from markovcredit.solvers.protocols import Edges
from markovcredit.statespace.banded import banded, compact_tiers, is_graded, is_rising
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CompiledShock, Component, States
from markovcredit.statespace.nonnegativity import SignCheck

# So small a generator is built when it is costed, and kept for the solve.
_TINY_STATES = 256
# The largest exit rate is looked for in this many random states, and as many near the first.
_SAMPLES = 256
# In the sparsest of those samples, this many components are expected to leave their first state.
_FEWEST_CHANGED = 0.1
# No sample is taken if the upper bound on the exit rates is within this factor of the lower.
_CLOSE_BOUND = 1.5
# With more components than this, their pairs are too many to list, so groups stay whole.
_MANY_NAMES = 300
# The vectors over all the states that a solve may hold at once.
_SOLVE_VECTORS = 5


def too_many_states_cure() -> str:
    """What to do about a joint chain that is too large."""
    return (
        "ask about fewer firms, lump exchangeable names in a Pool, or use Monte Carlo (simulate); "
        f"survival, default counts and losses also take {keyword('tolerance')}, and "
        "portfolio.risk gives the loss of a large book"
    )


def component_edges(compiled: CompiledModel, component: Component) -> tuple[Array, Array, Array]:
    """The origin, destination and rate of a component's transitions, in every joint state."""
    name = component.name
    # On the grid, the component's axis runs over its transitions in place of its states.
    transitions = compiled.along(name, np.arange(len(component.origin)))
    states = {**compiled.grid(), name: component.origin[transitions]}

    origin = np.asarray(sum(at * compiled.strides[other] for other, at in states.items()))
    distance = (component.destination - component.origin)[transitions]
    destination = origin + compiled.strides[name] * distance
    values = np.broadcast_to(component.rates(states, transitions), origin.shape)
    return origin.ravel(), destination.ravel(), values.ravel()


def shock_edges(compiled: CompiledModel, shock: CompiledShock) -> tuple[Array, Array, Array]:
    """The joint states that a shock changes, where it takes them, and its rate."""
    destination = compiled.shock_destinations(shock).ravel()
    origin = np.flatnonzero(destination != np.arange(compiled.size))
    values = shock.at(compiled.digits(origin) if shock.rate.sources else {})
    return origin, destination[origin], np.broadcast_to(values, origin.shape)


def count_entries(compiled: CompiledModel) -> int:
    """At most how many off-diagonal entries the joint generator has."""
    kinds = Counter((c.size, len(c.origin)) for c in compiled.components)
    own = sum(
        compiled.size // size * n_transitions * n_components
        for (size, n_transitions), n_components in kinds.items()
    )
    return own + compiled.size * len(compiled.shocks)


class JointGenerator:
    """The generator of a model whose rates are numbers."""

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled = compiled
        self.size = compiled.size
        self.entries = count_entries(compiled)

    @cached_property
    def _own_exits(self) -> Array:
        """A bound on the exit rate of each component and shock."""
        exits = [shock.rate.values.max() for shock in self.compiled.shocks]
        is_large = len(self.compiled.components) > _MANY_NAMES
        known: dict[Hashable, float] = {}

        with np.errstate(over="ignore", invalid="ignore"):
            for c in self.compiled.components:
                # Homogeneous firms share these tables, and so their bound.
                key = (id(c.links), id(c.base_rates), id(c.multiplicity))
                if key not in known:
                    _, cap = c.bounds_under(c.links) if is_large else c.rate_bounds
                    known[key] = np.bincount(c.origin, cap, c.size).max()
                exits.append(known[key])
        return np.nan_to_num(exits, nan=np.inf, posinf=np.inf)

    @property
    def fastest(self) -> float:
        """The largest exit rate of any one component or shock."""
        return require_finite(float(self._own_exits.max()))

    @property
    def exit_bound(self) -> float:
        """A bound on the exit rate of every state."""
        if self.size <= _TINY_STATES:
            return float(self.edges.exits.max())
        return sum(self._own_exits.tolist())

    @property
    def largest_exit(self) -> float:
        """About the largest exit rate, which it would take a sweep to find."""
        if self.size <= _TINY_STATES or self.exit_bound <= _CLOSE_BOUND * self.fastest:
            return self.exit_bound
        return max(self.fastest, self.sampled_exit(lambda _: slice(None)))

    def sampled_exit(self, kept: Callable[[States], Array | slice]) -> float:
        """The largest exit rate in a sample of states, among those that `kept` selects."""
        compiled = self.compiled
        sample = _sample_states(compiled)
        sample = sample[:, kept(dict(zip(compiled.names, sample)))]
        states = dict(zip(compiled.names, sample))

        exits = np.zeros(sample.shape[1]) + sum(shock.at(states) for shock in compiled.shocks)
        with np.errstate(over="ignore", invalid="ignore"):
            for component in compiled.components:
                rows, transitions = component.leaving(states[component.name])
                given = {name: states[name][rows] for name in component.sources}
                values = np.zeros(len(rows)) + component.rates(given, transitions)
                exits += np.bincount(rows, values, len(exits))
        return require_finite(float(exits.max(initial=0)))

    @cached_property
    def edges(self) -> Edges:
        """The positive off-diagonal entries."""
        compiled = self.compiled
        with np.errstate(over="ignore", invalid="ignore"):
            pieces = [component_edges(compiled, component) for component in compiled.components]
            pieces += [shock_edges(compiled, shock) for shock in compiled.shocks]
            origin, destination, rate = map(np.concatenate, zip(*pieces))
            require_finite(float(rate.sum()))
        kept = rate > 0
        return Edges(self.size, origin[kept], destination[kept], rate[kept])

    @cached_property
    def tiers(self) -> Tiers | None:
        """The tiers of its matrix-free form, if it has one."""
        return compact_tiers(self.compiled)

    @property
    def is_rising(self) -> bool:
        """Whether no transition lowers a digit of the state."""
        return is_rising(self.compiled)

    @property
    def is_graded(self) -> bool:
        """Whether every transition raises one digit by one."""
        return is_graded(self.compiled)

    def banded(self) -> BandedGenerator:
        """The matrix-free form."""
        return banded(self.compiled, cast(Tiers, self.tiers))


def _sample_states(compiled: CompiledModel) -> Array:
    """Positions by component and sample, from near the first joint state to far from it."""
    # The seed is fixed, so that the same model always gets the same plan.
    rng = np.random.default_rng(0)
    count = len(compiled.components)
    chances = np.geomspace(_FEWEST_CHANGED / count, 1, _SAMPLES)
    at_random = rng.random((count, _SAMPLES)) < chances
    one_at_a_time = np.eye(count, min(count, _SAMPLES), dtype=bool)
    is_changed = np.hstack([at_random, one_at_a_time])

    # A component that changes goes to any state but its first, if it has another.
    sizes = np.array([[component.size] for component in compiled.components])
    return np.where(is_changed, rng.integers(sizes > 1, sizes, is_changed.shape), 0)


def require_finite(rate: float) -> float:
    """Raise for a rate that has overflowed."""
    if not np.isfinite(rate):
        raise InputError(
            "contagion makes a rate overflow to infinity", cure="use smaller multipliers"
        )
    return rate


class JointSchedule:
    """The generator of a compiled model over time."""

    def __init__(self, compiled: CompiledModel) -> None:
        compiled.require_numbers()
        self.compiled = compiled
        self.size = compiled.size
        self.breaks = compiled.breaks
        self._signs = SignCheck(compiled)
        self._steps: dict[int, JointGenerator] = {}

    def is_time_varying_at(self, t: float) -> bool:
        """Whether a rate is a function of time in the step that holds at `t`."""
        return self.compiled.is_time_varying_at(t)

    def at(self, t: float) -> JointGenerator:
        """The generator in force at `t`."""
        step = bisect_right(self.breaks, t)
        if step in self._steps:
            return self._steps[step]
        generator = JointGenerator(self.compiled.at(t))
        if self.is_time_varying_at(t):
            self._signs.check(generator.compiled, t)
        elif self.size <= _TINY_STATES:
            self._steps[step] = generator
        return generator


def joint_memory(compiled: CompiledModel, reading: float = 0, vectors: int = 0) -> Cost:
    """The room for so many `vectors` or any solve, and for reading it in `reading` more bytes."""
    if not vectors:
        # A chain without cycles is stepped in place, which saves a vector.
        vectors = _SOLVE_VECTORS - 1 if is_rising(compiled) else _SOLVE_VECTORS
    states = count_text(compiled.size)
    task = f"the joint distribution of {len(compiled.names)} names ({states} states)"
    return Cost(task, too_many_states_cure(), memory=8 * vectors * compiled.size + int(reading))


def fits_in_memory(compiled: CompiledModel) -> bool:
    """Whether there is room to solve for the joint distribution."""
    return joint_memory(compiled).memory <= memory_limit()
