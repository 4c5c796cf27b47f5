"""The change in a price if one name defaults now."""

from collections.abc import Mapping
from itertools import chain
from typing import Literal, overload

import numpy as np

from markovcredit._lib.sampling import Seed
from markovcredit._lib.time_grid import FIRST_INSTANT
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import is_symbolic
from markovcredit.analysis.bounds import SampledFloat, with_standard_error
from markovcredit.analysis.sums import MethodOrConditional
from markovcredit.cox.intensity import Intensity, equivalent_rate
from markovcredit.errors import InputError, unknown
from markovcredit.model.chain import Chain
from markovcredit.model.entities import Firm
from markovcredit.model.model import CHAIN_NAME, Model, as_compiled
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.counterparty.adjustments import close_out_on_default
from markovcredit.pricing.hedging.figures import Pricer, error_of, figures
from markovcredit.pricing.instruments.base import Instrument, SingleName, require_one
from markovcredit.pricing.valuation import on_rated_firm
from markovcredit.rates import Steps
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.transitions import component_steps, shock_steps, starting_states


@overload
def jump_to_default(
    instrument: Instrument,
    model: Model | Chain | Steps | Intensity,
    discount: DiscountLike,
    name: Name,
    *,
    method: Literal["conditional"],
    paths: int | None = None,
    seed: Seed = 0,
) -> SampledFloat: ...
@overload
def jump_to_default(
    instrument: Instrument,
    model: Model | Chain | Steps | Intensity,
    discount: DiscountLike,
    name: Name,
    *,
    method: MethodOrConditional = "auto",
    paths: int | None = None,
    seed: Seed = 0,
) -> float: ...
def jump_to_default(
    instrument: Instrument,
    model: Model | Chain | Steps | Intensity,
    discount: DiscountLike,
    name: Name,
    *,
    method: MethodOrConditional = "auto",
    paths: int | None = None,
    seed: Seed = 0,
) -> float:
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
    method : {"auto", "expm", "eigen", "uniformization", "conditional"}
        As for `price`. Under ``"conditional"`` all the prices share their random numbers, and the
        answer has a ``standard_error``.
    paths : int, optional
        How many paths ``"conditional"`` starts from, as for `price`.
    seed : int, SeedSequence or Generator, default 0
        For those paths.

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
    pricer = Pricer.read(method, paths, seed)
    is_one_name = isinstance(model, Chain | Steps | Intensity)
    if is_one_name and isinstance(instrument, SingleName) and name != instrument.name:
        raise unknown("name", name, [instrument.name])
    if isinstance(model, Chain | Steps):
        instrument, model = on_rated_firm(instrument, model)
        name = CHAIN_NAME

    legs = pricer.legs(instrument, model, discount)
    if not isinstance(model, Intensity):
        as_compiled(model).require_numbers()
    if is_symbolic(instrument._price(legs).value):
        raise InputError("a jump to default needs numbers", cure="give every symbol a value")
    if isinstance(model, Intensity):
        # Nothing is random after the default but the short rate, whose mean discount is enough.
        model = Model([Firm(name, 0.0)])
        if isinstance(discount, Intensity):
            discount = equivalent_rate(discount)

    jump = _jump(instrument, model, discount, name, pricer, before=figures(instrument, legs))
    if pricer.sampling is None:
        return float(jump[0])
    return with_standard_error(float(jump[0]), np.array(error_of(jump)))


def _jump(
    instrument: Instrument,
    model: Model,
    discount: DiscountLike,
    name: Name,
    pricer: Pricer,
    before: Array,
) -> Array:
    """In the form that `figures` gives, as the value `before` is."""
    compiled = as_compiled(model)
    component = compiled.obligor(name)
    destinations = _after_one_default(component)
    contract = instrument._contract(compiled)
    rows, priors = starting_states(compiled)
    now = dict(zip(compiled.names, rows.T))
    if component.has_exits and not component.exposed[now[name]].any():
        return np.zeros(1)
    then = {**now, name: destinations[now[name]]}
    posterior = _posterior_given_default(
        compiled, name, destinations, rows, np.prod(priors, axis=0)
    )

    def started(states: Mapping[Name, Array]) -> Model:
        sources = _updated_by_default(compiled, name)
        masses = np.zeros([compiled.by_name[source].size for source in sources])
        np.add.at(masses, tuple(states[source] for source in sources), posterior)
        return model.starting_at(Table(sources, masses))

    def value_in(start: Model) -> Array:
        return figures(instrument, pricer.legs(instrument, start, discount))

    due = instrument._flows_due_now(contract)
    paid = sum(flow.scale * np.sum(posterior * flow.amount.between(now, then)) for flow in due)
    if contract.market_recovery is not None and contract.market_recovery[0] == name:
        just_before = before if len(rows) == 1 else value_in(started(now))
        paid = paid + contract.market_recovery[1] * just_before
    if contract.stopping is not None and not np.any(contract.stopping.is_short_of(then)):
        return np.asarray(paid - before - instrument._upfront)

    jumped = started(then)
    paid = paid + close_out_on_default(instrument, jumped, discount, name, now[name], posterior)
    return np.asarray(paid + value_in(jumped) - before)


def _after_one_default(component: Component) -> Array:
    """Where each of its states goes when one more of its names defaults, if one can."""
    if component.is_rated_pool:
        raise InputError(
            f"{component.name!r} is a rated pool, so it matters which grade loses a name",
            cure="price the model from the new counts with starting_at, or list that name as a "
            "RatedFirm",
        )
    one_more = np.minimum(component.defaults + 1, component.n_obligors)
    destinations = np.array([np.argmax(component.defaults == count) for count in one_more])
    return np.where(component.exposed, destinations, component.after_shock)


def _posterior_given_default(
    compiled: CompiledModel, name: Name, destinations: Array, rows: Array, prior: Array
) -> Array:
    """The distribution of the starting states, given that `name` alone defaults now."""
    if len(rows) == 1:
        return prior
    column = compiled.names.index(name)
    after = rows.copy()
    after[:, column] = destinations[rows[:, column]]
    is_alive = after[:, column] != rows[:, column]

    numeric = compiled.at(FIRST_INSTANT)
    own_steps = component_steps(numeric, numeric.by_name[name], rows)
    rate = np.zeros(len(rows))
    for step in chain(own_steps, shock_steps(numeric, rows)):
        alone = (step.entered == after[step.rows]).all(axis=1)
        np.add.at(rate, step.rows[alone], np.maximum(step.rates[alone], 0.0))

    # A default that the model rules out says only that the name was alive.
    candidates = prior * rate, np.where(is_alive, prior, 0.0), prior
    mass = next(candidate for candidate in candidates if candidate.any())
    return mass / mass.sum()


def _updated_by_default(compiled: CompiledModel, name: Name) -> tuple[Name, ...]:
    """The names whose starting distribution a default of `name` can change."""
    read = {name, *compiled.sources(name)}
    for shock in compiled.shocks:
        if name in shock.members:
            read.update(shock.members)

    updated: list[Name] = []
    for table in compiled.start:
        is_uncertain = np.count_nonzero(table.values) > 1
        if name in table.sources or (is_uncertain and read.intersection(table.sources)):
            updated += table.sources
    return tuple(updated)
