"""Expectations of a payoff, discounted at a rate that depends on the state.

By the Feynman-Kac formula, E[exp(-integral of r(X_u) du) f(X_t)] = p(0) exp((Q - diag r) t) f. That
is the chain killed at the rate r, so one more two-state component carries the discount. A negative
rate is first lifted by a constant, which comes back as a factor.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations, Lemma 2.1.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Unpack, overload

import numpy as np

from markovcredit import rates
from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, FloatSeries, Method, Name, Names, SolverOptions, Times
from markovcredit._lib.validation import as_amount, bounded, is_collection, is_number, is_symbolic
from markovcredit.conditional.expectation import expectation, needs_formulas
from markovcredit.errors import InputError, TooLargeError, listed, unknown
from markovcredit.model.entities import as_names
from markovcredit.model.model import Model, as_compiled
from markovcredit.rates import Rate, Steps
from markovcredit.reduction.plan import Node, planned
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table, rate_array
from markovcredit.statespace.effects import Effect
from markovcredit.statespace.fixed_states import fix_sources
from markovcredit.statespace.killing import KILLING, exit_killing, killing_component, with_killing

_MAX_CALLS = 2**20
_OF_STATES = "the function is called with one dict, {name: state}"
_NOT_OF_TIME = f"{_OF_STATES}; pass a function of time as Curve(function)"


@public("results")
@dataclass(frozen=True, repr=False)
class StateRate:
    """A rate of some names in one model, as `intensity` and `exit_rate` return it."""

    _title: str
    _clocks: tuple[Component, ...]
    _states: Mapping[Name, Any]

    def __repr__(self) -> str:
        return f"<{self._title}>"


def _clocks(
    compiled: CompiledModel, positions: Mapping[Name, int | None], *, defaults_only: bool
) -> tuple[Component, ...]:
    """Killing at the first move of some names, each from a position or else from where it is."""
    held = {name: at for name, at in positions.items() if at is not None}
    moves = []
    for component in map(compiled.component, positions):
        chosen = component.defaulting | (not defaults_only)
        moves.append(fix_sources(exit_killing(component, chosen, positions[component.name]), held))
    exposed = {x for x, at in positions.items() if at is None or compiled.by_name[x].exposed[at]}
    for shock in compiled.shocks:
        members = [compiled.by_name[x] for x in shock.members if x in exposed]
        if all(c.has_exits and c.name not in held for c in members):
            moves += _unless_all_left(shock.rate, members)
        else:
            moves.append(killing_component(shock.rate))
    return tuple(moves)


def _unless_all_left(rate: Table, members: Sequence[Component]) -> Iterator[Component]:
    """Killing at a shock's rate, in a term for each member that may be the first still there."""

    def zero_in(c: Component, states: Array) -> Effect:
        return Effect("multiply", c.name, states.astype(int), np.ones(1, int), np.zeros(c.size))

    earlier: list[Effect] = []
    for c in members:
        left = ~c.exposed & (c.defaults < c.n_obligors)
        yield killing_component(rate, effects=[*earlier, zero_in(c, left)])
        earlier.append(zero_in(c, ~left))


def _state_rate(title: str, compiled: CompiledModel, clocks: tuple[Component, ...]) -> StateRate:
    return StateRate(
        title,
        clocks,
        {name: compiled.by_name[name].states for each in clocks for name in each.sources},
    )


def intensity(model: Model, names: Any) -> StateRate:
    """The default intensity of a name as a function of the state, for `expected_discount`.

    A `Firm`'s goes on after its default, as though it were alive. A pool's is that of its next
    default. Shocks are included, until the name leaves by an absorbing exit such as prepayment.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    names : name or list of names
        For several, the intensity of their first default, in which each shock counts once.

    Returns
    -------
    StateRate
        A rate per year, which any model on the same states accepts.
    """
    compiled, names = as_compiled(model), as_names(names, "names")
    return _state_rate(
        f"default intensity of {listed(names)}", compiled, default_killing(compiled, *names)
    )


def default_killing(compiled: CompiledModel, *names: Name) -> tuple[Component, ...]:
    """Terms that together kill at the intensity of the first default among `names`."""
    alive = {
        c.name: int(c.defaults.argmin()) if c.size == 2 else None
        for c in map(compiled.obligor, names)
    }
    return _clocks(compiled, alive, defaults_only=True)


def exit_rate(model: Model, names: Any, state: Any = None) -> StateRate:
    """The rate at which a name would leave one state, as a function of the others' states.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    names : name or list of names
        For several, the rate of their first transition, in which each shock counts once.
    state : label or dict, optional
        For several names, ``{name: state}``. Left out, each is in the state that it starts in.

    Returns
    -------
    StateRate
        A rate per year for `expected_discount`, which any model on the same states accepts.
    """
    compiled, names = as_compiled(model), as_names(names, "names")
    if not isinstance(state, Mapping):
        if state is not None and len(names) > 1:
            raise InputError(f"give the states of several names as {{name: state}}, not {state!r}")
        state = {} if state is None else {names[0]: state}
    for other in state.keys() - set(names):
        raise unknown("name", other, names)
    need = "its exit rate needs one state"
    positions = {
        c.name: c.position(state[c.name])
        if c.name in state
        else compiled.starting_position(c.name, need)
        for c in map(compiled.component, names)
    }
    clocks = _clocks(compiled, positions, defaults_only=False)
    return _state_rate(f"exit rate of {listed(names)}", compiled, clocks)


def is_function_of_state(value: Any) -> bool:
    """Whether a value is to be called with states. `Steps` and symbols are callable, but not so."""
    return callable(value) and not isinstance(value, Steps) and not is_symbolic(value)


def tabulate(
    compiled: CompiledModel,
    function: Callable[[Any], Any],
    names: Sequence[Name],
    usage: str = _OF_STATES,
    *,
    as_dict: bool = True,
) -> list[Any]:
    """A function of the states of `names`, at each combination, the last varying fastest."""
    components = list(map(compiled.component, names))
    if (count := compiled.axes(names).size) > _MAX_CALLS:
        raise TooLargeError(
            f"a function of the state would be called {count:,} times; name what it reads with "
            "depends_on="
        )
    try:
        return [
            function(dict(zip(names, x)) if as_dict else x)
            for x in product(*(c.states for c in components))
        ]
    except KeyError as error:
        raise InputError(
            f"a function of the state looked up {error}; is it in depends_on?"
        ) from error
    except (AttributeError, TypeError) as error:
        raise InputError(f"a function of the state failed ({error}): {usage}") from error


def by_state(component: Component, amounts: Any, what: str) -> list[Any]:
    """``{state: amount}`` as a list over a component's states, with zero for those left out."""
    if not hasattr(amounts, "items"):
        raise InputError(
            f"give {what} for {component.name!r} as {{state: amount}}, not {amounts!r}"
        )
    values: list[Any] = [0.0] * component.size
    for state, amount in amounts.items():
        values[component.position(state)] = amount
    return values


def discount_killing(
    compiled: CompiledModel, rate: Any, depends_on: Sequence[Name]
) -> Iterator[tuple[Component, float]]:
    """The terms of a rate of discount, each with the constant that lifts it to zero or more."""
    if isinstance(rate, StateRate):
        if any(compiled.component(name).states != states for name, states in rate._states.items()):
            raise InputError(f"{rate} comes from a model with other states than this one's")
        yield from ((each, 0.0) for each in rate._clocks)
    elif isinstance(rate, Mapping):
        for name, amounts in rate.items():
            yield _lifted(
                compiled, (name,), by_state(compiled.component(name), amounts, "the rates")
            )
    elif is_collection(rate):
        for term in bounded(rate, "the rate"):
            yield from discount_killing(compiled, term, depends_on)
    elif hasattr(rate, "short_rate"):  # a Curve, which is defined a layer up
        yield _lifted(compiled, (), [rate.short_rate])
    elif is_function_of_state(rate):
        yield _lifted(
            compiled, tuple(depends_on), tabulate(compiled, rate, depends_on, _NOT_OF_TIME)
        )
    else:
        yield _lifted(compiled, (), [rate])


def _lifted(
    compiled: CompiledModel, names: tuple[Name, ...], given: list[Rate]
) -> tuple[Component, float]:
    values = [rates.as_rate(value, "a rate of discount", signed=True) for value in given]
    known = [
        x
        for rate in values
        for x in rates.leaves(rate)
        if is_number(x) or getattr(x, "is_number", False)
    ]
    lift = -min([0.0, *map(float, known)])

    table = rate_array(list(map(rates.Affine(shift=lift), values)) if lift else values)
    return killing_component(
        Table(names, table.reshape(*(compiled.by_name[x].size for x in names), 1))
    ), lift


def _as_payoff(value: Any) -> Any:
    if isinstance(value, Steps):
        raise InputError(
            "an amount cannot be Steps; make one payment for each period, with that period's amount"
        )
    return as_amount(int(value) if isinstance(value, bool | np.bool_) else value, "a payoff")


def payoff_table(compiled: CompiledModel, payoff: Any, depends_on: Sequence[Name]) -> Table:
    """What is paid in each state of the names that matter."""
    if isinstance(payoff, Mapping):
        names, values = tuple(payoff), np.ones((), dtype=object)
        for name, amounts in payoff.items():
            component = compiled.component(name)
            if not hasattr(amounts, "items"):
                amounts = {component.states[component.position(amounts)]: 1}
            paid = by_state(component, amounts, "the payoff")
            for amount in paid:
                _as_payoff(amount)
            values = np.multiply.outer(values, np.array(paid, dtype=object))
        flat = list(np.ravel(values))
    elif is_function_of_state(payoff):
        names, flat = tuple(depends_on), tabulate(compiled, payoff, depends_on)
    else:
        names, flat = (), [payoff]
    amounts = list(map(_as_payoff, flat))
    return Table(
        names, rate_array(amounts).reshape([compiled.by_name[name].size for name in names])
    )


@overload
def expected_discount(
    model: Model,
    rate: Any,
    t: float,
    payoff: Any = 1,
    *,
    depends_on: Names | None = None,
    **options: Unpack[SolverOptions],
) -> float: ...
@overload
def expected_discount(
    model: Model,
    rate: Any,
    t: Times,
    payoff: Any = 1,
    *,
    depends_on: Names | None = None,
    **options: Unpack[SolverOptions],
) -> FloatSeries: ...
@planned
def expected_discount(
    model: Model,
    rate: Any,
    t: float | Times,
    payoff: Any = 1,
    *,
    depends_on: Names | None = None,
    start: Any = 0.0,
    method: Method = "auto",
) -> Node[float | FloatSeries]:
    r"""The expectation of a payoff at `t`, discounted at a rate that depends on the state.

    Only the names that the rate and the payoff read, and what influences those, are solved.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    rate : rate, dict, callable or list
        ``{name: {state: rate}}``, summed over the names; a function of ``{name: state}``; what
        `intensity` or `exit_rate` returns; a number, `Steps` or a `Curve`; or a list of these,
        summed. A function of time goes in a `Curve`, and must not be negative.
    t : float, sequence of float, or sympy expression
        When the payoff is paid, in years on the same clock as `start`.
    payoff : float, dict or callable, default 1
        ``{name: state}`` for 1 in those states; ``{name: {state: amount}}``, multiplied over the
        names; or a function of ``{name: state}``.
    depends_on : list of names, optional
        What those functions read. Left out, they are given every name.
    start : float or sympy expression, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`.

    Returns
    -------
    float, Series or sympy expression
        The value at `start`; a Series by time, if several times are given.

    Notes
    -----
    By the Feynman-Kac formula, for constant rates and a start at 0,

    .. math:: E[\exp(-\int_0^t r(X_u) du) f(X_t)] = p(0) \exp((Q - diag(r)) t) f.

    The example is Lemma 2.1 of [1]_.

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.

    Examples
    --------
    Lemma 2.1: survival is the expected discount at the firm's intensity, once the other firm no
    longer reacts to it.

    >>> from markovcredit.conditional import decouple
    >>> model = Model.from_matrix([[0.1, 0.4], [0.5, 0.2]], ["1", "2"])
    >>> round(expected_discount(decouple(model, "2"), intensity(model, "1"), 5), 9)
    0.364175322
    """
    compiled = as_compiled(model)
    reads = compiled.names if depends_on is None else as_names(depends_on, "depends_on")
    terms = list(discount_killing(compiled, rate, reads))
    paid, lift = payoff_table(compiled, payoff, reads), sum(lift for _, lift in terms)
    compiled = with_killing(compiled, [each for each, _ in terms])
    exact = needs_formulas(compiled, t, start, *paid.values.flat)
    weights = np.concatenate([paid.values.T.ravel(), np.zeros(paid.values.size)])[:, None]

    def label(found: Array) -> Any:
        if exact:
            import sympy

            elapsed = rates.exact(t) - rates.exact(start)
            return found[0, 0] * sympy.exp(rates.exact(lift) * elapsed)
        times = TimeGrid.read(t, start)
        lifted = np.exp(lift * (times.values - times.start))
        return times.numbers(found[:, 0] * lifted, "expected discount")

    names = [*paid.sources, KILLING]
    return expectation(compiled, names, weights, t, start, method, exact=exact).then(label)
