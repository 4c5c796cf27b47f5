"""What `risk` needs of each way of finding a portfolio's loss."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from markovcredit._lib.caller import warn
from markovcredit._lib.sampling import Estimate, Seed
from markovcredit._lib.typing import Array
from markovcredit.analysis.loss_table import LossTable
from markovcredit.errors import AccuracyWarning, keyword
from markovcredit.statespace.compiled_model import CompiledModel

# The factor of a shortage is itself an estimate from too few paths, so advice has room to spare.
_MARGIN = 3


class Shortage(NamedTuple):
    """That so many `paths` cannot support a level, which takes `factor` times as many."""

    paths: int
    factor: float

    def warn(self, level: float) -> None:
        """Tell the user."""
        needed = _MARGIN * self.factor * self.paths
        digit = 10 ** math.floor(math.log10(needed))
        enough = math.ceil(needed / digit) * digit
        warn(
            f"{self.paths:,} paths are too few for the {100 * level:.10g}% level, so this figure "
            f"and its standard error are rough; use {keyword('paths', enough)}",
            AccuracyWarning,
        )


class Engine(Protocol):
    """The loss of a portfolio at one time. Errors are standard errors, and 0 if it is exact."""

    def expected_loss(self) -> Estimate:
        """The mean."""

    def value_at_risk(self, level: float) -> Estimate:
        """The smallest loss that is exceeded with probability at most ``1 - level``."""

    def expected_shortfall(self, level: float) -> Estimate:
        """The mean loss over the worst ``1 - level`` of outcomes."""

    def contributions(self, level: float) -> tuple[Array, Array]:
        """Each name's mean loss over those outcomes, and its error, in the order of the losses.

        They add up to the expected shortfall.
        """

    def shortage(self, level: float) -> Shortage | None:
        """How far the paths fall short of a level, if they do."""

    def tail(self) -> tuple[Array, Array]:
        """Increasing losses, and the probability that each is exceeded, for a plot."""


@dataclass(frozen=True, eq=False)
class Job:
    """The checked arguments of `risk`."""

    compiled: CompiledModel
    t: float
    losses: LossTable
    paths: int | None
    seed: Seed
    executor: Executor | None
