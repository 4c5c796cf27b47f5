"""The density of each grade's default time, tabulated once for all the loans of a book.

Under scenarios of weight w and generator Q(t), a loan in grade i defaults at t with the density

    g(t) = sum over scenarios of w x sum over k of P(0, t)[i, k] Q(t)[k, default].

Every payment period is cut into the same panels, at each time at which a rate steps in any period.
On a panel g is smooth, and its values at Gauss-Legendre nodes give its integral up to any point.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from markovcredit import rates
from markovcredit._lib.limits import require_memory, require_time
from markovcredit._lib.typing import Array
from markovcredit.analysis.transition import transition_matrices
from markovcredit.errors import MethodError
from markovcredit.model.chain import Chain, rates_by_position
from markovcredit.rates import Rate
from markovcredit.solvers.gauss import GaussRule
from markovcredit.solvers.quadrature import rate_values
from markovcredit.statespace.curve import Curve, discount_factors, forward_rates

_ORDER = 10
RULE = GaussRule.of_order(_ORDER)
# From values at the nodes to the Legendre coefficients of their polynomial, and of its integral.
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(RULE.nodes, _ORDER - 1))
_TO_INTEGRAL = legendre.legint(_TO_COEFFICIENTS, lbnd=-1)
# With a rate times a panel's width under this, interpolation is right to about 1e-15.
_MOST_DECAY = 0.5
# Breaks whose times within a period differ by less than this differ only by rounding.
_SAME_TIME = 1e-12

# The largest value of a function of time is looked for at so many times.
_FUNCTION_SAMPLES = 32
# Such a function is resolved once the last coefficients are under this share of the values.
_TOLERANCE = 1e-9
# It is tried on so many sets of panels, each half as wide as the last.
_REFINEMENTS = 5

# The entries of transition matrices that are held at once: 32 MiB.
_BATCH = 2**22
# Estimates of cost, for each time, by which a job that is too large raises before it begins.
_BYTES_A_GRADE = 24
_OTHER_BYTES = 64
_SECONDS_A_MATRIX_ENTRY = 3e-8
_HINT = "look for a rate that is far too large, or use fewer steps"


class Scenario(NamedTuple):
    """A chain and its weight; and the position among its states of each grade in the book."""

    weight: float
    chain: Chain
    starts: Array


@dataclass(frozen=True)
class Panels:
    """Payment periods that are all cut in the same places."""

    frequency: int
    periods: int
    bounds: Array
    """Shape (panels + 1,): from 0 to the length of a period."""

    @property
    def nodes(self) -> Array:
        """By panel and node, from the start of a period."""
        return self.bounds[:-1, None] + self.half_widths[:, None] * (RULE.nodes + 1)

    @property
    def half_widths(self) -> Array:
        """By panel."""
        return np.diff(self.bounds) / 2

    @property
    def times(self) -> Array:
        """By period, panel and node."""
        return np.arange(self.periods)[:, None, None] / self.frequency + self.nodes

    def panel_of(self, offsets: Array) -> Array:
        """The panel that holds each time within a period."""
        return np.searchsorted(self.bounds[1:-1], offsets)

    def partial_weights(self, panel: Array | int, offsets: Array) -> Array:
        """For each offset, the weights of the nodes in an integral from its panel's start to it."""
        half_width = self.half_widths[panel]
        points = (offsets - self.bounds[panel]) / half_width - 1
        polynomials = legendre.legvander(points, _ORDER)
        # So that an offset at the start of the panel gives exactly 0.
        polynomials -= legendre.legvander(-1.0, _ORDER)
        return np.asarray(polynomials @ _TO_INTEGRAL * np.reshape(half_width, (-1, 1)))


@dataclass(frozen=True)
class Densities:
    """Values at the nodes of panels."""

    panels: Panels
    by_grade: Array
    """Shape (grades, periods, panels, nodes): the density of default."""
    discount_factors: Array
    """Shape (periods, panels, nodes)."""

    def default_probability(self, grades: Array, periods: Array, offsets: Array) -> Array:
        """For each loan, that of its grade up to an offset into a period."""
        by_panel = self.by_grade @ RULE.weights * self.panels.half_widths
        in_order = by_panel.reshape(len(by_panel), -1)
        cumulative = np.zeros_like(in_order)
        np.cumsum(in_order[:, :-1], axis=1, out=cumulative[:, 1:])

        panel = self.panels.panel_of(offsets)
        before_panel = cumulative.reshape(by_panel.shape)[grades, periods, panel]
        weights = self.panels.partial_weights(panel, offsets)
        within_panel = np.einsum("ij,ij->i", weights, self.by_grade[grades, periods, panel])
        return np.maximum(before_panel + within_panel, 0.0)


def default_densities(
    scenarios: Sequence[Scenario], curve: Curve, frequency: int, periods: int, decay: float
) -> Densities:
    """The densities, on panels narrow enough for them to be multiplied by exp(-`decay` t)."""
    end = periods / frequency
    all_rates: list[Rate] = [curve.short_rate]
    for scenario in scenarios:
        all_rates += scenario.chain.rates.values()
    has_functions = any(map(rates.is_function, all_rates))
    breaks = np.array(sorted({t for rate in all_rates for t in rates.breaks_of(rate) if t < end}))
    cuts = _cuts_of_period(breaks, 1 / frequency)

    # No eigenvalue of a generator is larger than twice its fastest exit rate.
    samples = np.concatenate([[0.0], breaks])
    if has_functions:
        samples = np.concatenate([samples, np.linspace(0, end, _FUNCTION_SAMPLES)])
    decay += np.abs(forward_rates(curve, samples)).max()
    decay += 2 * max((_fastest_exit(x.chain, samples) for x in scenarios), default=0.0)

    counts = np.maximum(np.ceil(np.diff(cuts) * decay / _MOST_DECAY), 1)
    for _ in range(_REFINEMENTS):
        _require_room(scenarios, counts.sum() * periods * _ORDER)
        panels = Panels(frequency, periods, _subdivided(cuts, counts))
        densities = _on_panels(scenarios, curve, panels)
        functions = [densities.discount_factors, *densities.by_grade]
        if not has_functions or all(map(_is_resolved, functions)):
            return densities
        counts *= 2
    raise MethodError("a rate changes too abruptly to be integrated", cure="describe it with Steps")


def _cuts_of_period(breaks: Array, period: float) -> Array:
    """From 0 to `period`: the distinct times within their own periods at which the breaks fall."""
    cuts = np.unique(np.concatenate([[0.0, period], breaks % period]))
    cuts = np.append(cuts[:-1][np.diff(cuts) > _SAME_TIME], period)
    cuts[0] = 0.0
    return cuts


def _subdivided(cuts: Array, counts: Array) -> Array:
    """The bounds of so many equal panels between each cut and the next."""
    starts = [
        np.linspace(begin, end, int(count), endpoint=False)
        for begin, end, count in zip(cuts, cuts[1:], counts)
    ]
    return np.concatenate([*starts, cuts[-1:]])


def _count_grades(scenarios: Sequence[Scenario]) -> int:
    return len(scenarios[0].starts) if scenarios else 0


def _require_room(scenarios: Sequence[Scenario], times: float) -> None:
    """Raise if the densities at so many times would take too much memory or time."""
    task = f"tabulating default densities at {times:,.0f} times"
    entries = sum(len(scenario.chain.states) ** 2 for scenario in scenarios)
    require_memory(times * (_BYTES_A_GRADE * _count_grades(scenarios) + _OTHER_BYTES), task, _HINT)
    require_time(_SECONDS_A_MATRIX_ENTRY * times * entries, task, _HINT)


def _on_panels(scenarios: Sequence[Scenario], curve: Curve, panels: Panels) -> Densities:
    times = panels.times
    grades = _count_grades(scenarios)
    by_grade = np.zeros((grades, times.size))
    for scenario in scenarios:
        by_grade += scenario.weight * _density(scenario, times.ravel())
    factors = discount_factors(curve, times.ravel())
    return Densities(panels, by_grade.reshape(grades, *times.shape), factors.reshape(times.shape))


def _is_resolved(values: Array) -> bool:
    """Whether a polynomial on each panel follows them. Two coefficients cover odd and even."""
    last_coefficients = values @ _TO_COEFFICIENTS[-2:].T
    return bool(np.abs(last_coefficients).max() <= _TOLERANCE * values.max())


def _fastest_exit(chain: Chain, times: Array) -> float:
    exits = np.zeros((len(chain.states), len(times)))
    for (origin, _), rate in rates_by_position(chain).items():
        exits[origin] += rate_values(rate, times, "a rate of a scenario")
    return float(exits.max())


def _density(scenario: Scenario, times: Array) -> Array:
    """By grade and time."""
    chain = scenario.chain
    size = len(chain.states)
    batches = []
    for batch in np.array_split(times, math.ceil(len(times) * size**2 / _BATCH)):
        intensities = np.zeros((len(batch), size))
        for (origin, destination), rate in rates_by_position(chain).items():
            if chain.states[destination] == chain.default:
                intensities[:, origin] = rate_values(rate, batch, "a rate of default")
        matrices = transition_matrices(chain, batch)
        batches.append(np.einsum("tik,tk->it", matrices, intensities)[scenario.starts])
    return np.concatenate(batches, axis=1)
