"""The number of defaults and the loss of a portfolio.

Both are the distribution of a sum, L = sum over i of w_i N_i, where N_i is the number in default
of firm or pool i. The planner decides how little has to be solved for it.
"""

from operator import attrgetter
from typing import Literal, Unpack, overload

import numpy as np
import pandas as pd

from markovcredit._lib.sampling import Seed
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, FloatSeries, Name, Names, SolverOptions, Times
from markovcredit._lib.validation import as_count, as_number
from markovcredit.analysis.bounds import BoundedFloat, SampledFloat
from markovcredit.analysis.loss_table import Losses, read_losses
from markovcredit.analysis.losses import LossDistribution, LossDistributions
from markovcredit.analysis.sums import (
    MethodOrConditional,
    SampledOptions,
    SumMethod,
    SumOptions,
    plan_sum,
)
from markovcredit.errors import InputError
from markovcredit.model.entities import as_names
from markovcredit.model.model import Model, as_compiled
from markovcredit.reduction.plan import Node, planned
from markovcredit.reduction.questions import SumDistribution
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.observables import round_totals


def chosen_obligors(compiled: CompiledModel, names: Names | None) -> tuple[Name, ...]:
    """The firms and pools named, or all of them."""
    if names is None:
        return compiled.require_obligors()
    return tuple(compiled.obligor(name).name for name in as_names(names, "names"))


def _counts(compiled: CompiledModel, names: tuple[Name, ...]) -> dict[Name, Array]:
    return {name: compiled.by_name[name].defaults for name in names}


@overload
def default_count(
    model: Model, t: float, names: Names | None = None, **options: Unpack[SumOptions]
) -> FloatSeries: ...
@overload
def default_count(
    model: Model, t: Times, names: Names | None = None, **options: Unpack[SumOptions]
) -> pd.DataFrame: ...
@planned
def default_count(
    model: Model,
    t: float | Times,
    names: Names | None = None,
    *,
    start: float = 0.0,
    method: MethodOrConditional = "auto",
    tolerance: float | None = None,
    paths: int | None = None,
    seed: Seed = 0,
) -> Node[FloatSeries | pd.DataFrame]:
    r"""The distribution of the number of names in default at `t`.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    t : float or sequence of float
        The horizon, in years on the same clock as `start`.
    names : list, optional
        The firms and pools whose defaults count. Left out, all do.
    start : float, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization", "conditional"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`. Or
        ``"conditional"``, for many names that are independent given a few factors or firms. It
        integrates over the paths of those, and the answer has a ``standard_error`` of its shape.
    tolerance : float, optional
        The most probability that may be left out, in unlikely states. The answer then has an
        ``error_bound``, by which its probabilities together may be too low.
    paths : int, optional
        How many paths ``"conditional"`` starts from, rounded up to a power of two from 256. Left
        out, 8,192; fewer where that would take more than a few seconds.
    seed : int, SeedSequence or Generator, default 0
        For those paths.

    Returns
    -------
    Series or DataFrame
        By number of defaults, from none to all. For several times, a row for each.

    Notes
    -----
    With :math:`\tau_i` the default times, this is the distribution of

    .. math:: N(t) = \sum_i 1\{\tau_i \le t\}.

    Exchangeable names are lumped [1]_, and independent groups are convolved. `tolerance` uses
    finite state projection [2]_. `explain` shows which apply.

    References
    ----------
    .. [1] Kemeny, J. G. and Snell, J. L. (1960). *Finite Markov Chains*. Van Nostrand.
    .. [2] Munsky, B. and Khammash, M. (2006). The finite state projection algorithm for the
       solution of the chemical master equation. *Journal of Chemical Physics* 124, 044104.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]])
    >>> default_count(model, 5).round(4).tolist()
    [0.7788, 0.1785, 0.0427]
    """
    compiled = as_compiled(model)
    times = TimeGrid.read(t, start)
    how = SumMethod.read(method, tolerance, paths, seed)
    chosen = chosen_obligors(compiled, names)
    counts = pd.RangeIndex(1 + compiled.count_obligors(chosen), name="defaults")

    def by_count(found: SumDistribution) -> Array:
        values = np.zeros((len(found.values), len(counts)))
        values[:, found.outcomes] = found.values
        return values

    return plan_sum(
        compiled,
        _counts(compiled, chosen),
        times,
        how,
        read=by_count,
        label=lambda values, _: times.distributions(values, counts),
    )


def as_rank(k: int, compiled: CompiledModel, names: tuple[Name, ...]) -> int:
    """Validate which default, among `names`, is meant."""
    rank = as_count(k, "k")
    total = compiled.count_obligors(names)
    if rank > total:
        raise InputError(f"k is {rank}, but there are only {total} names that can default")
    return rank


@overload
def kth_default_probability(
    model: Model,
    k: int,
    t: float,
    names: Names | None = None,
    *,
    tolerance: float,
    **options: Unpack[SolverOptions],
) -> BoundedFloat: ...
@overload
def kth_default_probability(
    model: Model,
    k: int,
    t: float,
    names: Names | None = None,
    *,
    method: Literal["conditional"],
    **options: Unpack[SampledOptions],
) -> SampledFloat: ...
@overload
def kth_default_probability(
    model: Model, k: int, t: float, names: Names | None = None, **options: Unpack[SumOptions]
) -> float: ...
@overload
def kth_default_probability(
    model: Model, k: int, t: Times, names: Names | None = None, **options: Unpack[SumOptions]
) -> FloatSeries: ...
@planned
def kth_default_probability(
    model: Model,
    k: int,
    t: float | Times,
    names: Names | None = None,
    *,
    start: float = 0.0,
    method: MethodOrConditional = "auto",
    tolerance: float | None = None,
    paths: int | None = None,
    seed: Seed = 0,
) -> Node[float | FloatSeries]:
    r"""The probability of `k` or more defaults by `t`.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    k : int
        The rank of the default: 1 for first-to-default.
    t : float or sequence of float
        The horizon, in years on the same clock as `start`.
    names : list, optional
        The firms and pools whose defaults count. Left out, all do.
    start : float, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization", "conditional"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`. Or
        ``"conditional"``, for many names that are independent given a few factors or firms. It
        integrates over the paths of those, and the answer has a ``standard_error`` of its shape.
    tolerance : float, optional
        The most probability that may be left out, in unlikely states. The answer then has an
        ``error_bound``, by which its probabilities together may be too low.
    paths : int, optional
        How many paths ``"conditional"`` starts from, rounded up to a power of two from 256. Left
        out, 8,192; fewer where that would take more than a few seconds.
    seed : int, SeedSequence or Generator, default 0
        For those paths.

    Returns
    -------
    float or Series
        The probability; a Series by time, if several times are given.

    Notes
    -----
    With :math:`\tau_{(k)}` the time of the k-th default and :math:`N(t)` as in `default_count`,

    .. math:: P(\tau_{(k)} \le t) = \sum_{j \ge k} P(N(t) = j).

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]])
    >>> round(kth_default_probability(model, 2, 5), 6)
    0.042747
    """
    compiled = as_compiled(model)
    times = TimeGrid.read(t, start)
    how = SumMethod.read(method, tolerance, paths, seed)
    chosen = chosen_obligors(compiled, names)
    rank = as_rank(k, compiled, chosen)
    return plan_sum(
        compiled,
        _counts(compiled, chosen),
        times,
        how,
        read=lambda found: found.values[:, found.outcomes >= rank].sum(axis=1),
        label=lambda values, _: times.numbers(values, "probability"),
        cap=rank,
    )


@overload
def loss_distribution(
    model: Model,
    t: float,
    losses: Losses,
    *,
    unit: float | None = None,
    **options: Unpack[SumOptions],
) -> LossDistribution: ...
@overload
def loss_distribution(
    model: Model,
    t: Times,
    losses: Losses,
    *,
    unit: float | None = None,
    **options: Unpack[SumOptions],
) -> LossDistributions: ...
@planned
def loss_distribution(
    model: Model,
    t: float | Times,
    losses: Losses,
    *,
    start: float = 0.0,
    method: MethodOrConditional = "auto",
    tolerance: float | None = None,
    unit: float | None = None,
    paths: int | None = None,
    seed: Seed = 0,
) -> Node[LossDistribution | LossDistributions]:
    r"""The distribution of the portfolio's loss by `t`.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    t : float or sequence of float
        The horizon, in years on the same clock as `start`.
    losses : DataFrame, dict, sequence or float
        A book, with ``exposure`` and ``lgd``. Or what is lost when each name defaults; for a pool,
        each of its names. In place of an amount, ``{state: amount}`` gives migration losses too.
        A name or a state that is left out costs nothing.
    start : float, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization", "conditional"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`. Or
        ``"conditional"``, for many names that are independent given a few factors or firms. It
        integrates over the paths of those, and the answer has a ``standard_error`` of its shape.
    tolerance : float, optional
        The most probability that may be left out, in unlikely states. The answer then has an
        ``error_bound``, by which its probabilities together may be too low.
    unit : float, optional
        Round each name's loss to the nearest multiple of this (a tie to the even one), so that a
        large book has few outcomes. The answer is exact for the rounded losses; one of under half
        a unit counts as none.
    paths : int, optional
        How many paths ``"conditional"`` starts from, rounded up to a power of two from 256. Left
        out, 8,192; fewer where that would take more than a few seconds.
    seed : int, SeedSequence or Generator, default 0
        For those paths.

    Returns
    -------
    Series or DataFrame
        Probabilities by loss, with ``.value_at_risk(level)`` and ``.expected_shortfall(level)``.

    Notes
    -----
    With :math:`\tau_i` the default times, and no migration losses, the loss is

    .. math:: L(t) = \sum_i EAD_i \, LGD_i \, 1\{\tau_i \le t\}.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> found = loss_distribution(model, 5, {"A": 60, "B": 40})
    >>> found.value_at_risk(0.95), round(found.expected_shortfall(0.95), 2)
    (60.0, 94.2)
    >>> loss_distribution(model, 5, {"A": 61.3, "B": 38.2}, unit=10).index.tolist()
    [0.0, 40.0, 60.0, 100.0]
    """
    compiled = as_compiled(model)
    times = TimeGrid.read(t, start)
    how = SumMethod.read(method, tolerance, paths, seed)
    step = None if unit is None else as_number(unit, "the unit")
    if step is not None and step <= 0:
        raise InputError(
            f"the unit is {step:g}", cure="give the positive step of the lattice of losses"
        )
    table = read_losses(model, losses, step)
    if table.beta:
        raise InputError(
            f"{next(iter(table.beta))!r} has an lgd_sd, with which the loss has no exact "
            "distribution",
            cure="use portfolio.risk, or drop that column",
        )

    def label(values: Array, outcomes: Array) -> LossDistribution | LossDistributions:
        index = pd.Index(round_totals(outcomes * (step or 1)), dtype=float, name="loss")
        plain = times.distributions(values, index)
        return LossDistribution(plain) if times.single else LossDistributions(plain)

    return plan_sum(compiled, table.by_state, times, how, read=attrgetter("values"), label=label)
