"""What a firm's own defaults contribute to the ES, though no path may hit it.

At the intensity h_i and with the loss l_i, they contribute

    the integral over t of E[h_i(t) l_i g(the loss if it defaults at t)],

where g is 1 / (1 - a) in the tail, and otherwise 0. So paths are *probed* at a uniform time: the
intensities are read, and the path goes on with the contagion of one more default. Firms that spread
the same contagion share those paths.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from markovcredit._lib.standard_errors import score_error
from markovcredit._lib.typing import Array
from markovcredit.model.drafts import FIRM_STATES
from markovcredit.portfolio.monte_carlo.estimates import Tail
from markovcredit.portfolio.monte_carlo.importance_sampling import Mixture
from markovcredit.portfolio.monte_carlo.paths import LossPaths, Outcome
from markovcredit.simulation.chunks import run_chunks
from markovcredit.simulation.grouped.draw import NO_PROBE, Probe

# Each set of firms takes paths of its own.
_PROBED_SETS = 40


def probed_sets(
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


def own_defaults(
    source: LossPaths,
    mixture: Mixture,
    paths: int,
    probe: Probe,
    tails: list[Tail],
    key: tuple[int, ...],
) -> tuple[Array, Array]:
    """By tail and watched firm: what its own defaults contribute. And the errors in the first.

    Every row is over the mass of the first tail.
    """
    # Only the tail is wanted, so the plain part gets no more paths than any other.
    parts = len(mixture.paths)
    mixture = mixture._replace(paths=np.full(parts, paths // parts))
    count = int(mixture.paths.sum())

    if source.forcing is not None:
        migrating = probe.watched[np.diff(source.offsets)[probe.watched] > len(FIRM_STATES)]
        source = replace(source, forcing=source.forcing.aimed_at(probe.watched, migrating))

    read = partial(_probed_sums, source, mixture, tails)
    chunks = source.chunks(key, mixture, width=4 * len(probe.watched))
    sums = np.zeros((3 + len(tails), len(probe.watched)))
    run_chunks([source.call(read, chunk, probe) for chunk in chunks], None, sums.__iadd__)

    square, cube, doubtful, *by_tail = sums / count
    mean = by_tail[0]
    variance = (square - mean**2) / (count - 1)
    third_moment = (cube - 3 * mean * square + 2 * mean**3) / count**2
    return np.array(by_tail), np.hypot(score_error(variance, third_moment), doubtful)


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


def _probed_sums(source: LossPaths, mixture: Mixture, tails: list[Tail], outcome: Outcome) -> Array:
    """By watched firm: the sums of which `own_defaults` takes the means."""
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
    weights = source.tables.dates[-1] * outcome.weights(mixture)
    anywhere = weights[:, None] * rates * amounts / tails[0].mass
    terms, *others = (anywhere * tail.holds(losses) for tail in tails)
    # A partner that only seemed to default, and then did, has spread its contagion twice.
    twice = (
        (np.take_along_axis(states, partners, 1) == defaults) & probe.contagious & (len(firms) > 1)
    )
    squares = terms * terms
    summed = squares, squares * terms, terms * twice, terms, *others
    return np.array([x.sum(axis=0) for x in summed])
