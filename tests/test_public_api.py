"""The public names, which every release keeps, and what they make of bad arguments."""

import ast
import doctest
import inspect
import pkgutil
import re
import typing
import warnings
from functools import cached_property
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import sympy

import markovcredit as mc
from markovcredit.model.entities import Part
from markovcredit.pricing.instruments.base import Instrument
from markovcredit.pricing.instruments.claims import _Payment
from tests.conftest import ROOT
from tests.support.api_calls import ACTIONS, BOND, CALLS, CHAIN, MODEL, SYMBOLIC, call_of, result_of

JUNK = [
    *(None, True, -1, 0, np.nan, np.inf, 1j, "", "junk", b"junk", object(), sympy.Symbol("x")),
    *([], [None], [[1, 2], [3]], {}, {None: None}, {"A": []}, np.zeros((2, 2)), pd.DataFrame()),
    *(pd.NA, sympy.Rational(1, 2), {"A": pd.NA}, {"A": np.ones(2)}),
    *(CHAIN, lambda: 0, mc.Steps([1], [0.1, 0.2]), mc.Steps([1], [CHAIN, CHAIN])),
]


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mc.write_model(MODEL, "model.toml")


def public(module=mc, prefix=""):
    for name in sorted(module.__all__):
        if inspect.ismodule(value := getattr(module, name)):
            yield from public(value, f"{name}.")
        else:
            yield prefix + name, value


def is_error(value):
    return inspect.isclass(value) and issubclass(value, Exception)


def is_only_a_type(name):
    """Users annotate with these, and never call them."""
    return name.startswith(("results.", "typing."))


def signature(value):
    if is_error(value):
        return f": {', '.join(base.__name__ for base in value.__bases__)}"
    if not (inspect.isroutine(value) or inspect.isclass(value)):
        return ""
    parameters = inspect.signature(value).parameters.values()
    return str(inspect.Signature([x.replace(annotation=x.empty) for x in parameters]))


def members(value):
    """What the library's own classes give an object."""
    foreign = [x for x in type(value).__mro__ if not x.__module__.startswith("markovcredit")]
    names = set(dir(value)).difference(*map(dir, foreign)) if foreign[0] is not type(value) else ()
    for name in sorted(x for x in names if not x.startswith("_") or x == "__call__"):
        method = inspect.isroutine(getattr(type(value), name, None))
        yield name + (signature(getattr(value, name)) if method else "")


def surface():
    """Each name; and under the first that gives an object of a kind, that object's members."""
    kinds = set()
    for name, value in public():
        yield name if is_only_a_type(name) else name + signature(value)
        if name in CALLS and type(result := result_of(name)) not in kinds:
            kinds.add(type(result))
            yield from (f"    .{member}" for member in members(result))
    yield "estimate.from_histories, with covariates"
    fit = mc.estimate.from_histories(ACTIONS.assign(x=ACTIONS["id"] % 3), covariates={"x": "all"})
    yield from (f"    .{member}" for member in members(fit))
    yield "price, of a bond"
    yield from (f"    .{member}" for member in members(mc.price(BOND, MODEL, 0)))


def test_the_surface_is_as_pinned():
    """A line may be added to the file. One that was released may only gain keywords."""
    assert list(surface()) == (ROOT / "tests" / "surface.txt").read_text().splitlines()


def test_every_name_is_called_documented_and_in_the_manual():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name, value in public():
        assert re.search(rf"`(\w+\.)?{name.rpartition('.')[2]}[`(]", page), name
        if not is_only_a_type(name) and signature(value).startswith("("):
            assert name in CALLS
            for parameter in inspect.signature(value).parameters:
                assert re.search(rf"\b{parameter}\b", inspect.getdoc(value)), (name, parameter)


def test_every_exported_class_has_its_public_module():
    """Pickles hold that path. The errors' own module is as stable, and bases are not pickled."""
    for name, value in public():
        if inspect.isclass(value) and not is_error(value) and not name.startswith("typing."):
            assert f"{value.__module__}.{value.__qualname__}" == f"markovcredit.{name}"


def test_every_kind_of_result_is_exported():
    exported = [value for _, value in public() if inspect.isclass(value)]
    for name in CALLS:
        kind = type(result_of(name))
        assert kind in exported or not kind.__module__.startswith("markovcredit"), name


def functions():
    """The public functions, and the methods and properties of the public classes."""
    for name, value in public():
        if inspect.isfunction(value):
            yield name, value
        elif inspect.isclass(value):
            for key, member in inspect.getmembers(value):
                if isinstance(member, property | cached_property):
                    member = member.fget if isinstance(member, property) else member.func
                ours = inspect.isroutine(member) and "markovcredit" in str(
                    inspect.getmodule(member)
                )
                if ours and (not key.startswith("_") or key == "__call__"):
                    yield f"{name}.{key}", member


def test_no_public_function_returns_any():
    vague = {
        name
        for name, function in functions()
        for variant in typing.get_overloads(function) or [function]
        if variant.__annotations__.get("return", "Any") in ("Any", typing.Any)
    }
    assert not vague


@pytest.mark.slow
def test_every_example_in_a_docstring_is_collected():
    for found in pkgutil.walk_packages(mc.__path__, "markovcredit."):
        if found.name.endswith("__main__"):
            continue
        module = import_module(found.name)
        written = [
            node
            for node in ast.walk(ast.parse(inspect.getsource(module)))
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
            and ">>>" in (ast.get_docstring(node) or "")
        ]
        collected = [test for test in doctest.DocTestFinder().find(module) if test.examples]
        assert len(collected) == len(written), found.name


def use(result):
    """Some arguments can only be judged against a model."""
    if isinstance(result, mc.pricing.Total):
        result = mc.pricing.OnDate(result, 1)
    if isinstance(result, _Payment):
        result = mc.pricing.Claim(result)
    if isinstance(result, Instrument):
        result = mc.price(result, MODEL, 0.03)
    if isinstance(result, Part):
        result = mc.Model([*MODEL.parts, result])
    repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_bad_argument_raises_in_our_own_words(name):
    function, arguments, options = call_of(name)
    result_of(name)
    described, stray = inspect.signature(function), []
    for key, parameter in described.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD or (name, key) == ("explain", "arguments"):
            continue
        for junk in JUNK:
            bound = described.bind(*arguments, **options)
            bound.apply_defaults()
            bound.arguments[key] = (junk,) if parameter.kind is parameter.VAR_POSITIONAL else junk
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", UserWarning)
                    use(function(*bound.args, **bound.kwargs))
            except mc.MarkovCreditError:
                pass
            except Exception as error:
                stray.append(f"{key}={junk!r:.20}: {error!r:.100}")
    assert not stray, "\n".join(stray)


@pytest.mark.parametrize("junk", [mc.Steps([1], [0.1, 0.2]), np.ones(2), "soon"])
def test_a_bad_cell_raises_in_our_own_words(junk):
    cells = pd.Series([junk, 0.5], dtype=object)
    with pytest.raises(mc.InputError, match="each time must be a number"):
        mc.estimate.contagion(SYMBOLIC, pd.DataFrame({"A": cells}), end=2)


def test_a_list_is_no_id():
    with pytest.raises(mc.InputError, match="each id must be text or a number"):
        mc.estimate.from_histories(ACTIONS.assign(id=[[x] for x in ACTIONS["id"]]))


def test_every_annotation_can_be_evaluated():
    # Those of plots name matplotlib, which is an extra; and results inherit pandas' own.
    for name, value in public():
        if name in CALLS and not name.startswith("plot."):
            assert isinstance(typing.get_type_hints(value), dict)
