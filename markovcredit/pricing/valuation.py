"""`price`: choosing how to value each instrument."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from markovcredit import rates
from markovcredit._lib.validation import is_collection
from markovcredit.analysis.single_name import rated_chain
from markovcredit.conditional.expectation import needs_formulas
from markovcredit.cox.intensity import Intensity
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain
from markovcredit.model.entities import RatedFirm
from markovcredit.model.model import CHAIN_NAME, Model, as_compiled
from markovcredit.pricing.cashflows import Contract
from markovcredit.pricing.curves import Discount
from markovcredit.pricing.engines import affine
from markovcredit.pricing.engines import markov as exact
from markovcredit.pricing.engines import monte_carlo as pathwise
from markovcredit.pricing.instruments.base import Instrument
from markovcredit.pricing.results import Legs, Price
from markovcredit.reduction.lumping import exchangeable_classes
from markovcredit.simulation.results import Simulation
from markovcredit.solvers.forward import check_method
from markovcredit.solvers.rehearsal import note
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors, is_small, submodel
from markovcredit.statespace.initial import fits_in_memory


def price(instrument: Any, model: Any, discount: Any, *, method: str = "auto") -> Any:
    """The present value of an instrument at time 0, per unit of notional.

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
    method : {"auto", "expm", "eigen", "uniformization"}

    Returns
    -------
    Price, or list of Price
        With ``.value`` and ``.legs``; for a bond ``.yield_spread``; and for a swap
        ``.par_spread``, ``.par_upfront``, ``.protection_leg``, ``.annuity`` and ``.cva``.

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = mc.Model([mc.Firm("A", 0.02)])
    >>> round(price(mc.CDS("A", 5, frequency=None), model, 0.03).par_spread, 12)
    0.012
    """
    check_method(method)
    instruments = list(instrument) if is_collection(instrument) else [instrument]
    for each in instruments:
        if not isinstance(each, Instrument):
            raise InputError(
                f"price takes the instrument first, and {type(each).__name__} is not one"
            )
    if isinstance(model, Chain | rates.Steps):
        prices = [price(*on_rated_firm(x, model), discount, method=method) for x in instruments]
    elif isinstance(model, Intensity):
        prices = [
            each._price(summed(*affine.value_flows(each, model, discount))) for each in instruments
        ]
    elif isinstance(model, Simulation):
        prices = [_on_paths(each, model, discount) for each in instruments]
    else:
        prices = _on_form(instruments, as_compiled(model), discount, method)
    return prices if is_collection(instrument) else prices[0]


def terms_of(value: Any) -> Iterator[Any]:
    """Every number or symbol among an instrument's terms."""
    if isinstance(value, Mapping):
        value = list(value.values())
    elif hasattr(value, "__dataclass_fields__"):
        value = list(vars(value).values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from terms_of(item)
    else:
        yield value


def on_rated_firm(instrument: Any, ratings: Any) -> tuple[Any, Model]:
    """An instrument on a rating, as one on a firm that has that rating."""
    if not hasattr(instrument, "name"):
        raise InputError(
            f"a {type(instrument).__name__} needs a Model; put the chain in a RatedFirm"
        )
    model = Model([RatedFirm(CHAIN_NAME, rated_chain(ratings, instrument.name), instrument.name)])
    return replace(instrument, name=CHAIN_NAME), model


def _on_paths(instrument: Instrument, paths: Simulation, given: Any) -> Price:
    discount = Discount.read(given, paths._compiled)
    if needs_formulas(paths._compiled, *terms_of(instrument)):
        raise InputError("an instrument that is priced on paths cannot have symbols in it")
    return instrument._price(
        pathwise.value_legs(paths, instrument._contract(paths._compiled), discount)
    )


def _on_form(
    instruments: Sequence[Instrument], compiled: CompiledModel, given: Any, method: str
) -> list[Price]:
    """The prices of instruments on the law of a form."""
    discount = Discount.read(given, compiled)
    contracts = [instrument._contract(compiled) for instrument in instruments]
    legs: dict[int, Legs] = {}
    groups: dict[Any, tuple[CompiledModel, list[int]]] = {}
    for i, (instrument, contract) in enumerate(zip(instruments, contracts)):
        own = exact.adapted(compiled, contract)
        part = submodel(own, exact.needed_names(own, [contract], discount))
        if needs_formulas(
            part, *terms_of(instrument), *rates.parameters_of(discount.curve.short_rate)
        ):
            from markovcredit.pricing.engines import symbolic as formulas

            legs[i] = formulas.value_legs(part, contract, discount)
        elif pieces := _cheaper_pieces(instrument, part, discount):
            note(f"price {len(pieces)} names apart, and add them up")
            prices = _on_form([piece for _, piece in pieces], compiled, given, method)
            weighed = [(weight, found.legs) for (weight, _), found in zip(pieces, prices)]
            legs[i] = Legs({leg: sum(w * x[leg] for w, x in weighed) for leg in contract.legs})
        else:
            together = is_small(compiled) and not compiled.parameters
            # Unless the joint law is the way anyway, each kind of contract has its own reduction.
            whole = is_small(part) or (fits_in_memory(part) and not exchangeable_classes(part, {}))
            amounts = frozenset(type(flow.amount) for flow in contract.flows())
            kind = whole or (type(instrument), frozenset(contract.names), amounts)
            groups.setdefault((id(own), together or (part.names, kind)), (own, []))[1].append(i)
    for own, members in groups.values():
        values = iter(exact.value_flows(own, [contracts[i] for i in members], discount, method))
        legs |= {i: summed(contracts[i], values) for i in members}
    return [instrument._price(legs[i]) for i, instrument in enumerate(instruments)]


def _cheaper_pieces(instrument: Instrument, part: CompiledModel, discount: Discount) -> list[Any]:
    """The instruments that this one is a weighted sum of, if they need fewer states in all."""
    pieces = [] if is_small(part) else instrument._pieces(part)
    rate = [name for clock in discount.clocks for name in clock.sources]
    needs = (ancestors(part, [piece.name, *rate]) for _, piece in pieces)
    states = sum(math.prod(part.by_name[name].size for name in names) for names in needs)
    return pieces if states < part.size else []


def summed(contract: Contract, values: Iterator[float]) -> Legs:
    """A contract's legs, from the values of its flows in order."""
    return Legs({name: sum(next(values) for _ in leg) for name, leg in contract.legs.items()})
