"""The conditional default estimator: what a firm's own defaults contribute to the ES.

It needs no path on which the firm happens to default. At the intensity h_i and with the loss l_i,
the firm's own defaults contribute

    the integral over t of E[h_i(t) l_i g(the loss if it defaults at t)],

where g is 1 / (1 - a) in the tail, and otherwise 0. So each path has a uniform time at which the
intensities are read, and from which it goes on with the contagion of one more default. Firms that
spread the same contagion share those paths.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from markovcredit._lib.standard_errors import score_error
from markovcredit._lib.typing import Array
from markovcredit.model.drafts import FIRM_STATES
from markovcredit.portfolio.monte_carlo.estimates import Tail
from markovcredit.portfolio.monte_carlo.importance_sampling import Mixture
from markovcredit.portfolio.monte_carlo.paths import Changes, LossPaths, Outcome
from markovcredit.simulation.source import run_chunks
from markovcredit.simulation.weighted_paths import ConditionalDefault

# Each set of firms takes paths of its own, so only so many have their contagion drawn.
_MOST_SETS = 40
# A chunk is sized as if each path held so many numbers for each watched firm.
_NUMBERS_PER_FIRM = 4
# The rows of `_chunk_sums` that come before those of the tails.
_ERROR_ROWS = 3


class FirmSet(NamedTuple):
    """Firms that share the paths of one conditional default."""

    conditional: ConditionalDefault
    has_contagion: bool
    """Whether those paths take account of whatever contagion the firms spread."""


def firm_sets(loss_paths: LossPaths, firms: Array, priorities: Array) -> list[FirmSet]:
    """Sets that cover the firms. `priorities` has, by name, how much its contagion matters."""
    by_contagion = defaultdict(list)
    for firm, key in zip(firms.tolist(), loss_paths.source.contagion_keys(firms)):
        by_contagion[key].append(firm)
    conditionals = [
        ConditionalDefault.of(members, contagious=bool(key))
        for key, members in by_contagion.items()
    ]

    def priority(conditional: ConditionalDefault) -> float:
        return priorities[conditional.watched].sum() if conditional.contagious else np.inf

    conditionals.sort(key=priority, reverse=True)
    sets = [FirmSet(conditional, has_contagion=True) for conditional in conditionals[:_MOST_SETS]]
    if len(conditionals) > _MOST_SETS:
        others = np.concatenate([x.watched for x in conditionals[_MOST_SETS:]])
        sets.append(FirmSet(ConditionalDefault.of(others), has_contagion=False))
    return sets


def own_default_contributions(
    loss_paths: LossPaths,
    mixture: Mixture,
    paths: int,
    conditional: ConditionalDefault,
    tails: list[Tail],
    key: tuple[int, ...],
) -> tuple[Array, Array]:
    """By tail and watched firm: what its own defaults contribute. And the errors in the first tail.

    Every row is divided by the mass of the first tail.
    """
    # Only the tail is wanted, so the plain part gets no more paths than any other.
    parts = len(mixture.paths)
    mixture = mixture._replace(paths=np.full(parts, paths // parts))
    count = int(mixture.paths.sum())

    watched = conditional.watched
    if loss_paths.forcing is not None:
        migrating = watched[np.diff(loss_paths.offsets)[watched] > len(FIRM_STATES)]
        loss_paths = replace(loss_paths, forcing=loss_paths.forcing.aimed_at(watched, migrating))

    read = partial(_chunk_sums, loss_paths, mixture, tails)
    chunks = loss_paths.chunks(key, mixture, width=_NUMBERS_PER_FIRM * len(watched))
    sums = np.zeros((_ERROR_ROWS + len(tails), len(watched)))
    run_chunks([loss_paths.task(read, chunk, conditional) for chunk in chunks], None, sums.__iadd__)

    square, cube, doubtful, *by_tail = sums / count
    mean = by_tail[0]
    variance = (square - mean**2) / (count - 1)
    third_moment = (cube - 3 * mean * square + 2 * mean**3) / count**2
    return np.array(by_tail), np.hypot(score_error(variance, third_moment), doubtful)


def _draw_exchangeable(
    intensities: Array, labels: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """By path and firm: the mean intensity of the firms with its label, and one of those.

    That one is drawn in proportion to its intensity.
    """
    sizes = np.bincount(labels)
    if len(sizes) == len(labels):
        return intensities, np.broadcast_to(np.arange(len(labels)), intensities.shape)

    order = np.argsort(labels, kind="stable")
    firsts = np.cumsum(sizes) - sizes
    rates = intensities[:, order]
    mean_rates = np.add.reduceat(rates, firsts, axis=1) / sizes

    # Of some exponential waits, each is the shortest in proportion to its rate.
    inverse_waits = rates / rng.standard_exponential(rates.shape)
    greatest = np.maximum.reduceat(inverse_waits, firsts, axis=1).repeat(sizes, axis=1)
    drawn = np.maximum.reduceat(np.where(inverse_waits == greatest, order, 0), firsts, axis=1)
    return mean_rates[:, labels], drawn[:, labels]


def _final_losses_and_states(
    loss_paths: LossPaths, changes: Changes, firms: Array, paths: int
) -> tuple[Array, Array]:
    """By path and each of `firms`: its loss and its state at the horizon."""
    column = np.full(loss_paths.names, -1)
    column[firms] = np.arange(len(firms))
    own = np.flatnonzero(column[changes.name] >= 0)
    places = changes.path[own] * len(firms) + column[changes.name[own]]

    added = np.bincount(places, changes.amount[own], paths * len(firms)).reshape(paths, -1)
    states = np.tile(loss_paths.source.starts.row[firms], (paths, 1))
    _, from_the_end = np.unique(places[::-1], return_index=True)
    last = len(places) - 1 - from_the_end
    states.reshape(-1)[places[last]] = changes.state[own[last]]
    return loss_paths.opening[firms] + added, states


def _chunk_sums(
    loss_paths: LossPaths, mixture: Mixture, tails: list[Tail], outcome: Outcome
) -> Array:
    """By watched firm: the sums of which `own_default_contributions` takes the means.

    The rows are the squares and the cubes of the first tail's terms, those of its terms that are in
    doubt, and then the terms of each tail.
    """
    conditional = outcome.drawn.proposal.conditional_default
    firms = conditional.watched.astype(np.int64)
    rng = outcome.rng
    own_losses, states = _final_losses_and_states(
        loss_paths, outcome.changes, firms, len(outcome.losses)
    )

    # Each firm defaults in the place of an exchangeable name, which takes the firm's own place.
    labels = loss_paths.source.exchangeable_labels(firms)
    intensities, exchanged = _draw_exchangeable(conditional.intensities, labels, rng)
    defaults = loss_paths.default_state[firms]
    at_default = loss_paths.realised(firms, np.broadcast_to(defaults, own_losses.shape), rng)
    exchanged_before = np.take_along_axis(own_losses, exchanged, axis=1)
    exchanged_after = loss_paths.realised(firms[exchanged], states, rng)
    is_itself = exchanged == np.arange(len(firms))
    exchange = np.where(is_itself, 0.0, exchanged_after - exchanged_before)
    losses = outcome.losses[:, None] - own_losses + at_default + exchange

    # A uniform time has the density one over the horizon.
    weights = loss_paths.source.horizon * outcome.weights(mixture)
    if_in_tail = weights[:, None] * intensities * at_default / tails[0].mass
    terms, *other_terms = (if_in_tail * tail.holds(losses) for tail in tails)

    # A name that only seemed to default, and then did, has spread its contagion twice.
    doubtful = np.zeros_like(terms)
    if conditional.contagious and len(firms) > 1:
        has_defaulted = np.take_along_axis(states, exchanged, axis=1) == defaults
        doubtful = np.where(has_defaulted, terms, 0.0)

    squares = terms * terms
    rows = squares, squares * terms, doubtful, terms, *other_terms
    return np.array([row.sum(axis=0) for row in rows])
