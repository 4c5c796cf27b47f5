"""Every public name and method has a numpydoc docstring that describes what it takes and gives."""

import inspect

import pytest
from numpydoc.validate import validate

from tests.test_public_api import functions, public

CHECKS = {
    "GL08",  # there is a docstring
    "SS01",  # it has a summary
    "PR01",  # every parameter is listed
    "PR02",  # and no other
    "PR03",  # in the signature's order
    "PR04",  # with a type
    "PR07",  # and a description
    "PR10",  # "name : type", with the spaces that the parser needs
    "RT01",  # a function that returns something has a Returns section
    "RT03",  # which describes it
    "YD01",  # and a generator has a Yields section
}

# Constants and the aliases in `mc.typing` cannot have docstrings of their own.
DOCUMENTED = {
    name: value
    for name, value in (*public(), *functions())
    if inspect.isclass(value) or inspect.isroutine(value)
}


def faults(path, checks=CHECKS):
    return [f"{code}: {text}" for code, text in validate(path)["errors"] if code in checks]


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_docstring_is_complete(name):
    # Only the library makes results and errors, so their parameters need not be listed.
    is_class = inspect.isclass(DOCUMENTED[name])
    is_result = is_class and (name.startswith("results.") or name.endswith("Error"))
    found = faults(f"markovcredit.{name}", CHECKS - {"PR01"} if is_result else CHECKS)
    assert not found, "\n".join(found)


def incomplete(rate, t):
    """A discount factor.

    Parameters
    ----------
    rate : float
    """
    return (1 + rate) ** -t


def test_an_incomplete_docstring_is_caught():
    assert {x[:4] for x in faults(f"{__name__}.incomplete")} == {"PR01", "PR07", "RT01"}
