"""Continuous-time Markov chains for credit ratings and default contagion.

Describe the firms once, and ask anything of that one description.

>>> import markovcredit as mc
>>> model = mc.Model([
...     mc.Firm("A", 0.02),
...     mc.Firm("B", 0.03),
...     mc.Contagion("B", "A", add=0.05),
... ])
>>> round(mc.default_probability(model, "A", 5), 5)
0.11003
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from markovcredit import _old_paths
from markovcredit.analysis.aggregate import (
    default_count,
    kth_default_probability,
    loss_distribution,
)
from markovcredit.analysis.correlation import default_correlation
from markovcredit.analysis.distribution import distribution
from markovcredit.analysis.explain import explain
from markovcredit.analysis.joint_defaults import joint_density, joint_survival
from markovcredit.analysis.mean_default_time import expected_default_time
from markovcredit.analysis.single_name import default_probability, hazard_rate, survival
from markovcredit.analysis.transition import (
    eigendecomposition,
    transition_matrices,
    transition_matrix,
)
from markovcredit.errors import (
    AccuracyWarning,
    DataWarning,
    FileError,
    InputError,
    MarkovCreditError,
    MethodError,
    TooLargeError,
)
from markovcredit.model.chain import Chain
from markovcredit.model.dependence import Contagion, Rule, Shock
from markovcredit.model.entities import Factor, Firm, Pool, RatedFirm
from markovcredit.model.model import Model
from markovcredit.rates import Steps

if TYPE_CHECKING:
    from markovcredit import (
        conditional,
        cox,
        cycle,
        datasets,
        estimate,
        graph,
        levy,
        plot,
        portfolio,
        pricing,
        results,
        scales,
        symbolic,
        typing,
    )
    from markovcredit.io.books.reader import read_portfolio
    from markovcredit.io.histories.reader import read_histories
    from markovcredit.io.matrices.reader import read_matrix
    from markovcredit.io.models.reader import read_model
    from markovcredit.io.models.writer import write_model
    from markovcredit.pricing.instruments.baskets import FirstToJump, KthToDefault
    from markovcredit.pricing.instruments.bonds import CouponBond, GuaranteedDebt, ZeroBond
    from markovcredit.pricing.instruments.cds import CDS
    from markovcredit.pricing.instruments.standard import StandardCDS
    from markovcredit.pricing.instruments.tranches import Index, Tranche
    from markovcredit.pricing.valuation import price
    from markovcredit.simulation.runner import simulate
    from markovcredit.statespace.curve import Curve

__version__ = "0.2.0"

_old_paths.install()

# These and the submodules load on first use, so that a small question never waits for them.
_LATER = {
    "io.histories.reader": ["read_histories"],
    "io.matrices.reader": ["read_matrix"],
    "io.models.reader": ["read_model"],
    "io.models.writer": ["write_model"],
    "io.books.reader": ["read_portfolio"],
    "pricing.instruments.baskets": ["FirstToJump", "KthToDefault"],
    "pricing.instruments.tranches": ["Index", "Tranche"],
    "pricing.instruments.bonds": ["CouponBond", "GuaranteedDebt", "ZeroBond"],
    "statespace.curve": ["Curve"],
    "pricing.instruments.cds": ["CDS"],
    "pricing.instruments.standard": ["StandardCDS"],
    "pricing.valuation": ["price"],
    "simulation.runner": ["simulate"],
}

__all__ = [
    "CDS",
    "AccuracyWarning",
    "Chain",
    "Contagion",
    "CouponBond",
    "Curve",
    "DataWarning",
    "Factor",
    "FileError",
    "Firm",
    "FirstToJump",
    "GuaranteedDebt",
    "Index",
    "InputError",
    "KthToDefault",
    "MarkovCreditError",
    "MethodError",
    "Model",
    "Pool",
    "RatedFirm",
    "Rule",
    "Shock",
    "StandardCDS",
    "Steps",
    "TooLargeError",
    "Tranche",
    "ZeroBond",
    "conditional",
    "cox",
    "cycle",
    "datasets",
    "default_correlation",
    "default_count",
    "default_probability",
    "distribution",
    "eigendecomposition",
    "estimate",
    "expected_default_time",
    "explain",
    "graph",
    "hazard_rate",
    "joint_density",
    "joint_survival",
    "kth_default_probability",
    "levy",
    "loss_distribution",
    "plot",
    "portfolio",
    "price",
    "pricing",
    "read_histories",
    "read_matrix",
    "read_model",
    "read_portfolio",
    "results",
    "scales",
    "simulate",
    "survival",
    "symbolic",
    "transition_matrices",
    "transition_matrix",
    "typing",
    "write_model",
]


if not TYPE_CHECKING:  # a type checker that saw this would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        for module, names in _LATER.items():
            if name in names:
                return getattr(_import_module(f"{__name__}.{module}"), name)
        return _import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return list(__all__)
