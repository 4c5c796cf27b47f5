"""Calibrating intensities and risk premia to single-name spreads."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from operator import add, itemgetter, mul, sub
from typing import Any

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_number
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.entities import Firm, Pool, RatedFirm
from markovcredit.model.model import Model, as_compiled, compile_chain_or_model
from markovcredit.pricing.calibration.by_name import match_by_name
from markovcredit.pricing.calibration.matching import Calibration, match_quotes
from markovcredit.pricing.calibration.quotes import (
    quoted_by,
    require_loss,
    require_numbers,
    spread_of,
    standard_quotes,
)
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.instruments.standard import StandardCDS
from markovcredit.pricing.instruments.terms import MAX_SPREAD, as_running, for_each, require_years
from markovcredit.pricing.valuation import price
from markovcredit.rates import Rate, Steps
from markovcredit.statespace.discount import Discount


def _as_years(maturity: Any) -> float:
    require_years(maturity)
    return as_number(maturity, "a maturity", minimum=1e-9)


def _curves(quotes: Any, maturity: float, what: str) -> pd.Series:
    """Spreads by name and maturity, from one spread or one curve for each name."""
    if isinstance(quotes, pd.DataFrame):
        quotes = {name: row.dropna() for name, row in quotes.iterrows()}
    if not isinstance(quotes, Mapping | pd.Series) or len(quotes) == 0:
        raise InputError(
            f"give the quotes as {{{what}: spread}} or {{{what}: {{maturity: spread}}}}"
        )
    found, maturity = dict[Hashable, float](), _as_years(maturity)
    for name, given in quotes.items():
        curve = given if isinstance(given, Mapping | pd.Series) else {maturity: given}
        dated = ((_as_years(t), x) for t, x in curve.items())
        for date, spread in sorted(dated, key=itemgetter(0)):
            quote = f"the quote {(name, date)!r}"
            figure = as_number(as_running(spread, quote, MAX_SPREAD), quote)
            if found.setdefault((name, date), figure) != figure:
                raise InputError(f"{quote} is given twice, and differently; drop one")
    if not found:
        raise InputError("there are no quotes")
    return pd.Series(found, name="quote").rename_axis([what, "maturity"])


def _stepped(index: pd.Index, values: Array) -> dict[Any, Rate]:
    """For each name: a rate that steps at each of its maturities but the last."""
    curves: dict[Hashable, dict[float, float]] = {}
    for (name, date), value in zip(index, values.tolist()):
        curves.setdefault(name, {})[date] = value
    steps = {name: Steps(list(curve)[:-1], curve.values()) for name, curve in curves.items()}
    return {name: rate if rate.breaks else rate.values[0] for name, rate in steps.items()}


def _combined(function: Callable[..., float], *given: Rate) -> Rate:
    """A function of constant or stepwise rates."""
    breaks = sorted(set().union(*map(rates.breaks_of, given)) - {0})
    values = [function(*(float(rates.step_at(x, t)) for x in given)) for t in (0.0, *breaks)]
    return Steps(breaks, values) if breaks else values[0]


def _contagion_steps(part: Any) -> tuple[list[Rate], float]:
    """What a pool's list adds at each number of defaults, lifted to zero or more; and the lift."""
    given = part.intensity
    if not isinstance(given, tuple) or all(x == given[0] for x in given):
        return [], 0.0
    if any(rates.is_function(x) or rates.parameters_of(x) for x in given):
        raise InputError(
            f"to keep the steps between the intensities of {part.name!r}, they must be numbers or "
            "Steps; or give it one intensity, and the steps as a Contagion on itself"
        )
    steps = [_combined(sub, x, given[0]) for x in given]
    lift = -min(x for step in steps for x in rates.leaves(step))
    return list(map(rates.Affine(shift=lift), steps)), lift


def _own_chain(part: Any) -> Chain:
    chain = as_chain(part.chain if isinstance(part, RatedFirm) else part.intensity, "the chain")
    if any(rates.is_function(x) or rates.parameters_of(x) for x in chain.rates.values()):
        raise InputError(f"to scale the chain of {part.name!r}, its rates must be numbers or Steps")
    return chain


def calibrate_base_intensities(
    model: Model,
    quotes: Any,
    discount: Any,
    *,
    maturity: float = 5,
    recovery: Any = 0.4,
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
    compiled, standard = as_compiled(model), standard_quotes(quotes, discount, recovery, frequency)
    table = standard.table if standard else _curves(quotes, maturity, "name")
    names = tuple(compiled.obligor(name).name for name in table.index.unique(0))
    own = {part.name: part for part in model.parts if isinstance(part, Firm | Pool | RatedFirm)}
    for name in names:
        if compiled.by_name[name].base_rates.sources:
            raise InputError(f"a rule sets the rates of {name!r}, so it has none of its own to fit")
    chains = {x: _own_chain(own[x]) for x in names if getattr(own[x], "rating", None) is not None}
    recoveries = for_each(recovery, names, compiled, "recovery")
    plain = (CDS(name, date, recoveries[name], frequency) for name, date in table.index)
    swaps: list[Any] = list(standard.swaps if standard else plain)
    for swap in swaps:
        require_loss(swap.recovery, swap.name)
    steps = {name: ([], 0.0) if name in chains else _contagion_steps(own[name]) for name in names}

    def build(values: Array) -> Model:
        changed = {}
        for name, curve in _stepped(table.index, values).items():
            if name in chains:
                fitted: Any = chains[name]._map_rates(partial(_combined, mul, curve))
            else:
                fitted = [_combined(add, curve, x) for x in steps[name][0]] or curve
            field = "chain" if isinstance(own[name], RatedFirm) else "intensity"
            changed[id(own[name])] = replace(own[name], **{field: fitted})
        return model._with_parts(changed.get(id(part), part) for part in model.parts)

    guess = table.to_numpy() / np.maximum([1 - swap.recovery for swap in swaps], 0.01)
    guess[[swap.name in chains for swap in swaps]] = 1.0
    what = "intensity or risk premium" if chains else "intensity"
    if standard:
        fit = match_by_name(build, swaps, discount, standard.by_date, guess, what, standard.spread)
    else:
        fit = match_by_name(build, swaps, discount, table, guess, what)
    # What was solved for is the least of a pool's intensities, which need not be its first.
    return replace(fit, parameters=fit.parameters + [steps[x][1] for x, _ in table.index])


def calibrate_cds_curve(
    name: Name, quotes: Any, discount: Any, *, recovery: float = 0.4, frequency: float | None = 4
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
    listed = isinstance(quotes, list | tuple) and any(isinstance(x, StandardCDS) for x in quotes)
    if not (listed or isinstance(quotes, Mapping | pd.Series)):
        raise InputError("give the quotes as {maturity: spread}, or as a list of StandardCDS")
    model = Model([Firm(name, 0.0)])
    return calibrate_base_intensities(
        model, {name: quotes}, discount, recovery=recovery, frequency=frequency
    )


def calibrate_risk_premia(
    chain: Chain,
    quotes: Any,
    discount: Any,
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
    if (chain := as_chain(chain, "the historical chain"))._varies:
        raise InputError("risk premia need a Chain with constant rates")
    table = _curves(quotes, maturity, "rating")
    quoted = [quoted_by(instrument, x, t, recovery, frequency) for x, t in table.index]
    for each in quoted:
        if each.name == chain.default:
            raise InputError(f"{each.name!r} is the default state, which has no spread; drop it")
        require_loss(each.recovery, each.name)

    compiled = compile_chain_or_model(chain)
    require_numbers(compiled, Discount.read(discount, compiled))

    def build(values: Array) -> Chain:
        premia = _stepped(table.index, values)
        moves = {(a, b): rates.Affine(x)(premia.get(a, 1.0)) for (a, b), x in chain.rates.items()}
        return Chain(moves, chain.states, default=chain.default)

    def spreads(scaled: Chain) -> list[float]:
        return list(map(spread_of, price(quoted, scaled, discount)))

    return match_quotes(build, spreads, table, np.ones(len(table)), "risk premium")
