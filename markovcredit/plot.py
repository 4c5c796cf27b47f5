"""Pictures of a model's answers. They need the ``plot`` extra.

Each function draws on the matplotlib `Axes` given as ``ax``, or on a new figure's, and returns it.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from markovcredit._lib.display import cell_text
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Times
from markovcredit._lib.validation import as_count, as_level, as_number, is_collection, require_extra
from markovcredit.analysis import aggregate
from markovcredit.analysis.single_name import default_probability
from markovcredit.analysis.transition import transition_matrix
from markovcredit.errors import InputError, TooLargeError
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.model import Model, compile_chain_or_model
from markovcredit.portfolio.measures import PortfolioRisk
from markovcredit.pricing.calibration.quotes import quoted_by, spread_of
from markovcredit.pricing.valuation import price

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "contributions",
    "default_curves",
    "loss_distribution",
    "loss_tail",
    "migration_heatmap",
    "spread_curves",
]

_POINTS, _MATURITIES, _BARS = 101, 20, 150
_NAMED_CURVES, _MAX_STATES, _NUMBERED_STATES = 24, 64, 12
_FAINTEST, _THINNEST_TAIL = 1e-5, 1e-5
_TAIL_POINTS, _LABEL_LETTERS = 2000, 32
# Blue and vermilion stay apart under every common kind of colour blindness.
_BLUE, _VERMILION, _INK = "#0072B2", "#D55E00", "#333333"


def default_curves(
    model: Model | Chain, t: float | Times, names: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw default probabilities against time.

    Parameters
    ----------
    model : Model or Chain
    t : float or sequence of float
        The horizon, or the times to draw at.
    names : list, optional
        Firms and pools; for a chain, starting ratings. Left out, all that can default.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> chain = Chain({("A", "B"): 0.1, ("B", "D"): 0.2})
    >>> [line.get_label() for line in default_curves(chain, 10, ax=Figure().subplots()).lines]
    ['A', 'B']
    """
    _require_axes(ax)
    times = _grid(t, np.linspace(0, 1, _POINTS))
    curves = {
        name: default_probability(model, name, times) for name in _names_to_draw(model, names)
    }
    ax = _draw_curves(ax, model, times, curves)
    ax.yaxis.set_major_formatter(_percent)
    ax.set(xlabel="Years", ylabel="Default probability")
    return ax


def spread_curves(
    model: Model | Chain,
    t: float | Times,
    names: Any = None,
    *,
    discount: Any = 0.0,
    recovery: float = 0.4,
    instrument: str = "cds",
    ax: Axes | None = None,
) -> Axes:
    """Draw spreads, in basis points, against maturity.

    Parameters
    ----------
    model, names, ax
        As for `default_curves`.
    t : float or sequence of float
        The longest maturity, or all of them.
    discount : default 0
        As for `price`.
    recovery : float, default 0.4
    instrument : {"cds", "bond"}
        Par spreads; or yield spreads of zero bonds with recovery at maturity.

    Returns
    -------
    Axes
    """
    _require_axes(ax)
    recovery = as_number(recovery, "the recovery")
    times, curves = _grid(t, np.arange(1, _MATURITIES + 1) / _MATURITIES), {}
    for name in _names_to_draw(model, names):
        quoted = [quoted_by(instrument, name, maturity, recovery) for maturity in times]
        spreads = map(spread_of, price(quoted, model, discount))
        curves[name] = [1e4 * as_number(x, f"the spread of {name!r}") for x in spreads]
    ax = _draw_curves(ax, model, times, curves)
    kind = "CDS par spread" if instrument == "cds" else "Yield spread"
    ax.set(xlabel="Maturity (years)", ylabel=f"{kind} at {_percent(recovery)} recovery (bp)")
    return ax


def migration_heatmap(chain: Any, t: float | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a transition matrix, on a logarithmic scale of colour.

    Parameters
    ----------
    chain : Chain, Model or DataFrame
        Of up to 64 states. A table of probabilities, such as `read_matrix` returns, is drawn as
        it is.
    t : float, optional
        The horizon for a chain or a model. Left out, one year.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    _require_axes(ax)
    from matplotlib.colors import LogNorm

    if (given := isinstance(chain, pd.DataFrame)) and t is not None:
        raise InputError("a table has its own horizon; for another, draw the chain fitted to it")
    time = 1.0 if t is None else as_number(t, "t", minimum=0.0)
    if (size := max(chain.shape) if given else compile_chain_or_model(chain).size) > _MAX_STATES:
        raise TooLargeError(f"a heat map holds {_MAX_STATES} states, not {size:,}")
    table = chain if given else transition_matrix(chain, time)
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if not values.size or not ((values >= 0) & (values <= 1)).all():
        raise InputError("a heat map needs probabilities from 0 to 1, not percent, counts or rates")
    ax = _axes(ax)
    norm = LogNorm(_FAINTEST, 1)
    image = ax.imshow(values.clip(_FAINTEST), cmap="Blues", norm=norm, aspect="auto")
    ax.figure.colorbar(image, ax=ax, format=_percent, label="Probability")
    columns, rows = ([_label(x) for x in axis] for axis in (table.columns, table.index))
    small: Any = {"fontsize": min(10, 220 / size)}
    crowded = sum(map(len, columns)) > 40
    ax.set_xticks(range(len(columns)), columns, rotation=90 * crowded, **small)
    ax.set_yticks(range(len(rows)), rows, **small)
    for (i, j), value in np.ndenumerate(values if size <= _NUMBERED_STATES else []):
        if value >= 5e-5:
            style: Any = {
                "color": "white" if value > 0.02 else "black",
                "fontsize": min(9, 72 / size),
            }
            text = f"{100 * value:.{1 if value >= 0.1 else 2}f}"
            ax.text(j, i, text, ha="center", va="center", **style)
    horizon = "" if given else f" over {time:g} year" + "s" * (time != 1)
    ax.set(xlabel="To", ylabel="From", title=f"Migration{horizon} (%)")
    return ax


def loss_distribution(
    model: Model, t: float, losses: Any = 1, *, level: float = 0.99, ax: Axes | None = None
) -> Axes:
    """Draw the loss distribution, on a logarithmic scale, with its VaR and expected shortfall.

    Losses so far out that together they have a probability under 1e-5 are left out of view.

    Parameters
    ----------
    model : Model
    t : float
    losses : dict, sequence or float, default 1
        As for `markovcredit.loss_distribution`. With 1, the loss is the number of defaults.
    level : float, default 0.99
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    _require_axes(ax)
    distribution = aggregate.loss_distribution(model, as_number(t, "t"), losses)
    at_risk, shortfall = distribution.value_at_risk(level), distribution.expected_shortfall(level)
    thinnest = min(_THINNEST_TAIL, (1 - level) / 100)
    amounts, mass = distribution.index.to_numpy(), distribution.to_numpy()
    seen = amounts <= distribution.value_at_risk(1 - max(thinnest, 1e-15))
    amounts, mass = amounts[seen], mass[seen]
    if len(amounts) > _BARS:
        mass, edges = np.histogram(amounts, _BARS // 2, weights=mass)
        amounts = (edges[1:] + edges[:-1]) / 2
    gap = np.diff(amounts).min() if len(amounts) > 1 else 1.0
    ax = _axes(ax)
    ax.bar(amounts, mass, max(0.85 * gap, np.ptp(amounts) / 300), log=True)
    marks = (at_risk, "value at risk", "--"), (shortfall, "expected shortfall", ":")
    for loss, name, line in marks:
        ax.axvline(loss, color="C3", linestyle=line, label=f"{_percent(level)} {name}: {loss:.4g}")
    ax.legend(loc="upper right", framealpha=1)
    lowest = max(mass[mass > 0].min(), thinnest / 10) / 2
    ax.set(xlabel=f"Loss by year {t:g}", ylabel="Probability", ylim=(lowest, 8 * mass.max()))
    return ax


def loss_tail(risk: PortfolioRisk, level: float = 0.999, *, ax: Axes | None = None) -> Axes:
    """Draw the probability that each loss is exceeded, with the VaR and expected shortfall.

    The scale is logarithmic, and ends at about a hundredth of ``1 - level``.

    Parameters
    ----------
    risk : PortfolioRisk
        As `portfolio.risk` returns.
    level : float, default 0.999
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    _require_axes(ax)
    _require_risk(risk)
    level = as_level(level)
    at_risk, shortfall = risk.value_at_risk(level).value, risk.expected_shortfall(level).value
    losses, beyond = risk._engine.tail()
    floor = (1 - level) / 100
    end = max(np.count_nonzero(beyond >= floor), np.searchsorted(losses, shortfall)) + 1
    losses, beyond = losses[:end], beyond[:end].clip(floor / 10)
    # Keep the first loss in each thin band of probability, which is all that the eye can see.
    bands = np.floor(np.log(beyond) / np.log(floor) * _TAIL_POINTS)
    kept = np.append(True, bands[1:] != bands[:-1])
    kept[-1] = True
    ax = _axes(ax)
    ax.step(np.append(losses[0], losses[kept]), np.append(1, beyond[kept]), _BLUE, where="post")
    ax.axhline(1 - level, color=_INK, linewidth=0.6, alpha=0.5)
    ax.set(xlabel="Loss", ylabel="Probability of a greater loss", yscale="log", ylim=(floor, 1.2))
    # The curve falls, so there is room for a label below it on the left, and above it on the right.
    for name, loss, colour, line, corner, (right, up) in (
        ("VaR", at_risk, _INK, "--", 0, (-4, 4)),
        ("ES", shortfall, _VERMILION, "-", 1, (4, -4)),
    ):
        ax.axvline(loss, color=colour, linestyle=line, linewidth=1.2)
        ax.annotate(
            f"{100 * level:.10g}% {name}\n{_amount(loss)}",
            (loss, corner),
            (right, up),
            ax.get_xaxis_transform(),
            "offset points",
            color=colour,
            ha="left" if corner else "right",
            va="top" if corner else "bottom",
        )
    ax.yaxis.set_major_formatter(_percent)
    _restrain(ax)
    return ax


def contributions(
    risk: PortfolioRisk, level: float = 0.999, *, top: int = 15, ax: Axes | None = None
) -> Axes:
    """Draw the largest contributions to the expected shortfall, with bars of two standard errors.

    Parameters
    ----------
    risk : PortfolioRisk
        As `portfolio.risk` returns.
    level : float, default 0.999
    top : int, default 15
        How many names to draw, up to 150.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    _require_axes(ax)
    _require_risk(risk)
    if (count := min(as_count(top, "top"), len(risk._names))) > _BARS:
        raise TooLargeError(f"a chart holds {_BARS} names, not {count:,}; lower top=")
    table = risk.contributions(level)
    shown = table.sort_values("value", ascending=False, kind="stable").iloc[:count]
    errors = 2 * shown["standard_error"] if shown["standard_error"].any() else None
    ax = _axes(ax)
    ax.barh(range(count), shown["value"], 0.7, xerr=errors, color=_BLUE, ecolor=_INK, capsize=2)
    names = (
        x if len(x) <= _LABEL_LETTERS else x[:_LABEL_LETTERS] + "..." for x in map(str, shown.index)
    )
    ax.set_yticks(range(count), list(map(_label, names)), fontsize=min(10, 250 / count))
    ax.tick_params(axis="y", length=0)
    label = f"Contribution to the {100 * as_level(level):.10g}% ES"
    ax.set(xlabel=label + ", \N{PLUS-MINUS SIGN} 2 standard errors" * (errors is not None))
    ax.set_ylim(count - 0.4, -0.6)
    if count < len(table) and (total := table["value"].sum()) > 0:
        ax.set_title(
            f"{count} of {len(table):,} names: {shown['value'].sum() / total:.0%} of the ES"
        )
    _restrain(ax)
    return ax


def _require_risk(risk: Any) -> None:
    if not isinstance(risk, PortfolioRisk):
        raise InputError(f"this draws what portfolio.risk returns, not {type(risk).__name__}")


def _amount(value: float, _: Any = None) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e4, "k")):
        if abs(value) >= size:
            return f"{value / (1e3 if suffix == 'k' else size):.4g}{suffix}"
    return f"{value:.4g}"


def _restrain(ax: Axes) -> None:
    ax.xaxis.set_major_formatter(_amount)
    ax.spines[["top", "right"]].set_visible(False)


def _require_axes(ax: Any) -> None:
    require_extra("matplotlib", "plot", "plotting")
    from matplotlib.axes import Axes

    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _percent(value: float, _: Any = None) -> str:
    return f"{100 * value:.6g}%"


def _label(name: Any) -> str:
    """Matplotlib would read dollar signs as mathematics."""
    parts = name if isinstance(name, tuple) else [name]
    return ", ".join(map(cell_text, parts)).replace("$", r"\$")


def _grid(t: Any, shares: Array) -> Array:
    times = TimeGrid.read(t, 0.0)
    return times.values[0] * shares if times.single else np.unique(times.values)


def _names_to_draw(model: Any, names: Any) -> Sequence[Hashable]:
    compiled = compile_chain_or_model(model)
    if names is not None:
        found = list(names) if is_collection(names) else [names]
    elif isinstance(model, Model):
        found = [c.name for c in compiled.components if c.default_state is not None]
    else:
        chain = as_chain(model, "the chain")
        found = [state for state in chain.states if state != chain.default]
    if not found:
        raise InputError("there is nothing to draw: no name can default")
    return found


def _draw_curves(ax: Any, model: Any, times: Array, curves: dict[Any, Any]) -> Any:
    from matplotlib import colormaps

    ax, lines = _axes(ax), []
    # Ratings have an order, and many names would repeat the usual colours.
    graded = not isinstance(model, Model) or len(curves) > 10
    for share, (name, values) in zip(np.linspace(0.05, 0.95, len(curves)), curves.items()):
        colour = {"color": colormaps["turbo"](share)} if graded else {}
        lines += ax.plot(times, np.asarray(values), label=_label(name), **colour)
    if len(ax.lines) <= _NAMED_CURVES:
        lines = [x for x in ax.lines if x in lines or not x.get_label().startswith("_")]
        legend = ax.legend(lines, [" "] * len(lines), ncols=1 + len(lines) // 9, framealpha=1)
        # Written afterwards, since matplotlib would skip a name that begins with an underscore.
        for text, line in zip(legend.get_texts(), lines):
            text.set_text(line.get_label())
    ax.margins(x=0)
    if ax.get_yscale() == "linear":
        ax.set_ylim(bottom=0, auto=None)
    ax.grid(alpha=0.3)
    return ax
