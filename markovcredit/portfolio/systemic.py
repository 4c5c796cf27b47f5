"""Systemic impact: what the default of one name costs the others.

With L_j the loss of name j at the horizon, the impact of name i is

    the sum over j other than i of E[L_j | i starts in default] - E[L_j].

Only the descendants of i have a term, and that of j needs only the ancestors of j. Being a
difference, a term has an absolute error of the order of rounding in E[L_j].
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Literal, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from markovcredit._lib.cost import Cost, require_affordable
from markovcredit._lib.sampling import Sampling, Seed
from markovcredit._lib.standard_errors import sampling_error
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, FloatSeries, Name
from markovcredit._lib.validation import as_number, require_known
from markovcredit.analysis.bounds import with_standard_error
from markovcredit.analysis.loss_table import Losses, read_losses
from markovcredit.errors import InputError
from markovcredit.model.model import Model, as_compiled
from markovcredit.portfolio.monte_carlo.systemic import plan_simulated_impact
from markovcredit.reduction.conditioning import plan_or_offer
from markovcredit.reduction.given_paths import Replicates
from markovcredit.reduction.lumping import exchangeable_classes, exchangeable_with
from markovcredit.reduction.plan import Node, known, plan_with_cure, planned, solve
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import (
    Means,
    Sum,
    SumDistribution,
    is_small,
    marginals_of,
    means_of,
)
from markovcredit.solvers.costs import forward_costs
from markovcredit.solvers.forward import evolve
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors, children, descendants, submodel
from markovcredit.statespace.fixed_states import start_in_default
from markovcredit.statespace.generator import JointSchedule, joint_memory
from markovcredit.statespace.initial import start_vector, with_start

_SIMULATE = "pass method='simulation'"
# What a solve takes, roughly, where it is judged before it is planned.
_SECONDS_A_STATE = 5e-7

type _ByName = dict[Name, float]
type _ByStart = dict[Name | None, _ByName]
"""Expected losses by name, for each name that starts in default; under None, if none does."""


@overload
def systemic_impact(
    model: Model,
    t: float,
    losses: Losses,
    *,
    method: Literal["auto", "exact", "conditional"] = "auto",
    paths: int | None = None,
    seed: Seed = 0,
) -> FloatSeries: ...
@overload
def systemic_impact(
    model: Model,
    t: float,
    losses: Losses,
    *,
    method: Literal["simulation"],
    paths: int | None = None,
    seed: Seed = 0,
) -> pd.DataFrame: ...
@planned
def systemic_impact(
    model: Model,
    t: float,
    losses: Losses,
    *,
    method: Literal["auto", "exact", "conditional", "simulation"] = "auto",
    paths: int | None = None,
    seed: Seed = 0,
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
    method : {"auto", "exact", "conditional", "simulation"}
        The first two are exact, and need each name to have few ancestors, or exchangeable ones.
        ``"conditional"`` integrates over the paths of the few factors or firms given which the rest
        are independent.
    paths : int, optional
        How many paths to draw for each name. Left out, a simulation takes 10,000, or fewer above 50
        names, and ``"conditional"`` as many as for `default_count`.
    seed : int, SeedSequence or Generator, default 0
        For those paths.

    Returns
    -------
    Series or DataFrame
        By name. Under ``"conditional"`` the Series has a ``standard_error``. A simulation gives the
        columns ``value`` and ``standard_error``.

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
    compiled = as_compiled(model)
    amounts = {name: own for name, own in read_losses(model, losses).by_state.items() if own.any()}
    compiled.require_numbers()
    require_known("method", method, ("auto", "exact", "conditional", "simulation"))
    horizon = as_number(t, "the horizon", minimum=0.0)
    times = TimeGrid.read(horizon, 0.0)
    names = [each.name for each in compiled.components if each.default_state is not None]
    index = pd.Index(names, name="name", tupleize_cols=False)

    def labelled(impacts: ArrayLike) -> FloatSeries:
        return pd.Series(np.asarray(impacts, dtype=float), index, name="systemic_impact")

    if method == "simulation":
        count = Sampling.read(paths, seed, path_bytes=0).paths
        rows = plan_simulated_impact(model, horizon, amounts, names, count, seed)
        return rows.then(lambda found: pd.DataFrame(found, index, ["value", "standard_error"]))

    def make_plan(sampling: Sampling | None) -> Node[FloatSeries]:
        if sampling:
            sampled = _plan_conditional(compiled, times, amounts, names, sampling)
            return sampled.then(lambda found: with_standard_error(labelled(found[0]), found[1]))
        exact = plan_with_cure(_SIMULATE, partial(_plan_exact, compiled, times, amounts))
        return exact.then(lambda found: labelled([found[name] for name in names]))

    if method == "conditional":
        return make_plan(Sampling.read(paths, seed))
    if paths is not None:
        raise InputError(
            "paths= is for a simulation or method='conditional'",
            cure=f"{_SIMULATE}, or leave it out",
        )
    return plan_or_offer(make_plan, None)


def _plan_conditional(
    compiled: CompiledModel,
    times: TimeGrid,
    amounts: Mapping[Name, Array],
    names: list[Name],
    sampling: Sampling,
) -> Node[Array]:
    """The impact of each of `names`, and then its standard error. Only a driver has any."""
    readers = children(compiled)
    ask = partial(Means, times=times, method="auto", sampling=sampling, cure=_SIMULATE)
    rows = []
    for name in names:
        reached = descendants(readers, name)
        hurt = {other: own for other, own in amounts.items() if other in reached}
        if hurt:
            pair = [plan(start, ask(hurt)) for start in (compiled, _defaulted(compiled, name))]
            rows.append(Node(pair, _extra_loss))
        else:
            rows.append(known((0.0, 0.0)))
    return Node(rows, lambda answers: np.reshape(list(answers), (-1, 2)).T)


def _extra_loss(answers: Iterator[Replicates[Array]]) -> tuple[float, float]:
    """From the means as the model is, and with a name in default. Their replicates are paired."""
    usual, stressed = (np.array([means.sum() for means in found.answers]) for found in answers)
    extra = stressed - usual
    return float(extra.mean()), float(sampling_error(extra))


def _plan_exact(
    compiled: CompiledModel, times: TimeGrid, amounts: Mapping[Name, Array]
) -> Node[_ByName]:
    """Of some exchangeable names, the first defaults for all and the last loses for all."""
    classes = exchangeable_with(compiled, amounts)
    losing = {name: own for name, own in amounts.items() if classes[name][-1] == name}
    plans = []
    for ancestry, own in _by_ancestors(compiled, times, losing).items():
        part = submodel(compiled, ancestry)
        sources = [
            each.name
            for each in part.components
            if classes[each.name][0] == each.name
            and each.default_state is not None
            and own.keys() != {each.name}
        ]
        if sources:
            plans.append(_plan_part(part, times, own, sources))

    def combine(answers: Iterator[_ByStart]) -> _ByName:
        impact: dict[Name | None, float] = defaultdict(float)
        for by_start in answers:
            usual = by_start.pop(None)
            for source, stressed in by_start.items():
                for name in (name for name in stressed if name != source):
                    losers = len(classes[name])
                    if classes[name][0] == source:
                        losers -= 1
                    impact[source] += losers * (stressed[name] - usual[name])
        return {name: impact[members[0]] for name, members in classes.items()}

    line = f"solve {len(plans):,} sets of ancestors, with each of their names in default"
    return Node(plans, combine, line)


def _by_ancestors(
    compiled: CompiledModel, times: TimeGrid, amounts: Mapping[Name, Array]
) -> dict[frozenset[Name], dict[Name, Array]]:
    """The amounts of the names that others act on. Those with the same ancestors share solves."""
    found: dict[frozenset[Name], dict[Name, Array]] = defaultdict(dict)

    def rough_costs() -> Iterator[Cost]:
        for name, own in amounts.items():
            ancestry = frozenset(ancestors(compiled, [name]))
            if len(ancestry) > 1:
                found[ancestry][name] = own
                yield from _rough_costs(submodel(compiled, ancestry), times, name, own)

    # Judged as they are found, since planning for thousands of names takes seconds.
    require_affordable(rough_costs())
    return found


def _rough_costs(part: CompiledModel, times: TimeGrid, name: Name, own: Array) -> Iterator[Cost]:
    if is_small(part):
        return
    if exchangeable_classes(part, {name: True}):
        yield from plan(part, Sum({name: own}, times, "auto")).all_costs()
    else:
        yield joint_memory(part)
        task = f"solving the {len(part.names)} names that can influence {name!r}"
        yield Cost(task, _SIMULATE, _SECONDS_A_STATE * part.size)


def _defaulted(part: CompiledModel, name: Name | None) -> CompiledModel:
    return part if name is None else with_start(part, [start_in_default(part, name)])


def _plan_part(
    part: CompiledModel, times: TimeGrid, amounts: Mapping[Name, Array], sources: list[Name]
) -> Node[_ByStart]:
    starts: list[Name | None] = [None, *sources]
    if not is_small(part):
        plans = []
        for source in starts:
            others = {name: own for name, own in amounts.items() if name != source}
            plans.append(_plan_means(_defaulted(part, source), times, others))
        return Node(plans, lambda answers: dict(zip(starts, answers)))

    schedule = JointSchedule(part)

    def solver(grid: TimeGrid) -> _ByStart:
        vectors = np.array([start_vector(_defaulted(part, source)) for source in starts])
        marginals = marginals_of(part, amounts, evolve(schedule, vectors, grid).final)
        rows = means_of(amounts, marginals).tolist()
        return {source: dict(zip(amounts, row)) for source, row in zip(starts, rows)}

    costs = partial(forward_costs, schedule, times, "auto", len(starts))
    return solve(solver, times, costs, part.size * len(starts))


def _plan_means(
    part: CompiledModel, times: TimeGrid, amounts: Mapping[Name, Array]
) -> Node[_ByName]:
    """In one solve; or in one for each name, if that lets exchangeable names be lumped."""
    means = plan(part, Means(amounts, times, "auto"))
    together: Node[_ByName] = means.then(lambda found: dict(zip(amounts, found[0].tolist())))
    if not exchangeable_classes(part, {}):
        return together

    def combine(answers: Iterator[SumDistribution]) -> _ByName:
        return {name: float(x.values[0] @ x.outcomes) for name, x in zip(amounts, answers)}

    plans = [plan(part, Sum({name: own}, times, "auto")) for name, own in amounts.items()]
    return min(together, Node(plans, combine), key=lambda node: node.work)
