"""The classes of what the library returns, for annotations and ``isinstance``.

The library makes them: their constructors are not public.
"""

from markovcredit._lib.sampling import Estimate
from markovcredit.analysis.bounds import BoundedFloat, SampledFloat
from markovcredit.analysis.distribution import Distribution
from markovcredit.analysis.explain import Plan
from markovcredit.analysis.losses import LossDistribution, LossDistributions
from markovcredit.analysis.transition import Eigendecomposition
from markovcredit.cox.pair import GuarantyValue
from markovcredit.estimate.contagion_fit import ModelFit
from markovcredit.estimate.covariates.results import CovariateFit
from markovcredit.estimate.cycle_index import CycleFit
from markovcredit.estimate.embedding import Diagnosis
from markovcredit.estimate.hidden_regimes.results import RegimeFit
from markovcredit.estimate.matrix import MatrixFit
from markovcredit.estimate.nonparametric import ProbabilityFit
from markovcredit.estimate.results import LikelihoodFit, RatioTest
from markovcredit.portfolio.measures import PortfolioRisk
from markovcredit.pricing.calibration.results import Calibration
from markovcredit.pricing.results import BondPrice, Price, SwapPrice
from markovcredit.simulation.results import Simulation
from markovcredit.statespace.discount import StateRate

__all__ = [
    "BondPrice",
    "BoundedFloat",
    "Calibration",
    "CovariateFit",
    "CycleFit",
    "Diagnosis",
    "Distribution",
    "Eigendecomposition",
    "Estimate",
    "GuarantyValue",
    "LikelihoodFit",
    "LossDistribution",
    "LossDistributions",
    "MatrixFit",
    "ModelFit",
    "Plan",
    "PortfolioRisk",
    "Price",
    "ProbabilityFit",
    "RatioTest",
    "RegimeFit",
    "SampledFloat",
    "Simulation",
    "StateRate",
    "SwapPrice",
]
