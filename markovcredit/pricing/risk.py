"""How prices respond: to parameters, to a default, to maturity and to a guaranty."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit.conditional.measures import decouple
from markovcredit.cox.pair import GuarantyValue
from markovcredit.errors import InputError, unknown
from markovcredit.laws.single import hazard_rate, survival
from markovcredit.laws.times import Times
from markovcredit.model.form import Table
from markovcredit.model.model import Model, form_of
from markovcredit.model.parts import Contagion, Name
from markovcredit.model.stepping import starting_states
from markovcredit.pricing.bonds import GuaranteedDebt, ZeroBond
from markovcredit.pricing.curves import Curve
from markovcredit.pricing.prices import Instrument
from markovcredit.pricing.valuation import price, terms_of

# Differences of the fourth order: central, and forward for a rate at zero.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_FORWARD = {0: -25 / 12, 1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4}
_STEP, _SCALE = 1e-3, 0.01


def _slope(function: Callable[[float], float], size: float) -> float:
    step = _STEP * max(abs(size), _SCALE)
    try:
        return sum(w * function(k * step) for k, w in _CENTRAL.items()) / step
    except InputError:
        return sum(w * function(k * step) for k, w in _FORWARD.items()) / step


def _rewritten(value: Any, rewrite: Callable[[Any], Any]) -> Any:
    """Terms of an instrument or a discount, with `rewrite` applied to each rate or symbol."""
    if isinstance(value, rates.Steps) or rates.is_symbolic(value):
        return rewrite(value)
    if isinstance(value, Mapping):
        return {key: _rewritten(item, rewrite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(_rewritten(item, rewrite) for item in value)
    if hasattr(value, "__dataclass_fields__"):
        return replace(
            value, **{f.name: _rewritten(getattr(value, f.name), rewrite) for f in fields(value)}
        )
    return value


def _shifted(discount: Any, shift: float) -> Any:
    if isinstance(discount, Mapping):
        name, by_state = next(iter(discount.items()))
        return {**discount, name: {x: rates.Affine(shift=shift)(r) for x, r in by_state.items()}}
    return rates.Affine(shift=shift)(
        discount.short_rate if isinstance(discount, Curve) else discount
    )


def sensitivities(
    instrument: Instrument, model: Model, discount: Any, at: Any = None, *, of: str = "value"
) -> pd.Series:
    """The derivatives of a price, by differences that are good to about eight digits.

    Parameters
    ----------
    instrument, model, discount
        As for `price`.
    at : dict, optional
        Values for the symbols in the model, the instrument and the discount; the derivatives are
        by those. Left out, they are by each name's own default intensity, and by ``"discount"``.
    of : str, default "value"
        The figure of the price, such as ``"par_spread"``.

    Returns
    -------
    Series
        Per unit of each parameter: multiply by 1e-4 for a basis point.

    Examples
    --------
    >>> import markovcredit as mc
    >>> swap = mc.CDS("A", 5, frequency=None)
    >>> slopes = sensitivities(swap, mc.Model([mc.Firm("A", 0.02)]), 0.03, of="par_spread")
    >>> print(slopes["A"].round(6))
    0.6
    """
    form = form_of(model)

    def figure(terms: Any, changed: Model, rate: Any) -> float:
        found = price(terms, changed, rate)._figures()
        if of not in found:
            raise unknown("figure", of, found)
        if rates.is_symbolic(found[of]):
            raise InputError("every symbol needs a value; give them with at={symbol: value}")
        return float(found[of])

    if at is None:
        slopes: dict[Any, float] = {}
        for name in (x for x in form.obligors if form.by_name[x].default_state is not None):

            def bumped(h: float, name: Name = name) -> float:
                more = Contagion(name, name, add=h, when=form.by_name[name].states)
                return figure(instrument, model._with_parts([*model.parts, more]), discount)

            slopes[name] = _slope(bumped, 0.0)
        slopes["discount"] = _slope(lambda h: figure(instrument, model, _shifted(discount, h)), 0.0)
        return pd.Series(slopes, name=of)
    values = {str(key): rates.as_number(x, f"the value of {key}") for key, x in dict(at).items()}
    in_model = set(map(str, model.parameters))
    known = in_model | {
        str(x) for term in terms_of([instrument, discount]) for x in rates.parameters_of(term)
    }
    for key in values.keys() - known:
        raise unknown("parameter", key, sorted(known))

    def moved(key: str, h: float) -> float:
        point = values | {key: values[key] + h}
        terms, rate = _rewritten([instrument, discount], rates.Substitution(point))
        return figure(terms, model.subs({x: point[x] for x in in_model & point.keys()}), rate)

    return pd.Series({key: _slope(partial(moved, key), x) for key, x in values.items()}, name=of)


def jump_to_default(instrument: Instrument, model: Model, discount: Any, name: Name) -> float:
    """The change in an instrument's value if `name` defaults now, with what that makes it pay.

    Parameters
    ----------
    instrument, model, discount
        As for `price`.
    name : str
        A firm; or a pool, which loses one name.

    Returns
    -------
    float

    Examples
    --------
    >>> import markovcredit as mc
    >>> swap = mc.CDS("A", 5, frequency=None, spread=0.012)
    >>> round(jump_to_default(swap, mc.Model([mc.Firm("A", 0.02)]), 0.03, "A"), 12)
    0.6
    """
    form = form_of(model)
    form.require_numbers()
    component, before = form.obligor(name), price(instrument, model, discount)
    struck = np.array(
        [np.argmax(component.defaults == min(k + 1, component.names)) for k in component.defaults]
    )
    table = next(table for table in form.start if name in table.sources)
    law, axis = np.zeros_like(table.values), table.sources.index(name)
    np.add.at(np.moveaxis(law, axis, 0), struck, np.moveaxis(table.values, axis, 0))
    contract, (rows, masses) = instrument._contract(form), starting_states(form)
    now = dict(zip(form.names, rows.T))
    then, mass = {**now, name: struck[now[name]]}, np.prod(masses, axis=0)
    moves = (
        f for leg, flows in contract.legs.items() for f in flows if not str(leg).startswith("safe ")
    )
    due = [f for f in moves if f.kind == "move" and f.begin == 0 and not f.accrues]
    paid = sum(f.scale * np.sum(mass * f.amount.between(now, then)) for f in due)
    if contract.market_recovery is not None and contract.market_recovery[0] == name:
        paid += contract.market_recovery[1] * before.value
    if contract.limit is not None and not np.any(contract.limit.holds(then)):
        return float(paid - before.value - getattr(instrument, "upfront", 0))
    after = price(instrument, model.starting_at(Table(table.sources, law)), discount)
    return float(paid + after.value - before.value)


def spread_curve(
    model: Any,
    name: Any,
    maturities: Any,
    discount: Any = 0.0,
    *,
    recovery: float = 0,
    scheme: str = "treasury",
) -> pd.DataFrame:
    """One name's zero bonds and hazard rates, by maturity.

    Parameters
    ----------
    model : Model or Chain
    name : str
    maturities : sequence of float
    discount, recovery, scheme
        As for `price` and `ZeroBond`.

    Returns
    -------
    DataFrame
        By increasing maturity: ``price``, ``yield_spread``, ``hazard_rate``, and
        ``forward_hazard``, the mean hazard rate since the maturity before.
    """
    dates = np.unique(Times.read(maturities, 0.0).values)
    hazards = hazard_rate(model, name, dates)
    prices = price([ZeroBond(name, date, recovery, scheme) for date in dates], model, discount)
    survivals = survival(model, name, np.append(0.0, dates))
    columns = {
        "price": [found.value for found in prices],
        "yield_spread": [found.yield_spread for found in prices],
        "hazard_rate": hazards.to_numpy(),
        "forward_hazard": -np.diff(np.log(survivals)) / np.diff(dates, prepend=0.0),
    }
    return pd.DataFrame(columns, pd.Index(dates, name="maturity"))


def guaranty_value(
    debt: GuaranteedDebt, model: Model, discount: Any, without: Model | None = None
) -> GuarantyValue:
    """The value of guaranteed debt, less that of the same debt with no guaranty and no contagion.

    Parameters
    ----------
    debt : GuaranteedDebt
    model : Model
        With the contagion that the guaranty brings.
    discount
        As for `price`.
    without : Model, optional
        The model with no guaranty. Left out, the two firms' defaults affect nobody in it.

    Returns
    -------
    value, mitigation, contagion
        Mitigation is the guaranty's worth with no contagion. The value is that less the contagion.
    """
    if not isinstance(debt, GuaranteedDebt):
        raise InputError(f"this needs a GuaranteedDebt, not {type(debt).__name__}")
    if without is None:
        without = decouple(model, [name for name in form_of(model).names if name not in debt.names])
    calm, bare = (x.value for x in price([debt, replace(debt, guaranty="none")], without, discount))
    exposed = price(debt, model, discount).value
    return GuarantyValue(exposed - bare, calm - bare, calm - exposed)
