"""The exception family, and the pieces that its messages are made of."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

_LISTED = 12


class MarkovCreditError(Exception):
    """Root of every error that the library raises.

    Its message is the problem and then the cure, with a semicolon between them.

    Attributes
    ----------
    problem : str
        What is wrong, and where.
    cure : str
        What to do about it. It is empty where the problem says all there is to say.
    """

    def __init__(self, *args: object, cure: str = "") -> None:
        super().__init__(*args)
        self.problem = str(self)
        self.cure = cure
        if cure:
            super().__init__(f"{self.problem}; {cure}")


class InputError(MarkovCreditError, ValueError):
    """An argument, a model or a file is invalid."""


class MethodError(MarkovCreditError, ValueError):
    """The method asked for cannot be trusted on this input."""


class TooLargeError(MarkovCreditError):
    """The job would not fit in memory, or not end in reasonable time."""


class FileError(MarkovCreditError, OSError):
    """A file cannot be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """A file is not there."""


class MissingExtraError(MarkovCreditError, ImportError):
    """An optional dependency is not installed."""


class AccuracyWarning(UserWarning):
    """An answer is less accurate than it looks: by rounding, say, or for want of paths."""


class DataWarning(UserWarning):
    """The data cannot tell something that a fit needs, or look as if typed in other units."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say where in a file an error of its content arose."""
    try:
        yield
    except (InputError, MethodError, TooLargeError) as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else InputError
        raise kind(f"{place}: {error.problem}", cure=error.cure) from None


def _as_in_python(name: str, value: object) -> str:
    return f"{name}=" if value is ... else f"{name}={value!r}"


_spelling = ContextVar[Callable[[str, object], str]]("spelling", default=_as_in_python)


def keyword(name: str, value: object = ...) -> str:
    """An option for a message, as its reader would type it: ``horizon=1``, or ``--horizon 1``."""
    return _spelling.get()(name, value)


@contextmanager
def spelling_keywords(spell: Callable[[str, object], str]) -> Iterator[None]:
    """Have `keyword` ask `spell(name, value)`. The value is ``...`` where none is suggested."""
    with _spelling.set(spell):
        yield


def nearest(given: object, known: Iterable[object]) -> object | None:
    """The member of `known` that `given` most likely misspells, if any."""
    spellings = {str(option).casefold(): option for option in known}
    matches = get_close_matches(str(given).casefold(), spellings, n=1)
    return spellings[matches[0]] if matches else None


def listed(items: Iterable[object]) -> str:
    """Items for a message, cut short when there are many."""
    shown = [repr(item) for item in items]
    if len(shown) > _LISTED:
        shown[_LISTED:] = [f"and {len(shown) - _LISTED} more"]
    return ", ".join(shown)


def unknown(what: str, given: object, known: Iterable[object]) -> InputError:
    """The error for a label that is not among `known`, suggesting the near one."""
    options = list(known)
    near = nearest(given, options)
    if near is not None:
        return InputError(f"unknown {what} {given!r}", cure=f"did you mean {near!r}?")
    if not options:
        return InputError(f"unknown {what} {given!r}; there are none")
    return InputError(f"unknown {what} {given!r}", cure=f"choose from {listed(options)}")
