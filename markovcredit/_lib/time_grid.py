"""The times that a question is asked at, and the shape that they give its answer."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, bounded, is_collection
from markovcredit.errors import InputError

FIRST_INSTANT = 1e-100
"""Where a rate is read in place of time 0, at which a Weibull hazard, for one, has no value."""


@dataclass(frozen=True)
class TimeGrid:
    """Validated times, in the order given, none before `start`."""

    values: Array
    """Shape (times,), in years."""
    start: float
    single: bool = False
    """Whether one bare time was given, so that the answer has no index of time."""

    @classmethod
    def read(cls, t: object, start: object) -> TimeGrid:
        """One time or several."""
        begin = as_number(start, "the start time", minimum=0.0)
        single = not is_collection(t)
        given = [t] if single else bounded(t, "the times")
        if isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind in "fiu":
            values = given.astype(float)
        else:
            values = np.array([as_number(time, "a time") for time in given])

        if not len(values):
            raise InputError("the list of times is empty", cure="give at least one")
        for extreme in (values.min(), values.max()):
            as_number(extreme, "a time", minimum=0.0)
        if values.min() < begin:
            raise InputError(
                f"the time {values.min():g} is before start={begin:g}",
                cure="times are dates on the model's clock, not lengths",
            )
        return cls(values, begin, single)

    @property
    def index(self) -> pd.Index:
        """The times, as labels."""
        return pd.Index(self.values, name="time")

    def numbers(self, values: Array, name: Hashable) -> Any:
        """One number a time: a float, or a Series."""
        return float(values[0]) if self.single else pd.Series(values, self.index, name=name)

    def distributions(self, values: Array, outcomes: pd.Index) -> Any:
        """One distribution a time: a Series, or a DataFrame."""
        if self.single:
            return pd.Series(values[0], outcomes, name="probability")
        return pd.DataFrame(values, self.index, outcomes)

    def matrices(self, values: Array, labels: pd.Index) -> pd.DataFrame:
        """One square table a time: by itself, or stacked under an outer index of time."""
        frames = [pd.DataFrame(matrix, labels, labels) for matrix in values]
        return frames[0] if self.single else pd.concat(frames, keys=self.index)


def times_by_name(times: object, start: object) -> tuple[list[tuple[Any, float]], float]:
    """The pairs of ``{name: time}``, earliest first, and the start time."""
    if not isinstance(times, Mapping | pd.Series) or len(times) == 0:
        raise InputError(
            f"the times are {times!r}", cure="give them as {name: time}, with at least one name"
        )
    given = dict(times.items())
    checked = TimeGrid.read(list(given.values()), start)
    pairs = zip(given, checked.values.tolist())
    return sorted(pairs, key=lambda pair: pair[1]), checked.start


def probability(values: Array) -> Array:
    """Sums of probabilities, kept from passing one by rounding. Works in place."""
    return np.minimum(values, 1.0, out=values)
