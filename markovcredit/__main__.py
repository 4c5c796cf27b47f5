"""Lets ``python -m markovcredit`` run the command."""

from markovcredit.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
