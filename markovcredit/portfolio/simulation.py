"""A portfolio's risk from simulated paths, with importance sampling.

Each chunk of paths is reduced to a loss and a weight for each path, so memory does not grow with
names. tilting.py has the weights, weighted_losses.py the estimates and contributions.py the
contributions.
"""

from functools import partial
from typing import Any

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.typing import Array
from markovcredit.portfolio.contributions import contributions
from markovcredit.portfolio.engine import Engine, Job
from markovcredit.portfolio.loss_paths import LossPaths, Outcome
from markovcredit.portfolio.tilting import Mixture, fit_mixture
from markovcredit.portfolio.weighted_losses import WeightedLosses
from markovcredit.reduction.plan import Node
from markovcredit.simulation.chunks import run_chunks
from markovcredit.simulation.classes import event_seconds
from markovcredit.simulation.results import Estimate

_PATHS, _FEWEST_TILTED = 100_000, 1000
_PILOT_EVENTS, _PILOT_PATHS = 2**19, (400, 4000)
_BYTES_A_PATH = 80
# The first part of the key of a chunk's seed.
_PILOT, _SAMPLE, _PROBES = range(3)


def plan_simulation(job: Job, *, tilted: bool = True) -> Node[Engine]:
    """The plan; for plain sampling, if it is not `tilted`."""
    source, count = LossPaths.of(job), job.paths or _PATHS
    seconds = count * (source.load + len(source.tables.dates)) * event_seconds(job.compiled)
    cost = Cost(
        f"simulating {count:,} paths",
        "use fewer paths, or an executor",
        seconds * (job.executor is None),
        _BYTES_A_PATH * count,
    )

    def run(_: Any) -> Engine:
        mixture, centre = Mixture(np.ones((1, source.features)), np.array([count])), 0.0
        if tilted and count >= _FEWEST_TILTED:
            size = int(np.clip(min(_PILOT_EVENTS / (1 + source.load), count / 4), *_PILOT_PATHS))
            draw = partial(_pilot_round, source, size, job.executor)
            mixture, centre = fit_mixture(draw, source.features, count)
        return _Simulated(job, source, mixture, centre)

    return Node((), run, f"simulate {count:,} paths", lambda: [cost])


def _gathered(calls: list[Any], executor: Any) -> Any:
    found: list[tuple[Array, ...]] = []
    run_chunks(calls, executor, found.append)
    return tuple(map(np.concatenate, zip(*found)))


def _pilot_round(source: LossPaths, size: int, executor: Any, tilt: Array, number: int) -> Any:
    quarters = Mixture(np.tile(tilt, (4, 1)), np.full(4, size // 4))
    chunks = source.chunks((_PILOT, number), quarters)
    return _gathered([source.call(_statistics, chunk) for chunk in chunks], executor)


def _statistics(outcome: Outcome) -> tuple[Array, Array, Array]:
    return outcome.losses, outcome.drawn.counts, outcome.drawn.hazards


def _weighted(mixture: Mixture, outcome: Outcome) -> tuple[Array, Array]:
    return outcome.losses, mixture.weights(outcome.drawn.counts, outcome.drawn.hazards)


class _Simulated:
    def __init__(self, job: Job, source: LossPaths, mixture: Mixture, centre: float) -> None:
        number = {name: i for i, name in enumerate(job.compiled.names)}
        self._names = np.array([number[name] for name in job.losses.by_state], dtype=int)
        self._source, self._mixture, self._centre = source, mixture, centre
        self._chunks = list(source.chunks((_SAMPLE,), mixture))
        calls = [source.call(partial(_weighted, mixture), chunk) for chunk in self._chunks]
        losses, weights = _gathered(calls, job.executor)
        worst = np.maximum(np.maximum.reduceat(source.losses, source.offsets[:-1]), 0)
        worst = np.maximum(worst, source.beta[:, 0]).sum()
        self._sample = WeightedLosses(losses, weights, mixture.paths, float(worst))
        self._contributions: dict[float, tuple[Array, Array]] = {}

    def expected_loss(self) -> Estimate:
        # The weights have mean 1, and their own noise matters least around the mean loss.
        gap, error = self._sample.mean(self._sample.losses - self._centre)
        return Estimate(self._centre + gap, error)

    def value_at_risk(self, level: float) -> Estimate:
        return self._sample.value_at_risk(level)

    def expected_shortfall(self, level: float) -> Estimate:
        return self._sample.expected_shortfall(level)

    def tail(self) -> tuple[Array, Array]:
        return self._sample.outcomes, self._sample.beyond

    def contributions(self, level: float) -> tuple[Array, Array]:
        if level not in self._contributions:
            run = self._source, self._mixture, self._chunks, self._sample
            self._contributions[level] = contributions(*run, level, _PROBES)
        values, errors = self._contributions[level]
        return values[self._names], errors[self._names]
