"""Time cut into cells, in each of which every rate is constant or has a constant bound."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from markovcredit import rates
from markovcredit._lib.time_grid import FIRST_INSTANT
from markovcredit._lib.typing import Array
from markovcredit.simulation import chebyshev
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.nonnegativity import SignCheck

_THINNING_CELLS = 16

_Curves = dict[int, chebyshev.ChebyshevSeries]


class Cells(NamedTuple):
    """The cells from a start to a horizon."""

    dates: Array
    models: list[CompiledModel]
    """By cell: the model with numbers for rates, which for functions of time are bounds."""
    runs: list[dict[int, tuple[int, int]]]
    """By cell: the run of `pieces` that gives each function of time, by its identity."""
    pieces: Array
    """Rows of (begin, end, Chebyshev coefficients)."""

    def curve_at(self, arrays: list[Array]) -> Array:
        """By cell and by rate in `arrays`: its run of pieces, which is empty for a constant."""
        given = [rate for x in arrays for rate in x.ravel().tolist()] if len(self.pieces) else []
        found = [[runs.get(id(rate), (0, 0)) for rate in given] for runs in self.runs]
        return np.array(found, dtype=np.int64).reshape(len(self.runs), len(given), 2)


def time_cells(compiled: CompiledModel, start: float, horizon: float) -> Cells:
    """The cells of a model, whose rates are checked in each."""
    signs, dates, models, all_runs = SignCheck(compiled), [start], [], []
    pieces = [np.empty((0, 2 + chebyshev.TERMS))]
    breaks = [t for t in compiled.breaks if start < t < horizon]
    for begin, end in pairwise([start, *breaks, horizon]):
        fitted = _curves(compiled, begin, end) if end > begin else {}
        runs, done = {}, sum(map(len, pieces))
        for key, curve in fitted.items():
            runs[key] = (done, done := done + len(curve.begins))
            pieces.append(np.column_stack([curve.begins, curve.ends, curve.coefficients]))
        cuts = np.linspace(begin, end, 1 + (_THINNING_CELLS if fitted else 1)).tolist()
        for left, right in chebyshev.thinning_cells(list(fitted.values()), cuts):
            if compiled.is_time_varying_at(t := max(left, FIRST_INSTANT)):
                signs.check(compiled.at(t), t)
            models.append(compiled.map_rates(partial(_bound, fitted, left, right), float))
            dates.append(right)
            all_runs.append(runs)
    return Cells(np.array(dates), models, all_runs, np.concatenate(pieces))


def _curves(compiled: CompiledModel, begin: float, end: float) -> _Curves:
    """A curve for each rate, by identity, that is a function of time in one step."""
    functions = {}

    def note(rate: Any, what: str, signed: bool) -> float:
        if rates.is_function(rates.step_at(rate, begin)):
            functions[id(rate)] = partial(rates.value_at, rate, what=what, signed=signed)
        return 0.0

    compiled.map_rates(note, float)
    fitted = chebyshev.fit(list(functions.values()), begin, end) if functions else []
    return dict(zip(functions, fitted))


def _bound(fitted: _Curves, begin: float, end: float, rate: Any, what: str, signed: bool) -> float:
    if id(rate) in fitted:
        return fitted[id(rate)].bound(begin, end)
    return rates.value_at(rate, begin, what, signed=signed)
