"""The change in a price if one name defaults now."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.time_grid import FIRST_INSTANT
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import is_symbolic
from markovcredit.cox.intensity import Intensity
from markovcredit.errors import InputError, unknown
from markovcredit.model.chain import Chain
from markovcredit.model.entities import Firm
from markovcredit.model.model import CHAIN_NAME, Model, as_compiled
from markovcredit.pricing.counterparty.adjustments import close_out_on_default
from markovcredit.pricing.instruments.base import Instrument, require_one
from markovcredit.pricing.instruments.standard import DatedSwap
from markovcredit.pricing.valuation import on_rated_firm, price
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table
from markovcredit.statespace.transitions import component_steps, shock_steps, starting_states


def jump_to_default(instrument: Instrument, model: Any, discount: Any, name: Name) -> float:
    """The change in an instrument's value if `name` defaults now, with what that makes it pay.

    If the model starts from a distribution, the default is news about the state: each state is
    weighed by the rate at which `name` alone defaults in it. A name that has left by an absorbing
    exit, such as prepayment, cannot default, and its jump is zero.

    Parameters
    ----------
    instrument : Instrument
        One bond, swap or claim, as for `price`.
    model : Model, Chain or cox.Intensity
        The names and their risk-neutral intensities.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.
    name : str
        A firm; or a pool, which loses one name. On a chain or an intensity, the instrument's name.

    Returns
    -------
    float
        The gain to the holder, or to the buyer of protection, per unit of notional.

    Examples
    --------
    >>> import markovcredit as mc
    >>> swap = mc.CDS("A", 5, frequency=None, spread=0.012)
    >>> round(jump_to_default(swap, mc.Model([mc.Firm("A", 0.02)]), 0.03, "A"), 12)
    0.6
    """
    require_one(instrument, "jump_to_default")
    if isinstance(model, Chain | rates.Steps | Intensity):
        if name != (own := getattr(instrument, "name", name)):
            raise unknown("name", name, [own])
        if not isinstance(model, Intensity):
            (instrument, model), name = on_rated_firm(instrument, model), CHAIN_NAME
    before = price(instrument, model, discount)
    if isinstance(model, Intensity):
        # Nothing is random after the default but the short rate, whose mean discount is enough.
        model = Model([Firm(name, 0.0)])
        discount = discount._curve() if isinstance(discount, Intensity) else discount
    compiled = as_compiled(model)
    compiled.require_numbers()
    if is_symbolic(before.value):
        raise InputError("a jump to default needs numbers; give every symbol a value")
    if (component := compiled.obligor(name)).is_rated_pool:
        raise InputError(
            f"{name!r} is a rated pool, so it matters which grade loses a name; price the model "
            "from the new counts with starting_at, or list that name as a RatedFirm"
        )
    one_more = np.minimum(component.defaults + 1, component.n_obligors)
    destinations = np.array([np.argmax(component.defaults == k) for k in one_more])
    destinations = np.where(component.exposed, destinations, component.after_shock)
    contract, (rows, priors) = instrument._contract(compiled), starting_states(compiled)
    now = dict(zip(compiled.names, rows.T))
    if component.has_exits and not component.exposed[now[name]].any():
        return 0.0
    then = {**now, name: destinations[now[name]]}
    mass = _posterior_given_default(compiled, name, destinations, rows, np.prod(priors, axis=0))

    def started(states: Mapping[Name, Array]) -> Any:
        sources = _updated_by_default(compiled, name)
        masses = np.zeros([compiled.by_name[x].size for x in sources])
        np.add.at(masses, tuple(states[x] for x in sources), mass)
        return model.starting_at(Table(sources, masses))

    legs = (flows for leg, flows in contract.legs.items() if not str(leg).startswith("safe "))
    if isinstance(instrument, DatedSwap):
        # The premium that accrued before the trade is paid now, and its rebate cancels it.
        legs = (contract.legs[leg] for leg in ["protection"])
    due = [f for f in chain(*legs) if f.kind == "move" and f.begin == 0 and not f.accrues]
    paid = sum(f.scale * np.sum(mass * f.amount.between(now, then)) for f in due)
    if contract.market_recovery is not None and contract.market_recovery[0] == name:
        lost = before if len(rows) == 1 else price(instrument, started(now), discount)
        paid += contract.market_recovery[1] * lost.value
    if contract.stopping is not None and not np.any(contract.stopping.holds(then)):
        return float(paid - before.value - getattr(instrument, "upfront", 0))
    jumped = started(then)
    paid += close_out_on_default(instrument, jumped, discount, name, now[name], mass)
    after = price(instrument, jumped, discount)
    return float(paid + after.value - before.value)


def _posterior_given_default(
    compiled: CompiledModel, name: Name, destinations: Array, rows: Array, prior: Array
) -> Array:
    """The distribution of the starting states, given that `name` alone defaults now."""
    if len(rows) == 1:
        return prior
    numeric, column = compiled.at(FIRST_INSTANT), compiled.names.index(name)
    after, rate = rows.copy(), np.zeros(len(rows))
    after[:, column] = destinations[rows[:, column]]
    alive = after[:, column] != rows[:, column]
    own = component_steps(numeric, numeric.by_name[name], rows)
    for step in chain(own, shock_steps(numeric, rows)):
        alone = (step.entered == after[step.rows]).all(axis=1)
        np.add.at(rate, step.rows[alone], np.maximum(step.rates[alone], 0.0))
    # A default that the model rules out says only that the name was alive.
    mass = next(x for x in (prior * rate, prior * alive, prior) if x.any())
    return mass / mass.sum()


def _updated_by_default(compiled: CompiledModel, name: Name) -> tuple[Name, ...]:
    """The names whose starting distribution a default of `name` can change."""
    read = {name, *compiled.sources(name)}
    read.update(x for shock in compiled.shocks if name in shock.members for x in shock.members)
    return tuple(
        x
        for table in compiled.start
        if name in table.sources
        or (read.intersection(table.sources) and np.count_nonzero(table.values) > 1)
        for x in table.sources
    )
