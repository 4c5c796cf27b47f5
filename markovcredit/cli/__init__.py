"""The ``markovcredit`` command: a thin shell over the library."""

from markovcredit.cli.shell import main

__all__ = ["main"]
