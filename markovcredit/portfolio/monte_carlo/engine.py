"""A portfolio's risk from simulated paths, with importance sampling.

Each chunk of paths is reduced to a loss and a weight for each path, so memory does not grow with
names. importance_sampling.py has the weights, estimates.py the estimates and contributions.py the
contributions.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.sampling import Estimate
from markovcredit._lib.typing import Array
from markovcredit.portfolio.engine import Engine, Job, Shortage
from markovcredit.portfolio.monte_carlo.contributions import Run, estimate_contributions
from markovcredit.portfolio.monte_carlo.estimates import WeightedLosses
from markovcredit.portfolio.monte_carlo.forcing import FORCED_SHARES
from markovcredit.portfolio.monte_carlo.importance_sampling import (
    Mixture,
    Part,
    PilotPaths,
    fit_multipliers,
)
from markovcredit.portfolio.monte_carlo.paths import LossPaths, Outcome
from markovcredit.reduction.plan import Node
from markovcredit.simulation.source import Chunk, gather_chunks

_DEFAULT_PATHS = 100_000
# A path's loss and weight, and the working copies that sorting and the estimates take.
_BYTES_PER_PATH = 80

# With fewer paths there is no pilot, which would cost several times what the sample does.
_FEWEST_FOR_PILOT = 1000
# A round of the pilot has at most so many events, and this share of the sample's paths, ...
_PILOT_EVENTS = 2**19
_PILOT_SHARE = 0.25
# ... but enough paths to fit multipliers to the worst of them, and no more than that needs.
_FEWEST_PILOT_PATHS = 400
_MOST_PILOT_PATHS = 4000
# A dense network stages no name, so it has few multipliers to fit, and takes this share of those.
_DENSE_PILOT_SHARE = 0.25
# The pilot looks for the tail alone, so it forces so many times the usual share of its paths.
_PILOT_FORCING = 2
# A round of the grouped kernel is cut up, or it would keep only one thread busy.
_PILOT_CHUNKS = 4

# The first part of the key of a chunk's seed.
_PILOT_KEY, _SAMPLE_KEY, _CONDITIONAL_DEFAULTS_KEY = range(3)


def plan_simulation(job: Job, *, importance_sampling: bool = True) -> Node[Engine]:
    """The plan: with `importance_sampling`, or else with plain paths."""
    loss_paths = LossPaths.of(job)
    paths = job.paths or _DEFAULT_PATHS

    task = f"simulating {paths:,} paths"
    costs = [Cost(task, "use fewer paths", memory=_BYTES_PER_PATH * paths)]
    if job.executor is None:
        seconds = paths * loss_paths.source.seconds_per_path
        costs.append(Cost(task, "use fewer paths, or an executor", seconds=seconds))

    def run(_: object) -> Engine:
        parts = _forced_parts(loss_paths, paths) if importance_sampling else []
        mean_guess = None
        if importance_sampling and paths >= _FEWEST_FOR_PILOT:
            fitted, mean_guess = _run_pilot(loss_paths, paths, job.executor)
            parts += _half_forced(loss_paths, fitted)
        return SimulatedRisk.draw(
            job, loss_paths, _with_plain(loss_paths, parts, paths), mean_guess
        )

    return Node((), run, f"simulate {paths:,} paths", lambda: costs)


def _forced_parts(loss_paths: LossPaths, paths: int) -> list[Part]:
    """The parts with forced transitions and no multipliers, in a mixture of so many paths."""
    if loss_paths.forcing is None:
        return []
    ones = np.ones(loss_paths.source.group_count)
    parts = [Part(ones, forced, int(share * paths)) for forced, share in FORCED_SHARES.items()]
    # One path has no variance.
    return [part for part in parts if part.paths > 1]


def _with_plain(loss_paths: LossPaths, parts: list[Part], paths: int) -> Mixture:
    """The mixture of so many paths, of which all but those of `parts` are the model's own."""
    rest = paths - sum(part.paths for part in parts)
    plain = Part(np.ones(loss_paths.source.group_count), forced=0, paths=rest)
    return Mixture.of([plain, *parts])


def _half_forced(loss_paths: LossPaths, parts: list[Part]) -> list[Part]:
    """The same parts, with a transition forced on half of each one's paths."""
    if loss_paths.forcing is None:
        return parts
    return [Part(part.multipliers, forced, part.paths // 2) for part in parts for forced in (0, 1)]


def _run_pilot(
    loss_paths: LossPaths, paths: int, executor: Executor | None
) -> tuple[list[Part], float]:
    """The parts with multipliers in a mixture of so many paths, and a guess at the mean loss."""
    affordable = _PILOT_EVENTS / (1 + loss_paths.source.candidates_per_path)
    wanted = min(affordable, _PILOT_SHARE * paths, _MOST_PILOT_PATHS)
    fewest_chunks = _PILOT_CHUNKS
    if not loss_paths.source.is_grouped:
        wanted *= _DENSE_PILOT_SHARE
        # Such a round is too quick to be worth sharing among threads.
        fewest_chunks = 1
    round_paths = int(max(wanted, _FEWEST_PILOT_PATHS))
    forced = _forced_parts(loss_paths, _PILOT_FORCING * round_paths)

    def draw_round(mixture: Mixture, number: int) -> list[PilotPaths]:
        chunks = loss_paths.chunks((_PILOT_KEY, number), mixture, fewest=fewest_chunks)
        return gather_chunks([loss_paths.task(_pilot_paths, chunk) for chunk in chunks], executor)

    return fit_multipliers(draw_round, _with_plain(loss_paths, forced, round_paths), paths)


def _pilot_paths(outcome: Outcome) -> PilotPaths:
    return PilotPaths(
        losses=outcome.losses,
        counts=outcome.drawn.counts,
        hazards=outcome.drawn.hazards,
        forcing=outcome.drawn.proposal.forcing,
    )


def _losses_and_weights(mixture: Mixture, outcome: Outcome) -> tuple[Array, Array]:
    return outcome.losses, outcome.weights(mixture)


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedRisk:
    """The `Engine` of a weighted sample, which keeps what it needs to draw that again."""

    loss_paths: LossPaths
    mixture: Mixture
    chunks: list[Chunk]
    sample: WeightedLosses
    mean_guess: float
    """Near the mean loss: the pilot's estimate, if there was a pilot."""
    components: Array
    """(names with losses,) The number of each one's component."""
    known_contributions: dict[float, tuple[Array, Array]] = field(default_factory=dict)
    """By level and component: the contributions worked out so far, and their errors."""

    @classmethod
    def draw(
        cls, job: Job, loss_paths: LossPaths, mixture: Mixture, mean_guess: float | None
    ) -> SimulatedRisk:
        """Draw the sample of a mixture."""
        chunks = loss_paths.chunks((_SAMPLE_KEY,), mixture)
        read = partial(_losses_and_weights, mixture)
        by_chunk = gather_chunks([loss_paths.task(read, chunk) for chunk in chunks], job.executor)
        losses, weights = map(np.concatenate, zip(*by_chunk))
        if mean_guess is None:
            mean_guess = float(np.average(losses, weights=weights))

        least, worst = loss_paths.loss_range
        number = {name: i for i, name in enumerate(job.compiled.names)}
        return cls(
            loss_paths=loss_paths,
            mixture=mixture,
            chunks=chunks,
            sample=WeightedLosses(losses, weights, mixture.paths, least=least, worst=worst),
            mean_guess=mean_guess,
            components=np.array([number[name] for name in job.losses.by_state], dtype=int),
        )

    def expected_loss(self) -> Estimate:
        """The mean."""
        return self.sample.expected_loss(self.mean_guess)

    def value_at_risk(self, level: float) -> Estimate:
        """The quantile."""
        return self.sample.value_at_risk(level)

    def expected_shortfall(self, level: float) -> Estimate:
        """The mean beyond the quantile."""
        return self.sample.expected_shortfall(level)

    def tail(self) -> tuple[Array, Array]:
        """Increasing losses, and the probability that each is exceeded."""
        return self.sample.outcomes, self.sample.beyond

    def contributions(self, level: float) -> tuple[Array, Array]:
        """Each name's contribution to the expected shortfall, and its error."""
        if level not in self.known_contributions:
            run = Run(
                loss_paths=self.loss_paths,
                mixture=self.mixture,
                chunks=self.chunks,
                sample=self.sample,
            )
            found = estimate_contributions(run, level, _CONDITIONAL_DEFAULTS_KEY)
            self.known_contributions[level] = found
        values, errors = self.known_contributions[level]
        return values[self.components], errors[self.components]

    def shortage(self, level: float) -> Shortage | None:
        """How far the paths fall short of a level, if they do."""
        factor = self.sample.shortage(level)
        return Shortage(len(self.sample.losses), factor) if factor > 1 else None
