"""What holds for all errors: a cure is kept apart from its problem, and some table follows it."""

import ast
import copy
import pickle
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

import markovcredit as mc
from markovcredit.io.histories.sheet import NotHistories
from markovcredit.io.tabular.columns import BadCell
from markovcredit.pricing.calibration.pool import _Unmatched
from tests.support.cures import PACKAGE, offers_cure

TESTS = Path(__file__).parent
# These hand on the cures of others, and word none of their own.
PASSING_ON = {"errors.py", "io/tabular/columns.py"}
# After a semicolon, these go on with the problem.
NO_ADVICE = ("and ", "there are none")


@cache
def sources():
    """The nodes of each source file, by its path within the package."""
    return {
        path.relative_to(PACKAGE).as_posix(): list(ast.walk(ast.parse(path.read_bytes())))
        for path in PACKAGE.rglob("*.py")
    }


@cache
def tables():
    """The module of each table of cures."""
    paths = sorted(set(TESTS.rglob("test*_cures.py")) - {Path(__file__)})
    return [
        import_module(".".join(x.relative_to(TESTS.parent).with_suffix("").parts)) for x in paths
    ]


def has_cure(node):
    """A cure may also travel in a cost, to be raised elsewhere."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id in ("Cost", "require_memory", "require_time")
    return offers_cure(node)


@pytest.mark.slow
def test_every_file_with_a_cure_belongs_to_a_table():
    guarded = {
        path.relative_to(PACKAGE).as_posix()
        for table in tables()
        for pattern in table.MODULES
        for path in PACKAGE.glob(pattern)
    }
    with_cures = {name for name, nodes in sources().items() if any(map(has_cure, nodes))}
    assert with_cures - guarded == PASSING_ON


def test_every_table_guards_its_files_and_they_exist():
    for table in tables():
        assert "*MODULES" in Path(table.__file__).read_text(encoding="utf-8"), table.__name__
        assert [x for x in table.MODULES if not any(PACKAGE.glob(x))] == [], table.__name__


def hides_advice(node):
    """Whether the problem of an error has a semicolon, and then what may be a cure."""
    match node:
        case ast.Raise(exc=ast.Call(args=arguments)):
            pass
        case ast.Call(func=ast.Name(id=called), args=arguments) if called.endswith("Error"):
            pass
        case _:
            return False
    pieces = [x for argument in arguments for x in ast.walk(argument)]
    texts = [x.value for x in pieces if isinstance(x, ast.Constant) and isinstance(x.value, str)]
    clauses = [clause for text in texts for clause in text.split("; ")[1:]]
    return any(not clause.startswith(NO_ADVICE) for clause in clauses)


def test_no_problem_hides_advice_after_a_semicolon():
    found = [
        (name, x.lineno) for name, nodes in sources().items() for x in nodes if hides_advice(x)
    ]
    assert found == []


@pytest.mark.parametrize(
    ("statement", "hides"),
    [
        ('raise InputError("it is empty; fill it")', True),
        ('raise InputError(f"{name} is empty; {cure}")', True),
        ('raise InputError("it is empty", cure="fill it; or drop it")', False),
    ],
)
def test_hidden_advice_is_noticed(statement, hides):
    assert hides_advice(ast.parse(statement).body[0]) is hides


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


# Importing the private ones makes them known as subclasses.
ERRORS = descendants(mc.MarkovCreditError) | {BadCell, NotHistories, _Unmatched}


@pytest.mark.parametrize("cure", ["", "fill it; or drop it"])
@pytest.mark.parametrize("kind", sorted(ERRORS, key=str), ids=lambda kind: kind.__name__)
def test_a_pickle_and_a_copy_keep_the_problem_and_the_cure(kind, cure):
    place = [3] if kind is BadCell else []
    error = kind(*place, "it is empty", cure=cure)
    for kept in (pickle.loads(pickle.dumps(error)), copy.copy(error), copy.deepcopy(error)):
        assert type(kept) is kind
        assert (kept.problem, kept.cure) == ("it is empty", cure)
        assert str(kept) == (f"it is empty; {cure}" if cure else "it is empty")
        assert vars(kept) == vars(error)
