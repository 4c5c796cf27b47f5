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
from markovcredit.model.chain import Chain
from markovcredit.rates import Rate
from markovcredit.solvers.quadrature import rate_values
from markovcredit.statespace.curve import Curve, discount_factors, forward_rates

ORDER = 10
_NODES, WEIGHTS = legendre.leggauss(ORDER)
_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1))
_INTEGRALS = legendre.legint(_COEFFICIENTS, lbnd=-1)
# With a rate times a panel's width under this, interpolation is right to about 1e-15.
_DECAY = 0.5
_TOLERANCE, _REFINEMENTS = 1e-9, 5
_SAME_TIME = 1e-12
_BATCH = 2**22
_HINT = "look for a rate that is far too large, or use fewer steps"


class Scenario(NamedTuple):
    """A chain and its weight; and the position among its states of each grade in the book."""

    weight: float
    chain: Chain
    starts: Array


@dataclass(frozen=True)
class Panels:
    """Payment periods that are all cut alike."""

    frequency: int
    periods: int
    bounds: Array
    """From 0 to the length of a period."""

    @property
    def nodes(self) -> Array:
        """By panel and node, from the start of a period."""
        return self.bounds[:-1, None] + self.half_widths[:, None] * (_NODES + 1)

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
        half = self.half_widths[panel]
        powers = legendre.legvander((offsets - self.bounds[panel]) / half - 1, ORDER)
        powers -= legendre.legvander(-1.0, ORDER)  # so that no time gives exactly 0
        return np.asarray(powers @ _INTEGRALS * np.reshape(half, (-1, 1)))


@dataclass(frozen=True)
class Densities:
    """Values at the nodes of panels."""

    panels: Panels
    by_grade: Array
    """By grade, period, panel and node."""
    discount_factors: Array
    """By period, panel and node."""

    def default_probability(self, grades: Array, periods: Array, offsets: Array) -> Array:
        """Up to an offset into a period."""
        areas = self.by_grade @ WEIGHTS * self.panels.half_widths
        flat = areas.reshape(len(areas), -1)
        before = np.zeros_like(flat)
        np.cumsum(flat[:, :-1], axis=1, out=before[:, 1:])
        panel = self.panels.panel_of(offsets)
        weights = self.panels.partial_weights(panel, offsets)
        rest = np.einsum("ij,ij->i", weights, self.by_grade[grades, periods, panel])
        return np.maximum(before.reshape(areas.shape)[grades, periods, panel] + rest, 0.0)


def tabulate(
    scenarios: Sequence[Scenario], curve: Curve, frequency: int, periods: int, decay: float
) -> Densities:
    """The densities, on panels narrow enough for them to be multiplied by exp(-`decay` t)."""
    period, end = 1 / frequency, periods / frequency
    every: list[Rate] = [curve.short_rate]
    every += [rate for x in scenarios for rate in x.chain.rates.values()]
    breaks = np.array(sorted(t for t in set().union(*map(rates.breaks_of, every)) if t < end))
    cuts = np.unique(np.concatenate([[0.0, period], breaks % period]))
    cuts = np.append(cuts[:-1][np.diff(cuts) > _SAME_TIME], period)
    cuts[0] = 0.0
    smooth = any(map(rates.is_function, every))
    samples = np.concatenate([[0.0], breaks, np.linspace(0, end, 32 * smooth)])
    decay += np.abs(forward_rates(curve, samples)).max()
    decay += 2 * max((_fastest_exit(x.chain, samples) for x in scenarios), default=0.0)
    grades = len(scenarios[0].starts) if scenarios else 0
    for refinement in range(_REFINEMENTS):
        counts = np.maximum(np.ceil(np.diff(cuts) * decay / _DECAY), 1) * 2**refinement
        size = counts.sum() * periods * ORDER
        task = f"tabulating default densities at {size:,.0f} times"
        require_memory(8 * size * (3 * grades + 8), task, _HINT)
        require_time(3e-8 * size * sum(len(x.chain.states) ** 2 for x in scenarios), task, _HINT)
        pieces = (np.linspace(a, b, int(n), False) for a, b, n in zip(cuts, cuts[1:], counts))
        panels = Panels(frequency, periods, np.concatenate([*pieces, [period]]))
        times = panels.times
        values = np.zeros((grades, times.size))
        for scenario in scenarios:
            values += scenario.weight * _density(scenario, times.ravel())
        factors = discount_factors(curve, times.ravel()).reshape(times.shape)
        found = Densities(panels, values.reshape(grades, *times.shape), factors)
        if not smooth or all(map(_is_resolved, [factors, *found.by_grade])):
            return found
    raise MethodError("a rate changes too abruptly to be integrated; describe it with Steps")


def _is_resolved(values: Array) -> bool:
    return bool(np.abs(values @ _COEFFICIENTS[-2:].T).max() <= _TOLERANCE * values.max())


def _fastest_exit(chain: Chain, times: Array) -> float:
    exits = np.zeros((len(chain.states), len(times)))
    for (origin, _), rate in chain._moves.items():
        exits[origin] += rate_values(rate, times, "a rate of a scenario")
    return float(exits.max())


def _density(scenario: Scenario, times: Array) -> Array:
    """By grade and time."""
    chain, size = scenario.chain, len(scenario.chain.states)
    found = []
    for batch in np.array_split(times, math.ceil(len(times) * size**2 / _BATCH)):
        intensities = np.zeros((len(batch), size))
        for (origin, destination), rate in chain._moves.items():
            if chain.states[destination] == chain.default:
                intensities[:, origin] = rate_values(rate, batch, "a rate of default")
        matrices = transition_matrices(chain, batch)
        found.append(np.einsum("tik,tk->it", matrices, intensities)[scenario.starts])
    return np.concatenate(found, axis=1)
