"""Each name's contribution E[L_i g(L)] to the ES, where g is 1 / (1 - a) in the tail, else 0.

The chunks with paths in the tail are drawn again from their seeds, and read name by name. That is
noisy for a firm that few of those paths hit, and 0 if none does. But its own defaults, at the
intensity h_i and with the loss l_i, contribute

    the integral over t of E[h_i(t) l_i g(the loss if it defaults at t)],

which needs no path to hit it. So further paths are *probed* at a uniform time: the intensities are
read, and the path goes on with the contagion of one more default. Firms that spread the same
contagion share those paths. Each name takes the estimate with the smaller error.
"""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovcredit._lib.typing import Array
from markovcredit.portfolio.loss_paths import Chunk, LossPaths, Outcome
from markovcredit.portfolio.tilting import Mixture
from markovcredit.portfolio.weighted_losses import Tail, WeightedLosses
from markovcredit.simulation.chunks import run_chunks
from markovcredit.simulation.classes import NO_PROBE, Probe

_MANY_HITS, _FEW_HITS = 200, 10
_PROBED_SETS, _PROBED_CELLS, _FEWEST_PROBED = 40, 2**24, 500


class _Replayed(NamedTuple):
    """By name: estimates from the sample, in all and without its own defaults."""

    value: Array
    variance: Array
    rest: Array
    rest_variance: Array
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
    tail = sample.tail(level)
    shares = sample.weights * tail.holds(sample.losses) / len(sample.losses)
    value, variance, rest, rest_variance, hits = _replay(source, chunks, sample, shares)
    at_default = source.losses[source.offsets[:-1] + source.default_state.clip(0)]
    unsure = (hits < _MANY_HITS) | (variance > value**2 / _MANY_HITS)
    thin = np.flatnonzero((source.default_state >= 0) & (at_default != 0) & unsure)
    # That of one typical path, and the relative variance of the tail's mass.
    typical = (shares**2).sum()
    sets = _probed_sets(source, thin, hits, at_default)
    for number, (probe, exact) in enumerate(sets):
        names = probe.watched
        paths = min(len(shares) / max(len(sets), 2), _PROBED_CELLS / len(names))
        probed = _flattened(mixture, max(int(paths), _FEWEST_PROBED))
        own, noise = _probe(source, probed, probe, tail, (key, number))
        noise += typical * own**2 + rest_variance[names]
        # So few hits cannot show their own variance, which is that of a Poisson count.
        variance[names] = np.maximum(variance[names], np.abs(own * at_default[names]) * typical)
        # Where its contagion was left out, the error is what the sample could not have seen.
        better = (noise < variance[names]) if exact else np.zeros(len(names), bool)
        better |= (hits[names] < _FEW_HITS) & (own != 0)
        value[names[better]] = (own + rest[names])[better]
        variance[names[better]] = (noise if exact else np.maximum(noise, variance[names]))[better]
    errors = np.sqrt(variance)
    # They are made to add up, each giving way by as much as it is unsure.
    give = errors * np.minimum(errors, np.abs(value))
    gap = sample.expected_shortfall(level).value - value.sum()
    return value + gap * give / (give.sum() or 1.0), errors


def _replay(
    source: LossPaths, chunks: list[Chunk], sample: WeightedLosses, shares: Array
) -> _Replayed:
    # A path that enters the tail pushes out one from its edge, where L is the value at risk.
    inside = np.flatnonzero(shares)
    order = inside[np.argsort(sample.losses[inside], kind="stable")]
    lowest = sample.losses[order[np.searchsorted(np.cumsum(shares[order]), 0.25 * shares.sum())]]
    edge = shares * (sample.losses <= lowest)
    cuts = np.cumsum([chunk.paths for chunk in chunks])[:-1]
    pieces = np.split(np.array([shares, shares**2, edge / edge.sum()]), cuts, axis=1)
    sums = np.zeros((7, len(source.beta)))
    calls = [
        source.call(partial(_sums, source.opening, piece), chunk)
        for chunk, piece in zip(chunks, pieces)
        if piece.any()
    ]
    run_chunks(calls, None, sums.__iadd__)
    value, crossed, at_edge, square, rest, rest_square, hits = sums
    variance = square - 2 * at_edge * crossed + at_edge**2 * (shares**2).sum()
    # A name that loses the same on every path here may not on the next.
    variance = variance.clip(0) + (source.spans * shares.max()) ** 2
    opening = source.opening * shares.sum()
    return _Replayed(value + opening, variance, rest + opening, rest_square, hits)


def _sums(opening: Array, weights: Array, outcome: Outcome) -> Array:
    """By name: its loss beyond `opening`, weighted; its square; and both without own defaults."""
    changes, names = outcome.changes, len(opening)
    path, name, amount, _, own = (x[weights[0, changes.path] > 0] for x in changes)
    shape = names, weights.shape[1]
    losses, fell, unlost = (
        sparse.csr_array((x, (name, path)), shape) for x in (amount, 1.0 * own, own * opening[name])
    )
    rest = losses - losses.multiply(fell) - unlost
    return np.array(
        [
            *(losses @ row for row in weights),
            losses.power(2) @ weights[1],
            rest @ weights[0],
            rest.power(2) @ weights[1],
            np.bincount(name[own], minlength=names),
        ]
    )


def _probed_sets(
    source: LossPaths, firms: Array, hits: Array, at_default: Array
) -> list[tuple[Probe, bool]]:
    """Probes that cover the firms, and whether each takes account of their contagion."""
    tables = source.tables
    alike: dict[tuple[int, ...], list[int]] = defaultdict(list)
    names = tables.opening.names[firms]
    sizes = np.diff(source.offsets)[firms].tolist()
    for firm, role, at, size in zip(
        firms.tolist(), names["role"].tolist(), names["effect_at"].tolist(), sizes
    ):
        effects = tables.integers[at : at + size].tolist()
        default = effects.pop(source.default_state[firm])
        if len(set(effects)) > 1:  # its contagion depends on its grade, so it must truly default
            alike[role, firm].append(firm)
        else:
            alike[(role,) if effects != [default] * len(effects) else ()].append(firm)
    sets = [
        NO_PROBE._replace(watched=np.array(x, np.uint32), contagious=bool(k))
        for k, x in alike.items()
    ]
    sets.sort(
        key=lambda x: (
            -(np.abs(at_default[x.watched]) / (1 + hits[x.watched])).sum()
            if x.contagious
            else -np.inf
        )
    )
    found = [(probe, True) for probe in sets[:_PROBED_SETS]]
    if others := [probe.watched for probe in sets[_PROBED_SETS:]]:
        found.append((NO_PROBE._replace(watched=np.concatenate(others)), False))
    return found


def _flattened(mixture: Mixture, paths: int) -> Mixture:
    """Equally many paths under each tilt, since only the tail is wanted."""
    return Mixture(mixture.tilts, np.full(len(mixture.tilts), paths // len(mixture.tilts)))


def _probe(
    source: LossPaths, mixture: Mixture, probe: Probe, tail: Tail, key: tuple[int, ...]
) -> tuple[Array, Array]:
    """What the watched firms' own defaults contribute, and the variance of that."""
    read, sums = partial(_probed_sums, source, mixture, tail), np.zeros((3, len(probe.watched)))
    chunks = source.chunks(key, mixture, 4 * len(probe.watched))
    run_chunks([source.call(read, chunk, probe) for chunk in chunks], None, sums.__iadd__)
    mean, square, doubtful = sums / mixture.paths.sum()
    return mean, (square - mean**2).clip(0) / (mixture.paths.sum() - 1) + doubtful**2


def _exchangeable(source: LossPaths, firms: Array) -> Array:
    """A number for each firm, the same for those whose paths could be swapped."""
    tables = source.tables
    names, tied = tables.opening.names[firms], [*tables.struck.tolist()]
    tied += [i for columns, _ in source.sampler.uncertain for i in columns]
    kinds = tables.opening.classes["kind"][names["first_class"]]
    apart = np.where(np.isin(firms, tied), 1 + firms, 0)
    keys = np.column_stack([kinds, names["role"], names["state"], tables.base_at[firms], apart])
    return np.asarray(np.unique(keys, axis=0, return_inverse=True)[1].ravel())


def _partners(intensities: Array, groups: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """By path and firm: its group's mean intensity, and a member drawn in proportion to that."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    if len(sizes) == len(groups):
        return intensities, np.broadcast_to(np.arange(len(groups)), intensities.shape)
    first, rates = np.cumsum(sizes) - sizes, intensities[:, order]
    # The first of some exponential clocks to ring is drawn in proportion to its rate.
    speeds = rates / rng.standard_exponential(rates.shape)
    fastest = speeds == np.maximum.reduceat(speeds, first, axis=1).repeat(sizes, axis=1)
    partners = np.maximum.reduceat(fastest * order, first, axis=1)
    return (np.add.reduceat(rates, first, axis=1) / sizes)[:, groups], partners[:, groups]


def _probed_sums(source: LossPaths, mixture: Mixture, tail: Tail, outcome: Outcome) -> Array:
    """By watched firm: the sums of its terms, of their squares, and of those that may be biased."""
    probe, changes, rng = outcome.probe, outcome.changes, outcome.rng
    firms, count = probe.watched.astype(np.int64), len(outcome.losses)
    place = np.full(len(source.beta), -1)
    place[firms] = np.arange(len(firms))
    mine = np.flatnonzero(place[changes.name] >= 0)
    cells = changes.path[mine] * len(firms) + place[changes.name[mine]]
    own = source.opening[firms] + np.bincount(
        cells, changes.amount[mine], count * len(firms)
    ).reshape(count, -1)
    states = np.tile(source.sampler.row[firms], (count, 1))
    last = len(cells) - 1 - np.unique(cells[::-1], return_index=True)[1]
    states.reshape(-1)[cells[last]] = changes.state[mine[last]]
    # Each firm takes the place of a partner like it, which defaults; and the partner takes its own.
    rates, partners = _partners(probe.intensities, _exchangeable(source, firms), rng)
    defaults = source.default_state[firms]
    amounts = source.realised(firms, np.broadcast_to(defaults, own.shape), rng)
    swapped = source.realised(firms[partners], states, rng) - np.take_along_axis(own, partners, 1)
    losses = outcome.losses[:, None] - own + amounts + swapped * (partners != np.arange(len(firms)))
    weights = source.tables.dates[-1] * mixture.weights(outcome.drawn.counts, outcome.drawn.hazards)
    terms = weights[:, None] * rates * amounts * tail.holds(losses)
    # A partner that only seemed to default, and then did, has spread its contagion twice.
    twice = (
        (np.take_along_axis(states, partners, 1) == defaults) & probe.contagious & (len(firms) > 1)
    )
    return np.array([terms.sum(axis=0), (terms**2).sum(axis=0), (terms * twice).sum(axis=0)])
