"""Calibrating intensities and risk premia to single-name spreads."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import add, mul, sub

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.typing import Array, Name
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain, as_chain, is_time_varying, map_chain_rates
from markovcredit.model.entities import Firm, Pool, RatedFirm
from markovcredit.model.model import Model, as_compiled, compile_chain_or_model, with_parts
from markovcredit.pricing.calibration.matching import Match, match_by_name, match_quotes
from markovcredit.pricing.calibration.quotes import (
    Quote,
    QuotesLike,
    market_values,
    model_values,
    quoted_by,
    read_spreads,
    read_standard_quotes,
    require_loss,
    require_numbers,
)
from markovcredit.pricing.calibration.results import Calibration, quote_table
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.instruments.standard import StandardCDS
from markovcredit.pricing.instruments.terms import ByName, for_each
from markovcredit.pricing.valuation import price
from markovcredit.rates import Rate, Steps
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.discount import Discount

type _Obligor = Firm | Pool | RatedFirm

# The first guess is spread / LGD. This floor keeps it moderate at a recovery near 1.
LEAST_LGD = 0.01


def calibrate_base_intensities(
    model: Model,
    quotes: QuotesLike,
    discount: DiscountLike,
    *,
    maturity: float = 5,
    recovery: ByName = 0.4,
    frequency: float | None = 4,
) -> Calibration:
    """Own intensities at which every name reprices its CDS, with the model's contagion on.

    Parameters
    ----------
    model : Model
        The names, with the contagion and shocks that are to be kept.
    quotes : dict or list
        ``{name: par spread}``, or ``{name: {maturity: par spread}}`` for stepwise intensities.
        Or `StandardCDS` contracts of one trade date: a list, each with its ``upfront``, or
        ``{contract: quoted spread}``. They have their own maturity and recovery.
        Names without a quote keep their rates. A pool's list of intensities keeps its steps: the
        first is solved for, and the rest shift with it. A rated name's whole chain is multiplied
        by a risk premium.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.
    maturity : float, default 5
        The maturity in years of a spread that is quoted without one.
    recovery : float or dict, default 0.4
        The recovery rate, 1 - LGD, that the quotes assume; or one for each name.
    frequency : float or None, default 4
        Premiums a year of the quoted CDS; None pays them continuously.

    Returns
    -------
    Calibration
        The calibrated ``model``, the ``parameters`` that were solved for, and the ``errors`` by
        quote.

    Raises
    ------
    InputError
        If a quote needs a negative intensity. It is named.
    """
    compiled = as_compiled(model)
    quoted: Sequence[Quote] = read_standard_quotes(quotes, discount, recovery, frequency)
    if not quoted:
        quoted = _cds_quotes(read_spreads(quotes, maturity, "name"), compiled, recovery, frequency)
    swaps = [quote.instrument for quote in quoted]
    names = dict.fromkeys(swap.name for swap in swaps)
    obligors = {
        part.name: part for part in model.parts if isinstance(part, Firm | Pool | RatedFirm)
    }
    for name in names:
        if compiled.obligor(name).base_rates.sources:
            raise InputError(f"a rule sets the rates of {name!r}, so it has none of its own to fit")
    unknowns = {name: _unknown_of(obligors[name]) for name in names}
    for swap in swaps:
        require_loss(swap.recovery, swap.name)
    ends = [(swap.name, swap._years) for swap in swaps]

    def build(values: Array) -> Model:
        curves = _stepwise_rates(ends, values)
        fitted = {id(obligors[name]): unknowns[name].fitted(curves[name]) for name in names}
        return with_parts(model, [fitted.get(id(part), part) for part in model.parts])

    is_premium = np.array([isinstance(unknowns[swap.name], _RiskPremium) for swap in swaps])
    losses = np.maximum([1 - swap.recovery for swap in swaps], LEAST_LGD)
    guess = np.where(is_premium, 1.0, market_values(quoted) / losses)
    what = "intensity or risk premium" if is_premium.any() else "intensity"
    match = match_by_name(build, guess, quoted, discount, what)

    # What was solved for is the least of a pool's intensities, which need not be its first.
    lifts = np.array([unknowns[swap.name].lift for swap in swaps])
    reported = Match(match.parameters + lifts, match.errors)
    return _calibration(build(match.parameters), quoted, reported, by="name", what=what)


def _cds_quotes(
    spreads: Mapping[tuple[Name, float], float],
    compiled: CompiledModel,
    recovery: ByName,
    frequency: float | None,
) -> list[Quote[CDS]]:
    names = tuple(dict.fromkeys(compiled.obligor(name).name for name, _ in spreads))
    recoveries = for_each(recovery, names, compiled, "recovery")
    quotes = []
    for (name, years), spread in spreads.items():
        swap = CDS(name, years, recovery=recoveries[name], frequency=frequency)
        quotes.append(Quote((name, years), swap, kind="spread", market=spread))
    return quotes


class _Intensity:
    """The unknown of a name that only defaults: its intensity, or the least of a pool's list."""

    def __init__(self, obligor: Firm | Pool) -> None:
        self._obligor = obligor
        # What a pool's list adds to the unknown, by number of defaults; and the first of those.
        self._additions: list[Rate] = []
        self.lift = 0.0

        given = obligor.intensity
        if not isinstance(given, tuple) or all(rate == given[0] for rate in given):
            return
        if not all(map(_is_numeric, given)):
            raise InputError(
                f"to keep the steps between the intensities of {obligor.name!r}, they must be "
                "numbers or Steps",
                cure="or give it one intensity, and the steps as a Contagion on itself",
            )
        differences = [_combined(sub, rate, given[0]) for rate in given]
        self.lift = -min(value for rate in differences for value in rates.leaves(rate))
        self._additions = list(map(rates.Affine(shift=self.lift), differences))

    def fitted(self, intensity: Rate) -> _Obligor:
        if isinstance(self._obligor, Firm) or not self._additions:
            return replace(self._obligor, intensity=intensity)
        by_defaults = [_combined(add, intensity, addition) for addition in self._additions]
        return replace(self._obligor, intensity=by_defaults)


class _RiskPremium:
    """The unknown of a rated name: a multiplier of its whole chain."""

    lift = 0.0

    def __init__(self, obligor: RatedFirm | Pool) -> None:
        self._obligor = obligor
        given = obligor.chain if isinstance(obligor, RatedFirm) else obligor.intensity
        self._chain = as_chain(given, "the chain")
        if not all(map(_is_numeric, self._chain.rates.values())):
            raise InputError(
                f"to scale the chain of {obligor.name!r}, its rates must be numbers or Steps"
            )

    def fitted(self, premium: Rate) -> _Obligor:
        chain = map_chain_rates(self._chain, partial(_combined, mul, premium))
        if isinstance(self._obligor, RatedFirm):
            return replace(self._obligor, chain=chain)
        return replace(self._obligor, intensity=chain)


def _unknown_of(obligor: _Obligor) -> _Intensity | _RiskPremium:
    if isinstance(obligor, RatedFirm):
        return _RiskPremium(obligor)
    if isinstance(obligor, Pool) and obligor.rating is not None:
        return _RiskPremium(obligor)
    return _Intensity(obligor)


def _is_numeric(rate: Rate) -> bool:
    """Whether a rate is a number, or steps between numbers."""
    return not (rates.is_function(rate) or rates.parameters_of(rate))


def _stepwise_rates(ends: Sequence[tuple[Name, float]], values: Array) -> dict[Hashable, Rate]:
    """For each name: a rate that takes each value up to its maturity, and the last ever after."""
    curves: dict[Name, dict[float, float]] = {}
    for (name, maturity), value in zip(ends, values.tolist()):
        curves.setdefault(name, {})[maturity] = value

    by_name: dict[Hashable, Rate] = {}
    for name, curve in curves.items():
        steps = Steps(list(curve)[:-1], curve.values())
        by_name[name] = steps if steps.breaks else steps.values[0]
    return by_name


def _combined(function: Callable[[float, float], float], first: Rate, second: Rate) -> Rate:
    """A function of two constant or stepwise rates."""
    breaks = sorted({*rates.breaks_of(first), *rates.breaks_of(second)} - {0})
    values = [
        function(float(rates.step_at(first, t)), float(rates.step_at(second, t)))
        for t in (0.0, *breaks)
    ]
    return Steps(breaks, values) if breaks else values[0]


def _calibration(
    model: Model | Chain, quotes: Sequence[Quote], match: Match, *, by: str, what: str
) -> Calibration:
    """The result, indexed `by` name or rating and then by maturity. `what` names the parameters."""
    table = quote_table(quotes, market_values(quotes) + match.errors).rename_axis([by, "maturity"])
    return Calibration(
        model=model,
        errors=pd.Series(match.errors, table.index, name="error"),
        parameters=pd.Series(match.parameters, table.index, name=what),
        quotes=table,
    )


def calibrate_cds_curve(
    name: Name,
    quotes: QuotesLike,
    discount: DiscountLike,
    *,
    recovery: float = 0.4,
    frequency: float | None = 4,
) -> Calibration:
    """One firm with stepwise intensities that reprice its CDS curve.

    Parameters
    ----------
    name : str
        What to call the firm in the calibrated model.
    quotes : dict, Series or list
        ``{maturity: par spread}``; ``{StandardCDS: quoted spread}``; or a list of `StandardCDS`,
        each with its ``upfront``.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.
    recovery : float, default 0.4
        The recovery rate, 1 - LGD, that the quotes assume.
    frequency : float or None, default 4
        Premiums a year of the quoted CDS; None pays them continuously.

    Returns
    -------
    Calibration
        Its ``model`` has the one firm, and its ``parameters`` are the bootstrapped hazard rates.

    Examples
    --------
    >>> fit = calibrate_cds_curve("A", {1: 0.006, 5: 0.009}, 0.03, frequency=None)
    >>> fit.parameters.round(5).tolist()
    [0.01, 0.0164]
    """
    items = quotes if isinstance(quotes, list | tuple) else ()
    has_contracts = any(isinstance(item, StandardCDS) for item in items)
    if not (has_contracts or isinstance(quotes, Mapping | pd.Series)):
        raise InputError(
            "the quotes are not a curve",
            cure="give the quotes as {maturity: spread}, or as a list of StandardCDS",
        )
    model = Model([Firm(name, 0.0)])
    return calibrate_base_intensities(
        model, {name: quotes}, discount, recovery=recovery, frequency=frequency
    )


def calibrate_risk_premia(
    chain: Chain,
    quotes: QuotesLike,
    discount: DiscountLike,
    *,
    maturity: float = 5,
    recovery: float = 0.4,
    frequency: float | None = 4,
    instrument: str = "cds",
) -> Calibration:
    r"""The risk premia of Jarrow, Lando and Turnbull (1997), from spreads by rating.

    Each multiplies one rating's row of the historical generator. A rating with no quote keeps it.

    Parameters
    ----------
    chain : Chain
        The historical chain, with constant rates.
    quotes : dict or DataFrame
        ``{rating: spread}``, or ``{rating: {maturity: spread}}`` for stepwise premia.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.
    maturity : float, default 5
        The maturity in years of a spread that is quoted without one.
    recovery : float, default 0.4
        The recovery rate, 1 - LGD, that the quotes assume.
    frequency : float or None, default 4
        Premiums a year of the quoted CDS; None pays them continuously.
    instrument : {"cds", "bond"}
        Par spreads; or yield spreads of zero bonds with recovery at maturity.

    Returns
    -------
    Calibration
        Its model is the risk-neutral chain.

    Notes
    -----
    With the historical rates :math:`q_{ij}` and the premium :math:`\mu_i(t)` of rating :math:`i`,
    the risk-neutral rates are

    .. math:: \tilde q_{ij}(t) = \mu_i(t) q_{ij}.

    References
    ----------
    .. [1] Jarrow, R. A., Lando, D. and Turnbull, S. M. (1997). A Markov model for the term
       structure of credit risk spreads. *Review of Financial Studies* 10(2), 481-523.
    """
    chain = as_chain(chain, "the historical chain")
    if is_time_varying(chain):
        raise InputError("risk premia need a Chain with constant rates")

    spreads = read_spreads(quotes, maturity, "rating")
    quoted = []
    for (rating, years), spread in spreads.items():
        contract = quoted_by(instrument, rating, years, recovery, frequency)
        if rating == chain.default:
            raise InputError(
                f"{rating!r} is the default state, which has no spread", cure="drop it"
            )
        require_loss(contract.recovery, rating)
        quoted.append(Quote((rating, years), contract, kind="spread", market=spread))
    compiled = compile_chain_or_model(chain)
    require_numbers(compiled, Discount.read(discount, compiled))

    def build(values: Array) -> Chain:
        premia = _stepwise_rates(list(spreads), values)
        scaled = {
            (origin, destination): rates.Affine(rate)(premia.get(origin, 1.0))
            for (origin, destination), rate in chain.rates.items()
        }
        return Chain(scaled, chain.states, default=chain.default)

    def model_spreads(values: Array) -> Array:
        contracts = [quote.instrument for quote in quoted]
        return model_values(quoted, price(contracts, build(values), discount))

    match = match_quotes(model_spreads, np.ones(len(quoted)), quoted, "risk premium")
    return _calibration(build(match.parameters), quoted, match, by="rating", what="risk premium")
