"""The distribution of one name's default time.

With p(t) the joint distribution and a(x) the chance that the name is alive in state x, survival is
S(t) = p(t) a. The default probability is summed over the default states, never taken as 1 - S. The
hazard rate is the flow into default over S(t).
"""

from collections.abc import Hashable
from functools import partial
from typing import Literal, Unpack, overload

import numpy as np

from markovcredit._lib.sampling import Seed
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, FloatSeries, Method, Name, SolverOptions, Times
from markovcredit._lib.validation import require_known
from markovcredit.analysis.bounds import BoundedFloat, SampledFloat
from markovcredit.analysis.sums import (
    MethodOrConditional,
    SampledOptions,
    SumMethod,
    SumOptions,
    plan_sum,
)
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.model import CHAIN_NAME, Model, compile_chain_or_model
from markovcredit.rates import Steps
from markovcredit.reduction.plan import Node, planned
from markovcredit.reduction.planner import plan, smallest_model
from markovcredit.reduction.questions import (
    Expectation,
    SumDistribution,
)
from markovcredit.solvers.protocols import Observable, TimeDependentObservable
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.observables import alive_share, default_rate

# A hazard rate is divided by survival, which is accurate down to this with stepwise rates,
_SMALLEST_SURVIVAL = 1e-100
# and down to this where a function of time has to be integrated.
_SMALLEST_INTEGRATED_SURVIVAL = 1e-15


def find_obligor(model: Model | Chain | Steps, name: Hashable) -> tuple[CompiledModel, Name]:
    """A compiled model and the name in it that is meant; for a chain, `name` is a rating."""
    compiled = compile_chain_or_model(model)
    if isinstance(model, Model):
        return compiled, compiled.obligor(name).name
    return compile_chain_or_model(rated_chain(model, name), name), CHAIN_NAME


def single_name_submodel(
    model: Model | Chain | Steps, name: Hashable
) -> tuple[CompiledModel, Name]:
    """The part of a model that decides the default of `name`, and the name in it."""
    compiled, own = find_obligor(model, name)
    return smallest_model(compiled, [own]), own


def rated_chain(given: Chain | Steps, rating: Hashable) -> Chain:
    """A chain that has `rating` among its states, and a default state."""
    chain = as_chain(given, "the chain")
    require_known("rating", rating, chain.states)
    if chain.default is None:
        raise InputError(
            "this chain has no default state", cure="name one with Chain(..., default=)"
        )
    return chain


def _plan_status(
    model: Model | Chain | Steps,
    name: Hashable,
    times: TimeGrid,
    how: SumMethod,
    *,
    in_default: bool,
) -> Node[float | FloatSeries]:
    """The probability of being in default, or alive: for a pool, the mean share of its names."""
    compiled, own = find_obligor(model, name)
    component = compiled.by_name[own]
    size = component.n_obligors

    def share(defaults: SumDistribution) -> Array:
        counts = defaults.outcomes if in_default else size - defaults.outcomes
        return np.asarray(defaults.values @ (counts / size))

    return plan_sum(
        compiled,
        {own: component.defaults},
        times,
        how,
        read=share,
        label=lambda values, _: times.numbers(values, name),
        cap=1 if size == 1 else None,
    )


@overload
def survival(
    model: Model | Chain | Steps,
    name: Hashable,
    t: float,
    *,
    tolerance: float,
    **options: Unpack[SolverOptions],
) -> BoundedFloat: ...
@overload
def survival(
    model: Model | Chain | Steps,
    name: Hashable,
    t: float,
    *,
    method: Literal["conditional"],
    **options: Unpack[SampledOptions],
) -> SampledFloat: ...
@overload
def survival(
    model: Model | Chain | Steps, name: Hashable, t: float, **options: Unpack[SumOptions]
) -> float: ...
@overload
def survival(
    model: Model | Chain | Steps, name: Hashable, t: Times, **options: Unpack[SumOptions]
) -> FloatSeries: ...
@planned
def survival(
    model: Model | Chain | Steps,
    name: Hashable,
    t: float | Times,
    *,
    start: float = 0.0,
    method: MethodOrConditional = "auto",
    tolerance: float | None = None,
    paths: int | None = None,
    seed: Seed = 0,
) -> Node[float | FloatSeries]:
    r"""The probability that `name` is alive at `t`.

    Parameters
    ----------
    model : Model or Chain
        The names and their dependence, or one rating chain.
    name : str
        A firm; a pool, for any one of its names; or, for a chain, the starting rating.
    t : float or sequence of float
        The horizon, in years on the same clock as `start`.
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
        The survival probability; a Series by time, if several times are given.

    Notes
    -----
    With p(t) the joint distribution, and a(x) the probability that the name is alive in state x,

    .. math:: S(t) = P(\tau > t) = \sum_x p_x(t) a(x).

    Examples
    --------
    >>> round(survival(Chain({("A", "B"): 0.1, ("B", "D"): 0.2}), "A", 5), 6)
    0.845182
    """
    how = SumMethod.read(method, tolerance, paths, seed)
    return _plan_status(model, name, TimeGrid.read(t, start), how, in_default=False)


@overload
def default_probability(
    model: Model | Chain | Steps,
    name: Hashable,
    t: float,
    *,
    tolerance: float,
    **options: Unpack[SolverOptions],
) -> BoundedFloat: ...
@overload
def default_probability(
    model: Model | Chain | Steps,
    name: Hashable,
    t: float,
    *,
    method: Literal["conditional"],
    **options: Unpack[SampledOptions],
) -> SampledFloat: ...
@overload
def default_probability(
    model: Model | Chain | Steps, name: Hashable, t: float, **options: Unpack[SumOptions]
) -> float: ...
@overload
def default_probability(
    model: Model | Chain | Steps, name: Hashable, t: Times, **options: Unpack[SumOptions]
) -> FloatSeries: ...
@planned
def default_probability(
    model: Model | Chain | Steps,
    name: Hashable,
    t: float | Times,
    *,
    start: float = 0.0,
    method: MethodOrConditional = "auto",
    tolerance: float | None = None,
    paths: int | None = None,
    seed: Seed = 0,
) -> Node[float | FloatSeries]:
    r"""The probability of default (PD) of `name` by `t`, accurate however small.

    Parameters
    ----------
    model : Model or Chain
        The names and their dependence, or one rating chain.
    name : str
        A firm; a pool, for any one of its names; or, for a chain, the starting rating.
    t : float or sequence of float
        The horizon, in years on the same clock as `start`.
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
        The cumulative PD; a Series by time, if several times are given.

    Notes
    -----
    With p(t) the joint distribution, and d(x) the probability that the name is in default in state
    x,

    .. math:: PD(t) = P(\tau \le t) = \sum_x p_x(t) d(x).

    It is never computed as one minus survival.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> round(default_probability(model, "A", 5), 6)
    0.11003
    """
    how = SumMethod.read(method, tolerance, paths, seed)
    return _plan_status(model, name, TimeGrid.read(t, start), how, in_default=True)


@overload
def hazard_rate(
    model: Model | Chain | Steps, name: Hashable, t: float, **options: Unpack[SolverOptions]
) -> float: ...
@overload
def hazard_rate(
    model: Model | Chain | Steps, name: Hashable, t: Times, **options: Unpack[SolverOptions]
) -> FloatSeries: ...
@planned
def hazard_rate(
    model: Model | Chain | Steps,
    name: Hashable,
    t: float | Times,
    *,
    start: float = 0.0,
    method: Method = "auto",
) -> Node[float | FloatSeries]:
    """The rate at which `name` defaults at `t`, given only that it is alive then.

    At a break of a stepwise rate, it is the rate just after.

    Parameters
    ----------
    model : Model or Chain
        The names and their dependence, or one rating chain.
    name : str
        A firm; a pool, for any one of its names; or, for a chain, the starting rating.
    t : float or sequence of float
        The horizon, in years on the same clock as `start`.
    start : float, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`.

    Returns
    -------
    float or Series
        The rate per year; a Series by time, if several times are given.

    Notes
    -----
    With S the `survival` probability, and S' minus the flow of probability into default,

    .. math:: h(t) = -S'(t) / S(t).

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> hazard_rate(model, "A", [0, 5]).round(5).tolist()
    [0.02, 0.02625]
    """
    times = TimeGrid.read(t, start)
    compiled, own = find_obligor(model, name)

    def read_at(schedule: JointSchedule, time: float) -> Observable:
        now = schedule.at(time).compiled
        weights = np.column_stack([alive_share(now, own), default_rate(now, own)])
        return lambda values: values @ weights

    def observable(schedule: JointSchedule) -> TimeDependentObservable:
        return TimeDependentObservable(partial(read_at, schedule))

    def label(means: Array) -> float | FloatSeries:
        alive, density = means.T
        integrated = submodel(compiled, [own]).has_functions
        floor = _SMALLEST_INTEGRATED_SURVIVAL if integrated else _SMALLEST_SURVIVAL
        if alive.min() < floor:
            raise InputError(
                f"{name!r} has no hazard rate at t = {times.values[alive.argmin()]:g}: its chance "
                f"of being alive then is below {floor:g}"
            )
        return times.numbers(density / alive, name)

    question = Expectation([own], times, method, observable, reads_flows=True)
    return plan(compiled, question).then(label)
