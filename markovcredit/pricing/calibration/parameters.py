"""`calibrate`: fitting the symbols of a model to quoted instruments."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.sampling import Seed, entropy_of
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import (
    as_count,
    as_number,
    as_tuple,
    bounded,
    by_symbol,
    is_collection,
    is_label,
    is_number,
    require_known,
)
from markovcredit.errors import DataWarning, InputError, listed
from markovcredit.model.chain import Chain, as_chain, map_chain_rates
from markovcredit.model.model import Model, as_compiled, compile_chain_or_model
from markovcredit.pricing.calibration.least_squares import (
    MAX_STEPS,
    Bounds,
    Pricer,
    PricingMethod,
    fit_quotes,
    worst_miss,
)
from markovcredit.pricing.calibration.quotes import Quote, QuotesLike, read_quotes
from markovcredit.pricing.calibration.results import Calibration
from markovcredit.pricing.calibration.scales import checked_scales
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.engines.submodels import needed_names
from markovcredit.rates import Substitution
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount

# A quote that is missed by over this share of its credit risk is worth a warning.
_FAR_OFF = 0.5


def calibrate(
    model: Model | Chain,
    quotes: QuotesLike,
    discount: DiscountLike,
    start: Mapping[Any, float] | pd.Series,
    *,
    bounds: Mapping[Any, Sequence[float | None]] | None = None,
    weights: Iterable[float] | Mapping[Any, float] | None = None,
    max_steps: int = MAX_STEPS,
    method: PricingMethod = "auto",
    paths: int | None = None,
    seed: Seed = 0,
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
    method : {"auto", "expm", "eigen", "uniformization", "conditional"}
        How the quotes are priced, as in `price`. ``"conditional"`` is for baskets and tranches on
        many different names under an economy that changes.
    paths : int, optional
        How many paths ``"conditional"`` starts from, as in `price`.
    seed : int, SeedSequence or Generator, default 0
        For those paths. Every step of the search uses the same random numbers.

    Returns
    -------
    Calibration
        The calibrated ``model``, the ``parameters`` that were solved for, and the ``errors`` by
        quote. If the prices are sampled, ``standard_error`` is how much each parameter would vary
        with the seed.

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

    The standard errors come from pricing the fitted model again under 16 other seeds, and carrying
    the differences to the parameters through the Jacobian of the fit.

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
    symbols = [str(symbol) for symbol in compile_chain_or_model(model).parameters]
    first = _read_start(start, symbols)
    limits = _read_bounds(bounds, first)
    max_steps = as_count(max_steps, "max_steps")
    quoted = read_quotes(quotes)

    def build(values: Array) -> Model | Chain:
        by_name = dict(zip(first.index, values.tolist()))
        if isinstance(model, Model):
            return model.subs(by_name)
        return map_chain_rates(as_chain(model, "the chain"), Substitution(by_name))

    scales = checked_scales(quoted, build(first.to_numpy()), discount)
    if is_label(method) and method == "conditional":
        seed = _repeatable(seed)
    fit = fit_quotes(
        Pricer(build, quoted, discount, method=method, paths=paths, seed=seed),
        scales,
        first,
        limits,
        weights=None if weights is None else _read_weights(weights, quoted),
        max_steps=max_steps,
        depends=_dependence(model, quoted, discount, first.index),
    )

    for note in fit._notes():
        warn(note, DataWarning)
    worst, share = worst_miss(fit, scales)
    if share > _FAR_OFF:
        quote = quoted[worst]
        warn(
            f"the model gives {quote.shown(fit.quotes['model'].iloc[worst])} for {quote}; check "
            "its units, or try another start or more parameters",
            DataWarning,
        )
    return fit


def _repeatable(seed: Seed) -> Seed:
    """A seed that gives the same paths every time. None and a Generator are drawn from once."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(entropy_of(seed))
    return seed


def _dependence(
    model: Model | Chain, quotes: Sequence[Quote], discount: DiscountLike, names: pd.Index
) -> Array | None:
    """By quote and parameter: whether it is in the part of the model that prices the quote."""
    if not isinstance(model, Model):
        return None
    compiled = as_compiled(model)
    rate = Discount.read(discount, compiled)
    rows = []
    for quote in quotes:
        needed = needed_names(compiled, [quote.instrument._contract(compiled)], rate)
        rows.append(names.isin([str(symbol) for symbol in submodel(compiled, needed).parameters]))
    return np.array(rows)


def _read_start(start: object, symbols: list[str]) -> pd.Series:
    if not symbols:
        raise InputError(
            "the model has no symbols to fit", cure="write its unknown rates as sympy symbols"
        )
    given = by_symbol(start, "start")
    for name in given:
        require_known("parameter", name, symbols)
    missing = [name for name in symbols if name not in given]
    if missing:
        raise InputError(
            f"there is no starting value for {listed(missing)}",
            cure="give one, or put a number in its place",
        )
    values = {name: as_number(x, f"the starting value of {name!r}") for name, x in given.items()}
    return pd.Series(values, name="value").rename_axis("parameter")


def _read_bounds(bounds: object, start: pd.Series) -> Bounds:
    given = {} if bounds is None else by_symbol(bounds, "bounds")
    for name in given:
        require_known("parameter", name, list(start.index))

    pairs = []
    for name, value in zip(start.index, start):
        lower, upper = _read_pair(given.get(name, (0, None)), f"the bounds of {name!r}")
        if not lower <= value <= upper:
            raise InputError(
                f"{name!r} starts at {value:g}, outside its bounds {lower:g} and {upper:g}",
                cure="change start= or bounds=",
            )
        pairs.append((lower, upper))
    return Bounds(*np.array(pairs).T)


def _read_pair(given: object, what: str) -> tuple[float, float]:
    """The lower and the upper bound of one parameter."""

    def limit(value: object, no_limit: float) -> float:
        if value is None or (is_number(value) and value == no_limit):
            return no_limit
        return as_number(value, f"each of {what}")

    pair = as_tuple(given, what)
    if len(pair) != 2:
        raise InputError(f"{what} must be a pair (lower, upper), not {pair!r}")
    lower = limit(pair[0], -math.inf)
    upper = limit(pair[1], math.inf)
    if lower >= upper:
        raise InputError(
            f"{what} are {lower:g} and {upper:g}",
            cure="put the lower first, or put a number in the symbol's place",
        )
    return lower, upper


def _read_weights(weights: object, quotes: Sequence[Quote]) -> Array:
    labels = [quote.label for quote in quotes]
    in_order = []
    if isinstance(weights, Mapping | pd.Series):
        by_label = dict(weights.items())
        for label in by_label:
            require_known("quote", label, labels)
        missing = [label for label in labels if label not in by_label]
        if missing:
            raise InputError(f"no weight is given for {listed(missing)}")
        in_order = [by_label[label] for label in labels]
    elif is_collection(weights):
        in_order = list(bounded(weights, "weights="))
    if len(in_order) != len(quotes):
        raise InputError(
            "the weights do not pair with the quotes",
            cure=f"weights= must have one number for each of the {len(quotes)} quotes",
        )

    checked = [
        as_number(weight, f"the weight of {label!r}", minimum=0.0)
        for label, weight in zip(labels, in_order)
    ]
    if not any(checked):
        raise InputError("the weights are all zero", cure="give some quote a positive one")
    return np.array(checked)
