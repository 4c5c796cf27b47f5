"""Expectations of a payoff, discounted at a rate that depends on the state.

By the Feynman-Kac formula, E[exp(-integral of r(X_u) du) f(X_t)] = p(0) exp((Q - diag r) t) f. That
is the chain killed at the rate r, so one more two-state component carries the discount. A negative
rate is first lifted by a constant, which comes back as a factor.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations, Lemma 2.1.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Unpack, overload

import numpy as np
lazy import sympy

from markovcredit import rates
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import (
    Array,
    FloatSeries,
    Method,
    Name,
    Names,
    Scalar,
    SolverOptions,
    Times,
)
from markovcredit.conditional.expectation import expectation
from markovcredit.errors import InputError, listed, unknown
from markovcredit.model.entities import as_names
from markovcredit.model.model import Model, as_compiled
from markovcredit.rates import Rate
from markovcredit.reduction.plan import Node, planned
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.curve import Curve
from markovcredit.statespace.discount import (
    StateRate,
    default_killing,
    discount_killing,
    transition_killing,
)
from markovcredit.statespace.killing import KILLING, with_killing
from markovcredit.statespace.state_functions import needs_formulas, payoff_table

# Names and states are labels of the user's own types, which a Mapping's keys must match exactly.
type _RateByState = Mapping[Any, Mapping[Any, Rate]] | Callable[[dict[Any, Any]], Rate]
type _DiscountRate = Rate | Curve | StateRate | _RateByState | Iterable[_DiscountRate]
type _Payoff = Scalar | Mapping[Any, object] | Callable[[dict[Any, Any]], Scalar]


def _state_rate(title: str, compiled: CompiledModel, killing: tuple[Component, ...]) -> StateRate:
    """The rate of some killing terms, with the states of the names that they read."""
    states = {name: compiled.by_name[name].states for term in killing for name in term.sources}
    return StateRate(title, killing, states)


def intensity(model: Model, names: Names) -> StateRate:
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
    compiled = as_compiled(model)
    chosen = as_names(names, "names")
    killing = default_killing(compiled, *chosen)
    return _state_rate(f"default intensity of {listed(chosen)}", compiled, killing)


def exit_rate(
    model: Model, names: Names, state: Hashable | Mapping[Any, Hashable] = None
) -> StateRate:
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
    compiled = as_compiled(model)
    chosen = as_names(names, "names")
    states = _states_by_name(chosen, state)

    positions = {}
    for component in map(compiled.component, chosen):
        name = component.name
        if name in states:
            positions[name] = component.position(states[name])
        else:
            positions[name] = compiled.starting_position(name, "its exit rate needs one state")

    killing = transition_killing(compiled, positions, defaults_only=False)
    return _state_rate(f"exit rate of {listed(chosen)}", compiled, killing)


def _states_by_name(names: tuple[Name, ...], state: object) -> Mapping[Name, object]:
    if state is None:
        return {}
    if isinstance(state, Mapping):
        for name in state:
            if name not in names:
                raise unknown("name", name, names)
        return state
    if len(names) > 1:
        raise InputError(
            f"the state {state!r} does not say which of several names is in it",
            cure="give their states as {name: state}",
        )
    return {names[0]: state}


@overload
def expected_discount(
    model: Model,
    rate: _DiscountRate,
    t: float,
    payoff: _Payoff = 1,
    *,
    depends_on: Names | None = None,
    **options: Unpack[SolverOptions],
) -> float: ...
@overload
def expected_discount(
    model: Model,
    rate: _DiscountRate,
    t: Times,
    payoff: _Payoff = 1,
    *,
    depends_on: Names | None = None,
    **options: Unpack[SolverOptions],
) -> FloatSeries: ...
@planned
def expected_discount(
    model: Model,
    rate: _DiscountRate,
    t: float | Times,
    payoff: _Payoff = 1,
    *,
    depends_on: Names | None = None,
    start: Scalar = 0.0,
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
    arguments = compiled.names if depends_on is None else as_names(depends_on, "depends_on")
    terms = list(discount_killing(compiled, rate, arguments))
    amounts = payoff_table(compiled, payoff, arguments)
    lift = sum(constant for _, constant in terms)
    killed = with_killing(compiled, [term for term, _ in terms])
    exact = needs_formulas(killed, t, start, *amounts.values.flat)

    # The killing component varies slowest, and nothing is paid once it has jumped.
    if_alive = amounts.values.T.ravel()
    weights = np.concatenate([if_alive, np.zeros(len(if_alive))])[:, None]

    def label(means: Array) -> float | FloatSeries:
        if exact:
            elapsed = rates.exact(t) - rates.exact(start)
            return means[0, 0] * sympy.exp(rates.exact(lift) * elapsed)
        times = TimeGrid.read(t, start)
        growth = np.exp(lift * (times.values - times.start))
        return times.numbers(means[:, 0] * growth, "expected discount")

    names = [*amounts.sources, KILLING]
    return expectation(killed, names, weights, t, start, method, exact=exact).then(label)
