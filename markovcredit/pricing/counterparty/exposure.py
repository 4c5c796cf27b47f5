"""The expected exposure of a swap by date, and its exposure given a party's default."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Times
from markovcredit.errors import InputError
from markovcredit.model.model import Model
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.counterparty.adjustments import SIGNS, plan_equations
from markovcredit.pricing.counterparty.kolmogorov import MASS_NOISE, Equations
from markovcredit.pricing.counterparty.terms import Terms, leg_weights
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.reduction.plan import Node, planned

# A mean given a rarer event than this would have fewer than six good digits.
_RAREST = 1e6 * MASS_NOISE


@planned
def exposure_profile(
    swap: CDS, model: Model, discount: DiscountLike, t: float | Times
) -> Node[pd.DataFrame]:
    r"""The expected exposure of a CDS by date, and its exposure given a party's default then.

    With V the swap's value to the buyer between safe parties, the buyer's exposure is max(V, 0) and
    the seller's is max(-V, 0). V includes the premium accrued, is taken just after any payment on
    the date, and is 0 once the reference name has defaulted. Nothing is discounted to time 0.

    Parameters
    ----------
    swap : CDS
        Its `spread` matters. Its close-out rule and the parties' recoveries do not.
    model : Model
        The reference name and the counterparties, with their risk-neutral intensities.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.
    t : float or sequence of float
        The dates of the profile, in years from now.

    Returns
    -------
    DataFrame
        By time: ``positive`` and ``negative``, the means of max(V, 0) and max(-V, 0) given that
        neither party has defaulted. With a seller, ``given_seller_default`` is the buyer's mean
        exposure if the seller defaults at that time, and the buyer has not before;
        ``seller_default_density`` is the density of that event. With a buyer, there are the same
        two for it, of the seller's exposure. A mean given an event whose chance or density is
        under 1e-18 is NaN.

    Notes
    -----
    With :math:`\tau` the first default of a counterparty, the expected positive exposure is

    .. math:: E[\max(V_t, 0) \mid \tau > t].

    Wrong-way risk is the excess of ``given_seller_default`` over ``positive``. They are equal if
    the seller is independent of the rest.

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = mc.Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> profile = exposure_profile(mc.CDS("A", 5, seller="B", spread=0.012), model, 0.03, [1, 3])
    >>> bool((profile["given_seller_default"] > 5 * profile["positive"]).all())
    True
    """
    if not isinstance(swap, CDS):
        raise InputError(
            f"exposure_profile takes one CDS first, not a {type(swap).__name__}",
            cure="give CDS(name, years, seller=..., spread=...)",
        )
    terms = Terms.read(swap, model, discount, "auto")
    times = TimeGrid.read(t, 0.0)
    return plan_equations(terms, partial(_profile, times), times.values)


def _profile(times: TimeGrid, equations: Equations) -> pd.DataFrame:
    wanted = set(times.values.tolist())
    mass = equations.chain.start[equations.chain.open]
    rows = {}
    if 0.0 in wanted:
        rows[0.0] = _exposures(equations, mass, 0.0)

    cuts = [t for t in equations.cuts if t <= times.values.max()]
    for begin, end in pairwise(cuts):
        mass = np.maximum(equations.forward(mass, begin, end), 0.0)
        if end in wanted:
            rows[end] = _exposures(equations, mass, end)
    return pd.DataFrame([rows[t] for t in times.values.tolist()], times.index)


def _exposures(equations: Equations, mass: Array, t: float) -> dict[str, float]:
    """One row of the profile, from the probability of each open state at `t`."""
    chain = equations.chain
    weights = leg_weights(equations.terms.spread)
    legs = equations.values[t]
    value = np.zeros(len(chain.joint))
    value[chain.valued] = weights @ legs

    both_alive = mass * (chain.seller * chain.buyer)[chain.open]
    row = {
        "positive": _mean_positive_part(value[chain.open], both_alive),
        "negative": _mean_positive_part(-value[chain.open], both_alive),
    }

    for party, role in enumerate(("seller", "buyer")):
        if equations.terms.parties[party] is None:
            continue
        density = equations.rates(t).closing[party] @ mass
        amounts = equations.close_out(party, legs[..., None], t, since=np.zeros(1))[..., 0]
        owed = SIGNS[party] * weights @ amounts
        row[f"given_{role}_default"] = _mean_positive_part(owed, density)
        row[f"{role}_default_density"] = float(density.sum())
    return row


def _mean_positive_part(amounts: Array, weights: Array) -> float:
    total = weights.sum()
    return float(np.maximum(amounts, 0.0) @ weights / total) if total > _RAREST else np.nan
