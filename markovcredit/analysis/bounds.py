"""The error that an approximate answer carries: a bound, or a standard error.

The answer keeps the type of the exact one, so these are subclasses of float, Series and DataFrame.
"""

from collections.abc import Hashable
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from markovcredit._lib.public import public
from markovcredit._lib.typing import Array


@public("results")
class BoundedFloat(float):
    """A probability that is too low by at most `error_bound`."""

    error_bound: float


@public("results")
class SampledFloat(float):
    """A mean over sampled paths, as ``method="conditional"`` gives it, and its `standard_error`."""

    standard_error: float


# What a sampled table holds. They are not in `attrs`, which pandas hands on to all that is derived.
_SAMPLED_FIELDS = ["_standard_error", "_replicates"]


class _WithError:
    """For pandas subclasses: a copy keeps its class, and anything derived is a plain table."""

    attrs: dict[Hashable, Any]
    _standard_error: pd.Series | pd.DataFrame | None = None
    _replicates: Array | None = None

    def copy(self, deep: bool = True) -> Self:
        """A copy, with the same methods.

        Parameters
        ----------
        deep : bool, default True
            Whether to copy the data too, as in pandas.

        Returns
        -------
        Series or DataFrame
            Of the same class, with the same error bound or standard error.
        """
        copied = super().copy(deep)  # type: ignore[misc]
        copied.__class__ = type(self)
        vars(copied).update({name: getattr(self, name) for name in _SAMPLED_FIELDS})
        return cast(Self, copied)

    @property
    def error_bound(self) -> float:
        """By how much the probabilities together may be too low, under ``tolerance=``."""
        if "error_bound" not in self.attrs:
            raise AttributeError("error_bound")
        return float(self.attrs["error_bound"])

    @property
    def standard_error(self) -> pd.Series | pd.DataFrame:
        """Under ``method="conditional"``: that of each entry, in a table of the same shape."""
        if self._standard_error is None:
            raise AttributeError("standard_error")
        return self._standard_error.copy()


class BoundedSeries(_WithError, pd.Series):  # type: ignore[misc]
    """A Series with an `error_bound` or a `standard_error`."""

    # What pandas pickles.
    _metadata: ClassVar[list[str]] = ["_name", *_SAMPLED_FIELDS]


class BoundedFrame(_WithError, pd.DataFrame):  # type: ignore[misc]
    """A DataFrame with an `error_bound` or a `standard_error`."""

    _metadata: ClassVar[list[str]] = _SAMPLED_FIELDS


type Answer = float | pd.Series | pd.DataFrame


def _able_to_carry(table: pd.Series | pd.DataFrame) -> BoundedSeries | BoundedFrame:
    if isinstance(table, BoundedSeries | BoundedFrame):
        return table
    return BoundedSeries(table) if isinstance(table, pd.Series) else BoundedFrame(table)


def with_bound[A: Answer](answer: A, bound: float) -> A:
    """The answer, with an `error_bound`."""
    if isinstance(answer, pd.Series | pd.DataFrame):
        table = _able_to_carry(answer)
        table.attrs["error_bound"] = bound
        return cast(A, table)
    number = BoundedFloat(answer)
    number.error_bound = bound
    return cast(A, number)


def with_standard_error[A: Answer](answer: A, error: Array, replicates: Array | None = None) -> A:
    """The answer, with a `standard_error` of its shape; and with its `replicates`, if given."""
    if not isinstance(answer, pd.Series | pd.DataFrame):
        number = SampledFloat(answer)
        number.standard_error = float(np.asarray(error).item())
        return cast(A, number)

    values = np.reshape(error, answer.shape)
    if isinstance(answer, pd.Series):
        labelled: pd.Series | pd.DataFrame = pd.Series(values, answer.index, name="standard_error")
    else:
        labelled = pd.DataFrame(values, answer.index, answer.columns)
    table = _able_to_carry(answer)
    vars(table)["_standard_error"] = labelled
    if replicates is not None:
        vars(table)["_replicates"] = replicates.reshape(-1, *answer.shape)
    return cast(A, table)


def replicates_of(table: BoundedSeries | BoundedFrame) -> Array | None:
    """The independent estimates that a sampled table is the mean of, along a new first axis."""
    return table._replicates
