"""CVA and DVA, under a close-out at the risk-free value.

At the first default of a party, at time T, the close-out amount M is the swap's value to the buyer
between safe parties, in the state just after T, plus what the reference name's default at T pays.
A party that has defaulted pays its recovery R of what it owes, and is paid in full. So, with D the
discount::

    value = risk-free value - CVA + DVA
    CVA = (1 - R_seller) E[D(T) max(M, 0); the seller defaults at T]
    DVA = (1 - R_buyer) E[D(T) max(-M, 0); the buyer defaults at T]

Each is an integral over time of the discounted distribution, the rates of the party's default and
the positive part. The value is piecewise smooth and decreasing in the spread, and Newton's method
finds the par spread.

Reference: Brigo and Capponi (2008), Bilateral counterparty risk valuation with stochastic dynamical
models and application to credit default swaps.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from markovcredit._lib.limits import memory_limit
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name, Times
from markovcredit.errors import MethodError
from markovcredit.model.model import Model
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.counterparty.kolmogorov import Equations
from markovcredit.pricing.counterparty.positive_part import RULE, integrate_where_positive
from markovcredit.pricing.counterparty.terms import LEGS, Terms, leg_weights
from markovcredit.pricing.instruments.base import Instrument
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.results import CloseOut
from markovcredit.reduction.plan import Node, solve
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Question
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.horizons import past_horizon

# The seller's default costs the buyer where the amount is positive; its own gains where negative.
SIGNS = (1, -1)
# States times panels that are evaluated at once, which bounds the memory that this takes.
_BATCH = 2**16
# The panels are kept for the search for the par spread if they fit in this share of the memory.
_KEPT_SHARE = 0.125
# Relative. Newton's next step, which is returned, is closer still.
_PAR_TOLERANCE = 1e-9
# More than bisection alone would need.
_MAX_ITERATIONS = 100
# A close-out is costed as so many solves of its equations.
_CLOSE_OUT_PASSES = 3


@dataclass(frozen=True, eq=False)
class _SwapQuestion[Answer](Question):
    """Anything that is read from a swap's equations."""

    terms: Terms
    read: Callable[[Equations], Answer]
    passes: int

    def warning(self, compiled: CompiledModel) -> str:
        return past_horizon(compiled, self.names, max(self.terms.payments.dates))

    def solve(self, compiled: CompiledModel) -> Node[Answer]:
        # The cost and the solve each make their own, so that the plan keeps no large arrays alive.
        equations = partial(Equations, self.terms, compiled, self.times.values.tolist())
        costs = partial(equations().costs, self.passes)
        line = f"value the swap on {self.terms.name!r} in every state, between safe parties"
        return solve(lambda _: self.read(equations()), self.times, costs, compiled.size, line)


def plan_equations[Answer](
    terms: Terms, read: Callable[[Equations], Answer], times: float | Times = 0.0, passes: int = 1
) -> Node[Answer]:
    """The plan for what `read` makes of a swap's equations, on the smallest model that will do."""
    grid = TimeGrid.read(times, 0.0)
    question = _SwapQuestion(terms.names, grid, "auto", terms=terms, read=read, passes=passes)
    return plan(terms.compiled, question)


def plan_close_outs(
    instruments: Sequence[Instrument], model: object, discount: DiscountLike, method: str
) -> dict[int, Node[CloseOut]]:
    """The plan for the close-out of each swap that has one, by its place among `instruments`."""
    plans = {}
    for place, swap in enumerate(instruments):
        if isinstance(swap, CDS) and swap._closes_out:
            terms = Terms.read(swap, model, discount, method)
            plans[place] = plan_equations(terms, _close_out, passes=_CLOSE_OUT_PASSES)
    return plans


class _Panels(NamedTuple):
    """A party's default on some panels of time. There is a row for each outcome and panel."""

    party: int
    density: Array
    """Shape (rows, nodes): the discounted density of the default, times the panel's half-width."""
    amounts: Array
    """Shape (legs, rows, nodes): each leg's part in the close-out amount."""


def _panels(equations: Equations) -> Iterator[_Panels]:
    """All of them, from the start of the swap to its end."""
    chain = equations.chain
    mass = chain.start[chain.open]
    batch = max(1, _BATCH // len(chain.joint))
    order = len(RULE.nodes)
    for begin, end in pairwise(equations.cuts):
        values_at = equations.values_within(begin, end)
        mass, mass_at = equations.discounted_forward(mass, begin, end)

        # Between the steps of both solutions, each is one polynomial.
        bounds = np.union1d(mass_at.ts, values_at.ts)
        for first in range(0, len(bounds) - 1, batch):
            some = bounds[first : first + batch + 1]
            half_widths = np.diff(some)[:, None] / 2
            times = (some[:-1, None] + half_widths * (RULE.nodes + 1)).ravel()
            masses = mass_at(times) * np.repeat(half_widths, order)
            values = values_at(times).reshape(len(LEGS), len(chain.valued), len(times))

            for party, density in enumerate(_densities(equations, begin, times, masses)):
                amounts = equations.close_out(party, values, begin, times - begin)
                shape = (density.size // order, order)
                yield _Panels(party, density.reshape(shape), amounts.reshape(len(LEGS), *shape))


def _densities(equations: Equations, begin: float, times: Array, masses: Array) -> list[Array]:
    """Of each party's default, by outcome and time, from the `masses` by open state and time."""
    if not equations.varies(begin):
        return [closing @ masses for closing in equations.rates(begin).closing]
    by_time = [
        [closing @ mass for closing in equations.rates(t).closing]
        for t, mass in zip(times.tolist(), masses.T)
    ]
    return [np.column_stack(of_party) for of_party in zip(*by_time)]


class _Losses:
    """What is not paid at a close-out. The panels are kept if there is room, or else made again."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._kept: list[_Panels] = []

    def _read(self) -> Iterator[_Panels]:
        kept = []
        room = _KEPT_SHARE * memory_limit()
        for panels in self._kept or _panels(self._equations):
            yield panels
            room -= panels.density.nbytes + panels.amounts.nbytes
            if room >= 0:
                kept.append(panels)
            else:
                kept.clear()
        self._kept = kept

    def at(self, spreads: Sequence[float]) -> Array:
        """By spread, party and leg: the present value of what the party's default leaves unpaid."""
        exposures = np.zeros((len(spreads), len(SIGNS), len(LEGS)))
        for party, density, amounts in self._read():
            for exposure, spread in zip(exposures, spreads):
                owed = np.tensordot(SIGNS[party] * leg_weights(spread), amounts, 1)
                exposure[party] += integrate_where_positive(owed, density, amounts)
        return np.asarray(exposures * self._equations.terms.losses[:, None])


def _close_out(equations: Equations) -> CloseOut:
    chain = equations.chain
    mass = (chain.start * chain.seller * chain.buyer)[chain.valued]
    if not mass.any():
        return CloseOut(value=0.0, cva=0.0, dva=0.0, par_spread=math.nan)
    safe_legs = equations.with_due(equations.values[0.0], 0.0) @ mass
    protection, annuity = safe_legs.tolist()
    safe_spread = protection / annuity if annuity else 0.0

    # One pass serves both the swap's own spread and the first guess at the par spread.
    losses = _Losses(equations)
    spread = equations.terms.spread
    at_spread, at_safe_spread = losses.at([spread, safe_spread])
    cva, dva = np.abs(at_spread @ leg_weights(spread)).tolist()

    def legs_at(trial: float) -> Array:
        by_party = at_safe_spread if trial == safe_spread else losses.at([trial])[0]
        return safe_legs - by_party.sum(axis=0)

    return CloseOut(
        value=float(safe_legs @ leg_weights(spread)) - cva + dva,
        cva=cva,
        dva=dva,
        par_spread=_par_spread(legs_at, safe_spread),
    )


def _par_spread(legs_at: Callable[[float], Array], spread: float) -> float:
    """The root of protection - spread x annuity. The annuity is its slope, though both vary."""
    low = 0.0
    high = math.inf
    for _ in range(_MAX_ITERATIONS):
        protection, annuity = legs_at(spread).tolist()
        if annuity <= 0:
            return math.nan
        newton = max(protection / annuity, 0.0)
        if newton > spread:
            low = spread
        else:
            high = spread
        if min(abs(newton - spread), high - low) <= _PAR_TOLERANCE * spread:
            return float(min(max(newton, low), high))

        # Bisect if Newton's step leaves the bracket. Its lower end of 0 may itself be the root.
        is_within = low < newton < high or newton == low == 0
        spread = newton if is_within else (low + high) / 2
    raise MethodError("the par spread under this close-out does not settle")


def close_out_on_default(
    swap: Instrument,
    model: Model,
    discount: DiscountLike,
    name: Name,
    positions: Array,
    masses: Array,
) -> float:
    """What a default now makes any instrument's close-out pay; `model` starts just after it.

    Just before, `name` was in `positions` with the probabilities `masses`.
    """
    if not (isinstance(swap, CDS) and swap._closes_out and name in swap._parties):
        return 0.0
    terms = Terms.read(swap, model, discount, "auto")
    party = terms.parties.index(name)
    # In a pool, the name that defaults need not be the party.
    component = terms.compiled.by_name[name]
    chance = float(masses @ component.exposed[positions]) / component.n_obligors

    def settlement(equations: Equations) -> float:
        chain = equations.chain
        other_alive = chain.buyer if name == swap.seller else chain.seller
        mass = (chain.start * other_alive)[chain.valued]
        amount = leg_weights(terms.spread) @ equations.with_due(equations.values[0.0], 0.0)
        sign = SIGNS[party]
        unpaid = terms.losses[party] * np.maximum(sign * amount, 0)
        return float(mass @ (amount - sign * unpaid))

    return chance * plan_equations(terms, settlement).answer()
