"""Default as a jump of the log share price below a level (Garreau and Kercheval, 2016)."""

from markovcredit.levy.copulas import Clayton, Dependent, Frank, Independent
from markovcredit.levy.exponential import BivariateExponential
from markovcredit.levy.processes import (
    NIG,
    Kou,
    Merton,
    Process,
    Stable,
    TemperedStable,
    VarianceGamma,
)
from markovcredit.levy.threshold import threshold_model

__all__ = [
    "NIG",
    "BivariateExponential",
    "Clayton",
    "Dependent",
    "Frank",
    "Independent",
    "Kou",
    "Merton",
    "Process",
    "Stable",
    "TemperedStable",
    "VarianceGamma",
    "threshold_model",
]
