"""A model file as TOML: its syntax, and the number of its format."""

import re
import tomllib
from typing import Any

from markovcredit._lib import files
from markovcredit.errors import InputError, located
from markovcredit.io.models.format import FORMAT
from markovcredit.io.models.toml_depth import require_shallow, require_short_keys

_MAX_BYTES = 2**28
# An error quotes so many characters of its line.
_SHOWN_CHARACTERS = 80


def read_document(path: files.PathLike) -> dict[str, Any]:
    """The tables of a file whose format this release reads."""
    data = files.read_bytes(path, _MAX_BYTES)
    with located(str(path)):
        text = files.decode(data, None, "save the file as UTF-8") + "\n"
        require_short_keys(text)
        try:
            document = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            if str(path).lower().endswith((".csv", ".tsv")):
                raise InputError(
                    "this is a table, not TOML", cure="markovcredit fit --save makes a chain of it"
                ) from error
            raise _syntax_error(error) from error
        require_shallow(document)
        _require_format(document.get("format"))
    return document


def _syntax_error(error: Exception) -> InputError:
    """What tomllib found, with the line at fault and a cure for the usual slips."""
    if not isinstance(error, tomllib.TOMLDecodeError):
        return InputError(f"not valid TOML: {error}")

    line = error.doc.split("\n")[error.lineno - 1].strip()
    problem = f"{error}, in {line[:_SHOWN_CHARACTERS]!r}" if line else str(error)
    cure = ""
    # tomllib has one class of error, so only its words tell that a key is repeated.
    if "overwrite" in error.msg or "twice" in error.msg:
        problem = f"a key is repeated: {problem}"
    elif "\N{NO-BREAK SPACE}" in line:
        cure = "replace the no-break space with an ordinary one"
    elif re.search(r"=\s*[-+\d.]+\s*(bp|%)|=\s*[^\W\d]", line):
        cure = 'text and rates with units need quotes, as in "25bp"'
    return InputError(f"not valid TOML: {problem}", cure=cure)


def _require_format(version: object) -> None:
    if version is None:
        raise InputError("it has no format key", cure=f"begin a model file with format = {FORMAT}")
    if type(version) is not int:
        raise InputError(
            f"it has format = {version!r}", cure="write a whole number, without quotes"
        )
    if version != FORMAT:
        raise InputError(
            f"it has format = {version!r}, and this release reads format = {FORMAT}",
            cure="a newer file needs a newer markovcredit",
        )
