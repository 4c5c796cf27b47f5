"""Types of what the library takes, for annotations."""

from markovcredit._lib.typing import Method, Times
from markovcredit.model.entities import Part
from markovcredit.pricing.instruments.base import Instrument
from markovcredit.rates import Rate

__all__ = ["Instrument", "Method", "Part", "Rate", "Times"]
