"""What `risk` needs of each way of finding a portfolio's loss."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Protocol

from markovcredit._lib.typing import Array
from markovcredit.analysis.loss_table import LossTable
from markovcredit.simulation.results import Estimate
from markovcredit.statespace.compiled_model import CompiledModel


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

    def tail(self) -> tuple[Array, Array]:
        """Increasing losses, and the probability that each is exceeded, for a plot."""


@dataclass(frozen=True, eq=False)
class Job:
    """The checked arguments of `risk`."""

    compiled: CompiledModel
    t: float
    losses: LossTable
    paths: int | None
    seed: Any
    executor: Executor | None
