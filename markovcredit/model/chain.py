"""One labelled generator."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, cast

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.caller import warn
from markovcredit._lib.display import MAX_ROWS, Displayed, Panel
from markovcredit._lib.limits import require_memory
from markovcredit._lib.public import public
from markovcredit._lib.validation import as_number, is_symbolic, require_known
from markovcredit.errors import DataWarning, InputError
from markovcredit.model.generator_input import read_generator
from markovcredit.rates import Rate, Steps
from markovcredit.ratings.state_roles import default_position, doubt_about, exit_positions

# A chain with more states than this prints only its size.
_PRINTED_STATES = 20
# One with more transitions than this prints as a table, and not as a dict.
_PRINTED_TRANSITIONS = 12
# A float, and its copy in the DataFrame.
_BYTES_AN_ENTRY = 16


@public()
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Chain(Displayed):
    r"""A continuous-time Markov chain on labelled states, best grade first.

    Parameters
    ----------
    generator : array_like, DataFrame, sparse matrix, sympy matrix or dict
        A square matrix of rates per year whose rows sum to zero, or ``{(from, to): rate}``.
        The rates in a dict may change over time.
    states : sequence, optional
        The labels. Left out, they are a DataFrame's index, a dict's states (those with a transition
        out of them first, in the order met), or 0, 1, 2 and so on.
    default : label or False, optional
        The default state, which must absorb; False if there is none. Left out, it is an absorbing
        state with a name such as ``"D"`` or ``"Default"``, wherever it stands; or else the last
        state, if that absorbs. Other exits, such as ``"NR"`` and ``"Prepaid"``, are passed over.

    Attributes
    ----------
    states : tuple
        The labels, in the order of the generator's rows.
    default : label or None
        The default state, if there is one.

    Notes
    -----
    The generator Q holds the transition rates off its diagonal. As a model of rating migration
    [1]_, with constant rates,

    .. math:: q_{ii} = -\sum_{j \ne i} q_{ij}, \quad P(t) = \exp(Q t).

    References
    ----------
    .. [1] Jarrow, R. A., Lando, D. and Turnbull, S. M. (1997). A Markov model for the term
       structure of credit risk spreads. *Review of Financial Studies* 10(2), 481-523.

    Examples
    --------
    >>> chain = Chain({("A", "B"): 0.1, ("B", "A"): 0.05, ("B", "D"): 0.2})
    >>> chain.generator
          A     B    D
    A -0.10  0.10  0.0
    B  0.05 -0.25  0.2
    D  0.00  0.00  0.0
    >>> chain.default
    'D'
    """

    states: tuple[Hashable, ...]
    default: Hashable | None
    _moves: Mapping[tuple[int, int], Any]
    """The rates of its transitions, by position. Released pickles hold it under this name."""

    def __init__(
        self,
        generator: object,
        states: Iterable[Hashable] | None = None,
        *,
        default: Hashable | None = None,
    ) -> None:
        labels, transitions = read_generator(
            generator, states, None if default is False else default
        )

        default = _default_state(labels, transitions, default)
        vars(self).update(states=labels, default=default, _moves=dict(sorted(transitions.items())))

    @property
    def rates(self) -> dict[tuple[Hashable, Hashable], Any]:
        """The transitions that have a rate, as ``{(from, to): rate}``."""
        return {(self.states[i], self.states[j]): rate for (i, j), rate in self._moves.items()}

    @property
    def generator(self) -> pd.DataFrame:
        """The generator: a row for each state left, a column for each state entered."""
        if self._varies:
            raise InputError(
                "this chain's rates change over time",
                cure="use chain.at(t).generator for the generator in force at time t",
            )
        size = len(self.states)
        task = f"a dense generator of {size:,} states"
        require_memory(_BYTES_AN_ENTRY * size**2, task, "use chain.rates")

        symbolic = any(map(is_symbolic, self._moves.values()))
        matrix = np.zeros((size, size), dtype=object if symbolic else float)
        for (origin, destination), rate in self._moves.items():
            matrix[origin, destination] = rate
            matrix[origin, origin] -= rate
        labels = label_index(self.states)
        return pd.DataFrame(matrix, index=labels, columns=labels)

    def at(self, t: float) -> Chain:
        """The chain, with constant rates, that is in force at time `t`.

        Parameters
        ----------
        t : float
            The time, in years. At a break, the new rates hold.

        Returns
        -------
        Chain
            On the same states, with the rates of that time.
        """
        time = as_number(t, "t", minimum=0.0)

        def frozen(rate: Rate) -> Rate:
            rate = rates.step_at(rate, time)
            return rates.value_at(rate, time, "a rate") if rates.is_function(rate) else rate

        return map_chain_rates(self, frozen)

    def _map_rates(self, function: Callable[[Rate], Rate]) -> Chain:
        return map_chain_rates(self, function)

    @cached_property
    def _default_is_stated(self) -> bool:
        """Whether it took ``default=`` to give this chain its default, or to leave it none."""
        found = default_position(self.states, {origin for origin, _ in self._moves})
        return self.default != (None if found is None else self.states[found])

    @property
    def _default_option(self) -> Hashable | None:
        """The ``default=`` that gives another chain on these states the same default."""
        return False if self.default is None and self._default_is_stated else self.default

    @cached_property
    def _exits(self) -> frozenset[int]:
        """The positions of the ways out other than default."""
        default = None if self.default is None else self.states.index(self.default)
        return exit_positions(self.states, {origin for origin, _ in self._moves}, default)

    @cached_property
    def _varies(self) -> bool:
        return any(map(rates.varies, self._moves.values()))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Chain):
            return NotImplemented
        same_labels = (self.states, self.default) == (other.states, other.default)
        return same_labels and self._moves == other._moves

    def __hash__(self) -> int:
        return hash((self.states, self.default, tuple(self._moves)))

    def __repr__(self) -> str:
        if len(self.states) > _PRINTED_STATES:
            return f"<Chain of {len(self.states):,} states and {len(self._moves):,} transitions>"
        if len(self._moves) > _PRINTED_TRANSITIONS and not self._varies:
            table = self.generator.to_string(float_format="{:.4g}".format)
            return f"Chain with the generator\n{table}"
        stated = f", default={self._default_option!r}" if self._default_is_stated else ""
        return f"Chain({self.rates}, states={list(self.states)}{stated})"

    def _panels(self) -> list[Panel]:
        title = f"Chain of {len(self.states):,} states, in rates a year"
        if not self._varies and len(self.states) <= MAX_ROWS:
            return [Panel.of(title, self.generator)]
        transitions = islice(self._moves.items(), MAX_ROWS)
        rows = [(self.states[i], self.states[j], rate) for (i, j), rate in transitions]
        header = ["from", "to", "rate"]
        return [Panel(title, header=header, rows=rows, length=len(self._moves), digits=4)]


def _default_state(
    labels: tuple[Hashable, ...], transitions: Collection[tuple[int, int]], option: Hashable | None
) -> Hashable | None:
    """A chain's default state, or None, given the ``default=`` that it was made with."""
    origins = {origin for origin, _ in transitions}
    if option is None:
        position = default_position(labels, origins)
        if position is None:
            return None
        destinations = {destination for _, destination in transitions}
        doubt = doubt_about(labels, origins, destinations, position)
        if doubt:
            warn(
                f"{labels[position]!r} is taken for default, and {doubt}. Name the default with "
                "default=, or pass default=False if there is none (in a file, default = false)",
                DataWarning,
            )
        default = labels[position]
    elif option is False and not any(label is False for label in labels):
        return None
    else:
        require_known("default state", option, labels)
        default = option

    if labels.index(default) in origins:
        raise InputError(
            f"the default state {default!r} has a transition out of it",
            cure="default must absorb, so set its row to zero",
        )
    return default


def label_index(states: Sequence[Hashable]) -> pd.Index:
    """States as a pandas index: a MultiIndex where all are tuples of one length."""
    lengths = {len(state) if isinstance(state, tuple) else 0 for state in states}
    if len(lengths) == 1 and lengths != {0}:
        return pd.MultiIndex.from_tuples(cast("Sequence[tuple[Hashable, ...]]", states))
    return pd.Index(states, tupleize_cols=False)


def conversion_hint(value: object) -> str:
    """How to get from what a user passed to what was needed."""
    for member in ("model", "chain"):
        if member in dir(value):
            return f"pass its .{member}"
    return "wrap a generator in Chain(...), or fit probabilities with estimate.from_matrix(P).chain"


def holds_chain(value: object) -> bool:
    """Whether it is a `Chain` or `Steps` of chains, and not a rate."""
    while isinstance(value, Steps):
        value = value.values[0]
    return isinstance(value, Chain)


def as_chain(value: object, what: str) -> Chain:
    """A `Chain`, or `Steps` of chains as one chain with stepwise rates."""
    if isinstance(value, Chain):
        return value
    if not isinstance(value, Steps):
        raise InputError(
            f"{what} must be a Chain or Steps of chains, not {type(value).__name__}",
            cure=conversion_hint(value),
        )
    # Every firm of a book may ask this of the same Steps.
    return rates.derived_once(value, "_chain", lambda: _stepwise(value, what))


def _stepwise(value: Steps[object], what: str) -> Chain:
    """Steps of chains as one chain, each of whose rates is a `Steps`."""
    chains = [as_chain(step, what) for step in value.values]
    states = chains[0].states
    steps = [aligned(chain, states, what).rates for chain in chains]
    transitions = {
        transition: Steps(value.breaks, [rates_then.get(transition, 0.0) for rates_then in steps])
        for step in steps
        for transition in step
    }

    # A default that was stated overrules one that was inferred.
    stated = [chain for chain in chains if chain._default_is_stated] or [chains[0]]
    defaults = list(dict.fromkeys(chain.default for chain in stated))
    if len(defaults) > 1:
        raise InputError(
            f"the steps of {what} have the default states {defaults}",
            cure="give each the same default=",
        )
    return Chain(transitions, states, default=default_option_of(stated[0]))


def aligned(chain: Chain, states: tuple[Hashable, ...], what: str) -> Chain:
    """The chain with its states in the order of `states`, which must be the same ones."""
    if chain.states == states:
        return chain
    if set(chain.states) != set(states):
        raise InputError(
            f"{what} has states {list(chain.states)} where {list(states)} are needed",
            cure="give it the same states",
        )
    return Chain(chain.rates, states, default=default_option_of(chain))


def rates_by_position(chain: Chain) -> Mapping[tuple[int, int], Any]:
    """The rates of its transitions, by the positions of the state left and the state entered."""
    return chain._moves


def exits_of(chain: Chain) -> frozenset[int]:
    """The positions of its ways out other than default, such as prepayment."""
    return chain._exits


def is_time_varying(chain: Chain) -> bool:
    """Whether any of its rates changes over time, in steps or otherwise."""
    return chain._varies


def default_option_of(chain: Chain) -> Hashable | None:
    """The ``default=`` that gives another chain on these states the same default."""
    return chain._default_option


def map_chain_rates(chain: Chain, function: Callable[[Rate], Rate]) -> Chain:
    """The chain with `function` applied to each rate."""
    transitions = {transition: function(rate) for transition, rate in chain.rates.items()}
    return Chain(transitions, chain.states, default=default_option_of(chain))
