"""Showing how a question would be answered."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.public import public
from markovcredit.errors import InputError, TooLargeError
from markovcredit.solvers.rehearsal import rehearsing

_PRINTED = 12
_EXPLAINED = ("markovcredit.analysis", "markovcredit.pricing.valuation", "markovcredit.conditional")


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What a question would solve, as `explain` returns it.

    Attributes
    ----------
    reductions : tuple of str
    solves : DataFrame
        The ``states``, ``method`` and ``memory`` (in bytes, roughly) of each, largest first.
    refusal : str or None
        Why the question would raise `TooLargeError`, if it would.
    """

    reductions: tuple[str, ...]
    solves: pd.DataFrame
    refusal: str | None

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
        lines = []
        for steps in map(Counter, (self.reductions, solves)):
            lines += [x + f" ({n} times)" * (n > 1) for x, n in list(steps.items())[:_PRINTED]]
            lines += [f"and {len(steps) - _PRINTED} more"] * (len(steps) > _PRINTED)
        lines += [f"refuse: {self.refusal}"] * (self.refusal is not None)
        return "\n- ".join(["Plan:", *lines])


def explain(question: Callable[..., Any], /, *arguments: Any, **options: Any) -> Plan:
    """How a question would be answered, without solving it.

    Parameters
    ----------
    question : function
        Such as `default_count`, `survival` or `price`.
    *arguments, **options
        What you would pass to it.

    Returns
    -------
    Plan

    Examples
    --------
    >>> import markovcredit as mc
    >>> names = [f"F{i}" for i in range(100)]
    >>> firms = [mc.Firm(name, 0.01) for name in names]
    >>> model = mc.Model([*firms, mc.Contagion(names, names, add=0.001)])
    >>> explain(mc.default_count, model, 5)
    Plan:
    - count 100 alike names, such as 'F0'
    - solve 101 states by uniformization, in 0 MiB
    """
    if not callable(question) or not getattr(question, "__module__", "").startswith(_EXPLAINED):
        raise InputError(
            "explain takes a numeric question and then its arguments, as in "
            "explain(mc.default_count, model, 5)"
        )
    refusal = None
    with rehearsing() as found, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            question(*arguments, **options)
        except TooLargeError as error:
            refusal = str(error)
        except (InputError, ArithmeticError):
            # Once a solve has been skipped, the question is working on a law that never moved.
            if not found.solves:
                raise
    solves = sorted(found.solves, reverse=True)
    return Plan(
        tuple(found.reductions),
        pd.DataFrame(solves, columns=["states", "method", "memory"]),
        refusal,
    )
