"""Solving v' = vQ exactly, by the poles of v (xI - Q)^-1.

The communicating classes are taken in an order in which each comes after those that lead to it.
On a class, the transform is the inflow times adj(xI - Q) / det(xI - Q); for one state that is the
inflow over x minus its diagonal entry. Around a root r of an irreducible factor of a determinant,
this recursion runs on Laurent series in x - r, and the coefficient of (x - r)^-(k+1) multiplies
t^k exp(rt) / k!. All the roots of one factor are handled at once, by working modulo it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import networkx as nx
import sympy

from markovcredit.symbolic.coefficients import Algebra, Coefficient
from markovcredit.symbolic.components import CommunicatingClass, Rows
from markovcredit.symbolic.deadline import Deadline
from markovcredit.symbolic.exponential_sum import ExponentialSum
from markovcredit.symbolic.polynomials import Polynomial, as_polynomials
from markovcredit.symbolic.roots import Roots

type LaurentSeries = dict[int, Coefficient]
"""The coefficient of each power of x - r."""

type _UnsummedSeries = dict[int, list[Coefficient]]
"""The terms that add up to each coefficient of a Laurent series."""

type Weights = Callable[[Any], Mapping[Hashable, sympy.Expr | int]]
"""What a state adds to each of the outputs, as expressions."""


def itself(state: Hashable) -> dict[Hashable, int]:
    """The weights that make each state its own output."""
    return {state: 1}


class System:
    """A constant matrix of sympy expressions, and weights by which its states are read.

    The states from which no output can be reached are dropped.

    Attributes
    ----------
    rows : dict
        The matrix's nonzero entries as polynomials, by row and column.
    outputs : dict
        The nonzero weights as polynomials, by state and output.
    algebra : Algebra
        That of the ring which holds those polynomials.
    """

    def __init__(self, rows: Rows, deadline: Deadline, weights: Weights = itself) -> None:
        outputs = {i: {key: w for key, w in weights(i).items() if w != 0} for i in rows}
        graph = _graph_leading_to([i for i in rows if outputs[i]], rows)
        entries = {i: {j: rate for j, rate in rows[i].items() if j in graph} for i in graph}

        # Each distinct expression becomes a polynomial once.
        expressions = dict.fromkeys(
            value for table in (entries, outputs) for i in graph for value in table[i].values()
        )
        ring, converted = as_polynomials([sympy.sympify(value) for value in expressions])
        polynomial = dict(zip(expressions, converted))

        self.algebra = Algebra(ring, deadline)
        self.rows = {
            i: {j: polynomial[rate] for j, rate in entries[i].items() if polynomial[rate]}
            for i in graph
        }
        self.outputs = {i: {key: polynomial[w] for key, w in outputs[i].items()} for i in graph}
        self._graph = graph

    @cached_property
    def classes(self) -> list[CommunicatingClass]:
        """The communicating classes, each after all that lead to it."""
        order = {state: number for number, state in enumerate(self.rows)}
        condensed = nx.condensation(self._graph)
        members = {
            node: sorted(states, key=order.__getitem__)
            for node, states in condensed.nodes(data="members")
        }
        ranked = nx.lexicographical_topological_sort(
            condensed, key=lambda node: order[members[node][0]]
        )
        return [CommunicatingClass(members[node], self.rows, self.algebra) for node in ranked]

    @cached_property
    def onward(self) -> dict[Hashable, list[tuple[Hashable, Coefficient]]]:
        """The entries that lead from each state into later classes."""
        onward = {}
        for class_ in self.classes:
            for i in class_.states:
                row = self.rows[i]
                onward[i] = [(j, self.algebra.of(row[j])) for j in row if j not in class_.states]
        return onward

    @cached_property
    def poles(self) -> list[Pole]:
        """One for each irreducible factor of the characteristic polynomial."""
        first_class: dict[Polynomial, CommunicatingClass] = {}
        for class_ in self.classes:
            for factor in class_.factors:
                first_class.setdefault(factor, class_)
        return [Pole(self, factor, class_) for factor, class_ in first_class.items()]

    def solve(
        self, start: Mapping[Hashable, sympy.Rational], time: sympy.Expr
    ) -> dict[Hashable, ExponentialSum]:
        """Each output after `time`, from rational weights on the states."""
        results: dict[Hashable, ExponentialSum] = defaultdict(ExponentialSum)
        for pole in self.poles:
            for key, series in pole.principal_parts(start).items():
                self.algebra.deadline.check()
                by_power_of_time = {-1 - power: value for power, value in series.items()}
                results[key].terms += pole.roots.terms(by_power_of_time, time)
        return dict(results)


def _graph_leading_to(targets: list[Hashable], rows: Rows) -> nx.DiGraph:
    """The graph of the matrix, on the states from which one of `targets` can be reached."""
    graph = nx.DiGraph()
    graph.add_nodes_from(rows)
    graph.add_edges_from((i, j) for i in rows for j in rows[i] if j != i and j in rows)

    layers = nx.bfs_layers(graph.reverse(copy=False), targets)
    leading = {state for layer in layers for state in layer}
    graph.remove_nodes_from(rows.keys() - leading)
    return graph


class Pole:
    """The roots r of one irreducible factor, and the Laurent series around them."""

    def __init__(self, system: System, factor: Polynomial, class_: CommunicatingClass) -> None:
        discriminant = class_.discriminant(factor) if factor.degree() == 2 else None
        self.roots = Roots(factor, discriminant)
        self.multiplicity = sum(each.factors.get(factor, 0) for each in system.classes)
        self._system = system
        self._factor = factor
        self._modulus = factor if factor.degree() > 1 else None
        self._taylor: dict[Polynomial, list[Coefficient]] = {}

        # How many more times a path on from each state can be divided by x - r. A term of that
        # power or higher can never reach a negative one, so it is left out.
        self._poles_ahead: dict[Hashable, int] = {}
        for each in reversed(system.classes):
            later = (self._poles_ahead[j] for i in each.states for j, _ in system.onward[i])
            count = each.factors.get(factor, 0) + max(later, default=0)
            self._poles_ahead.update(dict.fromkeys(each.states, count))

    def total(self, terms: Iterable[Coefficient]) -> Coefficient:
        """A sum of coefficients that may hold the root."""
        return self._system.algebra.total(terms, self._modulus)

    def principal_parts(
        self, start: Mapping[Hashable, sympy.Rational]
    ) -> dict[Hashable, LaurentSeries]:
        """The negative powers in the Laurent series of each output."""
        system = self._system
        inflow: dict[Hashable, _UnsummedSeries] = defaultdict(lambda: defaultdict(list))
        outputs: dict[Hashable, _UnsummedSeries] = defaultdict(lambda: defaultdict(list))
        for state, weight in start.items():
            if self._poles_ahead.get(state):
                inflow[state][0].append(Coefficient(sympy.QQ.convert(weight), {}))

        def pass_on(state: Hashable, power: int, coefficient: Coefficient) -> None:
            for entered, rate in system.onward[state]:
                if power < self._poles_ahead[entered]:
                    inflow[entered][power].append(coefficient * rate)
            if power < 0:
                for key, weight in system.outputs[state].items():
                    outputs[key][power].append(coefficient * system.algebra.of(weight))

        for class_ in system.classes:
            entering = [self._summed(inflow.pop(state, {})) for state in class_.states]
            if not any(entering):
                continue
            for state, series in zip(class_.states, self._times_resolvent(class_, entering)):
                for power, coefficient in series.items():
                    pass_on(state, power, coefficient)

        summed = {key: self._summed(terms) for key, terms in outputs.items()}
        return {key: series for key, series in summed.items() if series}

    def _summed(self, terms: _UnsummedSeries) -> LaurentSeries:
        totals = {power: self.total(terms[power]) for power in sorted(terms)}
        return {power: total for power, total in totals.items() if total}

    def _times_resolvent(
        self, class_: CommunicatingClass, entering: list[LaurentSeries]
    ) -> list[LaurentSeries]:
        """The inflow times the class's own resolvent, to the order that later poles need."""
        assert class_.resolvent is not None
        limit = self._poles_ahead[class_.states[0]]
        results = []
        for column in zip(*class_.resolvent.adjugate):
            numerator = self._dot(entering, column, limit)
            results.append(self._over_determinant(numerator, class_, limit))
        return results

    def _dot(
        self, row: list[LaurentSeries], column: Iterable[Polynomial], limit: int
    ) -> LaurentSeries:
        """A row of series times a column of polynomials, in the powers below `limit`."""
        terms = defaultdict(list)
        for series, entry in zip(row, column):
            for power, coefficient in series.items():
                for k, taylor in enumerate(self._taylor_at_root(entry, limit - power)):
                    terms[power + k].append(coefficient * taylor)
        return self._summed(terms)

    def _over_determinant(
        self, series: LaurentSeries, class_: CommunicatingClass, limit: int
    ) -> LaurentSeries:
        for factor, multiplicity in class_.factors.items():
            for _ in range(multiplicity):
                series = self._divided(series, factor, limit)
                if factor == self._factor:
                    limit -= 1
        return series

    def _divided(self, series: LaurentSeries, factor: Polynomial, limit: int) -> LaurentSeries:
        """The long division of a series, known in the powers below `limit`, by a polynomial."""
        if not series:
            return series

        # The pole's own factor vanishes at the root, so dividing by it lowers every power by one.
        shift = 1 if factor == self._factor else 0
        lowest = min(series)
        leading, *higher = self._taylor_at_root(factor, limit - lowest + shift)[shift:]

        quotient: LaurentSeries = {}
        for power in range(lowest, limit):
            terms = [series[power]] if power in series else []
            for k, taylor in enumerate(higher, 1):
                if power - k in quotient:
                    terms.append(-(quotient[power - k] * taylor))
            if remainder := self.total(terms):
                quotient[power] = remainder / leading
        return {power - shift: coefficient for power, coefficient in quotient.items()}

    def _taylor_at_root(self, polynomial: Polynomial, count: int) -> list[Coefficient]:
        """The first Taylor coefficients of a polynomial in x, at the root."""
        known = self._taylor.setdefault(polynomial, [])
        while len(known) < min(count, polynomial.degree() + 1):
            order = len(known)
            derivative = polynomial
            for _ in range(order):
                derivative = derivative.diff(polynomial.ring.gens[0])
            value = derivative.rem(self._factor) / math.factorial(order)
            known.append(self._system.algebra.of(value))
        return known[:count]
