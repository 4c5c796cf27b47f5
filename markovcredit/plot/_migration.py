"""A transition matrix as a heat map."""

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.colors import LogNorm

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number
from markovcredit.analysis.transition import transition_matrix
from markovcredit.errors import InputError, TooLargeError
from markovcredit.model.chain import Chain
from markovcredit.model.model import Model, compile_chain_or_model
from markovcredit.plot._axes import axes_or_new, label, percent, require_axes

# With more states than this, their labels are too small to read.
_MAX_STATES = 64
# With more than this, a number does not fit in a square.
_MAX_NUMBERED_STATES = 12
# The scale of colour ends here, since zero has no logarithm.
_FAINTEST = 1e-5

# The labels of an axis share this many points, in type no larger than usual.
_POINTS_FOR_LABELS = 220
_LABEL_TYPE = 10
# Labels with more letters in all would run together, so they are turned on end.
_MAX_LETTERS_ACROSS = 40

# The numbers of a row share this many points likewise.
_POINTS_FOR_NUMBERS = 72
_NUMBER_TYPE = 9
# A smaller probability would print as 0.00%.
_LEAST_PRINTED = 5e-5
# From 10% on, one decimal keeps a number to four characters.
_ONE_DECIMAL = 0.1
# The squares of larger probabilities are dark enough for white type.
_DARK_SQUARE = 0.01


def migration_heatmap(
    chain: Chain | Model | pd.DataFrame, t: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a transition matrix, on a logarithmic scale of colour.

    Parameters
    ----------
    chain : Chain, Model or DataFrame
        Of up to 64 states. A table of probabilities, such as `read_matrix` returns, is drawn as
        it is.
    t : float, optional
        The horizon for a chain or a model. Left out, one year.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. Left out, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    require_axes(ax)
    table, title = _matrix_and_title(chain, t)
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if not values.size or not ((values >= 0) & (values <= 1)).all():
        raise InputError("a heat map needs probabilities from 0 to 1, not percent, counts or rates")

    ax = axes_or_new(ax)
    _draw_squares(ax, values)
    _label_states(ax, table)
    if max(values.shape) <= _MAX_NUMBERED_STATES:
        _write_numbers(ax, values)
    ax.set(xlabel="To", ylabel="From")
    ax.set_title(title, fontsize="medium")
    return ax


def _matrix_and_title(
    chain: Chain | Model | pd.DataFrame, t: float | None
) -> tuple[pd.DataFrame, str]:
    if isinstance(chain, pd.DataFrame):
        if t is not None:
            raise InputError(
                "a transition matrix has its own horizon",
                cure="leave out t, or pass a chain fitted by estimate.from_matrix",
            )
        _require_few_states(max(chain.shape))
        return chain, "Migration (%)"

    horizon = 1.0 if t is None else as_number(t, "t", minimum=0.0)
    _require_few_states(compile_chain_or_model(chain).size)
    unit = "year" if horizon == 1 else "years"
    return transition_matrix(chain, horizon), f"Migration over {horizon:g} {unit} (%)"


def _require_few_states(count: int) -> None:
    if count > _MAX_STATES:
        raise TooLargeError(f"a heat map shows at most {_MAX_STATES} states, not {count:,}")


def _draw_squares(ax: Axes, values: Array) -> None:
    image = ax.imshow(
        values.clip(_FAINTEST),
        cmap="Blues",
        norm=LogNorm(_FAINTEST, 1),
        aspect="auto",
        interpolation="nearest",
    )
    colour_bar = ax.figure.colorbar(image, ax=ax, format=percent, label="Probability")
    colour_bar.ax.spines[:].set_visible(False)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.grid(False)


def _label_states(ax: Axes, table: pd.DataFrame) -> None:
    columns = [label(state) for state in table.columns]
    rows = [label(state) for state in table.index]
    size = min(_LABEL_TYPE, _POINTS_FOR_LABELS / max(table.shape))
    rotation = 90 if sum(map(len, columns)) > _MAX_LETTERS_ACROSS else 0
    ax.set_xticks(range(len(columns)), columns, rotation=rotation, fontsize=size)
    ax.set_yticks(range(len(rows)), rows, fontsize=size)


def _write_numbers(ax: Axes, values: Array) -> None:
    """Write each probability in its square, in percent."""
    size = min(_NUMBER_TYPE, _POINTS_FOR_NUMBERS / max(values.shape))
    for (row, column), value in np.ndenumerate(values):
        if value < _LEAST_PRINTED:
            continue
        decimals = 1 if value >= _ONE_DECIMAL else 2
        colour = "white" if value > _DARK_SQUARE else "black"
        text = f"{100 * value:.{decimals}f}"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=size)
