"""Systemic impact by Monte Carlo, with common random numbers.

Each name's paths are paired with those of the model as it is, from the same seed. Under the total
hazard construction a pair then differs only by what the default brought about, so the difference
in loss has a small variance. Other models are paired too, which is valid but gains nothing.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.cost import Cost
from markovcredit._lib.progress import Progress
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_count
from markovcredit.model.model import Model, as_compiled
from markovcredit.reduction.plan import Node, solve
from markovcredit.simulation.runner import simulate
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import children, descendants
from markovcredit.statespace.fixed_states import start_in_default

# Two runs keep in step only while they are short, so the paths are drawn in batches.
_BATCH_CELLS, _BATCH_PATHS = 2**18, 2**14
_USUAL_CELLS, _USUAL_PATHS = 500_000, (1000, 10_000)


def plan_simulated_impact(
    model: Model,
    t: float,
    amounts: Mapping[Name, Array],
    names: list[Name],
    paths: int | None,
    seed: Any,
) -> Node[Array]:
    """A row for each of `names`: its impact, and the standard error of that."""
    compiled = as_compiled(model)
    size = sum(c.n_obligors or 1 for c in compiled.components)
    count = paths or int(np.clip(_USUAL_CELLS // size, *_USUAL_PATHS))
    batches = -(-count // int(np.clip(_BATCH_CELLS // size, 256, _BATCH_PATHS)))
    feeling = children(compiled)
    if not isinstance(seed, np.random.Generator | np.random.SeedSequence | None):
        seed = as_count(seed, "the seed", minimum=0)

    def solver(_: TimeGrid) -> Array:
        rng, losses = np.random.default_rng(seed), _PathLosses(compiled, t, amounts)
        reached = [losses.among(descendants(feeling, name)) for name in names]
        sums = np.zeros((len(names), 2))
        with Progress("simulating") as progress:
            for batch in range(batches):
                own = (count + batch) // batches, int(rng.integers(2**63))
                usual = losses.simulated(model, *own)
                for i in (i for i, hit in enumerate(reached) if hit.any()):
                    start = start_in_default(compiled, names[i])
                    stressed = losses.simulated(model.starting_at(start), *own)
                    extra = _total(stressed, reached[i], own[0]) - _total(usual, reached[i], own[0])
                    sums[i] += extra.sum(), (extra**2).sum()
                    progress.update((batch + i / len(names)) / batches)
        mean = sums[:, 0] / count
        # One more path with a typical loss, so that an effect too rare to be seen has an error.
        unseen = [np.mean(losses.ranges[hit] ** 2) if hit.any() else 0.0 for hit in reached]
        squares = np.maximum(sums[:, 1] - count * mean**2, 0) + unseen
        return np.column_stack([mean, np.sqrt(squares / (count - 1) / count)])

    runs, links = 1 + sum(x in feeling for x in names), sum(map(len, feeling.values()))
    work = f"{count:,} paths for each of {runs:,} starts"
    cost = Cost(
        f"simulating {work}",
        "use fewer paths, or a smaller network",
        runs * (batches * (5e-3 + 5e-5 * size + 1e-5 * links) + 3e-8 * count * size),
        len(names) * len(compiled.names),
    )
    return solve(solver, TimeGrid.read(t, 0.0), [cost].copy, 0, f"simulate {work}")


class _PathLosses:
    """What each event adds to the loss. What is lost at the start is the same in both of a pair."""

    def __init__(self, compiled: CompiledModel, t: float, amounts: Mapping[Name, Array]) -> None:
        self._t, self._names = t, pd.Index(compiled.names, tupleize_cols=False)
        self._by_state = [
            dict(zip(c.states, amounts[c.name].tolist())) if c.name in amounts else {}
            for c in compiled.components
        ]
        self.ranges = np.array(
            [
                np.ptp(amounts[c.name]) / (c.n_obligors or 1) if c.name in amounts else 0.0
                for c in compiled.components
            ]
        )
        only_default = not compiled.shocks and all(c.defaulting.all() for c in compiled.components)
        self._method: Any = "total_hazard" if only_default else "auto"

    def among(self, names: set[Name]) -> Array:
        """Which components are among `names`, and can lose."""
        return np.asarray(self._names.isin(names) & (self.ranges > 0))

    def simulated(self, model: Model, paths: int, seed: int) -> tuple[Array, Array, Array]:
        """The path, the component and the loss of each event."""
        events = simulate(model, self._t, paths, seed=seed, method=self._method).events
        codes, names = pd.factorize(events["name"])
        components = self._names.get_indexer(pd.Index(list(names), dtype=object))[codes]
        before, after = (self._levels(components, events[end]) for end in ("from", "to"))
        return events["path"].to_numpy(), components, after - before

    def _levels(self, components: Array, states: pd.Series) -> Array:
        codes, found = pd.factorize(states)
        labels = list(found)
        places, pairs = pd.factorize(components * len(labels) + codes)
        distinct = (divmod(pair, len(labels)) for pair in pairs.tolist())
        return np.array([self._by_state[i].get(labels[j], 0.0) for i, j in distinct])[places]


def _total(events: tuple[Array, Array, Array], counted: Array, paths: int) -> Array:
    path, components, losses = events
    return np.bincount(path, losses * counted[components], paths)
