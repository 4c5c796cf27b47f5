"""The joint law of default times.

Default absorbs, so each question carries the law forward from one named time to the next and
keeps, at each, only the part in which that name is alive, or defaults just then.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.time_grid import TimeGrid, times_by_name
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import require_flags
from markovcredit.errors import InputError
from markovcredit.model.model import Model, as_compiled
from markovcredit.reduction.lumping import alike_pairs, lump, reduced
from markovcredit.reduction.planner import plan_sum
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.rehearsal import note
from markovcredit.statespace import observables
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import covering, independent_groups, is_small, prune
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.initial import start_vector

_MAX_PAIRS = 300

Keep = Callable[[JointSchedule, Array, Name, float], Array]


def keep_alive(schedule: JointSchedule, vector: Array, name: Name, t: float) -> Array:
    """The part of a law in which a given name is alive."""
    return vector * observables.alive_share(schedule.compiled, name)


def keep_defaulting(schedule: JointSchedule, vector: Array, name: Name, t: float) -> Array:
    """The density of the law just after a given name defaults at `t`."""
    flows = [
        np.bincount(destination, vector[origin] * rate, len(vector))
        for origin, destination, rate in observables.default_edges(schedule.at(t).compiled, name)
    ]
    return np.sum(flows, axis=0)


def _mass(
    compiled: CompiledModel, events: list[tuple[Name, float]], now: float, method: str, keep: Keep
) -> float:
    compiled = prune(compiled, names := [compiled.obligor(name).name for name, _ in events])
    if not is_small(compiled) and len(parts := independent_groups(compiled)) > 1:
        note(f"solve {len(parts)} independent groups apart")
        own = ([event for event in events if event[0] in part.by_name] for part in parts)
        return math.prod(_mass(part, x, now, method, keep) for part, x in zip(parts, own))
    together = len({t for _, t in events}) == 1 and all(
        compiled.by_name[x].n_obligors == 1 for x in names
    )
    if keep is keep_alive and together:
        plan = plan_sum(compiled, {name: compiled.by_name[name].defaults for name in names}, 1)
        law = plan.solve(TimeGrid.read(events[0][1], now), method)
        return float(law.values[0, law.outcomes == 0].sum())
    compiled = reduced(compiled, names)
    if keep is keep_defaulting:
        observables.require_flow_room(compiled, names)
    schedule, vector = JointSchedule(compiled), start_vector(compiled)
    for name, t in events:
        vector = keep(schedule, evolve(schedule, vector, now, np.array([t]), method).final, name, t)
        now = t
    return float(vector.sum())


def joint_survival(
    model: Model, times: Mapping[Name, float], *, start: float = 0.0, method: str = "auto"
) -> float:
    """The probability that each name is alive at its own time.

    Parameters
    ----------
    model : Model
    times : dict
        ``{name: time}``. A pool stands for any one of its names.
    start : float, default 0
    method : {"auto", "expm", "eigen", "uniformization"}

    Returns
    -------
    float

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> round(joint_survival(model, {"A": 5, "B": 5}), 6)
    0.778801
    """
    return min(_mass(as_compiled(model), *times_by_name(times, start), method, keep_alive), 1.0)


def joint_density(
    model: Model, times: Mapping[Name, float], *, start: float = 0.0, method: str = "auto"
) -> float:
    """The density of the names' default times, at the times given.

    Parameters
    ----------
    model : Model
    times : dict
        ``{name: time}``. Equal times give the limit in which the names default in the order given.
    start : float, default 0
    method : {"auto", "expm", "eigen", "uniformization"}

    Returns
    -------
    float

    Raises
    ------
    InputError
        If two names that share a shock are given the same time: they have no density there.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> round(joint_density(model, {"A": 1, "B": 2}), 8)
    0.00187472
    """
    compiled, (events, begin) = as_compiled(model), times_by_name(times, start)
    require_density(compiled, events)
    return _mass(compiled, events, begin, method, keep_defaulting)


def require_density(compiled: CompiledModel, events: list[tuple[Name, Any]]) -> None:
    """Refuse equal default times for names that one shock can take together."""
    for (first, t), (second, u) in combinations(events, 2):
        if t == u and any({first, second} <= set(shock.members) for shock in compiled.shocks):
            raise InputError(
                f"{first!r} and {second!r} share a shock, so they default at the same instant with "
                "positive probability and have no density there; use joint_survival"
            )


def default_correlation(
    model: Model, t: Any, *, start: float = 0.0, method: str = "auto", within_pools: bool = False
) -> pd.DataFrame:
    """The correlations between the names' default indicators at `t`.

    Parameters
    ----------
    model : Model
    t : float or sequence of float
    start : float, default 0
    method : {"auto", "expm", "eigen", "uniformization"}
    within_pools : bool, default False
        Put on a pool's diagonal the correlation between two of its names, in place of 1.

    Returns
    -------
    DataFrame
        Firms and pools on both axes; NaN for a name whose fate is certain. Several times are
        stacked, under an outer index of time.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> default_correlation(model, 5).round(4)
            A       B
    A  1.0000  0.2286
    B  0.2286  1.0000
    """
    require_flags(within_pools=within_pools)
    times = TimeGrid.read(t, start)
    names, tables = pair_tables(as_compiled(model), times, method)
    return times.matrices(correlations_of(tables, within_pools=within_pools), names)


def pair_tables(compiled: CompiledModel, times: TimeGrid, method: str) -> tuple[pd.Index, Array]:
    """The obligors; and by time and pair of them, the two-by-two law of being alive or not."""
    names = pd.Index(compiled.require_obligors(), tupleize_cols=False)
    tables = np.zeros((len(times.values), len(names), len(names), 2, 2))
    if not is_small(compiled) and len(parts := independent_groups(compiled)) > 1:
        note(f"solve {len(parts)} independent groups apart")
        solved = [pair_tables(part, times, method) for part in parts if part.obligors]
        status = np.zeros((len(times.values), len(names), 2))
        for own, found in solved:
            status[:, names.get_indexer(own)] = np.einsum("tiiab->tia", found)
        tables[:] = np.einsum("tia,tjb->tijab", status, status)
        for own, found in solved:
            place = names.get_indexer(own)
            tables[:, place[:, None], place] = found
        return names, tables
    pairs = [] if is_small(compiled) else alike_pairs(compiled)
    # One pair of names can stand for many, if counting the rest saves more than the solves cost.
    if (
        0 < len(pairs) <= _MAX_PAIRS
        and 16 * len(pairs) * lump(compiled, {})[0].size < compiled.size
    ):
        for first, second, pair in pairs:
            part = reduced(compiled, pair)
            found = times.solve(part, method, partial(_read_pairs, part))
            (a, b), rows, columns = (
                map(part.obligors.index, pair),
                *map(names.get_indexer, (first, second)),
            )
            tables[:, rows[:, None], columns] = found[:, a, b, None, None]
            tables[:, columns[:, None], rows] = found[:, b, a, None, None]
            tables[:, rows, rows] = found[:, a, a, None]
        return names, tables
    for part in covering(compiled, list(combinations(names, 2)) or [tuple(names)]):
        place = names.get_indexer(part.obligors)
        tables[:, place[:, None], place] = times.solve(part, method, partial(_read_pairs, part))
    return names, tables


def correlations_of(tables: Array, *, within_pools: bool = False) -> Array:
    """The correlation of each of the `pair_tables`."""
    # In this form nothing cancels when both defaults are rare, or both all but certain.
    covariance = tables[..., 0, 0] * tables[..., 1, 1] - tables[..., 0, 1] * tables[..., 1, 0]
    spread = np.sqrt(tables.sum(axis=-1).prod(axis=-1)) * np.sqrt(tables.sum(axis=-2).prod(axis=-1))
    if not within_pools:
        covariance = np.where(np.eye(tables.shape[1], dtype=bool), spread, covariance)
    ratio = np.divide(covariance, spread, out=np.full_like(spread, np.nan), where=spread > 0)
    return np.clip(ratio, -1.0, 1.0)


def _read_pairs(compiled: CompiledModel, values: Array) -> Array:
    place = {name: i for i, name in enumerate(compiled.obligors)}
    laws = values.reshape(-1, compiled.size)
    cells = np.zeros((len(laws), len(place), len(place), 2, 2))
    for depth, grid in _peeled(compiled, laws, len(compiled.components)):
        outer = compiled.components[depth]
        if not outer.n_obligors:
            continue
        i, weights = place[outer.name], observables.status_weights(outer)
        cells[:, i, i] = np.einsum(
            "ls,sab->lab", grid.sum(axis=-1), _same_pool(weights, outer.n_obligors)
        )
        for below, inner_grid in _peeled(compiled, weights.T @ grid, depth):
            inner = compiled.components[below]
            if inner.n_obligors:
                table = inner_grid.sum(axis=-1) @ observables.status_weights(inner)
                cells[:, i, place[inner.name]] = table
                cells[:, place[inner.name], i] = table.swapaxes(1, 2)
    return cells.reshape(*values.shape[:-1], *cells.shape[1:])


def _peeled(compiled: CompiledModel, laws: Array, count: int) -> Iterator[tuple[int, Array]]:
    """From the last of the first `count` components down: the law of it and those before it."""
    for depth in reversed(range(count)):
        grid = laws.reshape(*laws.shape[:-1], compiled.components[depth].size, -1)
        yield depth, grid
        laws = grid.sum(axis=-2)


def _same_pool(weights: Array, names: int) -> Array:
    """For each local state: the two-by-two law of two names drawn without replacement."""
    if names == 1:
        return weights[:, :, None] * np.eye(2)
    counts = np.rint(weights * names)
    return (
        counts[:, :, None] * np.maximum(counts[:, None, :] - np.eye(2), 0) / (names * (names - 1))
    )
