"""Systemic impact: what the default of one name costs the others.

With L_j the loss of name j at the horizon, the impact of name i is

    the sum over j other than i of E[L_j | i starts in default] - E[L_j].

Only the descendants of i have a term, and that of j needs only the ancestors of j. Being a
difference, a term has an absolute error of the order of rounding in E[L_j].
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from markovcredit._lib.cost import Cost, require_affordable
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, FloatSeries, Name
from markovcredit._lib.validation import as_count, as_number, require_known
from markovcredit.analysis.loss_table import read_losses
from markovcredit.errors import InputError
from markovcredit.model.model import Model, as_compiled
from markovcredit.portfolio.monte_carlo.systemic import plan_simulated_impact
from markovcredit.reduction.lumping import exchangeable_classes, interchangeable
from markovcredit.reduction.plan import Node, planned, solve
from markovcredit.reduction.planner import is_small, plan
from markovcredit.reduction.questions import Expectation, Sum
from markovcredit.solvers.costs import forward_costs
from markovcredit.solvers.forward import evolve
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors, submodel
from markovcredit.statespace.fixed_states import start_in_default
from markovcredit.statespace.generator import JointSchedule, joint_memory
from markovcredit.statespace.initial import start_vector, with_start
from markovcredit.statespace.observables import marginal

_HINT = "pass method='simulation'"
_SECONDS_A_STATE = 5e-7

type _Means = dict[Name, float]
type _ByStart = dict[Name | None, _Means]
"""Expected losses by name, for each name that starts in default; under None, if none does."""


@overload
def systemic_impact(
    model: Model, t: float, losses: Any, *, method: Literal["auto", "exact"] = "auto"
) -> FloatSeries: ...
@overload
def systemic_impact(
    model: Model,
    t: float,
    losses: Any,
    *,
    method: Literal["simulation"],
    paths: int | None = None,
    seed: Any = 0,
) -> pd.DataFrame: ...
@planned
def systemic_impact(
    model: Model,
    t: float,
    losses: Any,
    *,
    method: Literal["auto", "exact", "simulation"] = "auto",
    paths: int | None = None,
    seed: Any = 0,
) -> Node[FloatSeries | pd.DataFrame]:
    r"""By name: how much more the others are expected to lose by `t`, if it defaults now.

    The comparison is with the model as it is, in which the name may default later. Only contagion
    counts: the default is imposed, so it tells nothing of a factor or a shock. A pool defaults
    as a whole. A name that has already left by an absorbing exit, such as prepayment, cannot
    default, and has no impact.

    Parameters
    ----------
    model : Model
        The obligors, and the contagion, shocks and factors that tie them.
    t : float
        The horizon, in years.
    losses : DataFrame, dict, sequence or float
        A book with ``exposure`` and ``lgd``, or the loss at default by name, as for `risk`.
    method : {"auto", "exact", "simulation"}
        The first two are exact, and need each name to have few ancestors, or exchangeable ones.
    paths : int, optional
        How many paths to simulate for each name. Left out, 10,000; fewer above 50 names.
    seed : int, SeedSequence or Generator, default 0
        Fixes the random numbers of the Monte Carlo simulation.

    Returns
    -------
    Series or DataFrame
        By name. A simulation gives the columns ``value`` and ``standard_error``.

    Notes
    -----
    With :math:`L_j` the loss of name :math:`j` at the horizon, the impact of name :math:`i` is

    .. math:: \sum_{j \ne i} \left(E[L_j \mid i \text{ starts in default}] - E[L_j]\right).

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0, 0.03]], ["A", "B"])
    >>> systemic_impact(model, 5, {"A": 60, "B": 40}).round(2).to_dict()
    {'A': 0.0, 'B': 11.12}
    """
    compiled, amounts = as_compiled(model), read_losses(model, losses).by_state
    compiled.require_numbers()
    require_known("method", method, ("auto", "exact", "simulation"))
    horizon = as_number(t, "the horizon", minimum=0.0)
    names = [c.name for c in compiled.components if c.default_state is not None]
    index = pd.Index(names, name="name", tupleize_cols=False)
    amounts = {name: x for name, x in amounts.items() if x.any()}
    if method == "simulation":
        count = None if paths is None else as_count(paths, "the number of paths", minimum=2)
        return plan_simulated_impact(model, horizon, amounts, names, count, seed).then(
            lambda rows: pd.DataFrame(rows, index, ["value", "standard_error"])
        )
    if paths is not None:
        raise InputError(f"paths= is for a simulation; {_HINT}, or leave it out")
    return _plan_exact(compiled, TimeGrid.read(horizon, 0.0), amounts).then(
        lambda found: pd.Series([found[x] for x in names], index, float, name="systemic_impact")
    )


def _plan_exact(
    compiled: CompiledModel, times: TimeGrid, amounts: Mapping[Name, Array]
) -> Node[_Means]:
    """The first of each class defaults for all of it, and the last loses for all of it."""
    classes = interchangeable(compiled, amounts)
    # The names that have the same ancestors, and so share their solves.
    targets: dict[frozenset[Name], dict[Name, Array]] = defaultdict(dict)

    def rough_costs() -> Iterator[Cost]:
        for name in (x for x in amounts if classes[x][-1] == x):
            if len(above := frozenset(ancestors(compiled, [name]))) > 1:
                targets[above][name] = amounts[name]
                yield from _rough_costs(submodel(compiled, above), times, name, amounts[name])

    # Judged as they are found, since planning for thousands of names takes seconds.
    require_affordable(cost._replace(hint=_HINT) for cost in rough_costs())
    children = []
    for above, own in targets.items():
        part = submodel(compiled, above)
        firsts = (c for c in part.components if classes[c.name][0] == c.name)
        sources = [c.name for c in firsts if c.default_state is not None and own.keys() != {c.name}]
        if sources:
            children.append(_plan_part(part, times, own, sources))

    def combine(answers: Iterator[_ByStart]) -> _Means:
        impact: _Means = defaultdict(float)
        for means in answers:
            usual = means.pop(None)
            for source, stressed in means.items():
                for name in (x for x in stressed if x != source):
                    count = len(classes[name]) - (classes[name][0] == source)
                    impact[source] += count * (stressed[name] - usual[name])  # type: ignore[index]
        return {name: impact[names[0]] for name, names in classes.items()}

    line = f"solve {len(children):,} sets of ancestors, with each of their names in default"
    return Node(children, combine, line).with_hint(_HINT)


def _rough_costs(part: CompiledModel, times: TimeGrid, name: Name, own: Array) -> Iterator[Cost]:
    if is_small(part):
        return
    if exchangeable_classes(part, {name: True}):
        for node in plan(part, Sum({name: own}, times, "auto")).walk():
            yield from node.costs()
    else:
        yield joint_memory(part)
        task = f"solving the {len(part.names)} names that can influence {name!r}"
        yield Cost(task, _HINT, _SECONDS_A_STATE * part.size)


def _defaulted(part: CompiledModel, name: Name | None) -> CompiledModel:
    return part if name is None else with_start(part, [start_in_default(part, name)])


def _marginals(part: CompiledModel, amounts: Mapping[Name, Array], values: Array) -> Array:
    """The marginal distributions of some names, end to end."""
    return np.concatenate([marginal(part, values, [name]) for name in amounts], axis=-1)


def _means(amounts: Mapping[Name, Array], marginals: Array) -> _Means:
    own = np.split(marginals, np.cumsum([len(x) for x in amounts.values()]))
    return {name: float((x * mass).sum()) for (name, x), mass in zip(amounts.items(), own)}


def _plan_part(
    part: CompiledModel, times: TimeGrid, amounts: Mapping[Name, Array], sources: list[Name]
) -> Node[_ByStart]:
    starts: list[Name | None] = [None, *sources]
    if not is_small(part):
        others = ({x: own for x, own in amounts.items() if x != name} for name in starts)
        plans = [_plan_means(_defaulted(part, x), times, own) for x, own in zip(starts, others)]
        return Node(plans, lambda answers: dict(zip(starts, answers)))
    schedule = JointSchedule(part)

    def solver(grid: TimeGrid) -> _ByStart:
        vectors = np.array([start_vector(_defaulted(part, name)) for name in starts])
        marginals = _marginals(part, amounts, evolve(schedule, vectors, grid).final)
        return {name: _means(amounts, row) for name, row in zip(starts, marginals)}

    costs = partial(forward_costs, schedule, times, "auto", len(starts))
    return solve(solver, times, costs, part.size * len(starts))


def _plan_means(
    part: CompiledModel, times: TimeGrid, amounts: Mapping[Name, Array]
) -> Node[_Means]:
    """In one solve; or in one for each name, if that lets exchangeable names be lumped."""
    question = Expectation(
        amounts, times, "auto", lambda x: partial(_marginals, x.compiled, amounts)
    )
    together = plan(part, question).then(lambda found: _means(amounts, found[0]))
    if not exchangeable_classes(part, {}):
        return together
    plans = [plan(part, Sum({name: own}, times, "auto")) for name, own in amounts.items()]
    apart = Node(
        plans, lambda found: {x: float(y.values[0] @ y.outcomes) for x, y in zip(amounts, found)}
    )
    return min(together, apart, key=lambda node: node.work)
