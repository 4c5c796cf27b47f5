"""Systemic impact by Monte Carlo, with common random numbers.

Each name's paths are paired with those of the model as it is, from the same seed. Under the total
hazard construction a pair then differs only by what the default brought about, so the difference
in loss has a small variance. Other models are paired too, which is valid but gains nothing.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from markovcredit._lib.arrays import joined, offsets_of
from markovcredit._lib.cost import Cost
from markovcredit._lib.limits import require_memory
from markovcredit._lib.progress import Progress
from markovcredit._lib.sampling import Seed
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_count
from markovcredit.model.model import Model, as_compiled
from markovcredit.reduction.plan import Node, solve
from markovcredit.simulation.costs import only_defaults
from markovcredit.simulation.source import PathSource, gather_chunks
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import children, descendants
from markovcredit.statespace.fixed_states import start_in_default
from markovcredit.statespace.horizons import warn_past_horizon

# Two runs keep in step only while they are short, so the paths are drawn in batches. These bound a
# batch's paths times the model's names, and its paths.
_BATCH_NAME_PATHS = 2**18
_MOST_BATCH_PATHS = 2**14
# A smaller batch would spend its time on setting up.
_FEWEST_BATCH_PATHS = 256

# Each name takes a run of its own, so a larger model gets fewer paths unless the user chooses.
_USUAL_NAME_PATHS = 500_000
_FEWEST_USUAL_PATHS = 1000
_MOST_USUAL_PATHS = 10_000

# The seconds that setting up one batch may take: a fixed part, and more for each name and link.
_BATCH_SECONDS = 5e-3
_NAME_SECONDS = 5e-5
_LINK_SECONDS = 1e-5
# The seconds that a path takes for each name.
_NAME_PATH_SECONDS = 3e-8


def plan_simulated_impact(
    model: Model,
    t: float,
    amounts: Mapping[Name, Array],
    names: list[Name],
    paths: int | None,
    seed: Seed,
) -> Node[Array]:
    """A row for each of `names`: its impact, and the standard error of that."""
    compiled = as_compiled(model)
    if not isinstance(seed, np.random.Generator | np.random.SeedSequence | None):
        seed = as_count(seed, "the seed", minimum=0)

    size = sum(component.n_obligors or 1 for component in compiled.components)
    count = paths or int(np.clip(_USUAL_NAME_PATHS // size, _FEWEST_USUAL_PATHS, _MOST_USUAL_PATHS))
    largest_batch = np.clip(_BATCH_NAME_PATHS // size, _FEWEST_BATCH_PATHS, _MOST_BATCH_PATHS)
    batches = math.ceil(count / int(largest_batch))
    targets = children(compiled)

    def solver(_: TimeGrid) -> Array:
        losses = _Losses.of(compiled, amounts)
        number = {name: i for i, name in enumerate(compiled.names)}
        counted = {}
        for name in names:
            is_reached = np.zeros(len(number), bool)
            is_reached[[number[other] for other in descendants(targets, name)]] = True
            counted[name] = is_reached & (losses.ranges > 0)
        return _simulate_impacts(model, t, losses, counted, count, batches, seed)

    runs = 1 + sum(name in targets for name in names)
    links = sum(map(len, targets.values()))
    set_up = _BATCH_SECONDS + _NAME_SECONDS * size + _LINK_SECONDS * links
    work = f"{count:,} paths for each of {runs:,} starts"
    cost = Cost(
        task=f"simulating {work}",
        cure="use fewer paths, or a smaller network",
        seconds=runs * (batches * set_up + _NAME_PATH_SECONDS * count * size),
        memory=len(names) * len(compiled.names),
    )
    return solve(solver, TimeGrid.read(t, 0.0), lambda: [cost], 0, f"simulate {work}")


class _Losses(NamedTuple):
    """The loss of each component in each of its states."""

    by_state: Array
    """(states,)"""
    state_at: Array
    """(components + 1,) Where each component's states begin."""
    ranges: Array
    """(components,) The greatest loss less the least, for one of its obligors."""

    @classmethod
    def of(cls, compiled: CompiledModel, amounts: Mapping[Name, Array]) -> _Losses:
        components = compiled.components
        losses = [amounts.get(x.name, np.zeros(x.size)) for x in components]
        ranges = [np.ptp(own) / (x.n_obligors or 1) for x, own in zip(components, losses)]
        return cls(joined(losses, float), offsets_of(list(map(len, losses))), np.array(ranges))


class _Batch(NamedTuple):
    """What each event of some paths adds to the loss.

    What is lost at the start is left out, since it is the same on both paths of a pair.
    """

    paths: int
    path: Array
    """(events,)"""
    component: Array
    """(events,)"""
    loss: Array
    """(events,)"""

    @classmethod
    def draw(cls, source: PathSource, losses: _Losses, paths: int) -> _Batch:
        task = f"simulating {paths:,} paths at once"
        require_memory(paths * source.bytes_per_path, task, "lower the fastest rates")
        chunks = gather_chunks([partial(source.draw, x) for x in source.chunks(paths)], None)

        columns = []
        for first_path, chunk in zip(offsets_of([x.count for x in chunks]), chunks):
            first_state = losses.state_at[chunk.component]
            before = losses.by_state[first_state + chunk.previous()]
            after = losses.by_state[first_state + chunk.position]
            columns.append((first_path + chunk.path, chunk.component, after - before))
        path, component, loss = map(np.concatenate, zip(*columns))
        return cls(paths=paths, path=path, component=component, loss=loss)

    def totals(self, is_counted: Array) -> Array:
        """By path: the loss of the components that are counted."""
        counted_loss = np.where(is_counted[self.component], self.loss, 0.0)
        return np.bincount(self.path, counted_loss, self.paths)


def _simulate_impacts(
    model: Model,
    t: float,
    losses: _Losses,
    counted: Mapping[Name, Array],
    paths: int,
    batches: int,
    seed: Seed,
) -> Array:
    """The rows of `plan_simulated_impact`.

    `counted` has, for each name, whether each component can lose by that name's default.
    """
    compiled = as_compiled(model)
    method = "total_hazard" if only_defaults(compiled) else "auto"
    # Each batch reseeds it.
    source = PathSource.plain(compiled, 0.0, t, 0, method=method)
    warn_past_horizon(compiled, t)

    rng = np.random.default_rng(seed)
    sums = np.zeros(len(counted))
    squares = np.zeros(len(counted))
    with Progress("simulating") as progress:
        for batch in range(batches):
            size = (paths + batch) // batches
            seeded = source.reseeded(int(rng.integers(2**63)))
            usual = _Batch.draw(seeded, losses, size)
            for i, (name, is_counted) in enumerate(counted.items()):
                if not is_counted.any():
                    continue
                in_default = as_compiled(model.starting_at(start_in_default(compiled, name)))
                stressed = _Batch.draw(seeded.restarted(in_default), losses, size)
                extra = stressed.totals(is_counted) - usual.totals(is_counted)
                sums[i] += extra.sum()
                squares[i] += (extra**2).sum()
                progress.update((batch + i / len(counted)) / batches)

    mean = sums / paths
    # One more path with a typical loss, so that an effect too rare to be seen has an error.
    unseen = [np.mean(losses.ranges[row] ** 2) if row.any() else 0.0 for row in counted.values()]
    deviations = np.maximum(squares - paths * mean**2, 0) + unseen
    return np.column_stack([mean, np.sqrt(deviations / (paths - 1) / paths)])
