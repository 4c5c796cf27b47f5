"""A portfolio's loss distribution, its tail, and the contributions to its expected shortfall."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
lazy from matplotlib.axes import Axes

from markovcredit._lib.style import COLOURS, INK
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_count, as_level, as_number
from markovcredit.analysis import aggregate
from markovcredit.errors import InputError, TooLargeError, keyword
from markovcredit.model.model import Model
from markovcredit.plot._axes import apply_style, axes_or_new, label, percent, require_axes
from markovcredit.plot._legends import legend_below
from markovcredit.portfolio.measures import PortfolioRisk, loss_tail_of, names_of

_BLUE = COLOURS[0]
_VERMILION = COLOURS[1]

# More bars than this are too thin to tell apart.
_MAX_BARS = 150
# A bar fills this share of the gap to the next, so that the two do not merge.
_BAR_SHARE = 0.85
# But it is at least the axis over this in width, so that it can be seen.
_THINNEST_BARS = 300

# A plot shows the tail until it is this many times less likely than the VaR's.
_TAIL_DEPTH = 100
# A distribution is shown at least until its tail has this probability.
_THINNEST_TAIL = 1e-5
# One minus a much smaller probability would round to one.
_LEAST_PROBABILITY = 1e-15
# The eye cannot tell apart more heights than this on one axis.
_TAIL_BANDS = 2000

# A longer name would take the room of the bars.
_MAX_LETTERS = 32
# The names share this many points of height, in type no larger than usual.
_POINTS_FOR_NAMES = 250
_USUAL_TYPE = 10
# The distance in points between a marked loss and its label.
_LABEL_OFFSET = 4


def loss_distribution(
    model: Model,
    t: float,
    losses: float | Iterable[float] | Mapping[Any, object] = 1,
    *,
    level: float = 0.99,
    ax: Axes | None = None,
) -> Axes:
    """Draw the loss distribution, on a logarithmic scale, with its VaR and expected shortfall.

    Losses so far out that together they have a probability under 1e-5 are left out of view.

    Parameters
    ----------
    model : Model
        The firms and pools of the portfolio.
    t : float
        The horizon, in years.
    losses : dict, sequence or float, default 1
        Each name's loss on default (EAD times LGD), as for `markovcredit.loss_distribution`.
        With 1, the loss is the number of defaults.
    level : float, default 0.99
        The confidence level of the VaR and the expected shortfall.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. Left out, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    require_axes(ax)
    t = as_number(t, "t")
    level = as_level(level)
    distribution = aggregate.loss_distribution(model, t, losses)
    value_at_risk = distribution.value_at_risk(level)
    shortfall = distribution.expected_shortfall(level)

    hidden_tail = min(_THINNEST_TAIL, (1 - level) / _TAIL_DEPTH)
    largest = distribution.value_at_risk(1 - max(hidden_tail, _LEAST_PROBABILITY))
    amounts = distribution.index.to_numpy()
    in_view = amounts <= largest
    amounts, mass = _binned_if_many(amounts[in_view], distribution.to_numpy()[in_view])

    ax = axes_or_new(ax)
    ax.bar(amounts, mass, _bar_width(amounts), log=True, color=_BLUE)
    _mark_value_at_risk(ax, value_at_risk, f"{percent(level)} value at risk: {value_at_risk:.4g}")
    _mark_shortfall(ax, shortfall, f"{percent(level)} expected shortfall: {shortfall:.4g}")

    # The scale reaches a factor of two beyond the bars, but not down to one that is negligible.
    lowest = max(mass[mass > 0].min(), hidden_tail / 10)
    ax.set(xlabel=f"Loss by year {t:g}", ylabel="Probability", ylim=(lowest / 2, 2 * mass.max()))
    apply_style(ax)
    handles, _ = ax.get_legend_handles_labels()
    legend_below(ax, handles)
    return ax


def _binned_if_many(amounts: Array, mass: Array) -> tuple[Array, Array]:
    if len(amounts) <= _MAX_BARS:
        return amounts, mass
    binned, edges = np.histogram(amounts, _MAX_BARS // 2, weights=mass)
    return (edges[1:] + edges[:-1]) / 2, binned


def _bar_width(amounts: Array) -> float:
    gap = np.diff(amounts).min() if len(amounts) > 1 else 1.0
    return max(_BAR_SHARE * gap, np.ptp(amounts) / _THINNEST_BARS)


def _mark_value_at_risk(ax: Axes, loss: float, legend: str | None = None) -> None:
    ax.axvline(loss, color=INK, linestyle="--", linewidth=1.2, label=legend)


def _mark_shortfall(ax: Axes, loss: float, legend: str | None = None) -> None:
    ax.axvline(loss, color=_VERMILION, linestyle="-", linewidth=1.2, label=legend)


def loss_tail(risk: PortfolioRisk, level: float = 0.999, *, ax: Axes | None = None) -> Axes:
    """Draw the probability that each loss is exceeded, with the VaR and expected shortfall.

    The scale is logarithmic, and ends at about a hundredth of ``1 - level``.

    Parameters
    ----------
    risk : PortfolioRisk
        The result of `markovcredit.portfolio.risk`.
    level : float, default 0.999
        The confidence level of the VaR and the expected shortfall.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. Left out, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    require_axes(ax)
    _require_risk(risk)
    level = as_level(level)
    value_at_risk = risk.value_at_risk(level).value
    shortfall = risk.expected_shortfall(level).value
    floor = (1 - level) / _TAIL_DEPTH
    losses, exceedance = _visible_tail(risk, floor, shortfall)

    ax = axes_or_new(ax)
    ax.step(losses, exceedance, color=_BLUE, where="post")
    ax.axhline(1 - level, color=INK, linewidth=0.6, alpha=0.5)
    ax.set(xlabel="Loss", ylabel="Probability of a greater loss", yscale="log", ylim=(floor, 1.2))

    # The curve falls, so there is room for a label below it on the left, and above it on the right.
    _mark_value_at_risk(ax, value_at_risk)
    _annotate(ax, value_at_risk, f"{_level_text(level)} VaR", INK, at_top_right=False)
    _mark_shortfall(ax, shortfall)
    _annotate(ax, shortfall, f"{_level_text(level)} ES", _VERMILION, at_top_right=True)

    ax.xaxis.set_major_formatter(_amount_text)
    ax.yaxis.set_major_formatter(percent)
    apply_style(ax)
    return ax


def _visible_tail(risk: PortfolioRisk, floor: float, shortfall: float) -> tuple[Array, Array]:
    """The corners of the curve, until it has both fallen under `floor` and passed `shortfall`."""
    losses, exceedance = loss_tail_of(risk)
    end = max(np.count_nonzero(exceedance >= floor), np.searchsorted(losses, shortfall)) + 1
    losses = losses[:end]
    exceedance = exceedance[:end].clip(floor / 10)  # Out of view, and with a logarithm.

    # Keep the first loss in each thin band of probability, which is all that the eye can see.
    bands = np.floor(np.log(exceedance) / np.log(floor) * _TAIL_BANDS)
    kept = np.append(True, bands[1:] != bands[:-1])
    kept[-1] = True
    return np.append(losses[0], losses[kept]), np.append(1, exceedance[kept])


def _annotate(ax: Axes, loss: float, name: str, colour: str, *, at_top_right: bool) -> None:
    """Label the line at a loss: at its top on the right, or else at its foot on the left."""
    if at_top_right:
        height = 1
        offset = (_LABEL_OFFSET, -_LABEL_OFFSET)
    else:
        height = 0
        offset = (-_LABEL_OFFSET, _LABEL_OFFSET)
    ax.annotate(
        f"{name}\n{_amount_text(loss)}",
        xy=(loss, height),
        xytext=offset,
        xycoords=ax.get_xaxis_transform(),
        textcoords="offset points",
        color=colour,
        ha="left" if at_top_right else "right",
        va="top" if at_top_right else "bottom",
    )


def contributions(
    risk: PortfolioRisk, level: float = 0.999, *, top: int = 15, ax: Axes | None = None
) -> Axes:
    """Draw the largest contributions to the expected shortfall, with bars of two standard errors.

    Parameters
    ----------
    risk : PortfolioRisk
        The result of `markovcredit.portfolio.risk`.
    level : float, default 0.999
        The confidence level of the expected shortfall.
    top : int, default 15
        How many names to draw, up to 150.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. Left out, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    require_axes(ax)
    _require_risk(risk)
    count = min(as_count(top, "top"), len(names_of(risk)))
    if count > _MAX_BARS:
        raise TooLargeError(
            f"a chart shows at most {_MAX_BARS} names, not {count:,}",
            cure=f"lower {keyword('top')}",
        )

    table = risk.contributions(level)
    shown = table.sort_values("value", ascending=False, kind="stable").iloc[:count]
    axis_label = f"Contribution to the {_level_text(as_level(level))} ES"
    errors = None
    if shown["standard_error"].any():
        errors = 2 * shown["standard_error"]
        axis_label += ", \N{PLUS-MINUS SIGN} 2 standard errors"

    ax = axes_or_new(ax)
    ax.barh(
        range(count), shown["value"], height=0.7, xerr=errors, color=_BLUE, ecolor=INK, capsize=2
    )
    names = [label(_shortened(str(name))) for name in shown.index]
    ax.set_yticks(range(count), names, fontsize=min(_USUAL_TYPE, _POINTS_FOR_NAMES / count))
    ax.tick_params(axis="y", length=0)
    ax.set(xlabel=axis_label)
    ax.set_ylim(bottom=count - 0.4, top=-0.6)  # Upside down, so that the largest is first.

    total = table["value"].sum()
    if count < len(table) and total > 0:
        share = shown["value"].sum() / total
        ax.set_title(f"{count} of {len(table):,} names: {share:.0%} of the ES", fontsize="medium")
    ax.xaxis.set_major_formatter(_amount_text)
    apply_style(ax, grid="x")
    return ax


def _require_risk(risk: object) -> None:
    if not isinstance(risk, PortfolioRisk):
        raise InputError(f"risk must be the result of portfolio.risk, not {type(risk).__name__}")


def _shortened(name: str) -> str:
    return name if len(name) <= _MAX_LETTERS else name[:_MAX_LETTERS] + "..."


def _level_text(level: float) -> str:
    """A confidence level in percent, with digits enough that it does not round to 100."""
    return f"{100 * level:.10g}%"


def _amount_text(value: float, _position: float | None = None) -> str:
    """An amount of money in four digits. It also serves as a tick formatter."""
    if abs(value) >= 1e9:
        return f"{value / 1e9:.4g}bn"
    if abs(value) >= 1e6:
        return f"{value / 1e6:.4g}m"
    if abs(value) >= 1e4:
        return f"{value / 1e3:.4g}k"
    return f"{value:.4g}"
