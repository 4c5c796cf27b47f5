"""Finding the messages that offer a cure, so that a test can require one row for each."""

import ast
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pytest
from scipy.linalg import expm

import markovcredit

PACKAGE = Path(markovcredit.__file__).parent
# An argument, a question, or a second clause: "row 'A' is empty; merge it".
_CURE = re.compile(r"\w=|\?|; |\bgive\b")
# These word a cure of their own.
_ADVISERS = {"keyword", "unknown", "require_known", "require_distinct"}


class Cure(NamedTuple):
    """A mistake, a pattern that its cure matches, and the call that follows that cure.

    `cured` returns whether the answer is then right, judged by a figure from outside the library
    where there is one.
    """

    mistake: Callable[[], object]
    says: str
    cured: Callable[[], bool]

    def error(self):
        """What the mistake raises, a warning included."""
        ours = markovcredit.AccuracyWarning, markovcredit.DataWarning
        with warnings.catch_warnings():
            for category in ours:
                warnings.simplefilter("error", category)
            with pytest.raises((markovcredit.MarkovCreditError, *ours)) as caught:
                self.mistake()
        return caught.value

    def check(self):
        error = self.error()
        advice = str(error) if isinstance(error, Warning) else error.cure
        assert re.search(self.says, advice), str(error)
        assert self.cured()


def offers_cure(node):
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        called = ast.unparse(node.value.func)
        if called not in ("warn", "warnings.warn"):
            return called in _ADVISERS
    elif not isinstance(node, ast.Raise):
        return False
    return any(
        (isinstance(x, ast.keyword) and x.arg == "cure")
        or (isinstance(x, ast.Constant) and isinstance(x.value, str) and _CURE.search(x.value))
        or (isinstance(x, ast.Name) and x.id in _ADVISERS)
        for x in ast.walk(node)
    )


def is_raise(node):
    """Whether it raises an error of its own, with a cure or without."""
    return isinstance(node, ast.Raise) and node.exc is not None


def cures_in(*patterns, kind=offers_cure):
    """The file, first line and last line of each statement that offers a cure."""
    paths = [path for pattern in patterns for path in sorted(PACKAGE.glob(pattern))]
    return [
        (path, node.lineno, node.end_lineno)
        for path in paths
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if kind(node)
    ]


def lines_of(error):
    """The file and line of each frame that an error came through, before it was reworded too."""
    lines = set()
    while error is not None:
        trace = error.__traceback__
        while trace is not None:
            lines.add((Path(trace.tb_frame.f_code.co_filename), trace.tb_lineno))
            trace = trace.tb_next
        error = error.__context__
    return lines


def untested(errors, *patterns, kind=offers_cure):
    """Where the modules that match `patterns` offer a cure that none of the `errors` came from.

    A warning counts if it was raised, as under ``warnings.simplefilter("error")``.
    """
    reached = set().union(*map(lines_of, errors))
    return [
        f"{path.relative_to(PACKAGE)}:{first}"
        for path, first, last in cures_in(*patterns, kind=kind)
        if not any((path, line) in reached for line in range(first, last + 1))
    ]


def in_little_memory(call, limit=2**31):
    """The same call, as on a machine with so many bytes."""

    def limited():
        with patch("markovcredit._lib.limits.memory_limit", lambda: limit):
            return call()

    return limited


def in_economy(intensities, *parts, multiply=4):
    """Firms 0, 1, ... whose intensities are multiplied in a bust, and any other parts."""
    mc = markovcredit
    cycle = mc.Chain({("boom", "bust"): 0.2, ("bust", "boom"): 0.5}, default=False)
    names = list(range(len(intensities)))
    firms = [mc.Firm(name, intensity) for name, intensity in zip(names, intensities)]
    bust = mc.Contagion("E", names, when="bust", multiply=multiply)
    return mc.Model([*firms, mc.Factor("E", cycle, "boom"), bust, *parts])


def pds_in_economy(intensities, t=1):
    """The default probabilities of those firms, by the Feynman-Kac formula."""
    cycle = np.array([[-0.2, 0.2], [0.5, -0.5]])
    return np.array([1 - expm(t * (cycle - np.diag([x, 4 * x])))[0].sum() for x in intensities])
