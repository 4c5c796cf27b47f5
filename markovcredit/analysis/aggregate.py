"""The number of defaults and the loss of a portfolio."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.time_grid import TimeGrid, probability
from markovcredit._lib.typing import Name
from markovcredit._lib.validation import as_count, as_number, as_tuple, is_collection
from markovcredit.analysis.losses import LossDistribution, LossDistributions
from markovcredit.errors import InputError
from markovcredit.model.entities import as_names
from markovcredit.model.model import Model, as_compiled
from markovcredit.reduction.finite_state_projection import as_tolerance, with_bound
from markovcredit.reduction.planner import Law, plan_sum
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.observables import round_totals


def chosen_obligors(compiled: CompiledModel, names: Any) -> tuple[Name, ...]:
    """The firms and pools named, or all of them."""
    if names is None:
        return compiled.require_obligors()
    return tuple(compiled.obligor(name).name for name in as_names(names, "names"))


def _law_of_sum(
    compiled: CompiledModel,
    weights: Mapping[Name, Any],
    times: TimeGrid,
    method: str,
    tolerance: float,
    cap: int | None = None,
) -> Law:
    """The law of a weighted sum of the numbers in default."""
    amounts = {name: weight * compiled.by_name[name].defaults for name, weight in weights.items()}
    law = plan_sum(compiled, amounts, cap, tolerance).solve(times, method)
    return law._replace(values=probability(law.values))


def default_count(
    model: Model,
    t: Any,
    names: Any = None,
    *,
    start: float = 0.0,
    method: str = "auto",
    tolerance: float | None = None,
) -> Any:
    """The law of the number of names in default at `t`.

    Parameters
    ----------
    model : Model
    t : float or sequence of float
    names : list, optional
        The firms and pools whose defaults count. Left out, all do.
    start : float, default 0
    method : {"auto", "expm", "eigen", "uniformization"}
    tolerance : float, optional
        Leave out unlikely states that carry at most this much. The answer then has an
        ``error_bound``, by which its probabilities together may be too low.

    Returns
    -------
    Series or DataFrame
        By number of defaults, from none to all. For several times, a row for each.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]])
    >>> default_count(model, 5).round(4).tolist()
    [0.7788, 0.1785, 0.0427]
    """
    compiled, times = as_compiled(model), TimeGrid.read(t, start)
    names, allowed = chosen_obligors(compiled, names), as_tolerance(tolerance)
    law = _law_of_sum(compiled, dict.fromkeys(names, 1), times, method, allowed)
    counts = pd.RangeIndex(
        1 + sum(compiled.by_name[name].n_obligors for name in names), name="defaults"
    )
    values = np.zeros((len(law.values), len(counts)))
    values[:, law.outcomes] = law.values
    return with_bound(times.laws(values, counts), law.lost, allowed)


def as_rank(k: Any, compiled: CompiledModel, names: tuple[Name, ...]) -> int:
    """Validate which default, among `names`, is meant."""
    rank, total = as_count(k, "k"), sum(compiled.by_name[name].n_obligors for name in names)
    if rank > total:
        raise InputError(f"k is {rank}, but there are only {total} names that can default")
    return rank


def kth_default_probability(
    model: Model,
    k: int,
    t: Any,
    names: Any = None,
    *,
    start: float = 0.0,
    method: str = "auto",
    tolerance: float | None = None,
) -> Any:
    """The probability of `k` or more defaults by `t`.

    Parameters
    ----------
    model : Model
    k : int
    t : float or sequence of float
    names : list, optional
        The firms and pools whose defaults count. Left out, all do.
    start : float, default 0
    method : {"auto", "expm", "eigen", "uniformization"}
    tolerance : float, optional
        Leave out unlikely states that carry at most this much. The answer then has an
        ``error_bound``, by which its probabilities together may be too low.

    Returns
    -------
    float or Series

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]])
    >>> round(kth_default_probability(model, 2, 5), 6)
    0.042747
    """
    compiled, times = as_compiled(model), TimeGrid.read(t, start)
    chosen = chosen_obligors(compiled, names)
    rank, allowed = as_rank(k, compiled, chosen), as_tolerance(tolerance)
    law = _law_of_sum(compiled, dict.fromkeys(chosen, 1), times, method, allowed, rank)
    tail = probability(law.values[:, law.outcomes >= rank].sum(axis=1))
    return with_bound(times.numbers(tail, "probability"), law.lost, allowed)


def amounts_by_name(
    given: Any, names: tuple[Name, ...], compiled: CompiledModel, what: str, check: Any = as_number
) -> dict[Name, Any]:
    """One amount for all `names`, one for each in order, or ``{name: amount}`` for some."""
    if isinstance(given, Mapping | pd.Series):
        amounts = dict(given.items())
        chosen_obligors(compiled, list(amounts))
    elif is_collection(given):
        values = as_tuple(given, what)
        if len(values) != len(names):
            raise InputError(
                f"{len(values)} values of the {what} were given for {len(names)} firms and pools; "
                "give one each, or {name: amount}"
            )
        amounts = dict(zip(names, values))
    else:
        amounts = dict.fromkeys(names, given)
    return {name: check(x, f"the {what} of {name!r}") for name, x in amounts.items()}


def loss_distribution(
    model: Model,
    t: Any,
    losses: Any,
    *,
    start: float = 0.0,
    method: str = "auto",
    tolerance: float | None = None,
) -> Any:
    """The exact law of the portfolio's loss by `t`.

    Parameters
    ----------
    model : Model
    t : float or sequence of float
    losses : dict, sequence or float
        What is lost when each name defaults; for a pool, each of its names. A name that a dict
        leaves out costs nothing.
    start : float, default 0
    method : {"auto", "expm", "eigen", "uniformization"}
    tolerance : float, optional
        Leave out unlikely states that carry at most this much. The answer then has an
        ``error_bound``, by which its probabilities together may be too low.

    Returns
    -------
    Series or DataFrame
        Probabilities by loss, with ``.value_at_risk(level)`` and ``.expected_shortfall(level)``.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> law = loss_distribution(model, 5, {"A": 60, "B": 40})
    >>> law.value_at_risk(0.95), round(law.expected_shortfall(0.95), 2)
    (60.0, 94.2)
    """
    compiled, times = as_compiled(model), TimeGrid.read(t, start)
    amounts = amounts_by_name(losses, compiled.require_obligors(), compiled, "loss")
    law = _law_of_sum(compiled, amounts, times, method, allowed := as_tolerance(tolerance))
    labelled = times.laws(
        law.values, pd.Index(round_totals(law.outcomes), dtype=float, name="loss")
    )
    kind = LossDistribution if times.single else LossDistributions
    return with_bound(kind(labelled), law.lost, allowed)
