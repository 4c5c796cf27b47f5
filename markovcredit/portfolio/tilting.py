"""Importance sampling for a portfolio's loss, before the level is known.

Under a *tilt* m, the rates of each feature f (a set of transitions) are multiplied by m_f. On a
path where f rings N_f times, and its own rates integrate to A_f, the likelihood ratio is

    R_m = product over f of m_f^N_f exp(-(m_f - 1) A_f).

A share s_k of the paths is drawn under each of a few tilts, and every path has the weight
1 / sum of s_k R_k. The first tilt is none, so no weight passes 1 / s_0, and however poor the others
are, no second moment grows by more than that (Hesterberg, 1995, "Weighted average importance
sampling and defensive mixture distributions").

The tilts come from pilot paths, which no estimate uses. For the tail of the loss, the cross-entropy
method takes m_f = E[N_f | tail] / E[A_f | tail], going further out in rounds (de Boer, Kroese,
Mannor and Rubinstein, 2005, "A tutorial on the cross-entropy method"). It cannot learn of what no
pilot path has met, so one more tilt makes each rare feature common.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from markovcredit._lib.typing import Array
from markovcredit.simulation.class_layout import Features
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.effects import Group

# When a bust begins matters most near the start, so the stages of time are short there.
_STAGES = np.array([0.04, 0.15, 0.45, 1.0])
_DRIVERS, _BANDS, _FEW_NAMES, _SIZES = 12, 6, 24, 6
_ROUNDS, _ELITE, _ENOUGH, _SIGNIFICANT = 7, 0.12, 12, 2.5
_RARE, _WEAKEST, _STRONGEST = 0.1, 0.1, 1e12
# A full tilt neglects the other ways into its tail, which makes standard errors too small.
_TEMPER = 0.85
# The probability of each tail that has a tilt, and its share of the paths.
_TAILS, _RARE_SHARE = {2e-3: 0.06, 3e-5: 0.1}, 0.04


class Mixture(NamedTuple):
    """Tilts, a row for each, and the number of paths under each."""

    tilts: Array
    paths: Array

    def weights(self, counts: Array, hazards: Array) -> Array:
        """Each path's likelihood under the model, over that under the mixture."""
        # BLAS would round differently on different threads.
        logs = np.einsum("pf,kf->pk", counts, np.log(self.tilts))
        logs -= np.einsum("pf,kf->pk", hazards, self.tilts - 1)
        return np.asarray(np.exp(-logsumexp(logs + np.log(self.paths / self.paths.sum()), axis=1)))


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


def fit_mixture(
    draw: Callable[[Array, int], tuple[Array, Array, Array]], features: int, paths: int
) -> tuple[Mixture, float]:
    """A mixture for so many paths, and a first guess at the mean loss.

    `draw` takes a tilt and the number of a round. It gives pilot paths' losses, counts and hazards.
    """
    tilts, rounds = [np.ones(features)], [draw(np.ones(features), 0)]
    rare = _rare_tilt(rounds[0][2].mean(axis=0))
    following, tail = rare, 1.0
    for _ in range(_ROUNDS):
        if (following != 1).any():
            tilts.append(following)
            rounds.append(draw(following, len(rounds)))
        losses, counts, hazards = map(np.concatenate, zip(*rounds))
        pooled = Mixture(np.array(tilts), np.array([len(x[0]) for x in rounds]))
        weights = pooled.weights(counts, hazards) / len(losses)
        if tail <= min(_TAILS):
            break
        tail = max(min(_ELITE * tail, _elite_mass(losses, weights, rounds[-1][0])), min(_TAILS))
        following = _tail_tilt(losses, weights, counts, hazards, tail)
    found = [
        (_tail_tilt(losses, weights, counts, hazards, x) ** _TEMPER, share)
        for x, share in _TAILS.items()
    ]
    useful = [
        (x, int(share * paths)) for x, share in [(rare, _RARE_SHARE), *found] if (x != 1).any()
    ]
    sizes = [size for _, size in useful]
    mixture = Mixture(
        np.array([tilts[0], *(x for x, _ in useful)]), np.array([paths - sum(sizes), *sizes])
    )
    return mixture, float((weights * losses).sum() / weights.sum())


def _rare_tilt(hazards: Array) -> Array:
    """The tilt under which about one of the rare features rings on each path."""
    rare = (hazards > 1 / _STRONGEST) & (hazards < _RARE)
    tilt = np.ones(len(hazards))
    tilt[rare] = (1 / max(rare.sum(), 2) / hazards[rare]).clip(1)
    return tilt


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
