"""The number of defaults and the loss of a portfolio."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit.errors import InputError, MethodError
from markovcredit.laws.readings import as_typed
from markovcredit.laws.sums import Law, plan_sum
from markovcredit.laws.times import Times, probability
from markovcredit.laws.truncation import as_tolerance, with_bound
from markovcredit.model.form import Form
from markovcredit.model.model import Model, form_of
from markovcredit.model.parts import Name, as_names

# The share of a tail that may be missing from it.
_LOST_SHARE = 1e-3


class LossDistribution(pd.Series):
    """A Series of probabilities by loss, as `loss_distribution` returns it."""

    def value_at_risk(self, level: float) -> float:
        """The smallest loss that is exceeded with probability at most ``1 - level``."""
        return float(_tail(self, level, self.attrs)[0])

    def expected_shortfall(self, level: float) -> float:
        """The mean loss over the worst ``1 - level`` of outcomes, splitting an atom if need be."""
        return float(_tail(self, level, self.attrs)[1])


class LossDistributions(pd.DataFrame):
    """A DataFrame of probabilities by time and loss, as `loss_distribution` returns it."""

    def value_at_risk(self, level: float) -> pd.Series:
        """The value at risk at each time."""
        return self.apply(lambda row: _tail(row, level, self.attrs)[0], axis=1)

    def expected_shortfall(self, level: float) -> pd.Series:
        """The expected shortfall at each time."""
        return self.apply(lambda row: _tail(row, level, self.attrs)[1], axis=1)


def _tail(given: pd.Series, level: float, attrs: Mapping[Any, Any]) -> tuple[float, float]:
    losses, law, level = given.index.to_numpy(), given.to_numpy(), rates.as_level(level)
    if (lost := attrs.get("error_bound", 0)) > (allowed := _LOST_SHARE * (1 - level)):
        raise MethodError(
            f"the {lost:.3g} that tolerance= left out lies in the tail; for a level of {level:g}, "
            f"use a tolerance of {allowed:.1g} or less"
        )
    beyond = np.append(np.cumsum(law[:0:-1])[::-1], 0.0)
    at_risk = losses[np.argmax(beyond <= (1 - level) * (1 + 1e-12))]
    return at_risk, at_risk + np.maximum(losses - at_risk, 0) @ law / (1 - level)


def chosen_obligors(form: Form, names: Any) -> tuple[Name, ...]:
    """The firms and pools named, or all of them."""
    if names is None:
        return form.require_obligors()
    return tuple(form.obligor(name).name for name in as_names(names, "names"))


def _law_of_sum(
    form: Form,
    weights: Mapping[Name, Any],
    times: Times,
    method: str,
    tolerance: float,
    cap: int | None = None,
) -> Law:
    """The law of a weighted sum of the numbers in default."""
    amounts = {name: weight * form.by_name[name].defaults for name, weight in weights.items()}
    law = plan_sum(form, amounts, cap, tolerance).solve(times, method)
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
    form, times = form_of(model), Times.read(t, start)
    names, allowed = chosen_obligors(form, names), as_tolerance(tolerance)
    law = _law_of_sum(form, dict.fromkeys(names, 1), times, method, allowed)
    counts = pd.RangeIndex(1 + sum(form.by_name[name].names for name in names), name="defaults")
    values = np.zeros((len(law.values), len(counts)))
    values[:, law.outcomes] = law.values
    return with_bound(times.laws(values, counts), law.lost, allowed)


def as_rank(k: Any, form: Form, names: tuple[Name, ...]) -> int:
    """Validate which default, among `names`, is meant."""
    rank, total = rates.as_count(k, "k"), sum(form.by_name[name].names for name in names)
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
    form, times = form_of(model), Times.read(t, start)
    chosen = chosen_obligors(form, names)
    rank, allowed = as_rank(k, form, chosen), as_tolerance(tolerance)
    law = _law_of_sum(form, dict.fromkeys(chosen, 1), times, method, allowed, rank)
    tail = probability(law.values[:, law.outcomes >= rank].sum(axis=1))
    return with_bound(times.numbers(tail, "probability"), law.lost, allowed)


def amounts_by_name(
    given: Any, names: tuple[Name, ...], form: Form, what: str, check: Any = rates.as_number
) -> dict[Name, Any]:
    """One amount for all `names`, one for each in order, or ``{name: amount}`` for some."""
    if isinstance(given, Mapping | pd.Series):
        amounts = dict(given.items())
        chosen_obligors(form, list(amounts))
    elif rates.is_collection(given):
        values = rates.as_tuple(given, what)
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
    form, times = form_of(model), Times.read(t, start)
    amounts = amounts_by_name(losses, form.require_obligors(), form, "loss")
    law = _law_of_sum(form, amounts, times, method, allowed := as_tolerance(tolerance))
    labelled = times.laws(law.values, pd.Index(as_typed(law.outcomes), dtype=float, name="loss"))
    kind = LossDistribution if times.single else LossDistributions
    return with_bound(kind(labelled), law.lost, allowed)
