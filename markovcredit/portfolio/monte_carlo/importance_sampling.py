"""Importance sampling for a portfolio's loss, before the level is known.

Under a *tilt* m, the rates of each feature f (a set of transitions) are multiplied by m_f. On a
path where f rings N_f times, and its own rates integrate to A_f, the likelihood ratio is

    R_m = product over f of m_f^N_f exp(-(m_f - 1) A_f).

The paths are drawn from a mixture. A share s_k of them is from its part k, which may have a tilt
and force some transitions (forcing.py), and every path has the weight 1 / sum of s_k R_k. The first
part is the model itself, so no weight passes 1 / s_0, and however poor the others are, no second
moment grows by more than that (Hesterberg, 1995, "Weighted average importance sampling and
defensive mixture distributions").

Forcing needs no fitting, and reaches the losses that take a few rare events. The tilts reach those
that take many common ones; and with one transition forced, those that take both. They come from
pilot paths, which no estimate uses: for a tail of the loss, the cross-entropy method takes
m_f = E[N_f | tail] / E[A_f | tail], going further out in rounds (de Boer, Kroese, Mannor and
Rubinstein, 2005, "A tutorial on the cross-entropy method").
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.simulation.grouped.draw import Forcing
from markovcredit.simulation.grouped.layout import Features
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.effects import Group

# When a bust begins matters most near the start, so the stages of time are short there.
_STAGES = np.array([0.04, 0.15, 0.45, 1.0])
_DRIVERS, _BANDS, _FEW_NAMES, _SIZES = 12, 6, 24, 6
_ROUNDS, _ELITE, _ENOUGH, _SIGNIFICANT = 8, 0.12, 12, 2.5
_WEAKEST, _STRONGEST = 0.1, 1e12
# A full tilt neglects the other ways into its tail, which makes standard errors too small.
_TEMPER = 0.85
# The probability of each tail that has a tilt, and its share of the paths.
_TAILS = {2e-3: 0.06, 3e-5: 0.24}


class Part(NamedTuple):
    """Paths under a tilt, with so many transitions forced: at most one, unless the tilt is none."""

    tilt: Array
    forced: int
    paths: int

    def log_ratios(self, counts: Array, hazards: Array, forcing: Forcing | None) -> Array:
        """For any paths: the logarithm of their likelihood in this part over that in the model."""
        logs = np.zeros(len(counts))
        is_tilted = (self.tilt != 1).any()
        # BLAS would round differently on different threads.
        if is_tilted:
            logs += np.einsum("pf,f->p", counts, np.log(self.tilt))
            logs -= np.einsum("pf,f->p", hazards, self.tilt - 1)
        if forcing is None:
            return logs
        ratios = forcing.ratios[:, self.forced]
        if is_tilted and self.forced:
            ratios = np.einsum("pf,f->p", forcing.by_feature, 1 / np.append(self.tilt, 1.0))
        with np.errstate(divide="ignore"):  # a path may have fewer transitions than are forced
            return np.asarray(logs + np.log(ratios))


class Mixture(NamedTuple):
    """The fields of some parts, with a row or an entry for each."""

    tilts: Array
    paths: Array
    forced: Array | int = 0

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Mixture:
        """That of the parts."""
        tilts, forced, paths = map(np.array, zip(*parts))
        return cls(tilts, paths, forced)

    @property
    def parts(self) -> list[Part]:
        """Its parts."""
        forced = np.broadcast_to(self.forced, len(self.paths))
        return list(map(Part, self.tilts, forced.tolist(), self.paths.tolist()))

    def weights(self, counts: Array, hazards: Array, forcing: Forcing | None = None) -> Array:
        """Each path's likelihood under the model, over that under the mixture."""
        total = self.paths.sum()
        logs = [
            np.log(part.paths / total) + part.log_ratios(counts, hazards, forcing)
            for part in self.parts
        ]
        return np.asarray(np.exp(-np.logaddexp.reduce(logs)))


class PilotPaths(NamedTuple):
    """What the cross-entropy method reads of some paths."""

    losses: Array
    counts: Array
    hazards: Array
    forcing: Forcing


def choose_features(compiled: CompiledModel, sizes: Array, horizon: float) -> Features:
    """Features for the factors, shocks and firms that drive most others, and by size of loss."""
    components, reach = compiled.components, Counter[Any]()
    for parents in compiled.parents.values():
        reach.update(dict.fromkeys(parents, 1))
    for group in [x for x in reach if isinstance(x, Group) and len(x.names) <= _DRIVERS]:
        reach.update(dict.fromkeys(group.names, reach[group]))
    obligors = np.array([i for i, c in enumerate(components) if c.n_obligors], dtype=int)
    few = len(obligors) <= _FEW_NAMES
    scores = [
        reach[c.name] * (not c.n_obligors or (not few and 20 * reach[c.name] > len(obligors)))
        for c in components
    ]
    scores += [len(shock.members) for shock in compiled.shocks]
    first, stages = np.zeros((2, len(scores)), dtype=int)
    # The first two pairs are for the factors and the shocks that have none of their own.
    first[len(components) :], count = 2, 4
    for members in obligors[:, None] if few else _by_size(obligors, sizes):
        first[members], count = count, count + 2
    for i in np.argsort(-np.array(scores), kind="stable")[:_DRIVERS].tolist():
        if scores[i]:
            first[i], stages[i] = (
                count,
                min(components[i].size, _BANDS) if i < len(components) else 1,
            )
            count += 2 * stages[i] * len(_STAGES)
    return Features(first, stages, horizon * _STAGES, int(count))


def _by_size(names: Array, sizes: Array) -> list[Array]:
    """Sets of names, cut until each one's mean loss accounts for half its mean square."""
    waiting = [names[np.argsort(-sizes[names], kind="stable")]]
    found: list[Array] = []
    while waiting:
        members = waiting.pop()
        sums, counts = np.cumsum(sizes[members]), np.arange(1, len(members) + 1)
        uniform = 2 * sums[-1] ** 2 >= len(members) * (sizes[members] ** 2).sum()
        if uniform or len(found) + len(waiting) + 1 >= _SIZES:
            found.append(members)
            continue
        explained = sums[:-1] ** 2 / counts[:-1] + (sums[-1] - sums[:-1]) ** 2 / counts[-2::-1]
        cut = 1 + int(explained.argmax())
        waiting += [members[cut:], members[:cut]]
    return found


def fit_tilts(
    draw: Callable[[Mixture, int], list[PilotPaths]], untilted: Mixture, paths: int
) -> tuple[list[Part], float]:
    """The tilted parts of a mixture of so many paths, and a first guess at the mean loss.

    `draw` takes a mixture and a number for its seeds, and gives the chunks of one round. The first
    round is from `untilted`.
    """
    parts, size = untilted.parts, int(untilted.paths.sum())
    latest = draw(untilted, 0)
    drawn = list(latest)
    tail = 1.0
    for remaining in reversed(range(_ROUNDS)):
        losses, counts, hazards = map(np.concatenate, zip(*(x[:3] for x in drawn)))
        pooled = Mixture.of(parts)
        weights = np.concatenate([pooled.weights(x.counts, x.hazards, x.forcing) for x in drawn])
        weights /= len(losses)
        possible = weights > 0
        fit = partial(
            _tail_tilt, losses[possible], weights[possible], counts[possible], hazards[possible]
        )
        if tail <= min(_TAILS) or not remaining:
            break
        reached = _elite_mass(losses, weights, np.concatenate([x.losses for x in latest]))
        # The worst paths may be a few rare events, which say nothing of the losses on the way.
        step = float(np.clip(reached / tail, _ELITE**2, _ELITE))
        tail = max(step * tail, min(_TAILS))
        tilt = fit(tail)
        if (tilt != 1).any():
            parts.append(Part(tilt, forced=0, paths=size))
            latest = draw(Mixture.of(parts[-1:]), len(parts))
            drawn += latest

    found = [
        Part(fit(tail) ** _TEMPER, forced=0, paths=int(share * paths))
        for tail, share in _TAILS.items()
    ]
    mean_loss = float((weights * losses).sum() / weights.sum())
    return [part for part in found if (part.tilt != 1).any()], mean_loss


def _elite_mass(losses: Array, weights: Array, latest: Array) -> float:
    """The probability of a loss as bad as the worst of the latest round."""
    return float(weights[losses >= np.quantile(latest, 1 - _ELITE)].sum())


def _tail_tilt(losses: Array, weights: Array, counts: Array, hazards: Array, tail: float) -> Array:
    """The tilt of least cross-entropy for a tail, or for the furthest that the paths reach."""
    order = np.argsort(-losses, kind="stable")
    reached = max(int(np.searchsorted(np.cumsum(weights[order]), tail)), 5 * _ENOUGH)
    threshold = losses[order[min(reached, len(losses) - 1)]]
    beyond = losses > threshold
    elite = beyond if beyond.sum() >= _ENOUGH else losses >= threshold
    mass, excess = weights[elite], losses[elite] - threshold
    if not mass.sum() > 0:
        return np.ones(counts.shape[1])
    # Half is for the chance of the tail, which sets the VaR, and half for its depth, the ES.
    mass = mass / mass.sum() + mass * excess / ((mass * excess).sum() or 1.0)
    # A few heavy paths would set the tilt by chance, so the heaviest count alike.
    mass = mass.clip(max=np.sort(mass)[-min(_ENOUGH, len(mass))])
    rings, hazard = (np.einsum("p,pf->f", mass, x[elite]) for x in (counts, hazards))
    # A tilt that is only noise would add to the variance.
    noise = np.sqrt(np.einsum("p,pf->f", mass**2, hazards[elite]).clip(0))
    real = np.abs(rings - hazard) > _SIGNIFICANT * noise
    tilt = np.divide(rings, hazard, out=np.ones(len(rings)), where=real & (hazard > 0))
    return tilt.clip(_WEAKEST, _STRONGEST)
