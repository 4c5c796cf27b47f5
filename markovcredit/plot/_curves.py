"""Term structures: default probabilities and spreads."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
lazy from matplotlib import colormaps
lazy from matplotlib.axes import Axes
lazy from matplotlib.typing import ColorType

from markovcredit._lib.style import COLOURS
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Times
from markovcredit._lib.validation import as_number, bounded, is_collection
from markovcredit.analysis.single_name import default_probability
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.model import Model, compile_chain_or_model
from markovcredit.plot._axes import apply_style, axes_or_new, label, percent, require_axes
from markovcredit.plot._legends import legend_beside
from markovcredit.pricing.calibration.quotes import quoted_by, spread_of
from markovcredit.pricing.valuation import price
from markovcredit.rates import Rate
from markovcredit.statespace.curve import Curve

type _Names = Hashable | Iterable[Hashable] | None

# Enough times for a curve to look smooth.
_POINTS = 101
# Each maturity is an instrument to price, so there are fewer.
_MATURITIES = 20
_BASIS_POINTS = 1e4

_DASHES = ("-", "--", ":", "-.")
# Beyond so many curves the strokes repeat, and a legend could not tell them apart.
_DISTINCT_STROKES = len(COLOURS) * len(_DASHES)
# Grades take their colours from viridis, short of its faint yellow.
_LIGHTEST_SHADE = 0.88
# With more grades than this, neighbouring shades are close, so they take turns among some dashes.
_SOLID_GRADES = 8
_DASHES_FOR_GRADES = 3


def default_curves(
    model: Model | Chain, t: float | Times, names: _Names = None, *, ax: Axes | None = None
) -> Axes:
    """Draw cumulative default probabilities (PDs) against time.

    Parameters
    ----------
    model : Model or Chain
        The firms and pools, or a rating chain.
    t : float or sequence of float
        The horizon, or the times to draw at, in years.
    names : list, optional
        Firms and pools; for a chain, starting ratings. Left out, all that can default.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. Left out, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> chain = Chain({("A", "B"): 0.1, ("B", "D"): 0.2})
    >>> [line.get_label() for line in default_curves(chain, 10, ax=Figure().subplots()).lines]
    ['A', 'B']
    """
    require_axes(ax)
    times = _times_to_draw(t, np.linspace(0, 1, _POINTS))
    curves = {
        name: default_probability(model, name, times) for name in _names_to_draw(model, names)
    }

    ax = axes_or_new(ax)
    _draw_curves(ax, times, curves, are_grades=not isinstance(model, Model))
    ax.yaxis.set_major_formatter(percent)
    ax.set(xlabel="Years", ylabel="Default probability")
    return ax


def spread_curves(
    model: Model | Chain,
    t: float | Times,
    names: _Names = None,
    *,
    discount: Rate | Curve = 0.0,
    recovery: float = 0.4,
    instrument: str = "cds",
    ax: Axes | None = None,
) -> Axes:
    """Draw spreads, in basis points, against maturity.

    Parameters
    ----------
    model : Model or Chain
        The firms and pools, or a rating chain.
    t : float or sequence of float
        The longest maturity, or all of them, in years.
    names : list, optional
        Firms and pools; for a chain, starting ratings. Left out, all that can default.
    discount : float or discount curve, default 0
        The risk-free rate or curve, as for `markovcredit.price`.
    recovery : float, default 0.4
        The recovery rate, as a fraction of the notional.
    instrument : {"cds", "bond"}, default "cds"
        Par spreads; or yield spreads of zero-coupon bonds with recovery at maturity.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. Left out, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    require_axes(ax)
    recovery = as_number(recovery, "the recovery")
    maturities = _times_to_draw(t, np.arange(1, _MATURITIES + 1) / _MATURITIES)
    curves = {}
    for name in _names_to_draw(model, names):
        instruments = [quoted_by(instrument, name, maturity, recovery) for maturity in maturities]
        spreads = map(spread_of, price(instruments, model, discount))
        what = f"the spread of {name!r}"
        curves[name] = [_BASIS_POINTS * as_number(spread, what) for spread in spreads]

    ax = axes_or_new(ax)
    _draw_curves(ax, maturities, curves, are_grades=not isinstance(model, Model))
    kind = "CDS par spread" if instrument == "cds" else "Yield spread"
    ax.set(xlabel="Maturity (years)", ylabel=f"{kind} at {percent(recovery)} recovery (bp)")
    return ax


def _times_to_draw(t: float | Times, shares: Array) -> Array:
    """Several times, in order; or these shares of one horizon."""
    times = TimeGrid.read(t, 0.0)
    return times.values[0] * shares if times.single else np.unique(times.values)


def _names_to_draw(model: Model | Chain, names: _Names) -> list[Any]:
    """The firms and pools; or, for a chain, the starting ratings, which stand in for names."""
    compiled = compile_chain_or_model(model)
    if names is not None:
        found = list(bounded(names, "names")) if is_collection(names) else [names]
    elif isinstance(model, Model):
        found = [each.name for each in compiled.components if each.default_state is not None]
    else:
        chain = as_chain(model, "the chain")
        found = [state for state in chain.states if state != chain.default]

    if not found:
        raise InputError("there is nothing to draw: no name can default")
    return found


def _draw_curves(
    ax: Axes, times: Array, curves: Mapping[Hashable, ArrayLike], *, are_grades: bool
) -> None:
    if are_grades and len(curves) > len(COLOURS):
        strokes = _graded_strokes(len(curves), n_drawn=len(ax.lines))
    else:
        strokes = _distinct_strokes(len(curves), n_drawn=len(ax.lines))

    lines = []
    for (name, values), (colour, dashes) in zip(curves.items(), strokes):
        # Coloured afterwards, so that the axes' own cycle moves on for the user's next line.
        (line,) = ax.plot(times, np.asarray(values), label=label(name))
        line.set(color=colour, linestyle=dashes)
        lines.append(line)

    ax.margins(x=0)
    if ax.get_yscale() == "linear":
        ax.set_ylim(bottom=0, auto=None)
    apply_style(ax)

    if len(ax.lines) <= _DISTINCT_STROKES:
        # An underscore marks a line with no label, unless it begins one of our names.
        named = [x for x in ax.lines if x in lines or not str(x.get_label()).startswith("_")]
        legend_beside(ax, named)


def _distinct_strokes(count: int, n_drawn: int) -> list[tuple[ColorType, str]]:
    """A colour and a line style for each new curve, following on from those already drawn."""
    strokes: list[tuple[ColorType, str]] = []
    for number in range(n_drawn, n_drawn + count):
        dashes, colour = divmod(number % _DISTINCT_STROKES, len(COLOURS))
        strokes.append((COLOURS[colour], _DASHES[dashes]))
    return strokes


def _graded_strokes(count: int, n_drawn: int) -> list[tuple[ColorType, str]]:
    """Strokes whose shades follow the order of the grades. A second chain gets other dashes."""
    shades = colormaps["viridis"](np.linspace(0, _LIGHTEST_SHADE, count))
    period = 1 if count <= _SOLID_GRADES else _DASHES_FOR_GRADES
    n_earlier_chains = n_drawn // count
    return [
        (tuple(shade), _DASHES[(n_earlier_chains + i % period) % len(_DASHES)])
        for i, shade in enumerate(shades)
    ]
