"""A model: parts, compiled once."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.display import Displayed, Panel
from markovcredit._lib.public import public
from markovcredit._lib.typing import Name, Scalar
from markovcredit._lib.validation import as_tuple, by_symbol, is_symbolic
from markovcredit.errors import InputError, nearest, unknown
from markovcredit.model.chain import Chain, as_chain, conversion_hint, map_chain_rates
from markovcredit.model.compiler import compile_parts
from markovcredit.model.dependence import Contagion
from markovcredit.model.entities import (
    Firm,
    Part,
    Pool,
    RatedFirm,
    RateMap,
    as_names,
    map_part_rates,
)
from markovcredit.model.generator_input import read_square
from markovcredit.model.joint_chain import joint_chain
from markovcredit.model.network import network_parts
from markovcredit.model.summary import overview
from markovcredit.rates import Rate, Steps
from markovcredit.statespace.compiled_model import CHAIN_NAME, CompiledModel
from markovcredit.statespace.component import Table
from markovcredit.statespace.initial import describe_start, read_start, with_start, with_values
from markovcredit.statespace.nonnegativity import SignCheck

if TYPE_CHECKING:
    import networkx as nx
    import sympy


# A model with more parts than this prints only the first of them.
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
        """Check the parts and set the fields. They are compiled, unless that is done already."""
        for part in parts:
            _require_part(part)
        compiled = with_start(compiled or compile_parts(parts), list(start))
        _require_distinct_symbols(compiled)
        SignCheck(compiled).check_known_rates()

        overrides = _tables_of(compiled, restarted_in=start)
        vars(self).update(parts=parts, _compiled=compiled, _start=overrides)
        return self

    @classmethod
    def from_matrix(cls, A: object, names: Iterable[Name] | None = None) -> Model:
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
        names = as_names(labels, "names")

        firms = [Firm(name, entries.get((i, i), 0.0)) for i, name in enumerate(names)]
        links = [Contagion(names[j], names[i], add=x) for (i, j), x in entries.items() if i != j]
        return cls([*firms, *links])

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
        _require_no_misspelling([key for key, _ in values.items()], self.parameters)
        start = [with_values(table, given) for table in self._start]
        return map_model_rates(self, rates.Substitution(given), start)

    def starting_at(self, start: object) -> Model:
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
        restarted = with_start(self._compiled, tables)
        overrides = _tables_of(restarted, restarted_in=[*self._start, *tables])
        return object.__new__(Model)._assemble(self.parts, overrides, self._compiled)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        starts = zip(self._compiled.start, other._compiled.start)
        return self.parts == other.parts and all(
            a.sources == b.sources and np.array_equal(a.values, b.values) for a, b in starts
        )

    def __getstate__(self) -> dict[str, object]:
        # Nothing compiled is saved, so that a pickle does not depend on the private classes.
        start = [(table.sources, table.values) for table in self._start]
        return {"parts": self.parts, "_start": start}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release saved whole tables.
        start = [x if isinstance(x, Table) else Table(*x) for x in state["_start"]]
        self._assemble(state["parts"], start)

    def __hash__(self) -> int:
        return hash((self.names, len(self.parts)))

    def _start_text(self) -> str:
        """The call of `starting_at` that gives this model its start, if it needs one."""
        if not self._start:
            return ""
        entries = ", ".join(_start_entry(self._compiled, table) for table in self._start)
        return f".starting_at({{{entries}}})"

    def __repr__(self) -> str:
        lines = [repr(part) for part in self.parts[:_PRINTED_PARTS]]
        if len(self.parts) > _PRINTED_PARTS:
            lines.append(f"... and {len(self.parts) - _PRINTED_PARTS:,} more parts")
        parts = "".join(f"    {line},\n" for line in lines)
        return f"Model([\n{parts}]){self._start_text()}"

    def _panels(self) -> list[Panel]:
        return overview(self.parts, self._compiled)


def _require_part(part: object) -> None:
    if isinstance(part, Model):
        raise InputError("a Model is not a part of another", cure="unpack it, as in [*model.parts]")
    if not isinstance(part, Part):
        raise InputError(
            f"{part!r} is not a part of a model",
            cure="use Firm, RatedFirm, Pool, Factor, Contagion, Shock or Rule",
        )


def _require_distinct_symbols(compiled: CompiledModel) -> None:
    for first, second in pairwise(compiled.parameters):
        if str(first) == str(second):
            raise InputError(
                f"two different symbols are both called {first}, perhaps with different "
                "assumptions",
                cure="use one of them throughout",
            )


def _require_no_misspelling(keys: Sequence[object], parameters: Sequence[sympy.Symbol]) -> None:
    """Raise for a key of `subs` that names no parameter, if it looks like a mistake.

    One dict of symbols may serve several models, so a spare symbol is not always one.
    """
    known = [str(symbol) for symbol in parameters]
    given = {str(key) for key in keys}
    missed = [name for name in known if name not in given]
    matches_nothing = bool(known) and missed == known

    for key in keys:
        if str(key) in known:
            continue
        if matches_nothing or not is_symbolic(key) or nearest(key, missed):
            raise unknown("parameter", str(key), missed or known)


def _tables_of(compiled: CompiledModel, restarted_in: Iterable[Table]) -> tuple[Table, ...]:
    """A model's starting tables for the names that are in some of the tables `restarted_in`."""
    restarted = {name for table in restarted_in for name in table.sources}
    return tuple(table for table in compiled.start if table.sources[0] in restarted)


def _start_entry(compiled: CompiledModel, table: Table) -> str:
    """A starting table as an entry of the dict that `starting_at` takes."""
    is_one_name = len(table.sources) == 1
    key = table.sources[0] if is_one_name else table.sources
    n_states = np.count_nonzero(table.values)
    if n_states != 1:
        return f"{key!r}: <distribution on {n_states:,} states>"
    (labels,) = describe_start(compiled, table)
    state = labels[0] if is_one_name else labels
    return f"{key!r}: {state!r}"


def as_compiled(model: object) -> CompiledModel:
    """The compiled model behind a `Model`, or an error for anything else."""
    if isinstance(model, Model):
        return model._compiled

    cure = ""
    if {"chain", "model"} & set(dir(model)):
        cure = conversion_hint(model)
    elif isinstance(model, Chain):
        cure = "put a chain in one with RatedFirm"
    raise InputError(f"this needs a Model, not {type(model).__name__}", cure=cure)


def compile_chain_or_model(value: object, rating: Hashable = None) -> CompiledModel:
    """A model compiled; or a chain, as one firm, `CHAIN_NAME`, that starts at `rating`."""
    if isinstance(value, Model):
        return value._compiled
    if not isinstance(value, Chain | Steps):
        raise InputError(
            f"this needs a Chain or a Model, not {type(value).__name__}",
            cure=conversion_hint(value),
        )
    chain = as_chain(value, "the chain")
    firm = RatedFirm(CHAIN_NAME, chain, chain.states[0] if rating is None else rating)
    return compile_parts([firm])


def with_parts(model: Model, parts: Iterable[Part], start: Sequence[Table] | None = None) -> Model:
    """A model of other parts on the same states, from the same start unless one is given."""
    if start is None:
        start = start_overrides(model)
    return object.__new__(Model)._assemble(tuple(parts), start)


def map_model_rates(model: Model, function: RateMap, start: Sequence[Table] | None = None) -> Model:
    """The model with `function` applied to each rate, from the same start unless one is given."""
    # A chain that firms share is rewritten once, so that they go on sharing it.
    chains: dict[int, Chain] = {}
    parts: list[Part] = []
    for part in model.parts:
        if isinstance(part, RatedFirm):
            if id(part.chain) not in chains:
                chains[id(part.chain)] = map_chain_rates(
                    as_chain(part.chain, "the chain"), function
                )
            parts.append(replace(part, chain=chains[id(part.chain)]))
        else:
            parts.append(map_part_rates(part, function))
    return with_parts(model, parts, start)


def start_overrides(model: Model) -> tuple[Table, ...]:
    """The starting distributions that `starting_at` has put in place of the parts' own."""
    return model._start


def unconditional_contagion(
    model: Model, name: Name, *, add: Scalar | None = None, multiply: Scalar | None = None
) -> Contagion:
    """A part that adds to or multiplies the default rates of `name`, whatever the state."""
    pools = (part for part in model.parts if isinstance(part, Pool) and part.name == name)
    pool = next(pools, None)
    if pool is None or pool.rating is None:
        states = as_compiled(model).by_name[name].states
        return Contagion(name, name, add=add, multiply=multiply, when=states)
    if pool.size == 1:
        raise InputError(f"the rated pool {name!r} has one name", cure="make it a RatedFirm")

    # Each of the other names acts on a rated name, in whatever grade, so each gives a share.
    others = pool.size - 1
    return Contagion(
        name,
        name,
        add=None if add is None else add / others,
        multiply=None if multiply is None else multiply ** (1 / others),
        when=as_chain(pool.intensity, "its chain").states,
    )
