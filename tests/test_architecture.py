"""The rules of docs/architecture.md that import-linter cannot see."""

import ast
import re
from collections import defaultdict

import pytest

from tests.conftest import ROOT
from tests.support.cures import PACKAGE

SOURCES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def package_of(path):
    return path.relative_to(PACKAGE).parts[0]


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def defined_members(tree):
    """The names that a module's classes define, or that its code assigns as attributes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr
        for member in node.body if isinstance(node, ast.ClassDef) else ():
            if isinstance(member, ast.FunctionDef):
                yield member.name
            elif isinstance(member, ast.AnnAssign):
                yield ast.unparse(member.target)
            elif isinstance(member, ast.Assign):
                yield from map(ast.unparse, member.targets)


def crossings(sources):
    """Where a package reads a private name that only other packages define."""
    owners = defaultdict(set)
    for path, tree in sources.items():
        for name in defined_members(tree):
            owners[name].add(package_of(path))

    for path, tree in sources.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr):
                is_own = ast.unparse(node.value) in ("self", "cls", "super()")
                if not is_own and owners[node.attr] and package_of(path) not in owners[node.attr]:
                    yield f"{path.relative_to(PACKAGE)}:{node.lineno} {node.attr}"
            elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith(
                "markovcredit."
            ):
                for name in (alias.name for alias in node.names if is_private(alias.name)):
                    yield f"{path.relative_to(PACKAGE)}:{node.lineno} {name}"


@pytest.mark.slow
def test_no_private_name_crosses_a_package():
    assert list(crossings(SOURCES)) == []
    trespass = {PACKAGE / "plot" / "new.py": ast.parse("simulation._chunks")}
    assert list(crossings(SOURCES | trespass)) == ["plot/new.py:1 _chunks"]


def test_every_file_that_the_architecture_page_names_exists():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = [
        path.as_posix()
        for folder in ("markovcredit", "tests", "docs")
        for path in (ROOT / folder).rglob("*.py")
    ]
    named = set(re.findall(r"`([\w/]+\.py)`", page))
    assert len(named) > 50
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in paths)] == []
