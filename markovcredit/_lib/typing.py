"""Type aliases that every layer shares."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, SupportsFloat, TypedDict

import pandas as pd
from numpy.typing import NDArray

if TYPE_CHECKING:
    import sympy

    type FloatSeries = pd.Series[float]
    type Scalar = float | sympy.Expr
    """A number, or a formula for one."""
else:
    # So that typing.get_type_hints works, and loads no sympy.
    FloatSeries = pd.Series
    Scalar = SupportsFloat

type Array = NDArray[Any]

type Positions = int | Array
"""The position of one state or transition, or an array of many."""

type Name = str | int
type Names = Name | Iterable[Name]


Times = Iterable[float]
"""Several times, in years: a list, a range, an array, an Index or a Series."""

Method = Literal["auto", "expm", "eigen", "uniformization"]
"""How exp(Qt) is computed."""


class SolverOptions(TypedDict, total=False):
    """The keywords that most questions share, so that an overload need not spell them out."""

    start: float
    method: Method
