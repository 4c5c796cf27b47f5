"""`price`: asking each instrument for its contract, and an engine for the contract's legs.

Every engine has one function, ``plan_legs``, and none calls back into this module.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import is_dataclass, replace
from functools import partial
from typing import Any, overload

import numpy as np

from markovcredit import rates
from markovcredit._lib.sampling import Sampling, Seed
from markovcredit._lib.validation import (
    bounded,
    is_collection,
    is_symbolic,
)
from markovcredit.analysis.single_name import rated_chain
from markovcredit.analysis.sums import MethodOrConditional
from markovcredit.cox.intensity import Intensity
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain
from markovcredit.model.compiler import compile_parts
from markovcredit.model.entities import Firm, RatedFirm
from markovcredit.model.model import CHAIN_NAME, Model, as_compiled
from markovcredit.pricing.cashflows import Contract, DiscountLike
from markovcredit.pricing.counterparty.adjustments import plan_close_outs
from markovcredit.pricing.engines import affine, conditional, markov, monte_carlo
from markovcredit.pricing.engines.submodels import needed_names
from markovcredit.pricing.instruments.base import Instrument, SingleName, Swap
from markovcredit.pricing.instruments.bonds import Bond
from markovcredit.pricing.results import BondPrice, Legs, Price, SwapPrice
from markovcredit.rates import Steps
from markovcredit.reduction.batching import cheaper_apart
from markovcredit.reduction.conditioning import plan_or_offer, read_method
from markovcredit.reduction.plan import Node, planned
from markovcredit.simulation.results import Simulation, simulated_model
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount, is_by_state
from markovcredit.statespace.state_functions import needs_formulas

type Priced = Model | Chain | Steps | Simulation | Intensity


@overload
def price(
    instrument: Swap,
    model: Priced,
    discount: DiscountLike,
    *,
    method: MethodOrConditional = "auto",
    paths: int | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
) -> SwapPrice: ...
@overload
def price(
    instrument: Bond,
    model: Priced,
    discount: DiscountLike,
    *,
    method: MethodOrConditional = "auto",
    paths: int | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
) -> BondPrice: ...
@overload
def price(
    instrument: Instrument,
    model: Priced,
    discount: DiscountLike,
    *,
    method: MethodOrConditional = "auto",
    paths: int | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
) -> Price: ...
@overload
def price(
    instrument: Iterable[Swap],
    model: Priced,
    discount: DiscountLike,
    *,
    method: MethodOrConditional = "auto",
    paths: int | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
) -> list[SwapPrice]: ...
@overload
def price(
    instrument: Iterable[Bond],
    model: Priced,
    discount: DiscountLike,
    *,
    method: MethodOrConditional = "auto",
    paths: int | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
) -> list[BondPrice]: ...
@overload
def price(
    instrument: Iterable[Instrument],
    model: Priced,
    discount: DiscountLike,
    *,
    method: MethodOrConditional = "auto",
    paths: int | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
) -> list[Price]: ...
@planned
def price(
    instrument: Instrument | Iterable[Instrument],
    model: Priced,
    discount: DiscountLike,
    *,
    method: MethodOrConditional = "auto",
    paths: int | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
) -> Node[Price | Sequence[Price]]:
    r"""The present value of an instrument at time 0, per unit of notional.

    Parameters
    ----------
    instrument : instrument, or list of instruments
        Those in a list share one pass over the model.
    model : Model, Chain, Simulation or cox.Intensity
        On a chain, an instrument's name is a rating. On simulated paths, the price has a standard
        error. With symbols, it is a formula.
    discount : float, Curve, rate or dict
        A flat, continuously compounded rate; a `Curve`; `Steps` or a function of time, as the
        short rate; or ``{factor: {state: short rate}}``. With a `cox.Intensity` as the model, it
        may be one too.
    method : {"auto", "expm", "eigen", "uniformization", "conditional"}
        ``"conditional"`` is for baskets and tranches on many different names under an economy that
        changes. It integrates over the paths of the few factors or firms given which the others are
        independent, and gives a standard error. That is 0 for what it can price exactly.
    paths : int, optional
        How many paths ``"conditional"`` starts from, rounded up to a power of two from 256. Left
        out, 2,048.
    seed : int, SeedSequence or Generator, default 0
        For those paths.
    executor : concurrent.futures.Executor, optional
        Works through them, in place of a thread for each core. It is left open.

    Returns
    -------
    Price, or list of Price
        With ``.value`` and ``.legs``; for a bond ``.yield_spread``; and for a swap
        ``.par_spread``, ``.par_upfront``, ``.protection_leg``, ``.annuity``, ``.cva`` and ``.dva``.

    Notes
    -----
    With :math:`C_t` the cumulative cash flow and :math:`r` the short rate, and the model's
    intensities taken as risk-neutral, the value is

    .. math:: E\left[\int \exp\left(-\int_0^t r_u du\right) dC_t\right].

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = mc.Model([mc.Firm("A", 0.02)])
    >>> round(price(mc.CDS("A", 5, frequency=None), model, 0.03).par_spread, 12)
    0.012
    """
    solver, sampling = read_method(method, paths, seed, executor)
    instruments = _as_instruments(instrument)

    def label(found: list[Legs]) -> Price | list[Price]:
        if sampling:
            found = [_with_error(legs) for legs in found]
        prices = [each._price(legs) for each, legs in zip(instruments, found)]
        return prices[0] if isinstance(instrument, Instrument) else prices

    return plan_legs(instruments, model, discount, solver, sampling).then(label)


def _as_instruments(given: Instrument | Iterable[Instrument]) -> list[Instrument]:
    listed = bounded(given, "instruments") if is_collection(given) else [given]
    instruments = []
    for each in listed:
        if not isinstance(each, Instrument):
            raise InputError(
                f"price takes the instrument first, and {type(each).__name__} is not one"
            )
        instruments.append(each)
    return instruments


def _with_error(legs: Legs) -> Legs:
    """Exact legs have a standard error of 0, where one is expected."""
    if legs.covariance is not None or any(map(is_symbolic, legs.values.values())):
        return legs
    count = len(legs.values)
    return replace(legs, covariance=np.zeros((count, count)))


def plan_legs(
    instruments: Sequence[Instrument],
    model: Priced,
    discount: DiscountLike,
    solver: str,
    sampling: Sampling | None,
) -> Node[list[Legs]]:
    """The plan for the legs of each instrument, by the options that `read_method` gives."""
    if sampling and isinstance(model, Simulation):
        raise InputError(
            "method='conditional' draws its own paths", cure="give it the Model itself"
        )
    method = "conditional" if sampling else solver
    close_outs = plan_close_outs(instruments, model, discount, method)
    flows = _plan_flows(instruments, model, discount, solver, sampling)

    def combine(answers: Iterator[Any]) -> list[Legs]:
        legs = list(next(answers))
        for place, close_out in zip(close_outs, answers):
            legs[place] = Legs(legs[place].values, close_out=close_out)
        return legs

    return Node([flows, *close_outs.values()], combine)


def _plan_flows(
    instruments: Sequence[Instrument],
    model: Priced,
    discount: DiscountLike,
    solver: str,
    sampling: Sampling | None,
) -> Node[list[Legs]]:
    """By the engine for this kind of model."""
    if isinstance(model, Chain | Steps):
        rated = (on_rated_firm(instrument, model) for instrument in instruments)
        plans = [
            _plan_on_model([each], as_compiled(x), discount, solver, None) for each, x in rated
        ]
        return Node(plans, lambda answers: [legs for (legs,) in answers])

    if isinstance(model, Intensity):
        contracts = [_single_name_contract(instrument) for instrument in instruments]
        return affine.plan_legs(contracts, model, _as_intensity(discount), solver)

    if isinstance(model, Simulation):
        compiled = simulated_model(model)
        rate = Discount.read(discount, compiled)
        contracts = [instrument._contract(compiled) for instrument in instruments]
        if needs_formulas(compiled, *terms_of(instruments)):
            raise InputError("an instrument that is priced on paths cannot have symbols in it")
        return monte_carlo.plan_legs(contracts, model, rate, solver)

    make_plan = partial(_plan_on_model, instruments, as_compiled(model), discount, solver)
    return plan_or_offer(make_plan, sampling)


def _plan_on_model(
    instruments: Sequence[Instrument],
    compiled: CompiledModel,
    discount: DiscountLike,
    solver: str,
    sampling: Sampling | None,
) -> Node[list[Legs]]:
    """Some instruments are planned alone. The others share their passes over the model."""
    rate = Discount.read(discount, compiled)
    contracts = [instrument._contract(compiled) for instrument in instruments]
    plans: list[tuple[list[int], Node[list[Legs]]]] = []
    exact: list[int] = []
    sampled: list[int] = []
    for place, (instrument, contract) in enumerate(zip(instruments, contracts)):
        if alone := _plan_alone(instrument, contract, compiled, rate, solver):
            plans.append(([place], alone))
        elif sampling and conditional.needs_paths(compiled, contract, rate):
            sampled.append(place)
        else:
            exact.append(place)

    shared = [contracts[place] for place in exact]
    plans.append((exact, markov.plan_legs(shared, compiled, rate, solver)))
    if sampling and sampled:
        shared = [contracts[place] for place in sampled]
        plans.append((sampled, conditional.plan_legs(shared, compiled, rate, sampling)))

    def in_order(answers: Iterator[list[Legs]]) -> list[Legs]:
        found: dict[int, Legs] = {}
        for (places, _), legs in zip(plans, answers):
            found.update(zip(places, legs))
        return [found[place] for place in range(len(contracts))]

    return Node([node for _, node in plans], in_order)


def _plan_alone(
    instrument: Instrument,
    contract: Contract,
    compiled: CompiledModel,
    discount: Discount,
    solver: str,
) -> Node[list[Legs]] | None:
    """As a formula; or name by name, if it is a sum of single-name swaps and that is quicker."""
    part = submodel(compiled, needed_names(compiled, [contract], discount))
    symbols = rates.parameters_of(discount.curve.short_rate)
    if needs_formulas(part, *terms_of(instrument), *symbols):
        from markovcredit.pricing.engines import symbolic

        return symbolic.plan_legs([contract], part, discount, solver)

    pieces = instrument._single_name_parts(part)
    if not pieces or not cheaper_apart(part, [[swap.name, *discount.names] for _, swap in pieces]):
        return None

    def weighted_sum(answers: Iterator[list[Legs]]) -> list[Legs]:
        found = [(weight, legs.values) for (weight, _), legs in zip(pieces, next(answers))]
        names = found[0][1]
        return [Legs({name: sum(weight * legs[name] for weight, legs in found) for name in names})]

    singles = [swap._contract(compiled) for _, swap in pieces]
    child = markov.plan_legs(singles, compiled, discount, solver)
    return Node([child], weighted_sum, f"price {len(pieces)} names apart, and add them up")


def _single_name_contract(instrument: Instrument) -> Contract:
    if not isinstance(instrument, SingleName) or instrument._parties:
        raise InputError(
            "one stochastic intensity prices bonds, and a CDS between safe parties",
            cure="for more, make a Model with cox.discretize",
        )
    return instrument._contract(compile_parts([Firm(instrument.name, 0.0)]))


def _as_intensity(discount: DiscountLike) -> Intensity:
    if isinstance(discount, Intensity):
        return discount
    if is_by_state(discount):
        raise InputError("a short rate that is not deterministic must be a cox.Intensity here")
    rate = Discount.read(discount, CompiledModel((), (), ()))
    rate.require_numbers()
    return Intensity({}, rate.curve.short_rate)


def terms_of(value: object) -> Iterator[Any]:
    """Every number or symbol among an instrument's terms."""
    if isinstance(value, Mapping):
        value = list(value.values())
    elif is_dataclass(value):
        value = list(vars(value).values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from terms_of(item)
    else:
        yield value


def on_rated_firm(instrument: Instrument, ratings: Chain | Steps) -> tuple[SingleName, Model]:
    """An instrument on a rating, as one on a firm that has that rating."""
    if not isinstance(instrument, SingleName):
        raise InputError(
            f"a {type(instrument).__name__} needs a Model", cure="put the chain in a RatedFirm"
        )
    chain = rated_chain(ratings, instrument.name)
    return instrument._on_name(CHAIN_NAME), Model([RatedFirm(CHAIN_NAME, chain, instrument.name)])
