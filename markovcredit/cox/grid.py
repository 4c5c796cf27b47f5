"""CIR factors as birth-death chains, so that any model can load on them.

The levels are evenly spaced in the square root, in which the process has constant volatility. The
rates match its drift everywhere, and its variance wherever that leaves no rate negative. With steps
u up and d down, drift m and variance v::

    up = (v + m d) / (u (u + d)),    down = (v - m u) / (d (u + d))

Elsewhere the drift alone is matched, by one rate in its direction.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from markovcredit._lib.limits import count_text, require_memory
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_count, as_number, is_number
from markovcredit.cox.cir import CIR
from markovcredit.cox.intensity import Intensity
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.dependence import Contagion
from markovcredit.model.entities import Factor, Firm, Part

# By default, few enough levels that two factors and two firms have only 6,400 joint states.
POINTS = 40

# The levels reach this many scales into the exponential tail, which leaves about exp(-10) of it.
_TAIL_SCALES = 10.0
# A factor that hardly reverts spreads without end, so its levels cover only this many years.
_LONGEST_REVERSION = 30.0
# A level has a label and two transitions, each held in several dicts while its Chain is made.
_BYTES_PER_POINT = 1500


def _root_range(process: CIR) -> tuple[float, float]:
    """The square roots of the lowest and the highest level."""
    if process.kappa:
        reversion_time = min(1 / process.kappa, _LONGEST_REVERSION)
        long_run_mean = process.theta
    else:
        reversion_time = _LONGEST_REVERSION
        long_run_mean = process.x0

    # The distribution's right tail is exponential, with a scale that grows to sigma^2 / (2 kappa).
    tail_scale = process.sigma**2 / 2 * reversion_time
    reach = math.sqrt(_TAIL_SCALES * tail_scale)
    low = math.sqrt(min(process.x0, long_run_mean)) - reach
    high = math.sqrt(max(process.x0, long_run_mean)) + reach
    return max(low, 0.0), high


def _levels(process: CIR, points: int) -> Array:
    """At most `points` levels, in order, of which one is exactly the starting value."""
    low, high = _root_range(process)
    start = math.sqrt(process.x0)

    # Share the steps between the two sides of the start, with at least one for a side with room.
    n_steps = points - 1
    n_below = 0
    if start > low:
        n_below = max(round(n_steps * (start - low) / (high - low)), 1)
    if high > start:
        n_below = min(n_below, n_steps - 1)

    below = np.linspace(low, start, n_below + 1)
    above = np.linspace(start, high, n_steps - n_below + 1)
    roots = np.append(below, above)
    return np.unique(np.where(roots == start, process.x0, roots**2))


def _birth_death_rates(process: CIR, levels: Array) -> tuple[Array, Array]:
    """The rates up and down from each level."""
    drift = process.kappa * (process.theta - levels)
    variance = process.sigma**2 * levels
    step_up = np.append(np.diff(levels), np.inf)
    step_down = np.append(np.inf, np.diff(levels))

    # The infinite steps at the two ends give nan, so only the drift is matched there.
    with np.errstate(invalid="ignore"):
        up = (variance + drift * step_down) / (step_up * (step_up + step_down))
        down = (variance - drift * step_up) / (step_down * (step_up + step_down))
    matches_variance = (up >= 0) & (down >= 0)
    up = np.where(matches_variance, up, np.maximum(drift, 0) / step_up)
    down = np.where(matches_variance, down, np.maximum(-drift, 0) / step_down)
    return up, down


def _birth_death_factor(process: CIR, name: Name, points: int) -> Factor:
    """A birth-death chain whose states are the factor's levels."""
    count = as_count(points, "the number of points", minimum=3)
    task = f"a factor of {count_text(count)} levels"
    require_memory(_BYTES_PER_POINT * count, task, "use fewer points")

    levels = _levels(process, count)
    up, down = _birth_death_rates(process, levels)
    states = levels.tolist()
    transitions = dict(zip(pairwise(states), up))
    transitions |= {(high, low): rate for (low, high), rate in zip(pairwise(states), down[1:])}
    return Factor(name, Chain(transitions, states), process.x0)


def loading(
    factor: Factor,
    target: Name | Iterable[Name],
    weight: float = 1.0,
    *,
    moves: str | tuple[Hashable, Hashable] = "default",
) -> Contagion:
    """The contagion that adds `weight` times a factor's level to the rates of `target`.

    Parameters
    ----------
    factor : Factor
        One whose states are numbers, such as those that `discretize` makes.
    target : name or list of names
        The firms or pools that load on the factor.
    weight : float, default 1
        The rate per year that is added for each unit of the factor's level.
    moves : {"default", "downgrades", "all"} or (from, to)
        The target's transitions whose rates change, as for `Contagion`.

    Returns
    -------
    Contagion
        The part to add to a `Model`, beside the factor.
    """
    levels: list[Any] = []
    if isinstance(factor, Factor):
        levels += as_chain(factor.chain, "a chain").states
    if not levels or not all(map(is_number, levels)):
        raise InputError(
            "a loading needs a Factor whose states are its levels", cure="see cox.discretize"
        )
    weight = as_number(weight, "the weight")
    added = {level: weight * level for level in levels}
    return Contagion(factor.name, target, add=added, moves=moves)


def discretize(members: Mapping[Name, CIR | Intensity], points: int = POINTS) -> list[Part]:
    r"""The parts of an ordinary model in which CIR factors are birth-death chains.

    It is an approximation, whose error falls about as the square of `points`: compare two sizes.

    Parameters
    ----------
    members : dict
        ``{name: CIR}`` makes a `Factor` whose states are its levels. ``{name: Intensity}`` makes a
        `Firm` that loads on its factors, which are called x1, x2 and so on if not named.
    points : int, default 40
        The levels of each factor.

    Returns
    -------
    list of parts
        The factors first. Add any others, and pass them to `Model`.

    Notes
    -----
    At a level with drift m and variance v, and with steps u up and d down, the rates are

    .. math:: q_{up} = (v + m d) / (u (u + d)), \quad q_{down} = (v - m u) / (d (u + d)).

    Where one would be negative, only the drift is matched.

    Examples
    --------
    >>> import markovcredit as mc
    >>> intensity = Intensity({CIR(0.03, 0.5, 0.05, 0.5): 1})
    >>> model = mc.Model(discretize({"A": intensity}))
    >>> abs(mc.survival(model, "A", 5) - intensity.survival(5)) < 1e-4
    True
    """
    is_mapping = isinstance(members, Mapping)
    if not is_mapping or not all(isinstance(x, CIR | Intensity) for x in members.values()):
        raise InputError("discretize takes {name: CIR or Intensity}")

    intensities = {name: x for name, x in members.items() if isinstance(x, Intensity)}
    factor_names = {x: name for name, x in members.items() if isinstance(x, CIR)}
    for intensity in intensities.values():
        for process in intensity.weights:
            factor_names.setdefault(process, f"x{len(factor_names) + 1}")

    factors = {
        process: _birth_death_factor(process, name, points)
        for process, name in factor_names.items()
    }
    firms = [Firm(name, intensity.shift) for name, intensity in intensities.items()]
    loadings = [
        loading(factors[process], name, weight)
        for name, intensity in intensities.items()
        for process, weight in intensity.weights.items()
    ]
    return [*factors.values(), *firms, *loadings]
