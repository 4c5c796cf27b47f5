"""Default probabilities and their slopes, of names that are independent given factors and shocks.

The factors never move, and a *case* is one state of each. Given it, a firm with the cumulative
intensity H(t) has defaulted by itself with probability p = 1 - exp(-H), so dp = (1 - p) dH. Names
with ratings, or with functions of time as rates, are solved side by side and differenced.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import product
from typing import Self

import numpy as np

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.cycle.factor import Copula
from markovcredit.model.dependence import Rule
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.hedging.bumps import bumped, copula_of
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Sum
from markovcredit.reduction.terms import plan_terms
from markovcredit.solvers.differences import slope
from markovcredit.solvers.quadrature import rate_integrals
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.dependencies import (
    absorbed_components,
    count_states,
    independent_groups,
    submodel,
)
from markovcredit.statespace.effects import Group
from markovcredit.statespace.fixed_states import fix_states

_MAX_CASES, _INSTANT = 4096, 1e-6


class IndependentNames:
    """The single firms `names` of a model. Arrays are by name or shock, time and case."""

    def __init__(self, model: Model, names: Sequence[Name], factors: dict[Name, Array]) -> None:
        self._model, self.names = model, names
        self._part = part = submodel(as_compiled(model), names)
        cases = list(product(*map(np.flatnonzero, factors.values())))
        self._states = dict(zip(factors, np.array(cases, dtype=int).T))
        self.weights = np.ones(len(cases))
        for name, positions in self._states.items():
            self.weights *= factors[name][positions]
        place = {name: i for i, name in enumerate(names)}
        self.shocks = [[place[x] for x in shock.members if x in place] for shock in part.shocks]
        self.breaks = part.breaks
        self._last = (np.zeros(0),) * 3
        self._rules = {x.target: x.function for x in model.parts if isinstance(x, Rule)}
        self._bumped = cache(lambda bump: submodel(as_compiled(bumped(model, names, bump)), names))
        self.is_closed_form = not part.has_functions and all(
            _is_firm(part.by_name[x]) and not self._is_rewritten(x) for x in names
        )

    @classmethod
    def of(cls, model: Model, names: Sequence[Name]) -> Self | None:
        """The names, if nothing ties them but shocks and factors that never move."""
        part = submodel(as_compiled(model), names)
        read = {x for parents in part.parents.values() for x in parents}
        still, firms = absorbed_components(part), [part.by_name[x] for x in names]
        struck = {name for shock in part.shocks for name in shock.members}
        if (
            any(isinstance(x, Group) or x not in still or part.by_name[x].n_obligors for x in read)
            or any(len(table.sources) > 1 for table in part.start)
            or count_states(part, [x for x in part.names if x in read]) > _MAX_CASES
            or any(c.n_obligors > 1 or c.default_state in (None, *c.origin) for c in firms)
            or any(c.has_exits and c.name in struck for c in firms)
        ):
            return None
        return cls(model, names, {x: still[x] for x in part.names if x in read})

    def _is_rewritten(self, name: Name) -> bool:
        rule = self._rules.get(name)
        return copula_of(rule) is not getattr(rule, "copula", None)

    def first_rate(self) -> float:
        """About the rate, at the start, of the first default."""
        times = np.array([0.0, _INSTANT])
        own = self.probabilities(times)[0] if self.is_closed_form else self._solved(times, 0.0)
        events = np.concatenate([own, self._arrivals(times)]) @ self.weights
        return float(np.diff(events).sum() / _INSTANT)

    def probabilities(self, times: Array) -> tuple[Array, Array, Array]:
        """Of each name's own default, with its slope; and of each shock's arrival."""
        if not self.is_closed_form:
            # The swap and its hedges are mostly read at the same times.
            if not np.array_equal(times, self._last[0]):
                own = cache(partial(self._solved, times))
                self._last = times, own(0.0), slope(own, 0.0)
            return self._last[1].copy(), self._last[2].copy(), self._arrivals(times)
        begins, count = np.array([0.0, *self.breaks]), len(self.names)
        spent = np.clip(times[:, None] - begins, 0.0, np.diff(begins, append=np.inf))
        hazards, changes, shocks = np.split(spent @ self._rates, [count, 2 * count])
        part = self._part
        starts = np.array([part.start[part.places[x][1]].values for x in self.names], dtype=float)
        alive, dead = starts.T[:, :, None, None]
        defaults = dead - alive * np.expm1(-hazards)
        return defaults, alive * np.exp(-hazards) * changes, -np.expm1(-shocks)

    @cached_property
    def _rates(self) -> Array:
        """By step and case: each name's intensity, then the slope of each, then each shock's."""
        begins, count = [0.0, *self.breaks], len(self.names)
        found = np.empty((2 * count + len(self.shocks), len(begins), len(self.weights)))
        copulas = {x: copula for x in self.names if (copula := copula_of(self._rules.get(x)))}
        # A copula gives its rates as one array, which is far quicker than reading each `Steps`.
        unset = Table((), np.zeros(1))
        components = (
            replace(c, base_rates=unset) if c.name in copulas else c for c in self._part.components
        )
        part = replace(self._part, components=tuple(components))
        for step, t in enumerate(begins):
            now = part.at(t)
            for i, name in enumerate(self.names):
                firm, states = now.by_name[name], {**self._states, name: 0}
                found[i, step] = firm.summed(states, 0, states)
                found[count + i, step] = firm.multiplier(states, 0, states)
            for i, shock in enumerate(now.shocks):
                found[2 * count + i, step] = shock.at(self._states)
        for i, name in enumerate(self.names):
            change: float | Array = 1.0
            if copula := copulas.get(name):
                breaks, own = copula.intensities()
                nodes = self._states[self._part.by_name[name].base_rates.sources[0]]
                cells = nodes, np.searchsorted(breaks, begins, side="right")[:, None]
                found[i] += own[cells]
                change = _copula_slopes(copula)[cells]
            found[i] = np.maximum(found[i], 0.0) * found[count + i]
            found[count + i] *= change
        return found

    def _arrivals(self, times: Array) -> Array:
        found = np.empty((len(self.shocks), len(times), len(self.weights)))
        for row, shock in zip(found, self._part.shocks):
            for case, rate in enumerate(np.broadcast_to(shock.at(self._states), row.shape[1:])):
                row[:, case] = rate_integrals(rate, times, "the rate of a shock")
        return -np.expm1(-found)

    def _solved(self, times: Array, bump: float) -> Array:
        """The names' own default probabilities, with every intensity higher by `bump`."""
        calm, found = replace(self._bumped(bump) if bump else self._part, shocks=()), []
        counts = Sum({x: calm.by_name[x].defaults for x in self.names}, TimeGrid(times, 0), "auto")
        for case in range(len(self.weights)):
            held = {name: int(x[case]) for name, x in self._states.items()}
            terms = plan_terms(independent_groups(fix_states(calm, held)), counts, plan).answer()
            found.append([x.values @ x.outcomes for x in terms])
        return np.stack(found, axis=-1)


def _is_firm(component: Component) -> bool:
    """Whether it has one transition, to default, at a rate that its own rate adds to."""
    is_plain = all(link.kind != "swap" for link in component.links)
    return is_plain and component.defaults.tolist() == [0, 1] and component.origin.tolist() == [0]


def _copula_slopes(copula: Copula) -> Array:
    return np.asarray(slope(lambda bump: copula.intensities(bump)[1], 0.0))
