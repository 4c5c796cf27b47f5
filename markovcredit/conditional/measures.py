"""Changes of measure, as changes of model.

A path's density under a model is its starting mass, times the rate of each transition that it
makes, times exp(-integral of the exit rate) for each stay. The likelihood ratio of two models is
the quotient of those, summed as logarithms so that a long path neither overflows nor underflows.
See Bielecki and Rutkowski (2003), "Dependent defaults and credit migrations".
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.typing import Array, FloatSeries, Name, Names, Scalar
from markovcredit._lib.validation import bounded, is_collection, is_symbolic
from markovcredit.analysis.likelihood import stay_terms
from markovcredit.conditional.event_orders import all_orders, by_order, event_orders, read_events
from markovcredit.errors import InputError, MethodError, listed
from markovcredit.model.dependence import Contagion, Rule, Shock
from markovcredit.model.entities import Part, Pool, as_names
from markovcredit.model.model import Model, as_compiled
from markovcredit.simulation.results import Simulation
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import marginal_start
from markovcredit.statespace.paths import Paths, Stays, as_date, is_before, one_path
from markovcredit.statespace.state_functions import needs_formulas

type _Path = Mapping[Any, Any] | pd.DataFrame
_IMPOSSIBLE = "the path is impossible under the reference model, so it has no ratio"


def decouple(model: Model, primary: Any) -> Model:
    """The model in which firms outside `primary` act as if frozen in their starting states.

    They still migrate, and still feel the primary firms. This is the measure Q-hat of Bielecki and
    Rutkowski, and for two firms Q1 (with firm 2 primary). Factors, which are the reference
    filtration, are never frozen. Shocks stay, since no equivalent measure could remove them.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    primary : name or list of names
        The firms whose states go on acting on others.

    Returns
    -------
    Model
        On the same states, under the new measure.

    Notes
    -----
    See section 2.3 of [1]_. `likelihood_ratio` gives the density between the measures.

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.

    Examples
    --------
    >>> decouple(Model.from_matrix([[0.1, 0.4], [0.5, 0.2]], ["1", "2"]), "2").parts
    (Firm('1', 0.1), Firm('2', 0.2), Contagion('2', '1', add=0.4))
    """
    compiled = as_compiled(model)
    none = is_collection(primary) and not (primary := list(bounded(primary, "primary")))
    kept = set() if none else {compiled.component(x).name for x in as_names(primary, "primary")}
    frozen = {
        name: compiled.starting_position(name, "freezing it needs one state")
        for name in compiled.obligors
        if name not in kept and any(name in other.sources for other in compiled.components)
    }
    pools = {part.name for part in model.parts if isinstance(part, Pool)}
    for pool in (x.name for x in model.parts if isinstance(x, Pool) and x.rating is not None):
        if frozen.keys() & {pool, *compiled.sources(pool)}:
            raise InputError(
                f"contagion from or to the rated pool {pool!r} cannot be frozen; list its "
                "names as RatedFirms"
            )
    return model._with_parts(
        x for part in model.parts for x in _frozen(part, compiled, frozen, pools)
    )


def reference_measure(model: Model) -> Model:
    """The model in which no firm feels another: the measure Q of Bielecki and Rutkowski.

    Given the factors, and shocks apart, the firms are independent under it.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.

    Returns
    -------
    Model
        On the same states, with no contagion from firms.

    Notes
    -----
    It is `decouple` with no primary firm: see section 2.3 of [1]_.

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.
    """
    return decouple(model, [])


def _frozen(
    part: Part, compiled: CompiledModel, frozen: Mapping[Name, int], pools: set[Name]
) -> Iterator[Part]:
    if isinstance(part, Rule):
        held = {
            x: compiled.by_name[x].states[frozen[x]]
            for x in part.depends_on
            if x in frozen and x != part.target
        }
        free = [x for x in part.depends_on if x not in held]
        held_rule = _HeldRule(part.function, part.depends_on, held)
        yield Rule(part.target, free, held_rule) if held else part
        return
    sources = as_names(part.source, "sources") if isinstance(part, Contagion) else ()
    if not isinstance(part, Contagion) or not frozen.keys() & set(sources):
        yield part
        return
    for source, target in part._pairs(pools):
        if source not in frozen or source == target:
            yield replace(part, source=source, target=target)
        else:
            yield from _always(part, compiled, source, frozen[source], target)


def _always(
    part: Contagion, compiled: CompiledModel, source: Name, position: int, target: Name
) -> Iterator[Part]:
    """What a contagion does from one state of its source, made to hold in all of the target's."""
    component = compiled.by_name[source]
    state, times = component.states[position], int(component.defaults[position])
    if part.when is not None:
        times = int(state in part._when(component.states))
    for field in ("add", "multiply", "chain"):
        amount, repeats = getattr(part, field), times
        if isinstance(amount, Mapping):
            amount, repeats = amount.get(state), 1 if part.when is None else times
        if amount is not None:
            options = {field: amount, "moves": part.moves, "when": compiled.by_name[target].states}
            yield from [Contagion(target, target, **options)] * repeats


@dataclass(frozen=True)
class _HeldRule:
    function: Callable[[dict[Name, Hashable]], Any]
    names: tuple[Name, ...]
    held: Mapping[Name, Hashable]

    def __call__(self, states: dict[Name, Hashable]) -> Any:
        known = {**states, **self.held}
        return self.function({name: known[name] for name in self.names})

    def __hash__(self) -> int:
        return hash((self.function, self.names))


def survival_measure(model: Model, names: Names) -> Model:
    r"""The model in which `names` never default: the survival measure.

    It is that of Collin-Dufresne, Goldstein and Hugonnier (2004). A payoff that needs the names
    alive is worth its expectation under this model, discounted at their first-default intensity.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    names : name or list of names
        They must be alive at the start. A pool loses none of its names.

    Returns
    -------
    Model
        Without the shocks that name any of them.

    Raises
    ------
    MethodError
        If a shock could still hit others once these had left by an exit such as prepayment.

    Notes
    -----
    With :math:`\tau` their first default, :math:`\lambda` its intensity and E' the expectation
    under the new model [1]_,

    .. math:: E[1\{\tau > t\} f(X_t)] = E'[\exp(-\int_0^t \lambda_u du) f(X_t)].

    References
    ----------
    .. [1] Collin-Dufresne, P., Goldstein, R. and Hugonnier, J. (2004). A general formula for
       valuing defaultable securities. *Econometrica* 72(5), 1377-1407.

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = Model.from_matrix([[0.1, 0.4], [0.5, 0.2]], ["1", "2"])
    >>> mc.default_probability(survival_measure(model, "1"), "1", 5)
    0.0
    """
    compiled = as_compiled(model)
    spared = [compiled.obligor(name) for name in as_names(names, "names")]
    for component in spared:
        if marginal_start(compiled, {component.name})[0].values[component.default_state] != 0:
            raise InputError(f"{component.name!r} may be in default at the start; use starting_at")
    chosen = {component.name for component in spared}
    for shock in compiled.shocks:
        own = [name for name in shock.members if name in chosen]
        if 0 < len(own) < len(shock.members) and all(compiled.by_name[x].has_exits for x in own):
            raise MethodError(
                f"under the survival measure, the shock to {listed(shock.members)} would come only "
                f"after {listed(own)} had left by another exit, which no Shock describes; take the "
                "expectation under the model itself, with a payoff of zero in default"
            )
    parts = [p for p in model.parts if not (isinstance(p, Shock) and chosen & set(p.names))]
    return model._with_parts(parts + [model._always(c.name, multiply=0) for c in spared])


@overload
def likelihood_ratio(
    model: Model, reference: Model, path: Simulation, t: float | None = ..., *, start: float = ...
) -> FloatSeries: ...
@overload
def likelihood_ratio(
    model: Model, reference: Model, path: _Path, t: Scalar, *, start: Scalar = ...
) -> Scalar: ...
def likelihood_ratio(
    model: Model, reference: Model, path: Any, t: Any = None, *, start: Any = 0.0
) -> Any:
    r"""The density of `model` with respect to `reference`, on a path up to `t`.

    Parameters
    ----------
    model : Model
        The measure in the numerator.
    reference : Model
        The measure in the denominator, on the same names and states.
    path : dict, DataFrame or Simulation
        ``{name: default time}`` or ``{name: [(time, state), ...]}``; those not named stay put.
        Or the events of one simulated path, or a whole simulation. Times may be symbols; one
        name's pairs then come as listed.
    t : float or sympy expression
        The end of the path, in years. For a simulation it may be left out, and is then the horizon.
    start : float, default 0
        When the path begins, in years.

    Returns
    -------
    float, sympy expression or Series
        The Radon-Nikodym derivative; for a simulation, a Series by path. It is a `Piecewise` where
        the symbols' assumptions leave open the order of the times, `start` and `t`.

    Raises
    ------
    InputError
        If the path is impossible under `reference`.
    TooLargeError
        If symbolic times have too many possible orders.

    Notes
    -----
    Let :math:`q_k` be the rate of the path's k-th transition, :math:`\lambda` the total exit rate,
    and p the probability of its first state. With primes for `reference` [1]_,

    .. math:: L = (p / p') \prod_k (q_k / q'_k) \exp(-\int (\lambda_u - \lambda'_u) du).

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.

    Examples
    --------
    >>> model = Model.from_matrix([[0.1, 0.4], [0.5, 0.2]], ["1", "2"])
    >>> round(likelihood_ratio(model, reference_measure(model), {"2": 1, "1": 2}, 5), 6)
    3.3516
    """
    models = as_compiled(model), as_compiled(reference)
    scales = [[(c.name, c.states) for c in compiled.components] for compiled in models]
    if scales[0] != scales[1]:
        raise InputError("the two models must have the same names and states, in the same order")
    if isinstance(path, Simulation):
        if scales[0] != [(c.name, c.states) for c in path._compiled.components]:
            raise InputError("the simulation is of a model with other names or states")
        end = path._date(t)
        ratios = [_ratios(models, x, x.until(end).stays(path.start, end)) for x in path._chunks]
        return pd.Series(np.concatenate(ratios), name="likelihood ratio").rename_axis("path")
    begin, end = as_date(start, "the start time"), as_date(t, "t")
    if is_before(end, begin):
        raise InputError(f"the time {end} is before start={begin}")
    events = read_events(models[1], path)
    shocks = [shock.members for shock in models[1].shocks]
    orders = all_orders(event_orders(events, begin, end, shocks=shocks), events)
    cases = [one_path(models[1], x.events, begin, end, models[1].names) for x in orders]

    times = [begin, end, *(time for paths in cases for time in paths.time)]
    if len(cases) == 1 and not any(needs_formulas(compiled, *times) for compiled in models):
        return float(_ratios(models, cases[0], cases[0].stays(begin, end))[0])
    has_symbolic_times = any(map(is_symbolic, times))
    if any(x.has_functions or (x.breaks and has_symbolic_times) for x in models):
        raise InputError("a formula for the ratio needs constant rates, or steps and numeric times")
    formulas = [_ratio_formula(models, paths, paths.stays(begin, end)) for paths in cases]
    possible = [(x, order) for x, order in zip(formulas, orders) if x is not None]
    if not possible:
        raise InputError(_IMPOSSIBLE)
    return by_order(possible)


def _ratio_formula(
    models: tuple[CompiledModel, CompiledModel], paths: Paths, stays: Stays
) -> Scalar | None:
    """The ratio on one path, exactly; or None if the path is impossible under the reference."""
    import sympy

    exact = np.frompyfunc(rates.exact, 1, 1)
    stays = replace(stays, begin=exact(stays.begin), end=exact(stays.end))
    (top, over), (bottom, under) = (stay_terms(compiled, stays, exact=True) for compiled in models)
    masses = [rates.exact(_starting_mass(compiled, paths)[0]) for compiled in models]
    if (np.append(under, masses[1]) == 0).any():
        return None
    jumps = masses[0] / masses[1] * sympy.Mul(*over) / sympy.Mul(*under)
    return jumps * sympy.exp(rates.exact((bottom - top).sum()))


def _starting_mass(compiled: CompiledModel, paths: Paths) -> Array:
    states = dict(zip(compiled.names, paths.initial.T))
    return np.prod([table.at(states) for table in compiled.start], axis=0)


def _ratios(models: tuple[CompiledModel, CompiledModel], paths: Paths, stays: Stays) -> Array:
    (top, over), (bottom, under) = (stay_terms(compiled, stays) for compiled in models)
    masses = [_starting_mass(compiled, paths) for compiled in models]
    if (np.append(under, masses[1]) == 0).any():
        raise InputError(_IMPOSSIBLE)
    with np.errstate(divide="ignore"):
        logs = np.bincount(stays.path, np.log(over / under) + bottom - top)
    return np.exp(logs) * masses[0] / masses[1]
