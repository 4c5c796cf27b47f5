"""Which branches of a tree of paths are followed, and the random numbers that they draw.

A branch of probability p is followed with a chance of about p^(1/4), and weighted by the inverse of
that, so the tree stays small but reaches far tails. While there are few sequences of jumps, each is
followed in every replicate, however rare it is.

Each root has one scrambled Sobol point, whose coordinates its branches use up step by step.

Reference: Owen (1997), Scrambled net variance for integrals of smooth functions, Annals of
Statistics 25.
"""

from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array

# Sobol points serve so many steps. Later coordinates would be no better than random numbers.
_SOBOL_STEPS = 24
# SciPy's Sobol points are whole multiples of 2^-30.
_BITS = 30
# Odd multipliers that hash a branch's lineage, one for each of a step's three numbers.
_MIXERS = np.random.SeedSequence(0).generate_state(3, np.uint64)[:, None] | np.uint64(1)
# Folds a hash's high bits, which are the well-mixed ones, into its low bits.
_FOLD = np.uint64(29)

# A branch is followed with the chance p + boost x p^_POWER.
_POWER = 0.25
_FIRST_BOOST = 2.0
# The boost falls by this factor, again and again, until a root has at most _WIDTH branches.
_BOOST_FALL = 0.8
_WIDTH = 4.0
# Among a dozen factors it falls this far, and a tree that branched on would grow exponentially.
_LEAST_BOOST = 1e-9
# A branch that is dropped less often could be dropped in no replicate, which would hide its error.
_NEARLY_SURE = 0.75

# Each sequence of jumps is followed from so many roots. Of two or more, a net is sure to have one.
_FEWEST_FOLLOWED = 4
# That may add so many branches to a replicate at each step,
_MOST_ADDED = 128
# and none that is less likely than this.
_NEGLIGIBLE = 1e-16

# A warp shifts the points by up to a quarter of so many of their gaps,
_WARP_GAPS = 8.0
# and changes their density by at most this share.
_STEEPEST_WARP = 0.5

# A stratum with so many branches followed is hardly ever empty.
_WELL_SAMPLED = 16
# After so many steps the start and a jump's time are drawn, and no stratum has equal weights.
_EQUAL_STEPS = 2
# Weights that differ by a smaller share differ by rounding alone.
_SAME_WEIGHT = 1e-9


class Branches(NamedTuple):
    """The paths that are being followed. Each array has an entry, or a row, for each."""

    root: Array
    lineage: Array
    """A hash of its branchings."""
    segment: Array
    """The last that it has finished, or -1."""
    states: Array
    time: Array
    probability: Array
    """Of its branchings, given its draws."""
    inclusion: Array
    """The chance that it was followed this far."""
    weight: Array

    def take(self, rows: Array) -> Branches:
        """Those in `rows`."""
        return Branches(*(column[rows] for column in self))


class Followed(NamedTuple):
    """The branches that go on; and for each, the row and the column of its share."""

    branches: Branches
    rows: Array
    columns: Array


class Branching:
    """The random choices of all the roots together, one step at a time."""

    def __init__(self, roots: int, replicates: int, rng: np.random.Generator) -> None:
        self.roots = roots
        self.replicates = replicates
        self._rng = rng
        self._boost = _FIRST_BOOST

    def uniforms(self, branches: Branches, step: int) -> Array:
        """Three for each branch: for its time, for following its branches, and for its jump."""
        if step >= _SOBOL_STEPS or self.roots == 1:
            return self._rng.random((3, len(branches.root)))
        if step == 0:
            self._points = self._sobol_points()

        # The first coordinates are the best, and step 0 only draws the start, so it gets the last.
        first = 3 * ((step - 1) % _SOBOL_STEPS)
        points = self._points[first : first + 3, branches.root]
        # The branches of one root must draw differently. A digital shift keeps the points a net.
        shifts = _MIXERS * branches.lineage >> np.uint64(64 - _BITS)
        return np.asarray((points ^ shifts) / 2.0**_BITS)

    def _sobol_points(self) -> Array:
        """As integers, by coordinate and root. Each replicate has a scrambling of its own."""
        from scipy.stats import qmc

        log_roots = self.roots.bit_length() - 1
        nets = (qmc.Sobol(3 * _SOBOL_STEPS, seed=self._rng) for _ in range(self.replicates))
        points = np.hstack([net.random_base2(log_roots).T for net in nets])
        return np.ldexp(points, _BITS).astype(np.uint32)

    def warped(self, uniforms: Array, branches: Branches) -> tuple[Array, Array]:
        """The points, shifted smoothly and differently in each replicate; and their weights.

        Evenly spaced points may fall about a discontinuity in the same way in every replicate. All
        would then make the same error, and none would show it.
        """
        steepest = min(_WARP_GAPS / self.roots, _STEEPEST_WARP)
        by_replicate = self._rng.uniform(-steepest, steepest, self.replicates)
        bend = by_replicate[branches.root // self.roots]
        return uniforms + bend * uniforms * (1 - uniforms), 1 + bend * (1 - 2 * uniforms)

    def follow(self, parents: Branches, shares: Array, uniforms: Array, step: int) -> Followed:
        """Choose among the branches of `parents`, whose `shares` are by parent and column."""
        # A probability that underflows has no chance of being followed.
        rows, columns = np.nonzero(shares * parents.probability[:, None])
        share = shares[rows, columns]
        probability = parents.probability[rows] * share
        parent_inclusion = parents.inclusion[rows]
        chance = self._chances(probability, parent_inclusion, share)

        # Systematic sampling among siblings: where their chances add up to one, just one is kept.
        chances = np.zeros(shares.shape)
        chances[rows, columns] = chance
        kept = (chances.cumsum(axis=1)[rows, columns] + uniforms[rows]) % 1.0 < chance
        weight = parents.weight[rows] * share / chance
        if step < _EQUAL_STEPS:
            strata = self._strata(parents, rows, columns, shares.shape[1])
            weight *= self._post_stratified(strata, weight, chance, kept)

        branches = parents.take(rows[kept])
        lineage = (branches.lineage + columns[kept].astype(np.uint64) + np.uint64(1)) * _MIXERS[0]
        branches = branches._replace(
            lineage=lineage ^ lineage >> _FOLD,
            probability=probability[kept],
            inclusion=(parent_inclusion * chance)[kept],
            weight=weight[kept],
        )
        return Followed(branches, rows[kept], columns[kept])

    def _chances(self, probability: Array, parent_inclusion: Array, share: Array) -> Array:
        """The chance that each branch is followed, given that its parent was."""
        boosted = probability**_POWER
        while True:
            if self._boost < _LEAST_BOOST:
                # Each path goes on as one, by plain Monte Carlo, so the tree cannot widen.
                return share
            chance = np.minimum((probability + self._boost * boosted) / parent_inclusion, 1.0)
            if chance.sum() <= _WIDTH * self.roots * self.replicates:
                break
            self._boost *= _BOOST_FALL

        # One replicate is a pilot, whose cost must be in proportion to its roots.
        if self.replicates > 1:
            self._raise_rarest(chance, probability, parent_inclusion)
        return np.where(chance < _NEARLY_SURE, chance, 1.0)

    def _raise_rarest(self, chance: Array, probability: Array, parent_inclusion: Array) -> None:
        """Raise chances in place, so that the rarest branches are all equally often followed."""
        least = _FEWEST_FOLLOWED / self.roots
        rare = np.flatnonzero((chance * parent_inclusion < least) & (probability > _NEGLIGIBLE))
        before = chance[rare]
        inclusion = parent_inclusion[rare]
        while True:
            raised = np.clip(least / inclusion, before, 1.0)
            if (raised - before).sum() <= _MOST_ADDED * self.replicates:
                break
            least /= 2
        chance[rare] = raised

    def _strata(self, parents: Branches, rows: Array, columns: Array, width: int) -> Array:
        """A number that the branches of one replicate share if they have branched in one way."""
        _, lineage = np.unique(parents.lineage, return_inverse=True)
        parent_stratum = lineage * self.replicates + parents.root // self.roots
        return np.unique(parent_stratum[rows] * width + columns, return_inverse=True)[1]

    def _post_stratified(self, strata: Array, weight: Array, chance: Array, kept: Array) -> Array:
        """Factors that undo the luck in how many branches of a stratum were kept.

        Only where they have equal weights, and some must be kept: otherwise that would be biased.
        """
        expected = np.bincount(strata, chance)
        drawn = np.bincount(strata, kept)

        any_weight = np.zeros(len(expected))
        any_weight[strata] = weight
        differs = np.abs(weight - any_weight[strata]) > _SAME_WEIGHT * weight
        is_equal = np.bincount(strata, differs) == 0

        is_net = np.bincount(strata) == self.roots
        is_sure = expected >= np.where(is_net, 2, _WELL_SAMPLED)
        factors = np.ones(len(drawn))
        np.divide(expected, drawn, out=factors, where=is_equal & is_sure & (drawn > 0))
        return np.asarray(factors[strata])
