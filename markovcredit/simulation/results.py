"""Simulated paths, and estimates from them."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from markovcredit._lib.arrays import joined, offsets_of
from markovcredit._lib.caller import warn
from markovcredit._lib.limits import require_memory
from markovcredit._lib.public import public
from markovcredit._lib.sampling import Estimate
from markovcredit._lib.standard_errors import unseen_error
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, bounded_rows
from markovcredit.errors import AccuracyWarning, InputError
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.paths import Paths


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
        first = np.cumsum([0, *(c.n_obligors for c in components)])
        # The column that each local state fills: that of its latest default, if it has one.
        column = [
            np.where(c.defaults > 0, at + c.defaults - 1, -1) for c, at in zip(components, first)
        ]
        offset, filled = np.cumsum([0, *(c.size for c in components)]), np.concatenate(column)
        self._require_table(8 * int(first[-1]), "default times")
        times = np.empty((self.paths, first[-1]))

        def fill(number: int, rows: slice, chunk: Paths) -> None:
            block, cells = times[rows], filled.take(offset.take(chunk.component) + chunk.position)
            block[:] = np.inf
            hit = slice(None) if cells.min(initial=0) >= 0 else cells >= 0
            block.reshape(-1)[(chunk.path * first[-1] + cells)[hit]] = chunk.time[hit]
            row, uncertain, drawn = chunk.starts
            cells = np.delete(filled[offset[:-1] + row], uncertain)
            block[:, cells[cells >= 0]] = self.start
            cells = filled[offset[uncertain] + drawn]
            block[np.nonzero(cells >= 0)[0], cells[cells >= 0]] = self.start
            seed = np.random.SeedSequence(self._entropy, spawn_key=(1, number))
            rng = np.random.default_rng(seed)
            for i in np.flatnonzero(np.diff(first) > 1):
                pool = block[:, first[i] : first[i + 1]]
                pool[:] = rng.permuted(np.minimum.accumulate(pool[:, ::-1], axis=1), axis=1)

        with ThreadPoolExecutor(thread_count()) as threads:
            list(threads.map(fill, range(len(self._chunks)), *zip(*self._numbered())))
        names = [name for component in components for name in _obligor_names(component)]
        return pd.DataFrame(times, pd.RangeIndex(self.paths, name="path"), names, copy=False)

    @cached_property
    def events(self) -> pd.DataFrame:
        """Every transition, a row each: ``path``, ``time``, ``name``, ``from`` and ``to``."""
        components = self._compiled.components
        labels = [state for c in components for state in c.states]
        codes, states = pd.Index(labels, dtype=object, tupleize_cols=False).factorize()
        offset = np.cumsum([0, *(c.size for c in components)])
        parts = []
        for rows, x in self._numbered():
            ends = (codes[offset[x.component] + at] for at in (x.previous(), x.position))
            parts.append((rows.start + x.path.astype(np.int64), x.time, x.component, *ends))
        path, time, name, left, entered = map(np.concatenate, zip(*parts))
        decode: Any = pd.Categorical.from_codes
        names = pd.Index(self._compiled.names)
        columns = {"path": path, "time": time, "name": decode(name, names)}
        return pd.DataFrame(columns | {"from": decode(left, states), "to": decode(entered, states)})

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
        self._require_table(24 * len(self._compiled.components), "states")
        positions = np.concatenate([chunk.states_at(self._date(t)) for chunk in self._chunks])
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
        value, size = float(sample[0]), max(abs(sample[0]), 1.0)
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
        defaults, offsets = self._defaults()
        sums = np.zeros((2, len(offsets) - 1))
        for chunk in self._chunks:
            (row, columns, drawn), due = chunk.starts, chunk.until(self._date(t))
            at = offsets[due.component]
            now, before = defaults[at + due.position], defaults[at + due.previous()]
            # The changes in the number in default, and in its square, add up along a path.
            for total, power in zip(sums, (1, 2)):
                opening = chunk.count * defaults[offsets[:-1] + row] ** power
                opening[columns] = (defaults[offsets[columns] + drawn] ** power).sum(axis=0)
                total += opening + np.bincount(due.component, now**power - before**power, len(row))
        sizes = np.array([c.n_obligors for c in self._compiled.components])
        sums, sizes = sums[:, sizes > 0], sizes[sizes > 0]
        mean, square = sums / np.array([sizes, sizes**2]) / self.paths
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
        (defaults, offsets), counts = self._defaults(), np.zeros(size)
        for chunk in self._chunks:
            due = chunk.until(self._date(t))
            at = offsets[due.component]
            change = defaults[at + due.position] - defaults[at + due.previous()]
            found = chunk.starts.totals(defaults, offsets) + np.bincount(
                due.path, change, due.count
            )
            counts += np.bincount(found.astype(np.int64), minlength=size)
        share = counts / self.paths
        return self._table(share, share * (1 - share), pd.RangeIndex(size, name="defaults"), 1.0)

    def _defaults(self) -> tuple[Array, Array]:
        """The number in default in each state of each component, and where each's states begin."""
        defaults = [c.defaults for c in self._compiled.components]
        return joined(defaults), offsets_of(list(map(len, defaults)))

    def _require_table(self, row_bytes: int, what: str) -> None:
        require_memory(
            self.paths * row_bytes,
            f"a table of the {what} of {len(self._compiled.names):,} names on {self.paths:,} paths",
            "use .events, .default_probability or .default_count, or fewer paths",
        )

    def _error(self, variance: Any) -> Any:
        # One path says nothing of the spread.
        return np.sqrt(np.maximum(variance, 0) / (self.paths - 1 or np.nan))

    def _table(
        self, mean: Array, variance: Array, index: pd.Index, step: ArrayLike
    ) -> pd.DataFrame:
        """Means that one more event on a path would change by `step`. Few events show no spread."""
        errors = np.maximum(self._error(variance), unseen_error(step, self.paths))
        return pd.DataFrame({"estimate": mean, "standard_error": errors}, index)

    def _date(self, t: float | None) -> float:
        if t is None:
            return self.horizon
        return as_number(t, "the time", minimum=self.start, maximum=self.horizon)

    def _numbered(self) -> Iterator[tuple[slice, Paths]]:
        done = 0
        for chunk in self._chunks:
            yield slice(done, done + chunk.count), chunk
            done += chunk.count

    def __repr__(self) -> str:
        events = sum(len(chunk.time) for chunk in self._chunks)
        return (
            f"<Simulation of {self.paths:,} paths to t = {self.horizon:g}, with {events:,} events>"
        )


def _obligor_names(component: Component) -> list[Any]:
    if component.n_obligors == 1:
        return [component.name]
    return [f"{component.name}[{i + 1}]" for i in range(component.n_obligors)]
