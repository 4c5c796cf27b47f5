"""How many paths and strata the conditional method takes for a portfolio, and what they cost.

The sizes follow from a pilot and from guessed timings, never from a clock. So they are part of what
a seed fixes, and changing a constant here changes seeded answers.
"""

import math
from dataclasses import dataclass

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.limits import memory_limit
from markovcredit.errors import keyword
from markovcredit.independence.sampling import REPLICATES, Pilot, roots_for
from markovcredit.portfolio.fourier.lattice import BLOCK
from markovcredit.portfolio.fourier.terms import Columns, LossTerms
from markovcredit.portfolio.fourier.thinning import (
    BLOCK_CELLS,
    event_columns,
)
from markovcredit.portfolio.fourier.transform import (
    FEWEST_BLOCKS,
    SECONDS_A_PRODUCT,
)

FEWEST_STRATA = 32
_MOST_STRATA = 256
# A root grows several paths, and the rare ones among them need strata of their own.
_STRATA_A_ROOT = 4
# The transform is quick for so many rows of the loss times strata.
_ROW_STRATA = 1.5e6
# Where it is quicker still, each stratum may on average be split so many times by rare events.
_MOST_SPLITS = 8

# The roots of each replicate: the fewest that can be asked for,
_FEWEST_ROOTS = 8
# and the range of the default.
_USUAL_ROOTS = 256, 8192
# Over so many jumps, Sobol points do no better than random ones,
_MANY_JUMPS = 10
# and the tail then needs so many roots.
_RANDOM_ROOTS = 2048
# For a standard normal X and its 99.9% quantile v, this is the deviation of (X - v)+ over 0.001.
_SHORTFALL_DEVIATIONS = 12.0

# The processor time that the defaults aim at: for the first paths, for more, and for the transform.
_FIRST_SECONDS = 1.0
_PATH_SECONDS = 12.0
_TRANSFORM_SECONDS = 4.0
# The memory of the default paths. Where twice that can be used, the machine changes no figure.
_PATH_BYTES = 3 * 2**30

# The working memory: for each number of a block, and for each row of the loss.
_BYTES_A_BLOCK_NUMBER = 40
_BYTES_A_ROW = 3000
# A path that is kept has so many numbers beside its probabilities, each held in three arrays.
_NUMBERS_A_PATH = 300
_BYTES_A_PATH_NUMBER = 24


@dataclass(frozen=True, eq=False)
class Sizes:
    """How much to compute."""

    roots: int
    most_roots: int
    """If the first are too few."""
    strata: int
    splits: int
    """The further strata for rare events, as a multiple of those."""
    seconds: float
    """For the transform."""


def sized(
    pilot: Pilot, paths: int | None, terms: LossTerms, columns: list[Columns]
) -> tuple[Sizes, Cost]:
    """The sizes for so many `paths`, or for the default; and their cost."""
    pilot_seconds = pilot.seconds + sum(each.batch.seconds(pilot.tree) for each in columns)
    if paths is None:
        roots, most_roots = _default_roots(pilot, pilot_seconds)
        effort = 1.0
    else:
        roots = most_roots = roots_for(paths, _FEWEST_ROOTS)
        effort = max(roots / _RANDOM_ROOTS, 1.0)

    rows = len(terms.term) + 1
    quick_strata = np.clip(_ROW_STRATA / rows, FEWEST_STRATA, _MOST_STRATA)
    strata = int(min(effort * quick_strata, _STRATA_A_ROOT * roots))
    kept = strata * REPLICATES
    splits = 1
    if event_columns(pilot.tree, columns):
        splits = int(np.clip(_ROW_STRATA / (rows * strata * _MOST_SPLITS), 1, _MOST_SPLITS))
        kept *= 1 + splits
    if pilot.tree.is_exact:
        kept = pilot.tree.n_paths
    sizes = Sizes(
        roots=roots,
        most_roots=most_roots,
        strata=strata,
        splits=splits,
        seconds=effort * _TRANSFORM_SECONDS,
    )

    scale = pilot.scale(most_roots)
    least_transform = SECONDS_A_PRODUCT * rows * kept * BLOCK * FEWEST_BLOCKS
    probabilities = sum(len(each.entries) for each in columns)
    kept_bytes = _BYTES_A_PATH_NUMBER * kept * (probabilities + _NUMBERS_A_PATH)
    working_bytes = _BYTES_A_BLOCK_NUMBER * BLOCK_CELLS + _BYTES_A_ROW * rows
    return sizes, Cost(
        f"integrating over {most_roots * REPLICATES:,} paths of the drivers",
        f"use fewer paths, or {keyword('method', 'simulation')}",
        seconds=scale * pilot_seconds + max(sizes.seconds, least_transform),
        memory=scale * pilot.memory + kept_bytes + working_bytes,
    )


def expected_error(pilot: Pilot, sizes: Sizes, terms: LossTerms, columns: list[Columns]) -> float:
    """About the relative error of the 99.9% ES, if the drivers jump often; and otherwise 0.

    Such paths are as good as random, and the mean loss on a path is then roughly lognormal.
    """
    if pilot.mean_jumps <= _MANY_JUMPS or not columns:
        return 0.0
    segments, weights, _ = pilot.tree.last
    probabilities = np.hstack([each.at(pilot.tree, segments) for each in columns])
    means = probabilities @ terms.by_column(np.abs(terms.amount))
    logs = np.log(np.maximum(means, np.finfo(float).tiny))
    deviation = math.sqrt(weights @ (logs - weights @ logs) ** 2)
    return _SHORTFALL_DEVIATIONS * deviation / math.sqrt(sizes.most_roots * REPLICATES)


def _default_roots(pilot: Pilot, pilot_seconds: float) -> tuple[int, int]:
    """How many roots to start with, and the most to go on to."""
    fewest, largest = _USUAL_ROOTS
    if pilot.mean_jumps > _MANY_JUMPS:
        fewest = _RANDOM_ROOTS
    roots_a_second = 1 / (pilot.scale(1) * pilot_seconds)
    first = np.clip(_FIRST_SECONDS * roots_a_second, fewest, _RANDOM_ROOTS)
    most = np.clip(_PATH_SECONDS * roots_a_second, fewest, largest)

    room = min(_PATH_BYTES, memory_limit() / 2)
    fitting = max(room / (pilot.scale(1) * pilot.memory), _FEWEST_ROOTS)
    return power_of_two(min(first, fitting)), power_of_two(min(most, fitting))


def power_of_two(most: float) -> int:
    """The largest that is at most `most`."""
    return 1 << int(math.log2(most))
