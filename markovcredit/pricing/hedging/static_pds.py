"""Default probabilities and their slopes, of firms that are independent given static drivers.

In each case of the drivers, a firm with the cumulative intensity H(t) has defaulted by itself with
probability p = 1 - exp(-H), so dp = (1 - p) dH. Firms with ratings, or with functions of time as
rates, are solved side by side and differenced.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.cycle.factor import Copula, copula_of
from markovcredit.errors import MethodError
from markovcredit.independence.drivers import find_drivers
from markovcredit.independence.side_by_side import default_by_hazard, survival_by_hazard
from markovcredit.independence.static import StaticCases
from markovcredit.model.dependence import Rule, unmapped_function
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.hedging.bumps import bumped
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Sum
from markovcredit.reduction.terms import plan_terms
from markovcredit.solvers.differences import slope
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.dependencies import independent_groups, submodel
from markovcredit.statespace.fixed_states import fix_states

# A time so short that the probability of a default by then is in proportion to it.
_INSTANT = 1e-6


class Probabilities(NamedTuple):
    """Each is by name or shock, time and case."""

    own: Array
    """That a name has defaulted by itself."""
    slopes: Array
    """Those of `own`, by the name's intensity."""
    arrivals: Array
    """That a shock has come."""


class _Rates(NamedTuple):
    """Each is by name or shock, period and case."""

    intensities: Array
    slopes: Array
    """Those of `intensities`, by the bump."""
    shocks: Array


class StaticPDs:
    """The single firms `names` of a model, whose drivers are static factors.

    Attributes
    ----------
    weights : ndarray, shape (cases,)
        The probability of each joint state of the factors.
    shocks : list of list of int
        The places among `names` of each shock's members.
    is_closed_form : bool
        Whether the slopes are exact, and not differences.
    """

    def __init__(self, model: Model, names: Sequence[Name], cases: StaticCases) -> None:
        self.names = names
        self.weights = cases.weights
        self._cases = cases
        self._part = submodel(as_compiled(model), names)
        self.breaks = self._part.breaks
        place = {name: i for i, name in enumerate(names)}
        self.shocks = [[place[x] for x in each.members if x in place] for each in self._part.shocks]

        rules = [part for part in model.parts if isinstance(part, Rule) and part.target in place]
        self._copulas = {rule.target: copula for rule in rules if (copula := copula_of(rule))}
        self.is_closed_form = (
            not self._part.has_functions
            and all(_only_defaults(self._part.by_name[name]) for name in names)
            and not any(map(_is_rewritten_copula, rules))
        )
        self._bumped = cache(lambda size: submodel(as_compiled(bumped(model, names, size)), names))
        self._last: tuple[Array, Probabilities] | None = None

    @classmethod
    def of(cls, model: Model, names: Sequence[Name]) -> StaticPDs | None:
        """The names, if nothing ties them but shocks and static factors."""
        part = submodel(as_compiled(model), names)
        try:
            drivers = find_drivers(part, "")
            cases = StaticCases(drivers)
        except MethodError:
            return None
        if drivers.need_paths or drivers.driving.obligors:
            return None
        for firm in map(part.component, names):
            if firm.n_obligors > 1 or firm.default_state in (None, *firm.origin):
                return None
        return cls(model, names, cases)

    def first_rate(self) -> float:
        """About the rate, at the start, of the first default."""
        times = np.array([0.0, _INSTANT])
        own = self.at(times).own if self.is_closed_form else self._solved(times, 0.0)
        events = np.concatenate([own, self._arrivals(times)]) @ self.weights
        return float(np.diff(events).sum() / _INSTANT)

    def at(self, times: Array) -> Probabilities:
        """The probabilities at some times. The caller must not change them."""
        if self.is_closed_form:
            return self._in_closed_form(times)
        # The swap and its hedges are mostly read at the same times.
        if self._last is None or not np.array_equal(times, self._last[0]):
            own = cache(partial(self._solved, times))
            self._last = times, Probabilities(own(0.0), slope(own, 0.0), self._arrivals(times))
        return self._last[1]

    def _in_closed_form(self, times: Array) -> Probabilities:
        begins = np.array([0.0, *self.breaks])
        time_spent = np.clip(times[:, None] - begins, 0.0, np.diff(begins, append=np.inf))
        hazards, hazard_slopes, shock_hazards = (time_spent @ rates for rates in self._rates)

        part = self._part
        starts = np.array([part.start[part.places[name][1]].values for name in self.names], float)
        alive, in_default = starts.T[:, :, None, None]
        return Probabilities(
            own=default_by_hazard(alive, in_default, hazards),
            slopes=survival_by_hazard(alive, hazards) * hazard_slopes,
            arrivals=-np.expm1(-shock_hazards),
        )

    @cached_property
    def _rates(self) -> _Rates:
        begins = [0.0, *self.breaks]
        positions = self._cases.positions
        # A copula gives its rates as one array, which is far quicker than reading each `Steps`.
        part = _without_base_rates(self._part, set(self._copulas))

        summed, multipliers = np.empty((2, len(self.names), len(begins), len(self.weights)))
        shocks = np.empty((len(self.shocks), len(begins), len(self.weights)))
        for period, t in enumerate(begins):
            now = part.at(t)
            for i, name in enumerate(self.names):
                states = {**positions, name: 0}
                summed[i, period] = now.by_name[name].summed(states, 0, states)
                multipliers[i, period] = now.by_name[name].multiplier(states, 0, states)
            for i, shock in enumerate(now.shocks):
                shocks[i, period] = shock.at(positions)

        slopes = multipliers.copy()
        for i, name in enumerate(self.names):
            if copula := self._copulas.get(name):
                breaks, intensities = copula.intensities()
                nodes = positions[self._part.by_name[name].base_rates.sources[0]]
                periods = np.searchsorted(breaks, begins, side="right")[:, None]
                summed[i] += intensities[nodes, periods]
                slopes[i] *= _copula_slopes(copula)[nodes, periods]
        return _Rates(np.maximum(summed, 0.0) * multipliers, slopes, shocks)

    def _arrivals(self, times: Array) -> Array:
        return -np.expm1(-self._cases.shock_hazards(times))

    def _solved(self, times: Array, bump: float) -> Array:
        """The names' own default probabilities, with every intensity higher by `bump`."""
        part = replace(self._bumped(bump) if bump else self._part, shocks=())
        defaults = {name: part.by_name[name].defaults for name in self.names}
        question = Sum(defaults, TimeGrid(times, 0), "auto")
        by_case = []
        for case in range(len(self.weights)):
            held = {name: int(positions[case]) for name, positions in self._cases.positions.items()}
            terms = plan_terms(independent_groups(fix_states(part, held)), question, plan).answer()
            by_case.append([term.values @ term.outcomes for term in terms])
        return np.stack(by_case, axis=-1)


def _only_defaults(component: Component) -> bool:
    """Whether it has one transition, to default, at a rate that its own rate adds to."""
    is_plain = all(link.kind != "swap" for link in component.links)
    return is_plain and component.defaults.tolist() == [0, 1] and component.origin.tolist() == [0]


def _is_rewritten_copula(rule: Rule) -> bool:
    """Whether its rates are no longer those that its copula gives."""
    return copula_of(rule) is not None and rule.function is not unmapped_function(rule)


def _without_base_rates(compiled: CompiledModel, names: set[Name]) -> CompiledModel:
    zero = Table((), np.zeros(1))
    components = [
        replace(component, base_rates=zero) if component.name in names else component
        for component in compiled.components
    ]
    return replace(compiled, components=tuple(components))


def _copula_slopes(copula: Copula) -> Array:
    return slope(lambda bump: copula.intensities(bump)[1], 0.0)
