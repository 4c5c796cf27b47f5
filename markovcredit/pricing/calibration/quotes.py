"""The two ways in which one name's spread is quoted."""

from typing import Any, cast

from markovcredit._lib.validation import as_number, require_known
from markovcredit.errors import InputError
from markovcredit.pricing.instruments.bonds import ZeroBond
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.results import BondPrice, Price, SwapPrice


def quoted_by(
    instrument: str, name: Any, maturity: float, recovery: Any, frequency: float | None = 4
) -> CDS | ZeroBond:
    """The contract that ``instrument="cds"`` or ``"bond"`` stands for."""
    require_known("instrument", instrument, ("cds", "bond"))
    if instrument == "cds":
        return CDS(name, maturity, recovery, frequency)
    return ZeroBond(name, maturity, recovery)


def spread_of(price: Price) -> float:
    """A swap's par spread, or a bond's yield spread."""
    return price.par_spread if isinstance(price, SwapPrice) else cast(BondPrice, price).yield_spread


def require_loss(recovery: Any, of: Any) -> None:
    """Raise for a full recovery, at which no spread tells of the intensity."""
    if as_number(recovery, f"the recovery of {of!r}") == 1:
        raise InputError(
            f"the recovery of {of!r} is 1, so its spread is zero at any intensity; give a lower one"
        )
