"""The public names, which every release keeps, and what they make of bad arguments."""

import inspect
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy

import markovcredit as mc
from markovcredit.model.entities import Part
from markovcredit.pricing.instruments.base import Instrument
from markovcredit.pricing.instruments.claims import _Payment
from tests.conftest import ROOT
from tests.support.api_calls import BOND, CALLS, CHAIN, MODEL, call_of, result_of

JUNK = [
    *(None, True, -1, 0, np.nan, np.inf, 1j, "", "junk", b"junk", object(), sympy.Symbol("x")),
    *([], [None], [[1, 2], [3]], {}, {None: None}, {"A": []}, np.zeros((2, 2)), pd.DataFrame()),
    *(CHAIN, lambda: 0),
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
        yield name + signature(value)
        if name in CALLS and type(result := result_of(name)) not in kinds:
            kinds.add(type(result))
            yield from (f"    .{member}" for member in members(result))
    yield "price, of a bond"
    yield from (f"    .{member}" for member in members(mc.price(BOND, MODEL, 0)))


def test_the_surface_is_as_pinned():
    """A line may be added to the file. One that was released is never changed or removed."""
    assert list(surface()) == (ROOT / "tests" / "surface.txt").read_text().splitlines()


def test_every_name_is_called_documented_and_in_the_manual():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name, value in public():
        assert re.search(rf"`(\w+\.)?{name.rpartition('.')[2]}[`(]", page), name
        if signature(value).startswith("("):
            assert name in CALLS
            for parameter in inspect.signature(value).parameters:
                assert re.search(rf"\b{parameter}\b", inspect.getdoc(value)), (name, parameter)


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


@pytest.mark.parametrize("name", CALLS)
def test_a_bad_argument_is_refused_in_our_own_words(name):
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
