"""How prices respond: to parameters, to maturity and to a guaranty."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Name, Times
from markovcredit._lib.validation import (
    as_number,
    by_symbol,
    is_symbolic,
    require_known,
)
from markovcredit.analysis.single_name import hazard_rate, survival
from markovcredit.conditional.measures import decouple
from markovcredit.cox.intensity import Intensity
from markovcredit.cox.pair import GuarantyValue
from markovcredit.errors import InputError, unknown
from markovcredit.model.chain import Chain
from markovcredit.model.model import CHAIN_NAME, Model, as_compiled
from markovcredit.pricing.instruments.base import Instrument, require_one
from markovcredit.pricing.instruments.bonds import GuaranteedDebt, ZeroBond
from markovcredit.pricing.valuation import on_rated_firm, price, terms_of
from markovcredit.solvers.differences import slope
from markovcredit.statespace.curve import Curve


def _rewritten(value: Any, rewrite: Callable[[Any], Any]) -> Any:
    """Terms of an instrument or a discount, with `rewrite` applied to each rate or symbol."""
    if isinstance(value, rates.Steps) or is_symbolic(value):
        return rewrite(value)
    if isinstance(value, Mapping):
        return {key: _rewritten(item, rewrite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(_rewritten(item, rewrite) for item in value)
    if hasattr(value, "__dataclass_fields__"):
        terms = {x.name: _rewritten(getattr(value, x.name), rewrite) for x in fields(value)}
        return replace(value, **terms)
    return value


def _with_added_intensity(model: Model | Intensity, name: Name, more: float) -> Any:
    if isinstance(model, Intensity):
        return _shifted(model, more)
    return model._with_parts([*model.parts, model._always(name, add=more)])


def _shifted(discount: Any, shift: float) -> Any:
    raised = rates.Affine(shift=shift)
    if isinstance(discount, Intensity):
        return replace(discount, shift=raised(discount.shift))
    if isinstance(discount, Mapping):
        name, by_state = next(iter(discount.items()))
        return {**discount, name: {x: raised(rate) for x, rate in by_state.items()}}
    return raised(discount.short_rate if isinstance(discount, Curve) else discount)


def sensitivities(
    instrument: Instrument, model: Any, discount: Any, at: Any = None, *, of: str = "value"
) -> pd.Series:
    """The derivatives of a price, by differences that are good to about eight digits.

    Parameters
    ----------
    instrument : Instrument
        One bond, swap or claim, as for `price`.
    model : Model, Chain or cox.Intensity
        On a chain, the default intensity of every rating shifts together.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.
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
    require_one(instrument, "sensitivities")
    labels = {}
    if isinstance(model, Chain | rates.Steps):
        labels[CHAIN_NAME] = getattr(instrument, "name", None)
        instrument, model = on_rated_firm(instrument, model)
    if isinstance(model, Intensity):
        names: list[Any] = [getattr(instrument, "name", None)]
        in_model = set(map(str, rates.parameters_of(model.shift)))
    else:
        compiled = as_compiled(model)
        names = [x for x in compiled.obligors if compiled.by_name[x].default_state is not None]
        in_model = set(map(str, compiled.parameters))

    def figure(terms: Any, changed: Any, rate: Any) -> float:
        found = price(terms, changed, rate)._figures()
        require_known("figure", of, found)
        if is_symbolic(found[of]):
            raise InputError("every symbol needs a value; give them with at={symbol: value}")
        return float(found[of])

    def bumped(name: Name, h: float) -> float:
        return figure(instrument, _with_added_intensity(model, name, h), discount)

    if at is None:
        slopes = {labels.get(x, x): slope(partial(bumped, x), 0.0) for x in names}
        slopes["discount"] = slope(lambda h: figure(instrument, model, _shifted(discount, h)), 0.0)
        return pd.Series(slopes, name=of)
    values = {k: as_number(x, f"the value of {k}") for k, x in by_symbol(at, "at=").items()}
    in_terms = (x for term in terms_of([instrument, discount]) for x in rates.parameters_of(term))
    known = in_model.union(map(str, in_terms))
    for key in values.keys() - known:
        raise unknown("parameter", key, sorted(known))

    def at_point(key: str, h: float) -> float:
        point = values | {key: values[key] + h}
        terms, rate = _rewritten([instrument, discount], rates.Substitution(point))
        if isinstance(model, Intensity):
            return figure(terms, _rewritten(model, rates.Substitution(point)), rate)
        return figure(terms, model.subs({x: point[x] for x in in_model & point.keys()}), rate)

    return pd.Series({key: slope(partial(at_point, key), x) for key, x in values.items()}, name=of)


def spread_curve(
    model: Any,
    name: Any,
    maturities: float | Times,
    discount: Any = 0.0,
    *,
    recovery: float = 0,
    scheme: str = "treasury",
) -> pd.DataFrame:
    r"""One name's zero bonds and hazard rates, by maturity.

    Parameters
    ----------
    model : Model, Chain or cox.Intensity
        The names and their risk-neutral intensities.
    name : str
        For a chain, a rating; for an intensity, any name.
    maturities : sequence of float
        The maturities of the bonds, in years.
    discount : float, Curve or rate, default 0
        The risk-free rate, continuously compounded, or its curve; as for `price`.
    recovery : float, default 0
        The recovery rate, 1 - LGD, as a fraction of what `scheme` names.
    scheme : {"treasury", "par", "market"}
        What the recovery is a share of, as for `ZeroBond`.

    Returns
    -------
    DataFrame
        By increasing maturity: ``price``, ``yield_spread``, ``hazard_rate``, and
        ``forward_hazard``, the mean hazard rate since the maturity before.

    Notes
    -----
    With the bond's price :math:`B`, the risk-free discount factor :math:`D` and the survival
    probability :math:`S`, the yield spread and the hazard rate at the maturity :math:`T` are

    .. math:: -\frac{1}{T} \log \frac{B(T)}{D(T)} \quad \text{and} \quad -\frac{S'(T)}{S(T)}.
    """
    dates = np.unique(TimeGrid.read(maturities, 0.0).values)
    if isinstance(model, Intensity):
        hazards, survivals = model.hazard_rate(dates), model.survival(np.append(0.0, dates))
    else:
        hazards = hazard_rate(model, name, dates)
        survivals = survival(model, name, np.append(0.0, dates))
    prices = price([ZeroBond(name, date, recovery, scheme) for date in dates], model, discount)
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
        The two bonds, and who guarantees whom.
    model : Model
        With the contagion that the guaranty brings.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.
    without : Model, optional
        The model with no guaranty. Left out, the two firms' defaults affect nobody in it.

    Returns
    -------
    GuarantyValue
        ``value``, ``mitigation`` and ``contagion``. Mitigation is the guaranty's worth with no
        contagion. The value is that less the contagion.
    """
    if not isinstance(debt, GuaranteedDebt):
        raise InputError(f"this needs a GuaranteedDebt, not {type(debt).__name__}")
    if without is None:
        without = decouple(model, [x for x in as_compiled(model).names if x not in debt.names])
    calm, bare = (x.value for x in price([debt, replace(debt, guaranty="none")], without, discount))
    exposed = price(debt, model, discount).value
    return GuarantyValue(exposed - bare, calm - bare, calm - exposed)
