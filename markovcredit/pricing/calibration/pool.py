"""Calibrating a homogeneous pool's contagion to tranches."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_count, as_tuple, is_number
from markovcredit.errors import InputError
from markovcredit.model.entities import Pool
from markovcredit.model.model import Model
from markovcredit.pricing.calibration.matching import Calibration, match_quotes
from markovcredit.pricing.calibration.quotes import require_loss
from markovcredit.pricing.instruments.tranches import Index, Tranche
from markovcredit.pricing.valuation import price


def calibrate_pool(
    name: Name, size: int, quotes: Sequence[Tranche | Index], discount: Any
) -> Calibration:
    """A pool whose contagion reprices tranches.

    The intensity per survivor is linear in the number of defaults between knots, and flat after
    the last. There is a knot for each quote: at none, and then where each tranche is wiped out.

    Parameters
    ----------
    name : str
    size : int
    quotes : list of Tranche and Index
        Each with the ``spread`` and ``upfront`` at which it trades, and one recovery.
    discount
        As for `price`.

    Returns
    -------
    Calibration
        Its parameters are the intensities at the knots, and its errors are in running spread.
    """
    count, given = as_count(size, "the size of the pool"), as_tuple(quotes, "the quotes")
    if not (given and all(isinstance(x, Tranche | Index) and is_number(x.recovery) for x in given)):
        raise InputError("the quotes must be Tranche or Index instruments, each with one recovery")
    for each in given:
        require_loss(each.recovery, name)
    ordered = sorted(given, key=lambda x: getattr(x, "detach", 0.0))
    wiped = [
        min(count - 1, np.ceil(x.detach * count / max(1 - x.recovery, 1e-9) - 1e-9))
        for x in ordered
        if isinstance(x, Tranche)
    ]
    knots = [0, *map(int, wiped)][: len(ordered)]
    if len(set(knots)) < len(ordered):
        raise InputError(
            f"{len(ordered)} quotes give only {len(set(knots))} knots in this pool; drop a quote"
        )
    labels = [
        f"{x.attach:.4g}-{x.detach:.4g}" if isinstance(x, Tranche) else "index" for x in ordered
    ]

    def build(values: Array) -> Model:
        return Model([Pool(name, count, np.interp(np.arange(count), knots, values))])

    def spreads(model: Model) -> list[float]:
        # With an upfront the quote is still a running spread: the one that goes with that upfront.
        prices = zip(ordered, price(ordered, model, discount))
        return [(found.protection_leg - x.upfront) / found.annuity for x, found in prices]

    table = pd.Series([x.spread for x in ordered], labels, name="quote", dtype=float)
    first = ordered[0]
    running = first.spread + first.upfront / first.maturity
    base = running * getattr(first, "detach", 1.0) / max(1 - first.recovery, 0.01)
    guess = np.maximum(base, 1e-3) * (1 + np.array(knots) / 3)
    fit = match_quotes(build, spreads, table, guess, "intensity")
    return replace(fit, parameters=fit.parameters.set_axis(pd.Index(knots, name="defaults")))
