"""The two ways in which one name's spread is quoted."""

from typing import Any

from markovcredit.errors import require_known
from markovcredit.pricing.bonds import ZeroBond
from markovcredit.pricing.prices import BondPrice, SwapPrice
from markovcredit.pricing.swaps import CDS


def quoted_by(
    instrument: str, name: Any, maturity: float, recovery: Any, frequency: float | None = 4
) -> CDS | ZeroBond:
    """The contract that ``instrument="cds"`` or ``"bond"`` stands for."""
    require_known("instrument", instrument, ("cds", "bond"))
    if instrument == "cds":
        return CDS(name, maturity, recovery, frequency)
    return ZeroBond(name, maturity, recovery)


def spread_of(price: BondPrice | SwapPrice) -> Any:
    """A swap's par spread, or a bond's yield spread."""
    return price.par_spread if isinstance(price, SwapPrice) else price.yield_spread
