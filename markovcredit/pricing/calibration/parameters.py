"""`calibrate`: fitting the symbols of a model to quoted instruments."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import (
    as_count,
    as_number,
    as_tuple,
    bounded,
    by_symbol,
    is_collection,
    is_number,
    require_known,
)
from markovcredit.errors import DataWarning, InputError, listed
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.model import Model, compile_chain_or_model
from markovcredit.pricing.calibration.least_squares import MAX_STEPS, fit_quotes, worst_miss
from markovcredit.pricing.calibration.market import Quote, checked_scales, read_quotes
from markovcredit.pricing.calibration.matching import Calibration
from markovcredit.pricing.engines.submodels import needed_names
from markovcredit.rates import Substitution
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount

_FAR_OFF = 0.5


def calibrate(
    model: Model | Chain,
    quotes: Any,
    discount: Any,
    start: Any,
    *,
    bounds: Any = None,
    weights: Any = None,
    max_steps: int = MAX_STEPS,
) -> Calibration:
    r"""Fit a model's symbols to quotes, by weighted least squares.

    The search begins at `start`, and the minimum is a local one.

    Parameters
    ----------
    model : Model or Chain
        With a sympy symbol wherever a rate is to be fitted, in `Steps` too.
    quotes : list or dict
        Each is a swap with the ``spread`` and ``upfront`` at which it trades, or a pair
        ``(instrument, figure)``. The figure is a swap's par spread; its upfront, if the swap has a
        running spread or coupon; or the price of anything else, per unit of notional. A dict is
        ``{label: quote}`` or ``{instrument: figure}``. A `StandardCDS` or a dated `Index`, which
        the market quotes in both ways, takes its ``upfront`` and no figure.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.
    start : dict or Series
        From each symbol, or its name, to its starting value. Fix any others with ``model.subs``.
    bounds : dict, optional
        From symbols to ``(lower, upper)``, with None for no limit. Left out, ``(0, None)``.
    weights : sequence or dict, optional
        One for each quote, in order or by label. Left out, errors count relative to the part of
        each quote that pays for credit risk: a spread; an upfront plus the riskless value of its
        premium; a bond's riskless price less its price.
    max_steps : int, default 100
        The most steps that the solver tries.

    Returns
    -------
    Calibration
        The calibrated ``model``, the ``parameters`` that were solved for, and the ``errors`` by
        quote.

    Raises
    ------
    InputError
        For a quote that no model can match. It is named.

    Warns
    -----
    DataWarning
        If the fit has not converged, a parameter is on a bound or is not identified, or a quote is
        missed by over half.

    Notes
    -----
    With the weight :math:`w_k`, the model's figure :math:`f_k` and the market's :math:`m_k` for
    quote :math:`k`, the parameters :math:`\theta` minimise

    .. math:: \sum_k w_k (f_k(\theta) - m_k)^2.

    Examples
    --------
    >>> import sympy
    >>> import markovcredit as mc
    >>> model = mc.Model([mc.Firm("A", sympy.Symbol("a"))])
    >>> quotes = [mc.CDS("A", t, frequency=None, spread=s) for t, s in [(3, 0.0118), (5, 0.0122)]]
    >>> fit = calibrate(model, quotes, 0.03, {"a": 0.01})
    >>> (1e4 * fit.errors).round(1).to_dict()
    {'CDS A 3Y': 1.9, 'CDS A 5Y': -2.1}
    """
    first = _read_start(start, [str(x) for x in compile_chain_or_model(model).parameters])
    limits, steps = _read_bounds(bounds, first), as_count(max_steps, "max_steps")
    quoted = read_quotes(quotes)

    def build(values: Array) -> Any:
        given = dict(zip(first.index, values.tolist()))
        if isinstance(model, Model):
            return model.subs(given)
        return as_chain(model, "the chain")._map_rates(Substitution(given))

    scales = np.array(checked_scales(quoted, build(first.to_numpy()), discount))
    given = None if weights is None else _read_weights(weights, quoted)
    depends = (
        _dependence(model, quoted, discount, first.index) if isinstance(model, Model) else None
    )
    fit = fit_quotes(build, quoted, discount, scales, first, limits, given, steps, depends)
    notes, (worst, share) = fit._notes(), worst_miss(fit, scales)
    if share > _FAR_OFF:
        quote = quoted[worst]
        notes.append(
            f"the model gives {quote.shown(fit.quotes['model'].iloc[worst])} for {quote}; check "
            "its units, or try another start or more parameters"
        )
    for note in notes:
        warn(note, DataWarning)
    return fit


def _dependence(model: Model, quotes: Sequence[Quote], discount: Any, names: pd.Index) -> Array:
    """By quote and parameter: whether it is in the part of the model that prices the quote."""
    compiled = model._compiled
    read, rows = Discount.read(discount, compiled), []
    for quote in quotes:
        needed = needed_names(compiled, [quote.instrument._contract(compiled)], read)
        rows.append(names.isin([str(x) for x in submodel(compiled, needed).parameters]))
    return np.array(rows)


def _read_start(start: Any, symbols: list[str]) -> pd.Series:
    if not symbols:
        raise InputError(
            "the model has no symbols to fit; write its unknown rates as sympy symbols"
        )
    given = by_symbol(start, "start")
    for name in given:
        require_known("parameter", name, symbols)
    if missing := [name for name in symbols if name not in given]:
        raise InputError(
            f"there is no starting value for {listed(missing)}; give one, or fix it with subs"
        )
    values = {name: as_number(x, f"the starting value of {name!r}") for name, x in given.items()}
    return pd.Series(values, name="value").rename_axis("parameter")


def _read_bounds(bounds: Any, start: pd.Series) -> tuple[Array, Array]:
    given = {} if bounds is None else by_symbol(bounds, "bounds")
    for name in given:
        require_known("parameter", name, list(start.index))
    pairs = []
    for name, value in zip(start.index, start):
        what = f"the bounds of {name!r}"
        if len(pair := as_tuple(given.get(name, (0, None)), what)) != 2:
            raise InputError(f"{what} must be a pair (lower, upper), not {pair!r}")
        lower, upper = (
            none if x is None or (is_number(x) and x == none) else as_number(x, f"each of {what}")
            for x, none in zip(pair, (-math.inf, math.inf))
        )
        if lower >= upper:
            raise InputError(
                f"{what} are {lower:g} and {upper:g}; put the lower first, or fix it with subs"
            )
        if not lower <= value <= upper:
            raise InputError(
                f"{name!r} starts at {value:g}, outside its bounds {lower:g} and {upper:g}; "
                "change start= or bounds="
            )
        pairs.append((lower, upper))
    lowers, uppers = np.array(pairs).T
    return lowers, uppers


def _read_weights(weights: Any, quotes: Sequence[Quote]) -> Array:
    labels = [x.label for x in quotes]
    if isinstance(weights, Mapping | pd.Series):
        by_label = dict(weights.items())
        for label in by_label:
            require_known("quote", label, labels)
        if missing := [x for x in labels if x not in by_label]:
            raise InputError(f"no weight is given for {listed(missing)}")
        weights = [by_label[x] for x in labels]
    weights = bounded(weights, "weights=")
    if not is_collection(weights) or len(weights := list(weights)) != len(quotes):
        raise InputError(f"weights= must have one number for each of the {len(quotes)} quotes")
    found = [as_number(w, f"the weight of {x!r}", minimum=0.0) for x, w in zip(labels, weights)]
    if not any(found):
        raise InputError("the weights are all zero; give some quote a positive one")
    return np.array(found)
