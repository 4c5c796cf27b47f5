"""Showing how a question would be answered."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, cast

import pandas as pd

from markovcredit._lib.cost import Cost
from markovcredit._lib.public import public
from markovcredit.errors import InputError, TooLargeError
from markovcredit.reduction.plan import Node, known

# A plan prints so many different reductions, and so many different solves.
_MOST_LINES = 12


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What a question would solve, as `explain` returns it.

    Attributes
    ----------
    reductions : tuple of str
        The steps, such as lumping, that make the problem smaller.
    solves : DataFrame
        The ``states``, ``method`` and ``memory`` (in bytes, roughly) of each, largest first.
    refusal : str or None
        Why the question would raise `TooLargeError`, if it would.
    seconds : float
        A rough bound on the time of all the solves.
    """

    reductions: tuple[str, ...]
    solves: pd.DataFrame
    refusal: str | None
    seconds: float = 0.0
    _printed: tuple[str, ...] = ()

    @property
    def states(self) -> int:
        """The states of the largest solve."""
        return int(max(self.solves["states"], default=0))

    @property
    def method(self) -> str | None:
        """The method of the largest solve."""
        return next(iter(self.solves["method"]), None)

    @property
    def memory(self) -> float:
        """Roughly the most bytes in use at once."""
        return float(max(self.solves["memory"], default=0))

    def __repr__(self) -> str:
        solves = [
            f"solve {states:,} states by {method}, in {memory / 2**20:,.0f} MiB"
            for states, method, memory in self.solves.itertuples(index=False)
        ]
        lines = [*_counted(self._printed or self.reductions), *_counted(solves)]
        if self.refusal is not None:
            lines.append(f"raises TooLargeError: {self.refusal}")
        return "\n- ".join(["Plan:", *lines])


def _counted(lines: Iterable[str]) -> Iterator[str]:
    """Each different line once, with how often it comes."""
    counts = Counter(lines)
    for line, count in islice(counts.items(), _MOST_LINES):
        yield f"{line} ({count} times)" if count > 1 else line
    if len(counts) > _MOST_LINES:
        yield f"and {len(counts) - _MOST_LINES} more"


def explain(question: Callable[..., object], /, *arguments: object, **options: object) -> Plan:
    """How a question would be answered, without solving it.

    Parameters
    ----------
    question : function
        The function to plan, such as `default_count`, `survival` or `price`.
    *arguments : tuple
        The positional arguments that you would pass to it.
    **options : dict
        The keywords that you would pass to it.

    Returns
    -------
    Plan
        The reductions, and each solve's states, method and memory. Print it to read it.

    Examples
    --------
    >>> import markovcredit as mc
    >>> names = [f"F{i}" for i in range(100)]
    >>> firms = [mc.Firm(name, 0.01) for name in names]
    >>> model = mc.Model([*firms, mc.Contagion(names, names, add=0.001)])
    >>> explain(mc.default_count, model, 5)
    Plan:
    - lump 100 exchangeable names, such as 'F0'
    - solve 101 states by uniformization, in 0 MiB
    """
    make_plan = _planning(question)
    nodes: list[Node[Any]] = []
    costed: dict[Node[Any], list[Cost]] = defaultdict(list)

    def costs() -> Iterator[Cost]:
        for node in nodes:
            for cost in node.costs():
                yield cost
                # Only a cost that was afforded gets this far.
                costed[node].append(cost)

    refusal = None
    try:
        tree = make_plan(*arguments, **options)
        nodes += tree.walk()
        tree.require_affordable(costs())
    except TooLargeError as error:
        refusal = str(error)

    return Plan(
        reductions=tuple(line for node in nodes for line in node.reduction.splitlines()),
        solves=_solves(costed.values()),
        refusal=refusal,
        seconds=sum(cost.seconds for steps in costed.values() for cost in steps),
        _printed=tuple(
            line for node in nodes for line in (node.printed or node.reduction).splitlines()
        ),
    )


def _planning(question: Callable[..., object]) -> Callable[..., Node[Any]]:
    """The function that plans a question."""
    if make_plan := getattr(question, "_plan", None):
        return cast(Callable[..., Node[Any]], make_plan)
    # The representations that solve nothing have no plan, and are simply tried.
    if getattr(question, "__module__", "").startswith("markovcredit.conditional"):
        return lambda *arguments, **options: known(question(*arguments, **options))
    raise InputError(
        "explain takes a numeric question and then its arguments, as in "
        "explain(mc.default_count, model, 5)"
    )


def _solves(costs_by_node: Iterable[list[Cost]]) -> pd.DataFrame:
    """A row for each node that solves a chain, largest first."""
    rows = []
    for costs in costs_by_node:
        largest = max(costs, key=lambda cost: (cost.states, cost.seconds))
        if largest.method:
            rows.append((largest.states, largest.method, max(cost.memory for cost in costs)))
    return pd.DataFrame(sorted(rows, reverse=True), columns=["states", "method", "memory"])
