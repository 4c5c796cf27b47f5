"""Ratings that are seen only now and then: maximum likelihood through exp(Qt).

With P = I + Q / rate, every observation's probability is a Poisson mixture of one entry of the
powers of P. So one set of powers serves all the gaps, and one pass back through them gives the
gradient.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, as_tuple, is_collection, require_known
from markovcredit.errors import InputError
from markovcredit.estimate.durations import warn_of_unidentified
from markovcredit.estimate.embedding import generator_of
from markovcredit.estimate.mle import Maximum, maximise
from markovcredit.estimate.results import LikelihoodFit, Uncertainty
from markovcredit.estimate.spells import Actions
from markovcredit.estimate.transition_table import Transitions, warn_of_no_defaults
from markovcredit.model.chain import Chain
from markovcredit.solvers.protocols import Edges

# So many moves in a typical gap leave no trace of where they began.
_MAX_JUMPS = 30.0


class _Likelihood:
    """Observations are (gap, origin, destination, whether entry was dated), each with a count."""

    def __init__(
        self,
        gap: Array,
        origin: Array,
        destination: Array,
        dated: Array,
        count: Array,
        allowed: Array,
    ) -> None:
        self._size = size = len(allowed)
        self._gaps, self._which = np.unique(gap, return_inverse=True)
        self._cells = (dated * size + origin) * size + destination
        self._count, self._allowed, self._dated = count, allowed, bool(dated.any())
        self._summing = sparse.csr_array(
            (np.ones(len(gap)), (self._cells, np.arange(len(gap)))), shape=(2 * size**2, len(gap))
        )
        self._cached: tuple[float, Array] = (0.0, np.empty(0))

    def _weights(self, fastest: float) -> tuple[float, Array]:
        if not fastest <= self._cached[0] <= 4 * fastest:
            rate = 1.3 * fastest
            jumps = rate * self._gaps[:, None]
            k = np.arange(math.ceil(jumps.max() + 8 * math.sqrt(jumps.max())) + 12 + self._size)
            require_memory(
                32 * len(k) * len(self._which), "this panel's likelihood", "round the times"
            )
            self._cached = (
                rate,
                np.exp(special.xlogy(k, jumps) - jumps - special.gammaln(k + 1))[self._which],
            )
        return self._cached

    def __call__(self, values: Array) -> tuple[float, Array]:
        size, generator = self._size, np.zeros(self._allowed.shape)
        generator[self._allowed] = values
        generator = generator_of(generator)
        rate, weights = self._weights(max(-generator.min(), 1e-9))
        jump, terms = np.eye(size) + generator / rate, weights.shape[1]
        powers = np.empty((terms, size, size))
        powers[0] = np.eye(size)
        for k in range(1, terms):
            np.matmul(powers[k - 1], jump, out=powers[k])
        # The density of a dated entry to default is an entry of exp(Qt) Q.
        entries = np.concatenate([powers, powers @ generator], axis=1).reshape(terms, -1).T.copy()
        chances = np.maximum(np.einsum("ok,ok->o", weights, entries[self._cells]), 1e-40)
        pulls = (self._summing @ (weights * (self._count / chances)[:, None])).T.reshape(
            terms, 2, size, size
        )
        back = pulls[:, 0] + pulls[:, 1] @ generator.T
        for k in range(terms - 2, 0, -1):
            back[k] += back[k + 1] @ jump.T
        slopes = np.tensordot(powers[:-1], back[1:], ((0, 1), (0, 1))) / rate
        if self._dated:
            slopes += np.tensordot(powers, pulls[:, 1], ((0, 1), (0, 1)))
        slopes -= slopes.diagonal()[:, None]
        return float(self._count @ np.log(chances)), slopes[self._allowed]


def _allowed(moves: Any, grades: tuple[Any, ...], absorbing: Array) -> Array:
    size = len(grades)
    if moves is None:
        return np.asarray(~np.eye(size, dtype=bool) & ~absorbing[:, None])
    if isinstance(moves, Chain):
        moves = list(moves.rates)
    elif isinstance(moves, pd.DataFrame | np.ndarray) and moves.shape == (size, size):
        moves = [(grades[i], grades[j]) for i, j in np.argwhere(np.asarray(moves) != 0) if i != j]
    allowed = np.zeros((size, size), dtype=bool)
    for move in as_tuple(moves, "moves"):
        if not is_collection(move) or len(move) != 2 or move[0] == move[1]:
            raise InputError(f"moves is a list of pairs (from, to), and has {move!r}")
        for grade in move:
            require_known("grade in moves:", grade, grades)
        allowed[grades.index(move[0]), grades.index(move[1])] = True
    if not allowed.any():
        raise InputError("moves is empty; allow at least one")
    return allowed


def _equivalent_years(likelihood: _Likelihood, found: Maximum, exposure: Array) -> Array:
    """The years in which counting each move would have told its rate as well as the fit does."""
    values, variance = found.values, np.minimum(found.errors, 1e50) ** 2
    years = (values + np.sqrt(values**2 + 2 * variance)) / (2 * variance)
    years = np.where(np.isfinite(found.errors), years, -found.gradient)
    # At zero the likelihood may start flat and then fall, so look further along.
    for k in np.flatnonzero(~np.isfinite(found.errors) & (years < exposure / 2)):
        further = values.copy()
        further[k] += 3 / exposure[k]
        years[k] = (found.log_likelihood - likelihood(further)[0]) * exposure[k] / 3
    return np.where(found.unidentified | ~(years > 0), 0.0, years)


def _fit(
    seen: tuple[Array, ...], grades: tuple[Any, ...], allowed: Array, notes: dict[str, Any]
) -> LikelihoodFit:
    gap, origin, destination, _, count = seen
    size, ends = len(grades), np.nonzero(allowed)
    if not allowed.any():
        raise InputError("nothing in the data moves, or could; there is no rate to fit")
    reached = Edges(size, ends[0], ends[1], np.ones(len(ends[0]))).reachable(
        np.eye(size, dtype=bool)
    )
    stranded = ~reached[origin, destination]
    for i, j in zip(origin[stranded], destination[stranded]):
        raise InputError(
            f"the data go from {grades[i]!r} to {grades[j]!r}, which the moves allowed cannot do"
        )
    crude = np.bincount(origin * size + destination, count, size**2).reshape(size, size)[allowed]
    years = np.bincount(origin, gap * count, size)[ends[0]]
    typical = float(np.median(gap))
    exposure = np.maximum(years, typical)
    likelihood = _Likelihood(*seen, allowed)  # type: ignore[call-arg]
    found = maximise(
        likelihood,
        (crude + 0.1) / exposure,
        lambda values: np.sqrt(values * exposure + 0.3) / exposure,
        np.zeros(len(crude)),
        np.full(len(crude), _MAX_JUMPS / typical),
    )
    lost = tuple(
        (grades[i], grades[j])
        for i, j in zip(ends[0][found.unidentified], ends[1][found.unidentified])
    )
    warn_of_unidentified(lost)
    generator = np.zeros((size, size))
    generator[allowed] = found.values
    years = _equivalent_years(likelihood, found, exposure)
    known = Uncertainty(
        ends[0], ends[1], found.values * years, years, found.errors, found.correlation
    )
    return LikelihoodFit(
        notes, Chain(generator_of(generator), grades), found.log_likelihood, lost, known
    )


def from_counts(counts: Any, horizon: float = 1, *, moves: Any = None) -> LikelihoodFit:
    """Maximum likelihood from the numbers that went from each grade to each over one horizon.

    Parameters
    ----------
    counts : DataFrame or array_like
        Such as `read_matrix` returns. Those withdrawn are left out.
    horizon : float, default 1
    moves : list of (from, to), optional
        The moves that can be made at once. Left out, all but those out of default.

    Returns
    -------
    LikelihoodFit

    Examples
    --------
    >>> round(from_counts([[90, 10], [0, 0]]).chain.rates[0, 1], 5)
    0.10536
    """
    table, length = Transitions.read(counts), as_number(horizon, "the horizon", minimum=1e-9)
    if (
        table.values.sum(axis=1).max() < 1.01
        or getattr(counts, "attrs", {}).get("units") == "fraction"
    ):
        raise InputError(
            "these are probabilities, not counts; use from_matrix, or read them with units='counts'"
        )
    table.require_rows()
    if withdrawn := int(table.withdrawn.sum()):
        table.notes["withdrawn, and left out"] = withdrawn
    origin, destination = np.nonzero(table.values)
    seen = (
        np.full(len(origin), length),
        origin,
        destination,
        0 * origin,
        table.values[origin, destination],
    )
    allowed = _allowed(moves, table.labels, np.arange(len(table.labels)) == table.default)
    return _fit(seen, table.labels, allowed, table.notes)


def from_panel(
    histories: pd.DataFrame,
    *,
    moves: Any = None,
    exact: Any = False,
    scale: Any = None,
    default: Any = None,
) -> LikelihoodFit:
    """Maximum likelihood from ratings that are seen at irregular times, and not in between.

    Parameters
    ----------
    histories : DataFrame
        With ``id``, ``time`` and ``rating``, such as `read_histories` returns.
    moves : list of (from, to), optional
        The moves that can be made at once. Left out, all but those out of default, which is the
        last grade if none is named and nobody leaves it.
    exact : bool or label, default False
        Whether defaults are dated exactly; or an absorbing state whose entries are.
    scale, default : optional
        As for `read_histories`, if the frame did not come from there.

    Returns
    -------
    LikelihoodFit
    """
    actions = Actions.read(histories, scale, default)
    grades, size = actions.grades, len(actions.grades)
    stays = actions.stays(*actions.window(None, None), "last")
    kept = stays.entered >= 0
    origin, destination = stays.state[kept].astype(np.int64), stays.entered[kept].astype(np.int64)
    if not kept.any():
        raise InputError("no issuer is rated twice, so there is nothing to fit")
    absorbs = actions.default is not None or (destination[origin == size - 1] == size - 1).all()
    last = size - 1 if absorbs else None
    if not isinstance(exact, bool):
        require_known("exact=", exact, grades)
    timed = (last if exact else -1) if isinstance(exact, bool) else grades.index(exact)
    allowed = _allowed(moves, grades, np.array([i in (last, timed) for i in range(size)]))
    if timed is None or (timed >= 0 and allowed[timed].any()):
        raise InputError("exact= needs a state that absorbs; name the default with default=")
    if actions.default is not None and not (destination == actions.default).any():
        warn_of_no_defaults(grades[-1])
    which, gaps = pd.factorize((stays.end - stays.begin)[kept].round(11))
    cases, count = np.unique((which * size + origin) * size + destination, return_counts=True)
    gap, origin, destination = gaps[cases // size**2], cases // size % size, cases % size
    dated = 1 * ((destination == timed) & (origin != timed))
    return _fit((gap, origin, destination, dated, count), grades, allowed, actions.notes)
