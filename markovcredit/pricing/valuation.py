"""`price`: asking each instrument for its contract, and an engine for the contract's legs.

Every engine is one function, ``plan_legs(contracts, model, discount, method)``.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, Literal, cast, overload

import numpy as np

from markovcredit import rates
from markovcredit._lib.limits import count_text, require_memory
from markovcredit._lib.sampling import Sampling, entropy_of
from markovcredit._lib.typing import Method
from markovcredit._lib.validation import (
    as_count,
    bounded,
    is_collection,
    is_symbolic,
    require_known,
)
from markovcredit.analysis.single_name import rated_chain
from markovcredit.cox.intensity import Intensity
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain
from markovcredit.model.compiler import compile_parts
from markovcredit.model.entities import Firm, RatedFirm
from markovcredit.model.model import CHAIN_NAME, Model, as_compiled
from markovcredit.pricing.cashflows import Contract
from markovcredit.pricing.counterparty.adjustments import with_close_outs
from markovcredit.pricing.engines import affine, conditional, markov, monte_carlo
from markovcredit.pricing.engines.submodels import needed_names
from markovcredit.pricing.instruments.base import Instrument, Swap
from markovcredit.pricing.instruments.bonds import Bond
from markovcredit.pricing.results import BondPrice, Legs, Price, SwapPrice
from markovcredit.rates import Steps
from markovcredit.reduction.batching import cheaper_apart
from markovcredit.reduction.plan import Node, planned
from markovcredit.reduction.planner import is_small
from markovcredit.simulation.results import Simulation
from markovcredit.solvers.forward import METHODS
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount, is_by_state
from markovcredit.statespace.state_functions import needs_formulas

type _Priced = Model | Chain | Steps | Simulation | Intensity
type _Method = Method | Literal["conditional"]


@overload
def price(
    instrument: Swap,
    model: _Priced,
    discount: Any,
    *,
    method: _Method = "auto",
    paths: int | None = None,
    seed: Any = 0,
) -> SwapPrice: ...
@overload
def price(
    instrument: Bond,
    model: _Priced,
    discount: Any,
    *,
    method: _Method = "auto",
    paths: int | None = None,
    seed: Any = 0,
) -> BondPrice: ...
@overload
def price(
    instrument: Instrument,
    model: _Priced,
    discount: Any,
    *,
    method: _Method = "auto",
    paths: int | None = None,
    seed: Any = 0,
) -> Price: ...
@overload
def price(
    instrument: Iterable[Swap],
    model: _Priced,
    discount: Any,
    *,
    method: _Method = "auto",
    paths: int | None = None,
    seed: Any = 0,
) -> list[SwapPrice]: ...
@overload
def price(
    instrument: Iterable[Bond],
    model: _Priced,
    discount: Any,
    *,
    method: _Method = "auto",
    paths: int | None = None,
    seed: Any = 0,
) -> list[BondPrice]: ...
@overload
def price(
    instrument: Iterable[Instrument],
    model: _Priced,
    discount: Any,
    *,
    method: _Method = "auto",
    paths: int | None = None,
    seed: Any = 0,
) -> list[Price]: ...
@planned
def price(
    instrument: Instrument | Iterable[Instrument],
    model: _Priced,
    discount: Any,
    *,
    method: _Method = "auto",
    paths: int | None = None,
    seed: Any = 0,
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
    sampling = sampling_of(method, paths, seed, model)
    several = is_collection(instrument)
    instruments: list[Any] = list(bounded(instrument, "instruments")) if several else [instrument]
    for each in instruments:
        if not isinstance(each, Instrument):
            raise InputError(
                f"price takes the instrument first, and {type(each).__name__} is not one"
            )

    def label(legs: list[Legs]) -> Any:
        legs = [_with_error(x) for x in legs] if sampling else legs
        prices = [each._price(x) for each, x in zip(instruments, legs)]
        return prices if several else prices[0]

    def plan_legs(these: list[Any], on: Any, given: Any, asked: str) -> Node[list[Legs]]:
        return _plan_legs(these, on, given, "auto" if sampling else asked, sampling)

    return with_close_outs(plan_legs, instruments, model, discount, method).then(label)


def sampling_of(method: str, paths: Any, seed: Any, model: Any) -> Sampling | None:
    """The checked options of the conditional engine, if that is asked for."""
    require_known("method", method, (*METHODS, "conditional"))
    count = None if paths is None else as_count(paths, "the number of paths", minimum=2)
    if not isinstance(seed, np.random.Generator):  # which a draw would advance
        entropy_of(seed)
    if method != "conditional":
        if count is not None:
            raise InputError(f"paths= is for method='conditional', and the method is {method!r}")
        return None
    if isinstance(model, Simulation):
        raise InputError("method='conditional' draws its own paths; give it the Model itself")
    require_memory(400 * (count or 0), f"keeping {count_text(count or 0)} paths", "use fewer paths")
    return Sampling(count, seed)


def _with_error(legs: Legs) -> Legs:
    """Exact legs have a standard error of 0, where one is expected."""
    if legs.covariance is not None or any(map(is_symbolic, legs.values.values())):
        return legs
    return replace(legs, covariance=np.zeros((len(legs.values),) * 2))


def _plan_legs(
    instruments: list[Any], model: Any, given: Any, method: str, sampling: Sampling | None = None
) -> Node[list[Legs]]:
    if isinstance(model, Chain | Steps):
        rated = (on_rated_firm(x, model) for x in instruments)
        each = [_plan_legs([x], firm, given, method) for x, firm in rated]
        return Node(each, lambda answers: [legs for (legs,) in answers])
    if isinstance(model, Intensity):
        contracts = list(map(_single_name_contract, instruments))
        return affine.plan_legs(contracts, model, _short_rate(given), method)
    compiled = model._compiled if isinstance(model, Simulation) else as_compiled(model)
    discount = Discount.read(given, compiled)
    contracts = [instrument._contract(compiled) for instrument in instruments]
    if isinstance(model, Simulation):
        if needs_formulas(compiled, *terms_of(instruments)):
            raise InputError("an instrument that is priced on paths cannot have symbols in it")
        return monte_carlo.plan_legs(contracts, model, discount, method)
    apart: dict[int, Node[list[Legs]]] = {}
    for i, (instrument, contract) in enumerate(zip(instruments, contracts)):
        part = submodel(compiled, needed_names(compiled, [contract], discount))
        symbols = rates.parameters_of(discount.curve.short_rate)
        if needs_formulas(part, *terms_of(instrument), *symbols):
            from markovcredit.pricing.engines import symbolic

            apart[i] = symbolic.plan_legs([contract], part, discount, method)
        elif pieces := instrument._pieces(part):
            weights, swaps = zip(*pieces)
            if cheaper_apart(part, [[swap.name, *discount.names] for swap in swaps]):
                child = _plan_legs(list(swaps), model, given, method)
                reduction = f"price {len(swaps)} names apart, and add them up"
                apart[i] = Node([child], partial(_weighted, weights), reduction)
    shared = [contract for i, contract in enumerate(contracts) if i not in apart]

    def merge(answers: Iterator[list[Legs]]) -> list[Legs]:
        rest = iter(next(answers))
        return [next(answers)[0] if i in apart else next(rest) for i in range(len(contracts))]

    return Node(
        [_plan_numbers(shared, compiled, discount, method, sampling), *apart.values()], merge
    )


def _plan_numbers(
    contracts: list[Contract],
    compiled: CompiledModel,
    discount: Discount,
    method: str,
    sampling: Sampling | None,
) -> Node[list[Legs]]:
    """Exactly; or, if that is asked for, over paths of the primary components where they move."""
    if sampling is None:
        exact = markov.plan_legs(contracts, compiled, discount, method)
        if not is_small(compiled) and conditional.would_help(compiled, contracts, discount):
            return exact.with_hint(conditional.CURE)
        return exact
    sampled = [conditional.needs_paths(compiled, x, discount) for x in contracts]
    others = [x for x, on_paths in zip(contracts, sampled) if not on_paths]
    plans = [markov.plan_legs(others, compiled, discount, method)]
    if any(sampled):
        chosen = list(compress(contracts, sampled))
        plans.append(conditional.plan_legs(chosen, compiled, discount, sampling))

    def merge(answers: Iterator[list[Legs]]) -> list[Legs]:
        found = list(map(iter, answers))
        return [next(found[on_paths]) for on_paths in sampled]

    return Node(plans, merge)


def _weighted(weights: Sequence[float], answers: Iterator[list[Legs]]) -> list[Legs]:
    found = [legs.values for legs in next(answers)]
    return [Legs({leg: sum(w * x[leg] for w, x in zip(weights, found)) for leg in found[0]})]


def _single_name_contract(instrument: Any) -> Contract:
    if not hasattr(instrument, "name") or getattr(instrument, "_parties", None):
        raise InputError(
            "one stochastic intensity prices bonds, and a CDS between safe parties; for more, make "
            "a Model with cox.discretize"
        )
    return cast(Contract, instrument._contract(compile_parts([Firm(instrument.name, 0.0)])))


def _short_rate(given: Any) -> Intensity:
    if isinstance(given, Intensity):
        return given
    if is_by_state(given):
        raise InputError("a short rate that is not deterministic must be a cox.Intensity here")
    discount = Discount.read(given, CompiledModel((), (), ()))
    discount.require_numbers()
    return Intensity({}, discount.curve.short_rate)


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
