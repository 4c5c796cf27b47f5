"""Simulated paths, and estimates from them."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from markovcredit._lib.arrays import joined, offsets_of
from markovcredit._lib.caller import warn
from markovcredit._lib.limits import require_memory
from markovcredit._lib.public import public
from markovcredit._lib.sampling import Estimate
from markovcredit._lib.standard_errors import unseen_error
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_number, bounded_rows
from markovcredit.errors import AccuracyWarning, InputError
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.paths import Paths

# A state is held as a position, as a label, and again in the table.
_BYTES_PER_STATE = 24


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """Paths of a model, as `simulate` returns them.

    Attributes
    ----------
    horizon, start : float
        When the paths end and begin, in years.
    paths : int
        The number of paths.
    """

    horizon: float
    paths: int
    start: float
    _compiled: CompiledModel
    _chunks: tuple[Paths, ...]
    _entropy: tuple[int, ...]

    @cached_property
    def default_times(self) -> pd.DataFrame:
        """A row for each path and a column for each firm, with ``inf`` for a survivor.

        A pool has a column for each of its names, ``"pool[1]"`` and so on, in random order.
        """
        from markovcredit._lib.jit import thread_count

        components = self._compiled.components
        columns = _DefaultColumns.of(components)
        width = int(columns.first[-1])
        self._require_table(8 * width, "default times")
        times = np.empty((self.paths, width))

        def fill(number: int, rows: slice, chunk: Paths) -> None:
            columns.fill(times[rows], chunk, self.start)
            # The keys of the seeds that drew the chunks begin with 0.
            seed = np.random.SeedSequence(self._entropy, spawn_key=(1, number))
            columns.shuffle_pools(times[rows], np.random.default_rng(seed))

        with ThreadPoolExecutor(thread_count()) as threads:
            list(threads.map(fill, range(len(self._chunks)), self._chunk_rows(), self._chunks))
        names = [name for component in components for name in _obligor_names(component)]
        return pd.DataFrame(times, pd.RangeIndex(self.paths, name="path"), names, copy=False)

    @cached_property
    def events(self) -> pd.DataFrame:
        """Every transition, a row each: ``path``, ``time``, ``name``, ``from`` and ``to``."""
        components = self._compiled.components
        labels = [state for c in components for state in c.states]
        codes, distinct = pd.Index(labels, dtype=object, tupleize_cols=False).factorize()
        states = pd.CategoricalDtype(pd.Index(distinct, dtype=object, tupleize_cols=False))
        names = pd.CategoricalDtype(pd.Index(self._compiled.names))
        state_at = offsets_of([component.size for component in components])

        parts = []
        for rows, chunk in zip(self._chunk_rows(), self._chunks):
            first_state = state_at[chunk.component]
            path = rows.start + chunk.path.astype(np.int64)
            left = codes[first_state + chunk.previous()]
            entered = codes[first_state + chunk.position]
            parts.append((path, chunk.time, chunk.component, left, entered))
        path, time, name, left, entered = map(np.concatenate, zip(*parts))

        return pd.DataFrame(
            {
                "path": path,
                "time": time,
                "name": pd.Categorical.from_codes(name, dtype=names),
                "from": pd.Categorical.from_codes(left, dtype=states),
                "to": pd.Categorical.from_codes(entered, dtype=states),
            }
        )

    def states(self, t: float | None = None) -> pd.DataFrame:
        """The state of every name on every path.

        Parameters
        ----------
        t : float, optional
            The time in years, from the start to the horizon. Left out, it is the horizon.

        Returns
        -------
        DataFrame
            A row for each path, and a column for each firm, pool and factor.
        """
        self._require_table(_BYTES_PER_STATE * len(self._compiled.components), "states")
        positions = np.concatenate(
            [chunk.states_at(simulated_time(self, t)) for chunk in self._chunks]
        )
        columns = {
            c.name: pd.Series(c.states).to_numpy()[positions[:, i]]
            for i, c in enumerate(self._compiled.components)
        }
        return pd.DataFrame(columns, pd.RangeIndex(self.paths, name="path"))

    def estimate(self, values: ArrayLike) -> Estimate:
        r"""The Monte Carlo mean of one number for each path, with its standard error.

        Parameters
        ----------
        values : array_like
            A finite number for each path, in the paths' order, such as a discounted payoff.

        Returns
        -------
        Estimate
            The ``value`` and its ``standard_error``, in the units of `values`.

        Notes
        -----
        For n paths with the mean m, the standard error is

        .. math:: \sqrt{\sum_i (x_i - m)^2 / (n (n - 1))}.

        If no path differs, it is that of a rare one that would: :math:`2 \max(|m|, 1) / (n + 4)`.
        Unless the values are booleans, an `AccuracyWarning` then says that this size is a guess.
        """
        try:
            sample = np.asarray(bounded_rows(values, "the paths"), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"an estimate needs numbers: {error}") from error
        if sample.shape != (self.paths,) or not np.isfinite(sample).all():
            raise InputError(
                f"an estimate needs one finite number for each of the {self.paths:,} paths"
            )
        if np.ptp(sample) > 0 or self.paths == 1:
            return Estimate(float(sample.mean()), float(self._error(sample.var())))

        value = float(sample[0])
        size = max(abs(value), 1.0)
        if np.asarray(values).dtype != bool:
            warn(
                f"all {self.paths:,} paths give {value:g}, so the standard error assumes that a "
                f"rare one would differ by {size:g}; use more paths, or an exact question",
                AccuracyWarning,
            )
        return Estimate(value, float(unseen_error(size, self.paths)))

    def default_probability(self, t: float | None = None) -> pd.DataFrame:
        """The Monte Carlo estimate of each name's default probability by `t`.

        Parameters
        ----------
        t : float, optional
            The time in years, from the start to the horizon. Left out, it is the horizon.

        Returns
        -------
        DataFrame
            The ``estimate`` and its ``standard_error``, a row for each firm and pool.
        """
        self._compiled.require_obligors()
        date = simulated_time(self, t)
        sizes = np.array([component.n_obligors for component in self._compiled.components])
        sums = np.zeros((2, len(sizes)))
        defaults, state_at = self._defaults_by_state()
        for chunk in self._chunks:
            sums += _default_moments(chunk.until(date), defaults, state_at)

        # The moments of the share of each obligor's names that are in default.
        is_obligor = sizes > 0
        sizes = sizes[is_obligor]
        mean = sums[0, is_obligor] / sizes / self.paths
        square = sums[1, is_obligor] / sizes**2 / self.paths
        return self._table(mean, square - mean**2, pd.Index(self._compiled.obligors), 1 / sizes)

    def default_count(self, t: float | None = None) -> pd.DataFrame:
        """The Monte Carlo estimate of the distribution of the number of defaults by `t`.

        Parameters
        ----------
        t : float, optional
            The time in years, from the start to the horizon. Left out, it is the horizon.

        Returns
        -------
        DataFrame
            The ``estimate`` and its ``standard_error``, a row for each number of defaults.
        """
        size = 1 + self._compiled.count_obligors(self._compiled.require_obligors())
        date = simulated_time(self, t)
        defaults, state_at = self._defaults_by_state()
        counts = np.zeros(size)
        for chunk in self._chunks:
            due = chunk.until(date)
            first_state = state_at[due.component]
            changes = defaults[first_state + due.position] - defaults[first_state + due.previous()]
            at_start = chunk.starts.totals(defaults, state_at)
            by_path = at_start + np.bincount(due.path, changes, due.count)
            counts += np.bincount(by_path.astype(np.int64), minlength=size)

        share = counts / self.paths
        return self._table(share, share * (1 - share), pd.RangeIndex(size, name="defaults"), 1.0)

    def _defaults_by_state(self) -> tuple[Array, Array]:
        """The number in default in each state of each component, and where its states begin."""
        defaults = [c.defaults for c in self._compiled.components]
        return joined(defaults), offsets_of(list(map(len, defaults)))

    def _require_table(self, row_bytes: int, what: str) -> None:
        require_memory(
            self.paths * row_bytes,
            f"a table of the {what} of {len(self._compiled.names):,} names on {self.paths:,} paths",
            "use .events, .default_probability or .default_count, or fewer paths",
        )

    def _error(self, variance: ArrayLike) -> Array:
        # One path says nothing of the spread.
        degrees_of_freedom = self.paths - 1 if self.paths > 1 else np.nan
        return np.sqrt(np.maximum(variance, 0) / degrees_of_freedom)

    def _table(
        self, mean: Array, variance: Array, index: pd.Index, step: ArrayLike
    ) -> pd.DataFrame:
        """A table of means of values that one more event on a path would change by `step`.

        Few events show no spread, so no error is less than that of an event which no path met.
        """
        errors = np.maximum(self._error(variance), unseen_error(step, self.paths))
        return pd.DataFrame({"estimate": mean, "standard_error": errors}, index)

    def _chunk_rows(self) -> list[slice]:
        """The paths of each chunk."""
        firsts = offsets_of([chunk.count for chunk in self._chunks]).tolist()
        return [slice(first, end) for first, end in pairwise(firsts)]

    def __repr__(self) -> str:
        events = sum(len(chunk.time) for chunk in self._chunks)
        return (
            f"<Simulation of {self.paths:,} paths to t = {self.horizon:g}, with {events:,} events>"
        )


class _DefaultColumns(NamedTuple):
    """Where the defaults of each component go in a table with a column for each obligor."""

    first: Array
    """(components + 1,) The component's first column."""
    state_at: Array
    """(components + 1,) Where its states begin in `by_state`."""
    by_state: Array
    """(states,) The column of the latest default in the state, or -1 if it has none."""

    @classmethod
    def of(cls, components: Sequence[Component]) -> _DefaultColumns:
        first = offsets_of([component.n_obligors for component in components])
        by_state = [
            np.where(component.defaults > 0, column + component.defaults - 1, -1)
            for component, column in zip(components, first)
        ]
        state_at = offsets_of([component.size for component in components])
        return cls(first, state_at, np.concatenate(by_state))

    def fill(self, times: Array, chunk: Paths, start: float) -> None:
        """Write a chunk's defaults into `times`, which has a row for each of its paths."""
        times[:] = np.inf
        columns = self.by_state.take(self.state_at.take(chunk.component) + chunk.position)
        places = chunk.path * self.first[-1] + columns
        if columns.min(initial=0) >= 0:
            # Every event is a default, so none need be picked out.
            times.reshape(-1)[places] = chunk.time
        else:
            is_default = columns >= 0
            times.reshape(-1)[places[is_default]] = chunk.time[is_default]

        # A name that starts in default has defaulted at the start.
        row, uncertain, drawn = chunk.starts
        certain_columns = np.delete(self.by_state[self.state_at[:-1] + row], uncertain)
        times[:, certain_columns[certain_columns >= 0]] = start
        drawn_columns = self.by_state[self.state_at[uncertain] + drawn]
        paths, which = np.nonzero(drawn_columns >= 0)
        times[paths, drawn_columns[paths, which]] = start

    def shuffle_pools(self, times: Array, rng: np.random.Generator) -> None:
        """Deal each pool's default times to its names at random."""
        for i in np.flatnonzero(np.diff(self.first) > 1):
            pool = times[:, self.first[i] : self.first[i + 1]]
            # Of several defaults at once only the last was written, so the others take its time.
            latest_first = np.minimum.accumulate(pool[:, ::-1], axis=1)
            pool[:] = rng.permuted(latest_first, axis=1)


def _default_moments(chunk: Paths, defaults: Array, state_at: Array) -> Array:
    """(2, components) Sums over the paths of the final number in default, and of its square."""
    row, uncertain, drawn = chunk.starts
    first_state = state_at[chunk.component]
    after = defaults[first_state + chunk.position]
    before = defaults[first_state + chunk.previous()]

    # The changes in the number in default, and in its square, add up along a path.
    sums = []
    for power in (1, 2):
        at_start = chunk.count * defaults[state_at[:-1] + row] ** power
        at_start[uncertain] = (defaults[state_at[uncertain] + drawn] ** power).sum(axis=0)
        changes = np.bincount(chunk.component, after**power - before**power, len(row))
        sums.append(at_start + changes)
    return np.array(sums)


def _obligor_names(component: Component) -> list[Name]:
    if component.n_obligors == 1:
        return [component.name]
    return [f"{component.name}[{i + 1}]" for i in range(component.n_obligors)]


def simulated_model(simulation: Simulation) -> CompiledModel:
    """The model whose paths these are."""
    return simulation._compiled


def path_chunks(simulation: Simulation) -> tuple[Paths, ...]:
    """The paths, in the chunks in which they were drawn."""
    return simulation._chunks


def simulated_time(simulation: Simulation, t: float | None) -> float:
    """A time, checked to be within the paths; or, for None, their horizon."""
    if t is None:
        return simulation.horizon
    return as_number(t, "the time", minimum=simulation.start, maximum=simulation.horizon)
