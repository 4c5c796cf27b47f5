"""The notes in which readers and fits count what they added, settled or left out."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

type Notes = dict[str, int]


def positive_counts(found: Mapping[str, ArrayLike]) -> Notes:
    """Notes with their counts, given as numbers or masks; without those that are zero."""
    counts = {note: int(np.asarray(cases).sum()) for note, cases in found.items()}
    return {note: count for note, count in counts.items() if count}
