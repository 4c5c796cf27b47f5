import io
import subprocess
import sys
from contextlib import suppress

import pytest

from markovcredit._lib import progress
from markovcredit._lib.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def visible(text):
    """What is left on a line after each carriage return has overwritten it."""
    line = ""
    for piece in text.split("\r"):
        line = piece + line[len(piece) :]
    return line.strip()


def run(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_bar_appears_after_two_seconds(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    monkeypatch.setattr("time.monotonic", lambda: now)
    now = 0.0
    with Progress("Solving") as bar:
        now = 1.9
        bar.update(0.4)
        assert screen.getvalue() == ""
        now = 2.1
        bar.update(0.5)
        assert visible(screen.getvalue()).startswith("Solving [###")
        assert "50%" in screen.getvalue()


@pytest.mark.parametrize("interrupted", [False, True])
def test_the_bar_is_wiped_however_the_job_ends(monkeypatch, interrupted):
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    monkeypatch.setattr(progress, "_DELAY", 0)
    with suppress(KeyboardInterrupt), Progress("Solving") as bar:
        bar.update(0.5)
        if interrupted:
            raise KeyboardInterrupt
        bar.update(1.2)
    assert "Solving" in screen.getvalue()
    assert visible(screen.getvalue()) == ""
    assert "\n" not in screen.getvalue()


@pytest.mark.parametrize("stream", [io.StringIO(), None])
def test_nothing_is_written_to_a_log(monkeypatch, capsys, stream):
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "_DELAY", 0)
    with Progress("Solving") as bar:
        bar.update(0.5)
    assert capsys.readouterr().out == ""
    assert stream is None or stream.getvalue() == ""


def test_a_notebook_without_widgets_gets_text_and_no_warning():
    run("""
import io, sys
import ipykernel.zmqshell
from markovcredit._lib import progress
sys.modules["ipywidgets"] = None
sys.stdout = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
progress._DELAY = 0
with progress.Progress("Solving") as bar:
    bar.update(0.5)
assert "Solving [###" in sys.stdout.getvalue()
""")


def test_a_short_job_never_imports_tqdm():
    run("""
import sys
import markovcredit as mc
assert not {"tqdm", "psutil"} & set(sys.modules)
sys.stderr.isatty = lambda: True
mc.survival(mc.Model([mc.Firm("A", 0.02)]), "A", 5, method="uniformization")
assert "tqdm" not in sys.modules
""")
