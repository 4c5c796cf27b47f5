"""A jump-threshold model as firms and shocks.

Jumps that pass the levels of exactly the names S arrive as a Poisson process, independent of those
for any other subset. So each subset is a common shock, at the rate that the Levy copula gives it.
A subset is written as a bit mask, and a case is a joint state of the factors that drive the levels.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from markovcredit import rates
from markovcredit._lib.typing import Name
from markovcredit.errors import InputError, TooLargeError
from markovcredit.levy.copulas import MAX_NAMES, Independent, LevyCopula
from markovcredit.levy.processes import Jumps
from markovcredit.model.chain import as_chain
from markovcredit.model.dependence import Rule, Shock
from markovcredit.model.entities import Factor, Firm, Part
from markovcredit.model.model import Model
from markovcredit.rates import Rate, Steps

# Every subset has a rate in every case. This allows 128 cases at the most names.
_MAX_RATES = 2**19

type _Case = tuple[Hashable, ...]
type _RatesByCase = dict[_Case, dict[int, Rate]]
"""The rate of each subset, in each case."""


class _TailIntegral(NamedTuple):
    """A name's tail integral, by the state of its factor. With no factor, the one state is None."""

    factor: Factor | None
    by_state: dict[Hashable, Rate]

    def given(self, states: Mapping[Factor, Hashable]) -> Rate:
        return self.by_state[None if self.factor is None else states[self.factor]]


def threshold_model(
    firms: Mapping[Name, tuple[Jumps, Any]], copula: LevyCopula | None = None
) -> Model:
    r"""Firms that default when their log share price jumps to a level or below.

    Parameters
    ----------
    firms : dict
        ``{name: (process, level)}``. A level is a negative number, `Steps`, a function of time,
        or ``{Factor: {state: level}}``.
    copula : Levy copula, optional
        Left out, the jumps are independent. `Frank` and `Clayton` take up to 12 names.

    Returns
    -------
    Model
        A firm for each name, a shock for each group that can jump together, and then any factors.
        A firm's own intensity is the rate of its jumps alone. Add contagion to its ``parts``.

    Notes
    -----
    In the jump-threshold model [1]_, the copula gives the rate F(T) of jumps that default at least
    the names T. The shock to exactly the names S has the rate

    .. math:: \lambda_S = \sum_{T \supseteq S} (-1)^{|T| - |S|} F(T).

    References
    ----------
    .. [1] Garreau, P. and Kercheval, A. (2016). A structural jump threshold framework for credit
       risk. *SIAM Journal on Financial Mathematics* 7.

    Examples
    --------
    >>> import markovcredit as mc
    >>> from markovcredit.levy import Frank, Stable
    >>> jumps = Stable(1.5, 0.01)
    >>> model = threshold_model({"A": (jumps, -0.63), "B": (jumps, -0.48)}, Frank(50))
    >>> round(1e4 * mc.price(mc.KthToDefault(1, 5, frequency=None), model, 0.03).par_spread)
    219
    """
    if copula is None:
        copula = Independent()
    if not isinstance(copula, LevyCopula):
        raise InputError(
            f"{copula!r} is not a Levy copula", cure="use Frank, Clayton, Independent or Dependent"
        )
    if not isinstance(firms, Mapping) or not firms:
        raise InputError("no firms are named", cure="give the firms as {name: (process, level)}")

    tails = [_read_firm(name, given) for name, given in firms.items()]
    factors = list(dict.fromkeys(tail.factor for tail in tails if tail.factor is not None))
    by_case = _rates_by_case(copula, tails, factors)

    names = list(firms)
    factor_names = [factor.name for factor in factors]
    own_jumps = _firms(names, factor_names, by_case)
    joint_jumps = _shocks(names, factor_names, by_case)
    return Model([*own_jumps, *joint_jumps, *factors])


def _read_firm(name: Name, given: object) -> _TailIntegral:
    if not (isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], Jumps)):
        raise InputError(f"{name!r} needs (process, level), such as (Stable(1.5, 0.01), -0.5)")

    process, level = given
    try:
        if isinstance(level, Mapping):
            return _driven_tail(process, level)
        tail = rates.as_rate(process.tail(level), "its tail integral")
        return _TailIntegral(None, {None: tail})
    except InputError as error:
        raise InputError(f"for {name!r}: {error.problem}", cure=error.cure) from None


def _driven_tail(process: Jumps, level: Mapping[object, object]) -> _TailIntegral:
    """The tail integral at a level that is given as ``{Factor: {state: level}}``."""
    factor, levels = next(iter(level.items()), (None, None))
    if len(level) != 1 or not isinstance(factor, Factor) or not isinstance(levels, Mapping):
        raise InputError("a level that a factor drives is {Factor: {state: level}}")

    states = _states(factor)
    if set(levels) != set(states):
        raise InputError(
            f"the levels do not match the states of {factor.name!r}",
            cure=f"give a level for each of the states {list(states)}, and no other",
        )
    return _TailIntegral(factor, {state: process.tail(value) for state, value in levels.items()})


def _states(factor: Factor) -> Sequence[Hashable]:
    return as_chain(factor.chain, "a chain").states


def _rates_by_case(
    copula: LevyCopula, tails: list[_TailIntegral], factors: list[Factor]
) -> _RatesByCase:
    n_cases = math.prod(len(_states(factor)) for factor in factors)
    n_subsets = 2 ** min(len(tails), MAX_NAMES)
    if n_cases * n_subsets > _MAX_RATES:
        raise TooLargeError(f"the levels' factors have {n_cases:,} joint states", cure="use fewer")

    by_case = {}
    for case in product(*map(_states, factors)):
        states = dict(zip(factors, case))
        by_case[case] = _subset_rates(copula, [tail.given(states) for tail in tails])
    return by_case


def _firms(names: list[Name], factors: list[Name], by_case: _RatesByCase) -> list[Part]:
    """A firm for each name at the rate of its jumps alone, with a rule if factors change that."""
    parts: list[Part] = []
    for i, name in enumerate(names):
        own_rates = {case: by_subset.get(1 << i, 0.0) for case, by_subset in by_case.items()}
        first = next(iter(own_rates.values()))
        parts.append(Firm(name, first))
        if any(rate != first for rate in own_rates.values()):
            parts.append(Rule(name, factors, _ByCase(own_rates)))
    return parts


def _shocks(names: list[Name], factors: list[Name], by_case: _RatesByCase) -> list[Shock]:
    """A shock for each subset of several names that can jump together."""
    masks = {mask for by_subset in by_case.values() for mask in by_subset if mask.bit_count() > 1}
    shocks = []
    for mask in sorted(masks):
        members = [name for i, name in enumerate(names) if mask & (1 << i)]
        rate = {case: by_subset[mask] for case, by_subset in by_case.items() if mask in by_subset}
        if factors:
            shocks.append(Shock(members, rate, given=factors))
        else:
            shocks.append(Shock(members, rate[()]))
    return shocks


def _subset_rates(copula: LevyCopula, tails: Sequence[Rate]) -> dict[int, Rate]:
    """The rate of each subset, in steps wherever a tail integral has steps."""
    breaks = sorted(set().union(*map(rates.breaks_of, tails)) - {0})
    steps = [
        _rates_in_step(copula, [rates.step_at(tail, date) for tail in tails])
        for date in [0.0, *breaks]
    ]
    if not breaks:
        return steps[0]
    masks = set().union(*steps)
    return {mask: Steps(breaks, [step.get(mask, 0.0) for step in steps]) for mask in masks}


def _rates_in_step(copula: LevyCopula, tails: list[Any]) -> dict[int, Rate]:
    """The rate of each subset, from tail integrals that are numbers or functions of time."""
    if isinstance(copula, Independent):
        return {1 << i: tail for i, tail in enumerate(tails)}
    if not any(map(rates.is_function, tails)):
        return dict(copula._subset_rates(tails))

    if len(tails) > MAX_NAMES:
        raise TooLargeError(
            f"levels that are functions of time take {MAX_NAMES} names",
            cure="use fewer, or the Independent copula, or Steps with the Dependent copula",
        )
    shared = rates.SharedRates(partial(_rates_at, copula, tails))
    return {mask: shared.rate(mask) for mask in range(1, 2 ** len(tails))}


def _rates_at(copula: LevyCopula, tails: Sequence[Rate], t: float) -> dict[int, float]:
    values = [rates.value_at(tail, t, "a tail integral") for tail in tails]
    return copula._quick_subset_rates(values)


@dataclass(frozen=True)
class _ByCase:
    """A rule's function, as a table."""

    table: Mapping[_Case, Rate] = field(hash=False, repr=False)

    def __call__(self, states: dict[Name, Hashable]) -> Rate:
        return self.table[tuple(states.values())]
