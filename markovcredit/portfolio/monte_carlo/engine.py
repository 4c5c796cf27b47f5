"""A portfolio's risk from simulated paths, with importance sampling.

Each chunk of paths is reduced to a loss and a weight for each path, so memory does not grow with
names. tilting.py has the weights, weighted_losses.py the estimates and contributions.py the
contributions.
"""

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.sampling import Estimate
from markovcredit._lib.typing import Array
from markovcredit.portfolio.engine import Engine, Job, Shortage
from markovcredit.portfolio.monte_carlo.contributions import contributions
from markovcredit.portfolio.monte_carlo.estimates import WeightedLosses
from markovcredit.portfolio.monte_carlo.forcing import FORCED_SHARES
from markovcredit.portfolio.monte_carlo.importance_sampling import (
    Mixture,
    Part,
    PilotPaths,
    fit_tilts,
)
from markovcredit.portfolio.monte_carlo.paths import LossPaths, Outcome
from markovcredit.reduction.plan import Node
from markovcredit.simulation.chunks import run_chunks
from markovcredit.simulation.grouped.draw import event_seconds

_PATHS, _FEWEST_TILTED = 100_000, 1000
_PILOT_EVENTS, _PILOT_PATHS = 2**19, (400, 4000)
# The pilot looks for the tail alone, so it forces so many times the usual share of its paths.
_PILOT_FORCING = 2
# A round of the pilot is cut up, or it would keep only one thread busy.
_PILOT_CHUNKS = 4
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
        parts = _forced_parts(source, count) if tilted else []
        centre = None
        if tilted and count >= _FEWEST_TILTED:
            size = int(np.clip(min(_PILOT_EVENTS / (1 + source.load), count / 4), *_PILOT_PATHS))
            untilted = _with_plain(source, _forced_parts(source, _PILOT_FORCING * size), size)
            tilts, centre = fit_tilts(partial(_pilot_round, source, job.executor), untilted, count)
            parts += _half_forced(source, tilts)
        return _Simulated(job, source, _with_plain(source, parts, count), centre)

    return Node((), run, f"simulate {count:,} paths", lambda: [cost])


def _forced_parts(source: LossPaths, paths: int) -> list[Part]:
    """Those of a mixture of so many paths."""
    if source.forcing is None:
        return []
    no_tilt = np.ones(source.features)
    parts = [Part(no_tilt, forced, int(share * paths)) for forced, share in FORCED_SHARES.items()]
    # One path has no variance.
    return [part for part in parts if part.paths > 1]


def _with_plain(source: LossPaths, parts: list[Part], paths: int) -> Mixture:
    """The mixture of so many paths, of which all but those of `parts` are the model's own."""
    rest = paths - sum(part.paths for part in parts)
    return Mixture.of([Part(np.ones(source.features), forced=0, paths=rest), *parts])


def _half_forced(source: LossPaths, tilts: list[Part]) -> list[Part]:
    """Each tilted part, with a transition forced on half of its paths."""
    if source.forcing is None:
        return tilts
    return [Part(x.tilt, forced, x.paths // 2) for x in tilts for forced in (0, 1)]


def _gathered(calls: list[Any], executor: Executor | None) -> list[Any]:
    found: list[Any] = []
    run_chunks(calls, executor, found.append)
    return found


def _pilot_round(
    source: LossPaths, executor: Executor | None, mixture: Mixture, number: int
) -> list[PilotPaths]:
    chunks = source.chunks((_PILOT, number), mixture, fewest=_PILOT_CHUNKS)
    return _gathered([source.call(_statistics, chunk) for chunk in chunks], executor)


def _statistics(outcome: Outcome) -> PilotPaths:
    drawn = outcome.drawn
    return PilotPaths(outcome.losses, drawn.counts, drawn.hazards, drawn.forcing)


def _weighted(mixture: Mixture, outcome: Outcome) -> tuple[Array, Array]:
    return outcome.losses, outcome.weights(mixture)


class _Simulated:
    def __init__(self, job: Job, source: LossPaths, mixture: Mixture, centre: float | None) -> None:
        """`centre` is the pilot's mean loss, if there was a pilot."""
        number = {name: i for i, name in enumerate(job.compiled.names)}
        self._names = np.array([number[name] for name in job.losses.by_state], dtype=int)
        self._source, self._mixture = source, mixture
        self._chunks = list(source.chunks((_SAMPLE,), mixture))
        calls = [source.call(partial(_weighted, mixture), chunk) for chunk in self._chunks]
        losses, weights = map(np.concatenate, zip(*_gathered(calls, job.executor)))
        self._centre = float(np.average(losses, weights=weights)) if centre is None else centre
        least, worst = source.loss_range
        self._sample = WeightedLosses(losses, weights, mixture.paths, least=least, worst=worst)
        self._contributions: dict[float, tuple[Array, Array]] = {}

    def expected_loss(self) -> Estimate:
        return self._sample.expected_loss(self._centre)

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

    def shortage(self, level: float) -> Shortage | None:
        factor = self._sample.shortage(level)
        return Shortage(len(self._sample.losses), factor) if factor > 1 else None
