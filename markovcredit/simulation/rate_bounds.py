"""Time cut into intervals, in each of which every rate is constant or has a constant bound."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from markovcredit import rates
from markovcredit._lib.time_grid import FIRST_INSTANT
from markovcredit._lib.typing import Array
from markovcredit.simulation import chebyshev
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.nonnegativity import SignCheck

# A step with a function of time gets at least so many bounds, so that they follow the function.
_THINNING_INTERVALS = 16

type _Curves = dict[int, chebyshev.ChebyshevSeries]
"""The series of each function of time, by the function's identity."""


class TimeIntervals(NamedTuple):
    """The intervals from a start to a horizon."""

    dates: Array
    """(intervals + 1,) Their ends."""
    models: list[CompiledModel]
    """By interval: the model with numbers for rates, which for functions of time are bounds."""
    ranges: list[dict[int, tuple[int, int]]]
    """By interval and by a function's identity: its first piece and the end of its pieces."""
    pieces: Array
    """(pieces, 2 + terms) The two ends and the Chebyshev coefficients of each."""

    def piece_ranges(self, arrays: list[Array]) -> Array:
        """(intervals, rates, 2) The range of pieces of each rate in `arrays`.

        A constant has an empty range. If every rate is a constant, none is listed.
        """
        given = []
        if len(self.pieces):
            given = [rate for array in arrays for rate in array.ravel().tolist()]
        found = [[ranges.get(id(rate), (0, 0)) for rate in given] for ranges in self.ranges]
        return np.array(found, dtype=np.int64).reshape(len(self.ranges), len(given), 2)


def time_intervals(compiled: CompiledModel, start: float, horizon: float) -> TimeIntervals:
    """The intervals of a model, whose rates are checked in each."""
    signs = SignCheck(compiled)
    dates = [start]
    models = []
    all_ranges = []
    pieces = [np.empty((0, 2 + chebyshev.TERMS))]
    piece_count = 0

    breaks = [t for t in compiled.breaks if start < t < horizon]
    for begin, end in pairwise([start, *breaks, horizon]):
        curves = _fit_curves(compiled, begin, end) if end > begin else {}
        ranges = {}
        for key, curve in curves.items():
            ranges[key] = (piece_count, piece_count + len(curve.begins))
            piece_count += len(curve.begins)
            pieces.append(np.column_stack([curve.begins, curve.ends, curve.coefficients]))

        fewest = _THINNING_INTERVALS if curves else 1
        cuts = np.linspace(begin, end, 1 + fewest).tolist()
        for left, right in chebyshev.thinning_intervals(list(curves.values()), cuts):
            t = max(left, FIRST_INSTANT)
            if compiled.is_time_varying_at(t):
                signs.check(compiled.at(t), t)
            models.append(compiled.map_rates(partial(_bound, curves, left, right), float))
            dates.append(right)
            all_ranges.append(ranges)

    return TimeIntervals(
        dates=np.array(dates), models=models, ranges=all_ranges, pieces=np.concatenate(pieces)
    )


def _fit_curves(compiled: CompiledModel, begin: float, end: float) -> _Curves:
    """The series of the rates that are functions of time in one step."""
    functions = {}

    def collect(rate: rates.Rate, what: str, signed: bool) -> float:
        if rates.is_function(rates.step_at(rate, begin)):
            functions[id(rate)] = partial(rates.value_at, rate, what=what, signed=signed)
        return 0.0

    compiled.map_rates(collect, float)
    if not functions:
        return {}
    return dict(zip(functions, chebyshev.fit(list(functions.values()), begin, end)))


def _bound(
    curves: _Curves, begin: float, end: float, rate: rates.Rate, what: str, signed: bool
) -> float:
    if id(rate) in curves:
        return curves[id(rate)].bound(begin, end)
    return rates.value_at(rate, begin, what, signed=signed)
