"""What a release pickled opens whole, and gives the numbers that it gave then."""

import io
import json
import pickle
from functools import cache

import pytest

import markovcredit as mc
from tests.conftest import ROOT
from tests.support.pickled import flat_numbers

FILES = sorted((ROOT / "tests" / "pickles").glob("*/*.pickle"))


@cache
def release(folder):
    saved = {path.stem: pickle.loads(path.read_bytes()) for path in folder.glob("*.pickle")}
    return saved, json.loads((folder / "numbers.json").read_text())


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_pickle_gives_its_numbers_and_pickles_again(path):
    saved, numbers = release(path.parent)
    expected = pytest.approx(numbers[path.stem], rel=1e-9, abs=1e-15, nan_ok=True)
    assert flat_numbers(path.stem, saved) == expected
    again = {**saved, path.stem: pickle.loads(pickle.dumps(saved[path.stem]))}
    assert flat_numbers(path.stem, again) == expected


def test_a_pickled_model_holds_its_parts_and_start_and_nothing_compiled(looping):
    model = looping.starting_at({"B": {"N": 0.9, "D": 0.1}})
    unused, expected = pickle.dumps(model), mc.survival(model, "A", 5)
    held = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("markovcredit"):
                held.add(f"{module}.{name}")
            return super().find_class(module, name)

    loaded = Recorder(io.BytesIO(pickle.dumps(model))).load()
    assert held == {"markovcredit.Model", "markovcredit.Firm", "markovcredit.Contagion"}
    assert len(pickle.dumps(model)) == len(unused)
    assert loaded == model != looping
    assert mc.survival(loaded, "A", 5) == expected
