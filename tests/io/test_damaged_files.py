"""Whatever is in a file, it is read or refused in our own words."""

import re
import shutil
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovcredit as mc
from tests.io.test_format_1 import FOLDER

TABLE = "Title\nFrom;AAA;BB;D;NR;Total\nAAA;90,5%;5%;-;4,5%;100\nBB;5%;80%;10%;5%;100\n"
ACTIONS = "Issuer,Date,Rating\nX,2001-01-31,AAA\nX,15/03/2002,BB+\nY,3 Mar 2001,B\nY,2004-01-01,D\n"
MODEL = (FOLDER / "by_hand.toml").read_text(encoding="utf-8")
DAMAGE = [
    *("", "0", "-1", "1e308", "1e-320", "nan", "inf", "true", "9" * 400, "\0", "\n", '"', '"x"'),
    *("[]", "[[]]", "{}", "[1, 2]", "1979-05-27", "31/02/2001", "D", "NR", "%", "1,234", "\xb2"),
]
READERS = {
    "table": (TABLE, lambda path: mc.estimate.from_matrix(mc.read_matrix(path), method="diagonal")),
    "actions": (ACTIONS, lambda path: mc.estimate.cohort(mc.read_histories(path))),
    "model": (MODEL, mc.read_model),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::markovcredit.DataWarning")
@pytest.mark.parametrize("kind", READERS)
@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 10**6), st.sampled_from(DAMAGE)), min_size=1, max_size=3))
def test_a_damaged_file_raises_nothing_stray(kind, tmp_path, changes):
    text, read = READERS[kind]
    pieces = re.split(r"([,;=\n])", text)
    for place, damage in changes:
        pieces[place % len(pieces)] = damage
    shutil.copy(FOLDER / "saved_chain.toml", tmp_path)
    (tmp_path / "file").write_text("".join(pieces), encoding="utf-8")
    with suppress(mc.MarkovCreditError):
        assert repr(read(tmp_path / "file"))


@pytest.mark.filterwarnings("ignore::markovcredit.DataWarning")
@pytest.mark.parametrize("kind", READERS)
def test_the_files_are_sound_before_they_are_damaged(kind, tmp_path):
    text, read = READERS[kind]
    shutil.copy(FOLDER / "saved_chain.toml", tmp_path)
    (tmp_path / "file").write_text(text, encoding="utf-8")
    assert repr(read(tmp_path / "file"))


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (mc.read_matrix, ",A,B,D\nA,1e308,1e308,1\nB,1,1,1\n", "too large even for a count"),
        (mc.read_histories, "id,time,rating\n1,0,A\n1,1e308,B\n", "line 3: .* too large for years"),
        (mc.read_histories, "id,date,rating\n1,0,A\n1,36526,B\n", "not all are dates"),
    ],
)
def test_an_absurd_number_is_named(read, text, cause, tmp_path):
    (tmp_path / "file").write_text(text)
    with pytest.raises(mc.InputError, match=cause):
        read(tmp_path / "file")


@pytest.mark.parametrize("rate", [1e200, 1e308])
def test_a_rate_that_would_drown_the_others_raises(rate):
    model = mc.Model.from_matrix([[0.02, rate], [0, 0.03]])
    with pytest.raises(mc.TooLargeError, match="lower the fastest rates"):
        mc.default_probability(model, "F1", 1)
