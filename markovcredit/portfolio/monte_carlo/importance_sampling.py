"""Importance sampling for a portfolio's loss, before the level is known.

The rates of each transition group g are multiplied by its *importance multiplier* m_g. On a path
where g has N_g candidate events, and its own rates integrate to A_g, the likelihood ratio is

    R = product over g of m_g^N_g exp(-(m_g - 1) A_g).

The paths are drawn from a mixture. A share s_k of them is from its part k, which may have
multipliers and force some transitions (forcing.py), and every path has the weight 1 / sum of
s_k R_k. The first part is the model itself, so no weight passes 1 / s_0, and however poor the
others are, no second moment grows by more than that (Hesterberg, 1995, "Weighted average importance
sampling and defensive mixture distributions").

Forcing needs no fitting, and reaches the losses that take a few rare events. The multipliers reach
those that take many common ones; and with one transition forced, those that take both. They come
from pilot paths, which no estimate uses: for a tail of the loss, the cross-entropy method takes
m_g = E[N_g | tail] / E[A_g | tail], going further out in rounds (de Boer, Kroese, Mannor and
Rubinstein, 2005, "A tutorial on the cross-entropy method").
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.simulation.weighted_paths import Forcing

# The probability of each tail that gets multipliers, and its share of the paths.
_TAIL_SHARES = {2e-3: 0.06, 3e-5: 0.24}
# Multipliers are raised to this power. In full they neglect the other ways into their tail, which
# makes standard errors too small.
_TEMPERING = 0.85

# The worst share of a round's paths sets the next tail, which is at most that share of the last.
_ELITE_SHARE = 0.12
# At that pace, so many rounds are more than it takes to reach the furthest tail.
_MOST_ROUNDS = 8
# A multiplier rests on at least so many paths' worth of weight.
_FEWEST_ELITE = 12
# A tail is widened until it has several times as many paths.
_FEWEST_IN_TAIL = 5 * _FEWEST_ELITE
# A group gets a multiplier only if its events and its hazard differ by so many standard errors.
_SIGNIFICANCE = 2.5
# A group with no event in the tail must still be able to have one.
_LEAST_MULTIPLIER = 0.1
# And one with almost no hazard must keep a finite rate.
_GREATEST_MULTIPLIER = 1e12


class Part(NamedTuple):
    """Paths that share their multipliers and their number of forced transitions.

    At most one transition is forced, unless every multiplier is 1.
    """

    multipliers: Array
    """(transition groups,)"""
    forced: int
    paths: int

    @property
    def has_multipliers(self) -> bool:
        """Whether any multiplier is not 1."""
        return bool((self.multipliers != 1).any())

    def log_ratios(self, counts: Array, hazards: Array, forcing: Forcing | None) -> Array:
        """For any paths: the logarithm of their likelihood in this part over that in the model."""
        logs = np.zeros(len(counts))
        # BLAS would round differently on different threads, so the products are by einsum.
        if self.has_multipliers:
            logs += np.einsum("pg,g->p", counts, np.log(self.multipliers))
            logs -= np.einsum("pg,g->p", hazards, self.multipliers - 1)
        if forcing is None:
            return logs

        if self.has_multipliers and self.forced:
            ratios = np.einsum("pg,g->p", forcing.by_group, 1 / np.append(self.multipliers, 1.0))
        else:
            ratios = forcing.ratios[:, self.forced]
        with np.errstate(divide="ignore"):  # a path may have fewer transitions than are forced
            return np.asarray(logs + np.log(ratios))


class Mixture(NamedTuple):
    """The fields of some parts. Released pickles hold the first two, by position."""

    multipliers: Array
    """(parts, transition groups)"""
    paths: Array
    """(parts,)"""
    forced: Array | int = 0
    """(parts,)"""

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Mixture:
        """The mixture of some parts."""
        multipliers, forced, paths = map(np.array, zip(*parts))
        return cls(multipliers, paths, forced)

    @property
    def parts(self) -> list[Part]:
        """Its parts."""
        forced = np.broadcast_to(self.forced, len(self.paths))
        return list(map(Part, self.multipliers, forced.tolist(), self.paths.tolist()))

    def weights(self, counts: Array, hazards: Array, forcing: Forcing | None = None) -> Array:
        """Each path's likelihood under the model, over that under the mixture."""
        total = self.paths.sum()
        logs = [
            np.log(part.paths / total) + part.log_ratios(counts, hazards, forcing)
            for part in self.parts
        ]
        return np.asarray(np.exp(-np.logaddexp.reduce(logs)))


class PilotPaths(NamedTuple):
    """What the cross-entropy method reads of a chunk of paths."""

    losses: Array
    """(paths,)"""
    counts: Array
    """(paths, transition groups)"""
    hazards: Array
    """(paths, transition groups)"""
    forcing: Forcing


class _PooledPaths(NamedTuple):
    """The paths of all the rounds so far, as one sample of the mixture of their parts."""

    losses: Array
    """(paths,)"""
    probabilities: Array
    """(paths,) Their weights, over their number."""
    counts: Array
    """(paths, transition groups)"""
    hazards: Array
    """(paths, transition groups)"""

    @classmethod
    def of(cls, chunks: list[PilotPaths], mixture: Mixture) -> _PooledPaths:
        weights = np.concatenate([mixture.weights(x.counts, x.hazards, x.forcing) for x in chunks])
        return cls(
            losses=np.concatenate([chunk.losses for chunk in chunks]),
            probabilities=weights / len(weights),
            counts=np.concatenate([chunk.counts for chunk in chunks]),
            hazards=np.concatenate([chunk.hazards for chunk in chunks]),
        )

    def mean_loss(self) -> float:
        return float((self.probabilities * self.losses).sum() / self.probabilities.sum())

    def next_tail(self, tail: float, latest: list[PilotPaths]) -> float:
        """The tail to aim at next: about that of the worst paths of the latest round."""
        latest_losses = np.concatenate([chunk.losses for chunk in latest])
        threshold = np.quantile(latest_losses, 1 - _ELITE_SHARE)
        reached = float(self.probabilities[self.losses >= threshold].sum())
        # The worst paths may be a few rare events, which say nothing of the losses on the way.
        step = float(np.clip(reached / tail, _ELITE_SHARE**2, _ELITE_SHARE))
        return max(step * tail, min(_TAIL_SHARES))

    def _elite(self, tail: float) -> tuple[Array, float]:
        """The paths in a tail, or in the furthest that the paths reach; and where that begins."""
        possible = np.flatnonzero(self.probabilities > 0)
        losses = self.losses[possible]
        worst_first = np.argsort(-losses, kind="stable")
        in_tail = np.searchsorted(np.cumsum(self.probabilities[possible[worst_first]]), tail)
        edge = min(max(int(in_tail), _FEWEST_IN_TAIL), len(losses) - 1)
        threshold = losses[worst_first[edge]]

        is_elite = losses > threshold
        if is_elite.sum() < _FEWEST_ELITE:
            is_elite = losses >= threshold
        return possible[is_elite], threshold

    def fit(self, tail: float) -> Array:
        """The multipliers of least cross-entropy for a tail."""
        elite, threshold = self._elite(tail)
        mass = self.probabilities[elite]
        if not mass.sum() > 0:
            return np.ones(self.counts.shape[1])

        # Half is for the chance of the tail, which sets the VaR, and half for its depth, the ES.
        depth = mass * (self.losses[elite] - threshold)
        mass = mass / mass.sum() + depth / (depth.sum() or 1.0)
        # A few heavy paths would set the multipliers by chance, so the heaviest count equally.
        mass = mass.clip(max=np.sort(mass)[-min(_FEWEST_ELITE, len(mass))])
        events = np.einsum("p,pg->g", mass, self.counts[elite])
        hazard = np.einsum("p,pg->g", mass, self.hazards[elite])

        # A multiplier that is only noise would add to the variance.
        noise = np.sqrt(np.einsum("p,pg->g", mass**2, self.hazards[elite]).clip(0))
        is_significant = (np.abs(events - hazard) > _SIGNIFICANCE * noise) & (hazard > 0)
        multipliers = np.divide(events, hazard, out=np.ones(len(events)), where=is_significant)
        return multipliers.clip(_LEAST_MULTIPLIER, _GREATEST_MULTIPLIER)


def fit_multipliers(
    draw: Callable[[Mixture, int], list[PilotPaths]], first_round: Mixture, paths: int
) -> tuple[list[Part], float]:
    """The parts with multipliers in a mixture of so many paths, and a guess at the mean loss.

    `draw` takes a mixture and a number for its seeds, and gives the chunks of one round.
    """
    parts = first_round.parts
    round_paths = int(first_round.paths.sum())
    latest = draw(first_round, 0)
    chunks = list(latest)
    pooled = _PooledPaths.of(chunks, first_round)

    tail = 1.0
    for _ in range(1, _MOST_ROUNDS):
        tail = pooled.next_tail(tail, latest)
        part = Part(pooled.fit(tail), forced=0, paths=round_paths)
        if part.has_multipliers:
            parts.append(part)
            latest = draw(Mixture.of([part]), len(parts))
            chunks += latest
            pooled = _PooledPaths.of(chunks, Mixture.of(parts))
        if tail <= min(_TAIL_SHARES):
            break

    fitted = [
        Part(pooled.fit(tail) ** _TEMPERING, forced=0, paths=int(share * paths))
        for tail, share in _TAIL_SHARES.items()
    ]
    return [part for part in fitted if part.has_multipliers], pooled.mean_loss()
