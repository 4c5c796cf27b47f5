"""Each name's contribution E[L_i g(L)] to the ES, where g is 1 / (1 - a) in the tail, else 0.

The *direct* estimate draws the chunks with paths in the tail again from their seeds, and reads them
name by name. That is noisy for a firm that defaults on few of those paths, and 0 if it does on
none. So conditional_defaults.py gives a *conditional* estimate for such a firm's own defaults, and
each name takes the estimate with the smaller error.

Where the tail ends is itself an estimate, and the names at its edge may be others than those within
it. So each estimate is also made for a narrower and a wider tail, and the change counts as error.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovcredit._lib.standard_errors import score_error
from markovcredit._lib.typing import Array
from markovcredit.portfolio.monte_carlo.conditional_defaults import (
    firm_sets,
    own_default_contributions,
)
from markovcredit.portfolio.monte_carlo.estimates import Tail, WeightedLosses
from markovcredit.portfolio.monte_carlo.importance_sampling import Mixture
from markovcredit.portfolio.monte_carlo.paths import NOT_A_FIRM, LossPaths, Outcome
from markovcredit.simulation.source import Chunk, run_chunks

# A firm with so many defaults in the tail needs no conditional estimate.
_MANY_DEFAULTS = 200
# One with so few is better served by any conditional estimate.
_FEW_DEFAULTS = 10
# A conditional estimate with a larger relative error rests on few paths.
_ROUGH_ERROR = 0.3
# Two estimates of one contribution that differ by so many standard errors are not both right.
_DISAGREEMENT = 3.0

# A conditional estimate has at least so many paths, which it shares among the mixture's parts.
_FEWEST_CONDITIONAL_PATHS = 500
# Its work grows as its paths times its firms, which this bounds.
_MOST_FIRM_PATHS = 2**24
# So many events take a fraction of a second, which the conditional estimates may always have.
_QUICK_EVENTS = 2**18

# The other tails' masses differ from the tail's by so many of its standard errors, ...
_BAND_ERRORS = 4.0
# ... but by no more than this share, so that the narrower one is not empty.
_WIDEST_BAND = 0.9


class Run(NamedTuple):
    """A weighted sample, and what draws it again."""

    loss_paths: LossPaths
    mixture: Mixture
    chunks: list[Chunk]
    sample: WeightedLosses


class _Tails(NamedTuple):
    """The tail at a level, then a narrower and a wider one."""

    tails: list[Tail]
    shares: Array
    """(3, paths) Each path's probability in each tail, over the mass of the first."""
    typical_share: float
    """The share of one typical path, which is also the relative variance of the tail's mass."""
    band: float
    """The share by which the other two masses differ from the first."""

    @classmethod
    def of(cls, sample: WeightedLosses, level: float) -> _Tails:
        tail = sample.tail(1 - level)
        typical_share = (sample.shares(tail) ** 2).sum()
        band = min(_BAND_ERRORS * np.sqrt(typical_share), _WIDEST_BAND)
        tails = [tail, sample.tail(tail.mass * (1 - band)), sample.tail(tail.mass * (1 + band))]
        shares = np.array([sample.shares(other) * other.mass / tail.mass for other in tails])
        return cls(tails=tails, shares=shares, typical_share=typical_share, band=band)


class _Sums(NamedTuple):
    """Sums over the paths of each name's loss beyond its opening one, times the paths' shares."""

    by_tail: Array
    """(3, names)"""
    crossed: Array
    """(names,) In the first tail, with the shares squared and the losses not."""
    square: Array
    """(names,) With both squared."""
    cube: Array
    """(names,) With both cubed."""

    @classmethod
    def of_rows(cls, rows: Array) -> _Sums:
        *by_tail, crossed, square, cube = rows
        return cls(by_tail=np.array(by_tail), crossed=crossed, square=square, cube=cube)

    def error(self, tails: _Tails) -> Array:
        """By name. A path that enters the tail pushes out one from either side of its edge."""
        inside, narrower, wider = self.by_tail
        at_edge = np.array([inside - narrower, wider - inside]) / tails.band
        variances = self.square - 2 * at_edge * self.crossed + at_edge**2 * tails.typical_share
        variance = variances.max(axis=0)
        slope = np.divide(self.cube, self.square, out=np.zeros(len(inside)), where=self.square > 0)
        return score_error(variance, slope * variance)


class _Replayed(NamedTuple):
    """What the sample's own paths say of each name."""

    whole: _Sums
    rest: _Sums
    """Without the paths on which it defaults by its own intensity."""
    own_defaults: Array
    """(names,) How many of the tail's paths those are."""


class _Candidate(NamedTuple):
    """One of the two estimates, for a set of firms."""

    gain: Array
    """(firms,) The contribution beyond the opening loss."""
    value: Array
    """(firms,)"""
    error: Array
    """(firms,)"""


def estimate_contributions(run: Run, level: float, key: int) -> tuple[Array, Array]:
    """By component: its contribution, and the error of that. `key` begins the keys of new seeds."""
    loss_paths = run.loss_paths
    opening = loss_paths.opening
    tails = _Tails.of(run.sample, level)
    whole, rest, own_defaults = _replay(run, tails)
    values = opening + whole.by_tail[0]
    # A name that loses the same on every path here may not on the next.
    largest_share = run.sample.shares(tails.tails[0]).max()
    errors = np.hypot(whole.error(tails), loss_paths.spans * largest_share)

    # The firms whose direct estimates are rough.
    at_default = loss_paths.losses[loss_paths.offsets[:-1] + loss_paths.default_state.clip(0)]
    is_rough = (own_defaults < _MANY_DEFAULTS) | (errors**2 > values**2 / _MANY_DEFAULTS)
    firms = np.flatnonzero((loss_paths.default_state != NOT_A_FIRM) & (at_default != 0) & is_rough)
    sets = firm_sets(loss_paths, firms, priorities=np.abs(at_default) / (1 + own_defaults))

    rest_errors = rest.error(tails)
    for number, (conditional, has_contagion) in enumerate(sets):
        names = conditional.watched
        paths = _conditional_paths(run, len(sets), len(names))
        by_tail, own_errors = own_default_contributions(
            loss_paths, run.mixture, paths, conditional, tails.tails, (key, number)
        )
        own = by_tail[0]
        value = opening[names] + rest.by_tail[0, names] + own
        at_edge = np.abs(by_tail[1:] - own).max(axis=0) * np.sqrt(tails.typical_share) / tails.band
        error = np.sqrt(own_errors**2 + at_edge**2 + rest_errors[names] ** 2)

        # So few defaults cannot show their own variance, which is that of a Poisson count.
        poisson_error = np.sqrt(np.abs(own * at_default[names]) * tails.typical_share)
        direct_error = np.maximum(errors[names], poisson_error)
        # Without its contagion, or with few paths, an estimate may miss more than it shows.
        is_trusted = has_contagion & (own_errors < _ROUGH_ERROR * np.abs(own))
        error = np.where(is_trusted, error, np.maximum(error, direct_error))

        is_better = _is_better(
            conditional=_Candidate(value - opening[names], value, error),
            direct=_Candidate(whole.by_tail[0, names], values[names], direct_error),
            direct_is_blind=(own_defaults[names] < _FEW_DEFAULTS) & (own != 0),
            has_contagion=has_contagion,
        )
        values[names] = np.where(is_better, value, values[names])
        errors[names] = np.where(is_better, error, direct_error)
    return _adding_up(values, errors, run.sample.expected_shortfall(level).value)


def _is_better(
    *, conditional: _Candidate, direct: _Candidate, direct_is_blind: Array, has_contagion: bool
) -> Array:
    """By firm: whether to take the conditional estimate.

    If the two agree, the sharper is better. If not, the smaller has missed some way to lose.
    """
    gap = np.abs(conditional.value - direct.value)
    agree = gap < _DISAGREEMENT * np.hypot(conditional.error, direct.error)
    is_sharper = (conditional.error < direct.error) | direct_is_blind
    is_larger = np.abs(conditional.gain) > np.abs(direct.gain)
    return np.where(agree, is_sharper, is_larger & has_contagion)


def _conditional_paths(run: Run, sets: int, firms: int) -> int:
    """The paths for one set of firms. All the sets take about as long as the sample did."""
    paths = len(run.sample.losses)
    events_per_path = 1 + run.loss_paths.source.candidates_per_path
    quick = min(_QUICK_EVENTS / (sets * events_per_path), paths)
    usual = max(paths / max(sets, 2), quick)
    return int(max(min(usual, _MOST_FIRM_PATHS / firms), _FEWEST_CONDITIONAL_PATHS))


def _adding_up(values: Array, errors: Array, total: float) -> tuple[Array, Array]:
    """The values, changed to add up to a total, and their errors. The least sure change most."""
    doubt = errors * np.minimum(errors, np.abs(values))
    changes = (total - values.sum()) * doubt / (doubt.sum() or 1.0)
    return values + changes, np.hypot(errors, changes)


def _replay(run: Run, tails: _Tails) -> _Replayed:
    """Draw again the chunks with paths in any of the tails, and read them name by name."""
    loss_paths = run.loss_paths
    cuts = np.cumsum([chunk.paths for chunk in run.chunks])[:-1]
    tasks = [
        loss_paths.task(partial(_chunk_sums, loss_paths.opening, shares), chunk)
        for chunk, shares in zip(run.chunks, np.split(tails.shares, cuts, axis=1))
        if shares.any()
    ]

    # A `_Sums` has a row for each tail, and one for each of its other fields.
    rows = len(tails.tails) + len(_Sums._fields) - 1
    sums = np.zeros((2 * rows + 1, loss_paths.names))
    run_chunks(tasks, None, sums.__iadd__)
    return _Replayed(
        whole=_Sums.of_rows(sums[:rows]), rest=_Sums.of_rows(sums[rows:-1]), own_defaults=sums[-1]
    )


def _chunk_sums(opening: Array, shares_by_tail: Array, outcome: Outcome) -> Array:
    """The rows of `_Replayed` for one chunk, one under another."""
    in_any_tail = shares_by_tail.sum(axis=0)[outcome.changes.path] > 0
    path, name, amount, _, is_own_default = (column[in_any_tail] for column in outcome.changes)

    def by_name_and_path(values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, (name, path)), (len(opening), shares_by_tail.shape[1]))

    # Where a name defaults by its own intensity, `rest` has it lose nothing, not even its opening.
    whole = by_name_and_path(amount)
    with_own_default = whole.multiply(by_name_and_path(is_own_default.astype(float)))
    their_openings = by_name_and_path(np.where(is_own_default, opening[name], 0.0))
    rest = whole - with_own_default - their_openings

    shares = shares_by_tail[0]
    rows = []
    for losses in (whole, rest):
        rows += [losses @ row for row in shares_by_tail]
        rows += [losses @ shares**2, losses.power(2) @ shares**2, losses.power(3) @ shares**3]
    own_defaults = np.bincount(name[is_own_default & (shares[path] > 0)], minlength=len(opening))
    return np.array([*rows, own_defaults])
