"""A name's term structure of credit spreads and hazard rates."""

import numpy as np
import pandas as pd

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Name, Times
from markovcredit.analysis.single_name import hazard_rate, survival
from markovcredit.cox.intensity import Intensity
from markovcredit.model.chain import Chain
from markovcredit.model.model import Model
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.instruments.bonds import ZeroBond
from markovcredit.pricing.valuation import price
from markovcredit.rates import Steps


def spread_curve(
    model: Model | Chain | Steps | Intensity,
    name: Name,
    maturities: float | Times,
    discount: DiscountLike = 0.0,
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
        hazards = model.hazard_rate(dates)
        survivals = model.survival(np.append(0.0, dates))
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
