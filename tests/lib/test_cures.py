"""Every cure that the shared checks of arguments, rates, limits and files offer works."""

import sys
from itertools import count, islice
from math import exp, inf
from pathlib import Path
from unittest import mock

import pytest
import sympy
from pytest import approx

import markovcredit as mc
from markovcredit import Firm, Model, Steps
from markovcredit._lib import files, limits
from markovcredit._lib.validation import as_level, require_distinct, require_extra
from tests.support.cures import Cure, untested

MODULES = ("_lib/*.py", "rates.py")

MODEL = Model([Firm("A", 0.1)])


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("book.csv").write_bytes(b"name")


def survival(rate):
    return mc.survival(Model([Firm("A", rate)]), "A", 2)


def times_of_at_most_ten(times):
    with mock.patch("markovcredit._lib.validation._MAX_DRAWN", 10):
        return mc.survival(MODEL, "A", times)


def read_then_write(path):
    with files.protecting_inputs():
        files.write_whole(path, files.read_bytes("book.csv", 10))
    return Path(path).read_bytes()


def halves_of_the_file():
    Path("first.csv").write_bytes(b"na")
    Path("second.csv").write_bytes(b"me")
    return [files.read_bytes(path, 2) for path in ("first.csv", "second.csv")]


def without_networkx():
    with mock.patch.dict(sys.modules, networkx=None):
        require_extra("networkx", "plot", "drawing")


def passes(check, *arguments):
    """True, unless the check raises."""
    check(*arguments)
    return True


CURES = {
    # Rates.
    "text for a rate": Cure(
        lambda: survival("0.1"), "a rate is a number", lambda: survival(0.1) == approx(exp(-0.2))
    ),
    "an infinite rate": Cure(
        lambda: survival(inf), "finite", lambda: survival(0.1) == approx(exp(-0.2))
    ),
    "a negative rate": Cure(
        lambda: survival(-0.1), "not be negative", lambda: survival(0.1) == approx(exp(-0.2))
    ),
    "a negative expression": Cure(
        lambda: Firm("A", -sympy.Symbol("a", positive=True)),
        "not be negative",
        lambda: Firm("A", sympy.Symbol("a", positive=True)).intensity.is_positive,
    ),
    "a value for each break": Cure(
        lambda: Steps([1], [0.1]),
        "one more value",
        lambda: survival(Steps([1], [0.1, 0.2])) == approx(exp(-0.3)),
    ),
    # Times.
    "no times": Cure(
        lambda: mc.survival(MODEL, "A", []),
        "at least one",
        lambda: mc.survival(MODEL, "A", [2]).iloc[0] == approx(exp(-0.2)),
    ),
    "times without end": Cure(
        lambda: times_of_at_most_ten(count()),
        "give fewer",
        lambda: times_of_at_most_ten(islice(count(), 3)).iloc[-1] == approx(exp(-0.2)),
    ),
    "a length for a date": Cure(
        lambda: mc.survival(MODEL, "A", 2, start=3),
        "dates on the model's clock",
        lambda: mc.survival(MODEL, "A", 3 + 2, start=3) == approx(exp(-0.2)),
    ),
    "times without names": Cure(
        lambda: mc.joint_survival(MODEL, [2]),
        "{name: time}",
        lambda: mc.joint_survival(MODEL, {"A": 2}) == approx(exp(-0.2)),
    ),
    # Labels and levels.
    "an unknown label": Cure(
        lambda: mc.survival(MODEL, "Z", 2),
        "choose from 'A'",
        lambda: mc.survival(MODEL, "A", 2) == approx(exp(-0.2)),
    ),
    "a list for a label": Cure(
        lambda: require_distinct("the state", [["A"]]),
        "text or a number",
        lambda: passes(require_distinct, "the state", ["A"]),
    ),
    "a repeated label": Cure(
        lambda: require_distinct("the state", ["A", "A"]),
        "each one once",
        lambda: passes(require_distinct, "the state", ["A"]),
    ),
    "a percentage for a level": Cure(
        lambda: as_level(99), "0.99 for 99%", lambda: as_level(0.99) == 0.99
    ),
    # The limits and the extras pass on the cure of whatever calls them.
    "too much memory": Cure(
        lambda: limits.require_memory(1e30, "the job", "make it smaller"),
        "^make it smaller$",
        lambda: passes(limits.require_memory, 1e3, "the job", "make it smaller"),
    ),
    "too much time": Cure(
        lambda: limits.require_time(1e9, "the job", "make it shorter"),
        "^make it shorter$",
        lambda: passes(limits.require_time, 1, "the job", "make it shorter"),
    ),
    "a missing extra": Cure(
        without_networkx,
        r"markovcredit\[plot\]",
        lambda: passes(require_extra, "networkx", "plot", "drawing"),
    ),
    # Files.
    "a misspelt file": Cure(
        lambda: files.read_bytes("bok.csv", 10),
        "did you mean book.csv",
        lambda: files.read_bytes("book.csv", 10) == b"name",
    ),
    "too large a file": Cure(
        lambda: files.read_bytes("book.csv", 2),
        "split it",
        lambda: halves_of_the_file() == [b"na", b"me"],
    ),
    "another encoding": Cure(
        lambda: files.decode(b"\xe9", None, "give encoding="),
        "encoding=",
        lambda: files.decode(b"\xe9", "cp1252", "give encoding=") == "é",
    ),
    "writing over an input": Cure(
        lambda: read_then_write("book.csv"),
        "name another",
        lambda: read_then_write("copy.csv") == b"name",
    ),
}


@pytest.mark.parametrize("name", CURES)
def test_the_cure_works(name):
    CURES[name].check()


def test_every_cure_is_tested():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []
