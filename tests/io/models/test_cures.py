"""Every cure that a message about a model file offers gives the right model when it is followed.

In a file's text, "|" ends a line.
"""

import math
import pickle
import tomllib
from pathlib import Path

import pytest
import sympy

import markovcredit as mc
from markovcredit.cli import main
from markovcredit.errors import keyword
from markovcredit.io.models.reader import read_chain
from markovcredit.io.models.values import spelling_keys
from tests.support.cures import Cure, untested

MODULES = ("io/models/*.py",)

RATE = 0.1
FIRM = 'format = 1|[[part]]|kind = "firm"|name = "X"|intensity = 0.1'
NAMED = FIRM.replace("0.1", '"rate"')
CHAIN = 'format = 1|[chain.scale]|rates = [["A", "D", 0.1]]'
RATED_PART = '[[part]]|kind = "rated_firm"|name = "X"|chain = "scale"|rating = "A"'
RATED = f"{CHAIN}|{RATED_PART}"
TWO_CHAINS = f'{CHAIN}|[chain.other]|rates = [["A", "D", 0.2]]'
DATASET = RATED.replace('rates = [["A", "D", 0.1]]', 'dataset = "{}"|method = "jlt"')
PORTFOLIO = 'format = 1|[portfolio]|file = "book.csv"'
SHOCK = f'{PORTFOLIO}|[[part]]|kind = "shock"|rate = 0.06'
PD = 1 - math.exp(-0.04)
FILES = {
    "book.csv": f"name,pd,ead,lgd,sector,region|X,{PD},1,1,Energy,North|Y,{PD},1,1,Retail,",
    "nameless.csv": f"a,b,pd,ead,lgd|p,q,{1 - math.exp(-RATE)},1,1",
    "table.csv": f",A,D|A,{math.exp(-RATE)},{1 - math.exp(-RATE)}",
    "chain.toml": CHAIN,
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        written(text, name)


def written(text, name="model.toml"):
    Path(name).write_text(text.replace("|", "\n"), encoding="utf-8")
    return name


def read(text, **options):
    return mc.read_model(written(text), **options)


def has_rate(model, name="X"):
    return mc.survival(model, name, 1) == pytest.approx(math.exp(-RATE))


def mended(wrong, says, right):
    return Cure(lambda: read(wrong), says, lambda: has_rate(read(right)))


def slip(text, right, wrong, says):
    """A row for a file in which one piece is mistyped."""
    assert right in text
    return mended(text.replace(right, wrong), says, text)


def saved(model):
    mc.write_model(model, "saved.toml")
    return mc.read_model("saved.toml")


def firm(intensity):
    return mc.Model([mc.Firm("X", intensity)])


def constant(*_):
    return RATE


def fitted_by_the_command():
    assert main(["fit", "table.csv", "--save", "fit.toml"]) == 0
    return has_rate(read(f'format = 1|[chain.scale]|file = "fit.toml"|{RATED_PART}'))


def with_rule():
    return mc.Model([mc.Firm("X", 0.0), mc.Rule("X", [], constant)])


a, b = sympy.symbols("a b")

ROWS = [
    # The document.
    slip(FIRM, "format = 1|", "", "begin a model file with format = 1"),
    slip(FIRM, "format = 1", 'format = "1"', "without quotes"),
    slip(FIRM, "format = 1", "format = 2", "a newer markovcredit"),
    slip(FIRM.replace("0.1", '"10%"'), '"10%"', "10%", "need quotes"),
    slip(FIRM, "name =", "name\N{NO-BREAK SPACE}=", "an ordinary one"),
    Cure(lambda: mc.read_model("table.csv"), "markovcredit fit --save", fitted_by_the_command),
    mended(f"{FIRM}|[parameters]|{'a.' * 70}a = 1", "in quotes", f'{FIRM}|[parameters]|"a.a" = 1'),
    slip(FIRM, "0.1", f"{'[' * 70}0.1{']' * 70}", "at most 64 levels"),
    # Sections and keys.
    slip(FIRM, '[[part]]|kind = "firm"', "[[firm]]", 'kind = "firm"'),
    slip(FIRM, "[[part]]", "[part]", "double brackets"),
    slip(FIRM, '"firm"', '"frim"', "did you mean 'firm'"),
    slip(FIRM, "intensity", "intensty", "did you mean 'intensity'"),
    mended(CHAIN, 'file = "..."', f'format = 1|[chain.scale]|file = "chain.toml"|{RATED_PART}'),
    # Rates and parameters.
    slip(FIRM.replace("0.1", '"1000bp"'), "1000bp", "1000 points", '"25bp"'),
    slip(f"{NAMED}|[parameters]|rate = 0.1", "rate", "t", "another name"),
    slip(f"{NAMED}|[parameters]|rate = 0.1", "|rate =", "|rates =", "did you mean 'rate'"),
    Cure(
        lambda: read(NAMED, parameters={"rat": RATE}),
        "did you mean 'rate'",
        lambda: has_rate(read(NAMED, parameters={"rate": RATE})),
    ),
    # Chains.
    slip(RATED, 'chain = "scale"', 'chain = "scales"', "did you mean 'scale'"),
    slip(RATED, "|rates", "|generator = [[0]]|rates", "exactly one of rates"),
    slip(RATED, "0.1]]", '0.1], ["A", "D", 0.2]]', "give it once"),
    Cure(
        lambda: read(DATASET.format("jarrow_lando")),
        "did you mean 'jarrow_lando_turnbull'",
        lambda: mc.default_probability(read(DATASET.format("jarrow_lando_turnbull")), "X", 1) > 0,
    ),
    Cure(
        lambda: read_chain(written(TWO_CHAINS)),
        "keep one",
        lambda: has_rate(read_chain(written(CHAIN)), "A"),
    ),
    Cure(
        lambda: read_chain(written(TWO_CHAINS)),
        r"name it in \[portfolio\]",
        lambda: has_rate(read_chain(written(f'{TWO_CHAINS}|[portfolio]|chain = "scale"')), "A"),
    ),
    # A portfolio, and selections of its rows.
    Cure(
        lambda: read(PORTFOLIO.replace("book", "nameless")),
        "number the rows with name = false",
        lambda: has_rate(read(PORTFOLIO.replace("book", "nameless") + "|name = false"), "2"),
    ),
    slip(f'{SHOCK}|each = "sector"|names = {{}}', "names = {}", 'names = ["X"]', "names = {}"),
    slip(f'{SHOCK}|names = {{sector = "Energy"}}', "sector", "sectr", "did you mean 'sector'"),
    slip(f'{SHOCK}|names = {{sector = "Energy"}}', "Energy", "Enrgy", "did you mean 'Energy'"),
    slip(f'{SHOCK}|each = "region"|names = {{name = "X"}}', 'name = "X"', "", "choose the rows"),
    # Writing.
    Cure(
        lambda: saved(with_rule()),
        "or pickle the model",
        lambda: has_rate(pickle.loads(pickle.dumps(with_rule()))),
    ),
    Cure(
        lambda: saved(firm(constant)),
        "describe it with Steps",
        lambda: has_rate(saved(firm(mc.Steps([1], [RATE, RATE])))),
    ),
    Cure(
        lambda: saved(firm(a + b)),
        "model.subs",
        lambda: has_rate(saved(firm(a + b).subs({a: 0.04, b: 0.06}))),
    ),
    Cure(
        lambda: saved(mc.Model([mc.RatedFirm("X", mc.Chain({(b"A", "D"): RATE}), b"A")])),
        "use text or numbers",
        lambda: has_rate(saved(mc.Model([mc.RatedFirm("X", mc.Chain({("A", "D"): RATE}), "A")]))),
    ),
]


@pytest.mark.parametrize("row", ROWS, ids=[row.says for row in ROWS])
def test_a_cure_works(row):
    row.check()


def test_every_message_with_a_cure_has_a_row():
    errors = [row.error() for row in ROWS]
    assert untested(errors, *MODULES) == []
    assert len(untested(errors[1:], *MODULES)) == 1  # the guard notices a missing row


@pytest.mark.parametrize("value", [False, 0.45, 'a "b"', ["D", "SD"], {"Loan status": ["Z"]}])
def test_an_option_in_a_message_is_valid_toml(value):
    with spelling_keys(["status"]):
        assert tomllib.loads(keyword("status", value)) == {"status": value}


def test_an_option_that_is_no_key_is_not_offered_as_one():
    short = 'matrix = [[0.8, 0.1], [0, 1]]|states = ["A", "D"]|method = "log"'
    with pytest.raises(mc.InputError, match="missing='proportional' .in Python"):
        read(RATED.replace('rates = [["A", "D", 0.1]]', short))
