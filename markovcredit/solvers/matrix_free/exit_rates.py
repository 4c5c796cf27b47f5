"""Exit rates in a form that is quick to make afresh in every sweep.

A state's exit rate is the sum of every band's rate there. Each rate is a sum of products with a
factor for each tier. Under additive contagion a product varies with at most two tiers, so that all
of them add up to six small tables, one for each pair of tiers. Other bands are merged where they
differ only in their own tier, as a firm's downgrades do, and are left for the kernel to add.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.tables import BLOCK, GROUP, LANE, ROW, Band, BandedGenerator

type Pair = tuple[int, int]
PAIRS = list(combinations((LANE, ROW, BLOCK, GROUP), 2))

# The tables of pairs may have this share of the vector's size.
_PAIR_SHARE = 1 / 16


def exit_terms(generator: BandedGenerator) -> tuple[dict[Pair, Array], list[Band]]:
    """Tables by pair of tiers, the later tier first; and the bands that do not fit in them."""
    sizes = generator.tiers.sizes
    bands = _merged([*generator.bands, *(scatter.rates for scatter in generator.scatters)])
    if sum(sizes[a] * sizes[b] for a, b in PAIRS) > _PAIR_SHARE * generator.tiers.n_states:
        return {}, bands

    tables = {(a, b): np.zeros((sizes[b], sizes[a])) for a, b in PAIRS}
    others = []
    for band in bands:
        products = _products(band)
        pairs = [pair for pair in map(_pair_of, products) if pair is not None]
        if len(pairs) < len(products) or not _is_linear(band):
            others.append(band)
            continue
        for (a, b), factors in zip(pairs, products):
            constants = [factor[0] for tier, factor in enumerate(factors) if tier not in (a, b)]
            tables[a, b] += np.outer(np.prod(constants) * factors[b], factors[a])
    return tables, others


def _is_linear(band: Band) -> bool:
    """Whether its rate is linear in its tables. A signed rate is cut off at zero."""
    return len(band.level) == 1 and not band.is_signed


def _products(band: Band) -> list[list[Array]]:
    """The terms of its rate that are not zero, each as a factor by lane, row, block and group."""
    products = [[band.level[0], *band.scale]]
    for tier, added in enumerate(band.added, ROW):
        factors = [band.weight, *band.scale]
        factors[tier] = factors[tier] * added
        products.append(factors)
    return [factors for factors in products if all(factor.any() for factor in factors)]


def _pair_of(factors: Sequence[Array]) -> Pair | None:
    """Two tiers outside which the factors are constant, if there are such."""
    varying = {tier for tier, factor in enumerate(factors) if (factor != factor[0]).any()}
    return next((pair for pair in PAIRS if varying <= set(pair)), None)


def _merged(bands: Sequence[Band]) -> list[Band]:
    """The bands, with one in place of any that differ only in their own tier."""
    mergeable = defaultdict(list)
    for band in bands:
        by_tier = [(band.level, band.weight), *zip(band.scale, band.added)]
        del by_tier[band.tier]
        other_tiers = b"".join(table.tobytes() for tables in by_tier for table in tables)
        key = (band.tier, other_tiers) if _is_linear(band) else id(band)
        mergeable[key].append(band)
    return [same[0] if len(same) == 1 else _sum(same) for same in mergeable.values()]


def _sum(bands: Sequence[Band]) -> Band:
    """One band with the total rate of several that differ only in their own tier."""
    first = bands[0]
    if first.tier == LANE:
        level = np.sum([band.level for band in bands], axis=0)
        weight = np.sum([band.weight for band in bands], axis=0)
        return replace(first, level=level, weight=weight)

    # The scales add up, and the added amounts are averaged with the scales as weights.
    own = first.tier - ROW
    scale = list(first.scale)
    scale[own] = np.sum([band.scale[own] for band in bands], axis=0)
    total = np.sum([band.scale[own] * band.added[own] for band in bands], axis=0)
    added = list(first.added)
    added[own] = total / np.where(scale[own] > 0, scale[own], 1)
    return replace(first, scale=scale, added=added)
