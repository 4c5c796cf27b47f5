"""Reading text files as people save them, and writing files whole or not at all."""

import codecs
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from markovcredit.errors import FileError, InputError, MissingFileError, TooLargeError, nearest

type PathLike = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# UTF-16 without a mark shows in its first few characters.
_SNIFFED_BYTES = 200
_INPUTS: ContextVar[list[Path] | None] = ContextVar("inputs", default=None)


def as_path(path: object) -> Path:
    """A path, or an error for anything else."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"a path to a file is needed, not {path!r:.60}")
    return Path(path).expanduser()


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Within this block, `write_whole` raises for a file that has been read, by whatever name."""
    token = _INPUTS.set([])
    try:
        yield
    finally:
        _INPUTS.reset(token)


def note_input(file: Path) -> None:
    """Count a file among those that `protecting_inputs` protects."""
    inputs = _INPUTS.get()
    if inputs is not None:
        inputs.append(file)


def _require_not_an_input(target: Path) -> None:
    for file in _INPUTS.get() or ():
        with suppress(OSError):  # A file that is not there cannot be overwritten.
            if target.samefile(file):
                raise InputError(
                    f"writing {target} would overwrite the input {file}", cure="name another"
                )


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    file = as_path(path)
    note_input(file)
    try:
        size = file.stat().st_size
        if size > limit:
            raise TooLargeError(
                f"{file} has {size:,} bytes, and the limit is {limit:,}", cure="split it"
            )
        return file.read_bytes()
    except FileNotFoundError as error:
        near = nearest(file.name, (other.name for other in file.parent.glob("*")))
        cure = f"did you mean {near}?" if near else ""
        raise MissingFileError(f"there is no file {file}", cure=cure) from error
    except OSError as error:
        raise FileError(f"cannot read {file}: {error.strerror}") from error


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that UTF-16's zero bytes betray."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_SNIFFED_BYTES]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return None


def decode(data: bytes, encoding: str | None, cure: str) -> str:
    """Text with plain line ends, in the encoding that is marked, given, or else UTF-8."""
    chosen = marked_encoding(data) or encoding or "utf-8"
    try:
        text = data.decode(chosen)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not {chosen.upper()} text", cure=cure) from error
    except LookupError as error:
        raise InputError(f"unknown encoding {chosen!r}") from error
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def write_whole(path: PathLike, content: bytes) -> None:
    """Write beside the file and rename, so that a failure leaves what was there."""
    _require_not_an_input(as_path(path))
    # Unlike Path.resolve, this does not raise for a loop of links.
    file = Path(os.path.realpath(as_path(path)))
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if file.exists():
            shutil.copymode(file, draft)
        draft.replace(file)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from error
    finally:
        if draft.exists():
            draft.unlink()
