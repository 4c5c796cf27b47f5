"""Machine code on disk, for a small package that is edited between one process and the next."""

import json
import sys

import pytest

from tests.support.capped import run_capped

# Each digit of the kernel's result comes from a different place, and is 1 to begin with.
FILES = {
    "__init__": "",
    "unused": "OTHER = 1",
    "base": "UNIT = 1",
    "constants": """
import numpy as np
from toy.base import UNIT
from toy.unused import OTHER
IMPORTED = 1
ATTRIBUTE = 1
DERIVED = UNIT * 1
TABLE = np.array([0] * 2000 + [1] + [0] * 2000)
""",
    "deep": """
from markovcredit._lib.jit import inlined
@inlined
def deepest():
    return 1
""",
    "helpers": """
from markovcredit._lib.jit import jit
from toy import deep
@jit
def helper():
    return deep.deepest()
""",
    "machine": """
from numba import types
from numba.extending import intrinsic
def constant(number):
    @intrinsic
    def emit(_):
        return types.int64(), lambda context, *_: context.get_constant(types.int64, number + 0)
    return emit
""",
    "made": """
from toy.machine import constant
emitted = constant(1)
""",
    "layout": """
from collections import namedtuple
Pair = namedtuple("Pair", "one two")
""",
    "kernel": """
import toy.constants
from markovcredit._lib.jit import jit
from toy.constants import DERIVED, IMPORTED, TABLE
from toy.helpers import helper
from toy.made import emitted
@jit
def digits(pair):
    read = IMPORTED, toy.constants.ATTRIBUTE, DERIVED, TABLE[2000]
    return read + (helper(), emitted(), pair.one)
""",
}
ONES = [1] * 7


class Toy:
    def __init__(self, folder):
        self.folder = folder
        self.cache = folder / "cache"
        (folder / "toy").mkdir()
        for name, text in FILES.items():
            (folder / "toy" / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        file = self.folder / "toy" / f"{name}.py"
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    def run(self, after_import="", **environment):
        """The kernel's result in a new process, and whether it came from the cache."""
        code = f"""
            import json
            from toy.kernel import digits
            from toy.layout import Pair
            {after_import}
            result = digits(Pair(one=1, two=2))
            print(json.dumps([result, bool(digits.stats.cache_hits)]))
        """
        # Python's own cache misses an edit that keeps a file's size and second.
        settings = {"NUMBA_CACHE_DIR": str(self.cache), "PYTHONDONTWRITEBYTECODE": "1"}
        return tuple(json.loads(run_capped(code, self.folder, **settings | environment)))

    def files(self):
        return sorted(file for file in self.cache.rglob("*") if file.is_file())


@pytest.fixture
def toy(tmp_path):
    package = Toy(tmp_path)
    assert package.run() == (ONES, False)
    return package


@pytest.mark.slow
def test_an_edit_to_anything_that_a_kernel_uses_compiles_it_anew(toy):
    files = toy.files()
    edits = [
        ("constants", "IMPORTED = 1", "IMPORTED = 2", [2, 1, 1, 1, 1, 1, 1]),
        ("constants", "ATTRIBUTE = 1", "ATTRIBUTE = 2", [2, 2, 1, 1, 1, 1, 1]),
        ("base", "1", "2", [2, 2, 2, 1, 1, 1, 1]),
        ("constants", "[1]", "[2]", [2, 2, 2, 2, 1, 1, 1]),
        ("deep", "return 1", "return 2", [2, 2, 2, 2, 2, 1, 1]),
        ("made", "constant(1)", "constant(2)", [2, 2, 2, 2, 2, 2, 1]),
        ("machine", "number + 0", "number + 1", [2, 2, 2, 2, 2, 3, 1]),
        ("layout", "one two", "two one", [2, 2, 2, 2, 2, 3, 1]),
    ]
    for name, old, new, expected in edits:
        toy.edit(name, old, new)
        assert toy.run() == (expected, False), new
    assert toy.files() == files


@pytest.mark.slow
def test_an_edit_to_a_module_that_no_kernel_uses_keeps_the_code(toy):
    toy.edit("unused", "1", "2")
    assert toy.run() == (ONES, True)


@pytest.mark.slow
def test_a_process_that_outlives_an_upgrade_does_not_pass_its_code_on(toy):
    toy.edit("deep", "return 1", "return 2")
    upgrade = (
        "import pathlib; file = pathlib.Path('toy/deep.py'); "
        "file.write_text(file.read_text().replace('return 2', 'return 3'))"
    )
    assert toy.run(upgrade) == ([1, 1, 1, 1, 2, 1, 1], False)
    assert toy.run() == ([1, 1, 1, 1, 3, 1, 1], False)


@pytest.mark.slow
def test_a_damaged_file_is_replaced(toy):
    def empty(content):
        return b""

    def truncated(content):
        return content[: len(content) // 2]

    def zeroed(content):
        return content[:1000] + bytes(500) + content[1500:]

    for damage in (empty, truncated, zeroed):
        for file in toy.files():
            file.write_bytes(damage(file.read_bytes()))
        assert toy.run() == (ONES, False), damage.__name__
    assert toy.run() == (ONES, True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of a file")
def test_a_full_disk_neither_raises_nor_revives_the_old_code(toy):
    files = toy.files()
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    toy.edit("deep", "return 1", "return 2")
    assert toy.run(full) == ([1, 1, 1, 1, 2, 1, 1], False)
    assert toy.files() == files
    assert toy.run() == ([1, 1, 1, 1, 2, 1, 1], False)


@pytest.mark.slow
def test_a_kernel_runs_where_no_folder_can_be_made(tmp_path):
    toy = Toy(tmp_path)
    for blocked in (toy.cache, tmp_path / "toy" / "__pycache__"):
        blocked.write_text("a file, where a folder is wanted")
    assert toy.run(HOME=str(toy.cache), XDG_CACHE_HOME=str(toy.cache)) == (ONES, False)


@pytest.mark.slow
def test_the_librarys_kernels_have_the_same_fingerprints_in_every_process():
    """One that did not would be compiled every time, and nothing else would show it."""
    code = """
        import importlib, pathlib
        import markovcredit
        from markovcredit._lib.fingerprint import fingerprint
        from markovcredit._lib.kernel_cache import KernelCache
        root = pathlib.Path(markovcredit.__file__).parent
        for file in sorted(root.rglob("*.py")):
            if "@jit" in file.read_text(encoding="utf-8"):
                name = ".".join(file.relative_to(root.parent).with_suffix("").parts)
                for value in vars(importlib.import_module(name)).values():
                    if isinstance(getattr(value, "_cache", None), KernelCache):
                        print(value.__module__, value.__name__, fingerprint(value).hex())
    """
    first = run_capped(code, PYTHONHASHSEED="1")
    assert "markovcredit.simulation.grouped.kernel" in first
    assert run_capped(code, PYTHONHASHSEED="2") == first
