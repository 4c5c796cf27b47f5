"""A model: parts, compiled once."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.display import Displayed, Panel
from markovcredit._lib.public import public
from markovcredit._lib.typing import Name
from markovcredit._lib.validation import as_tuple, by_symbol, is_symbolic
from markovcredit.errors import InputError, nearest, unknown
from markovcredit.model.chain import Chain, as_chain, conversion_hint
from markovcredit.model.compiler import compile_parts
from markovcredit.model.dependence import Contagion
from markovcredit.model.entities import Firm, Part, Pool, RatedFirm, RateMap, as_names, mapped_rates
from markovcredit.model.generator_input import read_square
from markovcredit.model.joint_chain import joint_chain
from markovcredit.model.network import network_parts
from markovcredit.model.summary import overview
from markovcredit.rates import Rate, Steps
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table
from markovcredit.statespace.initial import describe_start, read_start, with_start, with_values
from markovcredit.statespace.nonnegativity import SignCheck

if TYPE_CHECKING:
    import networkx as nx
    import sympy

_PRINTED_PARTS = 30


@public()
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model(Displayed):
    r"""Firms, pools and factors, and how they affect each other.

    Joint states are tuples in the order of `names`, with the first name varying fastest.

    Parameters
    ----------
    parts : iterable
        Any mix of `Firm`, `RatedFirm`, `Pool`, `Factor`, `Contagion`, `Shock` and `Rule`.

    Attributes
    ----------
    parts : tuple
        The parts, in the order given.

    Notes
    -----
    The joint state is a Markov chain. Shocks apart, one name changes at a time, at a rate that may
    depend on the states of the others [1]_. If y is x with name i in the state :math:`y_i`,

    .. math:: Q(x, y) = \lambda^i(x_i, y_i \mid x).

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.

    Examples
    --------
    >>> model = Model([Firm("A", 0.02), Firm("B", 0.03), Contagion("B", "A", add=0.05)])
    >>> model.names, model.n_states
    (('A', 'B'), 4)
    >>> model.to_chain().states
    (('N', 'N'), ('D', 'N'), ('N', 'D'), ('D', 'D'))
    """

    parts: tuple[Part, ...]
    _compiled: CompiledModel
    _start: tuple[Table, ...]
    """The starting distributions that the parts do not give."""

    def __init__(self, parts: Iterable[Part]) -> None:
        self._assemble(as_tuple(parts, "the parts of a Model"), ())

    def _assemble(
        self, parts: tuple[Part, ...], start: Sequence[Table], compiled: CompiledModel | None = None
    ) -> Model:
        for part in parts:
            if isinstance(part, Model):
                raise InputError(
                    "a Model is not a part of another; unpack it, as in [*model.parts]"
                )
            if not isinstance(part, Part):
                raise InputError(
                    f"{part!r} is not a part of a model; use Firm, RatedFirm, Pool, Factor, "
                    "Contagion, Shock or Rule"
                )
        compiled = compiled or compile_parts(parts)
        restarted = {name for table in start for name in table.sources}
        compiled = with_start(compiled, list(start))
        for first, second in pairwise(compiled.parameters):
            if str(first) == str(second):
                raise InputError(
                    f"two different symbols are both called {first}, perhaps with different "
                    "assumptions; use one of them throughout"
                )
        SignCheck(compiled).check_known_rates()
        given = tuple(table for table in compiled.start if table.sources[0] in restarted)
        vars(self).update(parts=parts, _compiled=compiled, _start=given)
        return self

    def _with_parts(self, parts: Iterable[Part], start: Sequence[Table] | None = None) -> Model:
        """A model of other parts on the same states, from the same start unless one is given."""
        start = self._start if start is None else start
        return object.__new__(Model)._assemble(tuple(parts), start)

    def _map_rates(self, function: RateMap, start: Sequence[Table]) -> Model:
        """The model with its rates rewritten. A chain that firms share is rewritten once."""
        shared = {id(x.chain): x.chain for x in self.parts if isinstance(x, RatedFirm)}
        chains = {key: mapped_rates(chain, function) for key, chain in shared.items()}
        parts = (
            replace(x, chain=chains[id(x.chain)])
            if isinstance(x, RatedFirm)
            else x._map_rates(function)
            for x in self.parts
        )
        return self._with_parts(parts, start)

    @classmethod
    def from_matrix(cls, A: Any, names: Iterable[Name] | None = None) -> Model:
        r"""Firms with additive contagion, from one matrix.

        Parameters
        ----------
        A : array_like, DataFrame or sympy matrix
            Rates per year, with base intensities on the diagonal. ``A[i, j]`` is added to firm i
            when j defaults.
        names : sequence, optional
            Left out, they are a DataFrame's index, or ``"F1"``, ``"F2"`` and so on.

        Returns
        -------
        Model
            A `Firm` for each row, and the `Contagion` between them.

        Notes
        -----
        This is the model of [1]_, for any number of firms:

        .. math:: \lambda_i(t) = A_{ii} + \sum_{j \ne i} A_{ij} 1\{\tau_j \le t\}.

        References
        ----------
        .. [1] Jarrow, R. A. and Yu, F. (2001). Counterparty risk and the pricing of defaultable
           securities. *Journal of Finance* 56(5), 1765-1799.

        Examples
        --------
        >>> Model.from_matrix([[0.02, 0.05], [0, 0.03]], ["A", "B"]).parts
        (Firm('A', 0.02), Firm('B', 0.03), Contagion('B', 'A', add=0.05))
        """
        given = None if names is None else as_names(names, "names")
        labels, entries = read_square(A, given, "the contagion matrix")
        if given is None and labels == tuple(range(len(labels))):
            labels = tuple(f"F{i + 1}" for i in range(len(labels)))
        firms = as_names(labels, "names")
        return cls(
            [Firm(name, entries.get((i, i), 0.0)) for i, name in enumerate(firms)]
            + [Contagion(firms[j], firms[i], add=add) for (i, j), add in entries.items() if i != j]
        )

    @classmethod
    def from_network(cls, graph: nx.Graph[Any]) -> Model:
        """Firms from the nodes of a networkx graph, and contagion from its edges.

        Parameters
        ----------
        graph : networkx.Graph, DiGraph, MultiGraph or MultiDiGraph
            Each node has an ``intensity``. Each edge has ``add``, ``multiply`` or both, which act
            on its target once its source defaults, as in `Contagion`. An undirected edge acts both
            ways, and parallel edges all act. Other attributes, such as ``weight``, play no part.

        Returns
        -------
        Model
            A `Firm` for each node, and the `Contagion` of the edges.

        Examples
        --------
        >>> import networkx as nx
        >>> graph = nx.DiGraph([("Maker", "Supplier", {"multiply": 3})])
        >>> nx.set_node_attributes(graph, 0.02, "intensity")
        >>> Model.from_network(graph).parts[1:]
        (Firm('Supplier', 0.02), Contagion('Maker', 'Supplier', multiply=3.0))
        """
        return cls(network_parts(graph))

    @property
    def names(self) -> tuple[Name, ...]:
        """The names of the firms, pools and factors, in the order given."""
        return self._compiled.names

    @property
    def n_states(self) -> int:
        """The number of joint states."""
        return self._compiled.size

    @property
    def parameters(self) -> tuple[sympy.Symbol, ...]:
        """The sympy symbols that have no value yet, in alphabetical order."""
        return self._compiled.parameters

    def to_chain(self) -> Chain:
        """The joint chain, whose states are tuples.

        A rate that negative contagion takes below zero, in a state that the model cannot reach,
        is zero here.

        Returns
        -------
        Chain
            On all the joint states, with the first name varying fastest.
        """
        return joint_chain(self._compiled)

    def subs(self, values: Mapping[Any, Rate]) -> Model:
        """The model with symbols replaced.

        Parameters
        ----------
        values : dict
            From symbols, or their names, to numbers, expressions or other rates.

        Returns
        -------
        Model
            A new model, in which symbols that were given no value remain.

        Examples
        --------
        >>> from sympy import Symbol
        >>> Model([Firm("A", 2 * Symbol("a"))]).subs({"a": 0.01}).parts
        (Firm('A', 0.02),)
        """
        given = {
            key: rates.as_rate(value, f"the value of {key}", signed=True)
            for key, value in by_symbol(values, "subs").items()
        }
        known = [str(symbol) for symbol in self.parameters]
        missed = [name for name in known if name not in given]
        for key, _ in values.items():
            # One dict of symbols may serve several models, so a spare one is not always a slip.
            slip = not is_symbolic(key) or nearest(key, missed) or len(missed) == len(known) > 0
            if str(key) not in known and slip:
                raise unknown("parameter", str(key), missed or known)
        substitution = rates.Substitution(given)
        start = [with_values(table, given) for table in self._start]
        return self._map_rates(substitution, start)

    def starting_at(self, start: Any) -> Model:
        """The model started from other states, or from a distribution.

        Parameters
        ----------
        start : dict, Distribution, Series or array
            ``{name: state}``, ``{name: {state: probability}}``, or, for names that start
            dependent, ``{(name, name): {(state, state): probability}}``. The others start as
            before. Or what `distribution` returns, one of its marginals, or its flat values.

        Returns
        -------
        Model
            A new model with the same rates.

        Examples
        --------
        >>> model = Model([Firm("A", 0.02), Firm("B", 0.03)])
        >>> after = model.starting_at({"B": "D"})
        >>> unsure = model.starting_at({"B": {"N": 0.9, "D": 0.1}})
        """
        tables = read_start(self._compiled, start)
        restarted = {name for table in (*self._start, *tables) for name in table.sources}
        combined = [
            t for t in with_start(self._compiled, tables).start if t.sources[0] in restarted
        ]
        return object.__new__(Model)._assemble(self.parts, combined, self._compiled)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        starts = zip(self._compiled.start, other._compiled.start)
        return self.parts == other.parts and all(
            a.sources == b.sources and np.array_equal(a.values, b.values) for a, b in starts
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": self.parts, "_start": [(x.sources, x.values) for x in self._start]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        start = [x if isinstance(x, Table) else Table(*x) for x in state["_start"]]
        self._assemble(state["parts"], start)

    def __hash__(self) -> int:
        return hash((self.names, len(self.parts)))

    def _always(self, name: Name, **change: Any) -> Contagion:
        """A part that changes the default rates of `name` in every state."""
        pool = next((x for x in self.parts if isinstance(x, Pool) and x.name == name), None)
        if pool is None or pool.rating is None:
            return Contagion(name, name, when=self._compiled.by_name[name].states, **change)
        if pool.size == 1:
            raise InputError(f"the rated pool {name!r} has one name; make it a RatedFirm")
        # Each rated name feels every other one, in whatever grade.
        others = pool.size - 1
        shares = {k: x / others if k == "add" else x ** (1 / others) for k, x in change.items()}
        return Contagion(name, name, when=as_chain(pool.intensity, "its chain").states, **shares)

    def _start_text(self) -> str:
        shown = []
        for table in self._start:
            count, single = np.count_nonzero(table.values), len(table.sources) == 1
            state = f"<distribution on {count:,} states>"
            if count == 1:
                (labels,) = describe_start(self._compiled, table)
                state = repr(labels[0] if single else labels)
            shown.append(f"{table.sources[0] if single else table.sources!r}: {state}")
        return f".starting_at({{{', '.join(shown)}}})" if shown else ""

    def __repr__(self) -> str:
        lines = [repr(part) for part in self.parts[:_PRINTED_PARTS]]
        if len(self.parts) > _PRINTED_PARTS:
            lines.append(f"... and {len(self.parts) - _PRINTED_PARTS:,} more parts")
        parts = "".join(f"    {line},\n" for line in lines)
        return f"Model([\n{parts}]){self._start_text()}"

    def _panels(self) -> list[Panel]:
        return overview(self.parts, self._compiled)


def as_compiled(model: Any) -> CompiledModel:
    """The compiled model behind a `Model`, or an error for anything else."""
    if not isinstance(model, Model):
        hint = "; put a chain in one with RatedFirm" if isinstance(model, Chain) else ""
        if {"chain", "model"} & set(dir(model)):
            hint = f"; {conversion_hint(model)}"
        raise InputError(f"this needs a Model, not {type(model).__name__}{hint}")
    return model._compiled


CHAIN_NAME = "chain"


def compile_chain_or_model(value: Any, rating: Any = None) -> CompiledModel:
    """A model compiled; or a chain, as one firm, `CHAIN_NAME`, that starts at `rating`."""
    if isinstance(value, Model):
        return value._compiled
    if not isinstance(value, Chain | Steps):
        raise InputError(
            f"this needs a Chain or a Model, not {type(value).__name__}; {conversion_hint(value)}"
        )
    chain = as_chain(value, "the chain")
    firm = RatedFirm(CHAIN_NAME, chain, chain.states[0] if rating is None else rating)
    return compile_parts([firm])


def with_parts(model: Model, parts: Iterable[Part], start: Sequence[Table] | None = None) -> Model:
    """A model of other parts on the same states, from the same start unless one is given."""
    return model._with_parts(parts, start)


def map_model_rates(model: Model, function: RateMap, start: Sequence[Table] | None = None) -> Model:
    """The model with `function` applied to each rate, from the same start unless one is given."""
    return model._map_rates(function, model._start if start is None else start)


def start_overrides(model: Model) -> tuple[Table, ...]:
    """The starting distributions that `starting_at` has put in place of the parts' own."""
    return model._start


def unconditional_contagion(model: Model, name: Name, **change: float) -> Contagion:
    """A part that applies ``add=`` or ``multiply=`` to the default rates of `name`, always."""
    return model._always(name, **change)
