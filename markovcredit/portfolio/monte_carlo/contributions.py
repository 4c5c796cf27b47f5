"""Each name's contribution E[L_i g(L)] to the ES, where g is 1 / (1 - a) in the tail, else 0.

The chunks with paths in the tail are drawn again from their seeds, and read name by name. That is
noisy for a firm that few of those paths hit, and 0 if none does. So probes.py also measures what
such a firm's own defaults contribute, and each name takes the estimate with the smaller error.

Where the tail ends is itself an estimate, and the names at its edge may be others than those within
it. So each estimate is also made for a narrower and a wider tail, and the change counts as error.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovcredit._lib.standard_errors import score_error
from markovcredit._lib.typing import Array
from markovcredit.portfolio.monte_carlo.estimates import WeightedLosses
from markovcredit.portfolio.monte_carlo.importance_sampling import Mixture
from markovcredit.portfolio.monte_carlo.paths import Chunk, LossPaths, Outcome
from markovcredit.portfolio.monte_carlo.probes import own_defaults, probed_sets
from markovcredit.simulation.chunks import run_chunks

# A firm that so many paths in the tail hit needs no probe; and one that so few hit, any probe.
_MANY_HITS, _FEW_HITS = 200, 10
# The paths of a probe: at the least; and at the most, times the firms that it watches.
_FEWEST_PROBED, _PROBED_CELLS = 500, 2**24
# So many events take a fraction of a second, which any probes may have.
_QUICK_EVENTS = 2**18
# A probe with a larger relative error rests on few paths.
_ROUGH = 0.3
# The other tails' masses differ by so many standard errors, but by no more than this share.
_BAND, _WIDEST_BAND = 4.0, 0.9
# Two estimates of one contribution that differ by so many standard errors are not both right.
_DISAGREEMENT = 3.0


class _Sums(NamedTuple):
    """By name: sums over the paths of its loss beyond the opening one, times their shares."""

    by_tail: Array
    """A row for the tail, and for the narrower and the wider one."""
    crossed: Array
    """With the shares squared, and the losses not."""
    square: Array
    cube: Array


class _Replayed(NamedTuple):
    """By name: the sums of its losses, those without its own defaults, and how many those are."""

    whole: _Sums
    rest: _Sums
    hits: Array


def contributions(
    source: LossPaths,
    mixture: Mixture,
    chunks: list[Chunk],
    sample: WeightedLosses,
    level: float,
    key: int,
) -> tuple[Array, Array]:
    """By component: its contribution, and the error of that."""
    tail = sample.tail(1 - level)
    shares = sample.shares(tail)
    # The share of one typical path, and the relative variance of the tail's mass.
    typical = (shares**2).sum()
    band = min(_BAND * np.sqrt(typical), _WIDEST_BAND)
    tails = [tail, *(sample.tail(tail.mass * (1 + sign * band)) for sign in (-1, 1))]
    by_tail = np.array([sample.shares(x) * x.mass / tail.mass for x in tails])

    whole, rest, hits = _replay(source, chunks, by_tail)
    values = source.opening + whole.by_tail[0]
    # A name that loses the same on every path here may not on the next.
    errors = np.hypot(_error(whole, band, typical), source.spans * shares.max())

    at_default = source.losses[source.offsets[:-1] + source.default_state.clip(0)]
    unsure = (hits < _MANY_HITS) | (errors**2 > values**2 / _MANY_HITS)
    firms = np.flatnonzero((source.default_state >= 0) & (at_default != 0) & unsure)
    sets = probed_sets(source, firms, hits, at_default)
    rest_errors = _error(rest, band, typical)
    for number, (probe, is_exact) in enumerate(sets):
        names = probe.watched
        paths = _probed_paths(source, len(shares), len(sets), len(names))
        own, own_errors = own_defaults(source, mixture, paths, probe, tails, (key, number))
        probed = source.opening[names] + rest.by_tail[0, names] + own[0]
        at_edge = np.abs(own[1:] - own[0]).max(axis=0) * np.sqrt(typical) / band
        probed_errors = np.sqrt(own_errors**2 + at_edge**2 + rest_errors[names] ** 2)

        # So few hits cannot show their own variance, which is that of a Poisson count.
        counted = np.maximum(errors[names], np.sqrt(np.abs(own[0] * at_default[names]) * typical))
        # Without its contagion, or with few paths of its own, a probe may miss more than it shows.
        is_trusted = is_exact & (own_errors < _ROUGH * np.abs(own[0]))
        probed_errors = np.where(is_trusted, probed_errors, np.maximum(probed_errors, counted))

        # If the two agree, the sharper is better. If not, the smaller has missed some way to lose.
        agree = np.abs(probed - values[names]) < _DISAGREEMENT * np.hypot(probed_errors, counted)
        is_sharper = (probed_errors < counted) | ((hits[names] < _FEW_HITS) & (own[0] != 0))
        is_larger = np.abs(probed - source.opening[names]) > np.abs(whole.by_tail[0, names])
        is_better = np.where(agree, is_sharper, is_larger & is_exact)
        values[names] = np.where(is_better, probed, values[names])
        errors[names] = np.where(is_better, probed_errors, counted)
    return _adding_up(values, errors, sample.expected_shortfall(level).value)


def _probed_paths(source: LossPaths, paths: int, sets: int, firms: int) -> int:
    """How many paths to probe for a set of firms. All sets take about as long as the sample did."""
    quick = min(_QUICK_EVENTS / (sets * (1 + source.load)), paths)
    usual = max(paths / max(sets, 2), quick)
    return int(max(min(usual, _PROBED_CELLS / firms), _FEWEST_PROBED))


def _adding_up(values: Array, errors: Array, total: float) -> tuple[Array, Array]:
    """Values that add up to a total, each giving way by as much as it is unsure; and errors."""
    give = errors * np.minimum(errors, np.abs(values))
    changes = (total - values.sum()) * give / (give.sum() or 1.0)
    return values + changes, np.hypot(errors, changes)


def _error(sums: _Sums, band: float, typical: float) -> Array:
    """A path that enters the tail pushes out one from its edge, on one side of it or the other."""
    inside, narrower, wider = sums.by_tail
    at_edge = np.array([inside - narrower, wider - inside]) / band
    variance = (sums.square - 2 * at_edge * sums.crossed + at_edge**2 * typical).max(axis=0)
    slope = np.divide(sums.cube, sums.square, out=np.zeros(len(inside)), where=sums.square > 0)
    return score_error(variance, slope * variance)


def _replay(source: LossPaths, chunks: list[Chunk], by_tail: Array) -> _Replayed:
    """Read the paths again, given each one's share of each tail."""
    cuts = np.cumsum([chunk.paths for chunk in chunks])[:-1]
    calls = [
        source.call(partial(_chunk_sums, source.opening, shares), chunk)
        for chunk, shares in zip(chunks, np.split(by_tail, cuts, axis=1))
        if shares.any()
    ]
    rows = len(by_tail) + len(_Sums._fields) - 1
    sums = np.zeros((2 * rows + 1, len(source.beta)))
    run_chunks(calls, None, sums.__iadd__)
    whole, rest = (_Sums(x[: len(by_tail)], *x[len(by_tail) :]) for x in np.split(sums[:-1], 2))
    return _Replayed(whole, rest, hits=sums[-1])


def _chunk_sums(opening: Array, by_tail: Array, outcome: Outcome) -> Array:
    """The rows of `_Replayed`, for one chunk."""
    in_tail = by_tail.sum(axis=0)[outcome.changes.path] > 0
    path, name, amount, _, own = (x[in_tail] for x in outcome.changes)

    def by_name_and_path(values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, (name, path)), (len(opening), by_tail.shape[1]))

    whole = by_name_and_path(amount)
    rest = (
        whole - whole.multiply(by_name_and_path(1.0 * own)) - by_name_and_path(own * opening[name])
    )
    shares, rows = by_tail[0], []
    for losses in (whole, rest):
        rows += [losses @ row for row in by_tail]
        rows += [losses @ shares**2, losses.power(2) @ shares**2, losses.power(3) @ shares**3]
    hits = np.bincount(name[own & (shares[path] > 0)], minlength=len(opening))
    return np.array([*rows, hits])
