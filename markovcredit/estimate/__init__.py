"""Fitting generators to data: transition tables, counts, rating histories and panels."""

from markovcredit.estimate.contagion_fit import contagion
from markovcredit.estimate.cycle_index import cycle_index
from markovcredit.estimate.durations import from_histories, homogeneity_test, momentum_test
from markovcredit.estimate.embedding import diagnose
from markovcredit.estimate.hidden_regimes.fit import regimes
from markovcredit.estimate.matrix import from_matrix
from markovcredit.estimate.nonparametric import aalen_johansen, cohort
from markovcredit.estimate.panel import from_counts, from_panel

__all__ = [
    "aalen_johansen",
    "cohort",
    "contagion",
    "cycle_index",
    "diagnose",
    "from_counts",
    "from_histories",
    "from_matrix",
    "from_panel",
    "homogeneity_test",
    "momentum_test",
    "regimes",
]
