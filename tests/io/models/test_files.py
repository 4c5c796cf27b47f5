import datetime
import enum
import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import markovcredit as mc
from tests.support import reference

FIRM = 'format = 1\n[[part]]\nkind = "firm"\nname = "Société"\n'


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "m.toml").write_bytes(text.encode(encoding))
        return mc.read_model(tmp_path / "m.toml", **options)

    return read


@given(reference.seeds)
def test_a_saved_model_opens_whole(tmp_path, seed):
    model = reference.random_model(seed, rules=False)
    for saved in (model, model.starting_at(mc.distribution(model, 1))):
        mc.write_model(saved, tmp_path / "m.toml")
        assert mc.read_model(tmp_path / "m.toml") == saved


@pytest.mark.slow
@given(st.text(st.characters(codec="utf-8"), min_size=1))
def test_any_name_survives(tmp_path, name):
    chain = mc.Chain({((name, 1), 2): sympy.Symbol("q_1")})
    model = mc.Model([mc.RatedFirm(name, chain, (name, 1))]).starting_at({name: 2})
    mc.write_model(model, tmp_path / "m.toml")
    assert mc.read_model(tmp_path / "m.toml") == model


@given(st.floats(0, 1e3))
def test_a_rate_survives_bit_for_bit(tmp_path, rate):
    mc.write_model(mc.Model([mc.Firm("A", rate)]), tmp_path / "m.toml")
    assert mc.read_model(tmp_path / "m.toml").parts[0].intensity == rate


@pytest.mark.parametrize(
    "state", ["[\n a,\n]", "[part]", " x, ", np.int64(3), enum.Enum("Grade", "A", type=int).A]
)
def test_an_awkward_state_survives(tmp_path, state):
    model = mc.Model([mc.RatedFirm("A", mc.Chain({(state, "D"): 0.1}), state)])
    mc.write_model(model, tmp_path / "m.toml")
    assert mc.read_model(tmp_path / "m.toml") == model


def test_a_saved_file_has_a_section_for_each_part_and_a_line_for_each_rate(tmp_path, jlt):
    parts = [mc.Firm("A", 0.5), mc.Firm("B", mc.Steps([1], [0.25, 0.5]))]
    mc.write_model(mc.Model(parts), tmp_path / "m.toml")
    assert (tmp_path / "m.toml").read_text().split("\n\n") == [
        "format = 1",
        '[[part]]\nkind = "firm"\nname = "A"\nintensity = 0.5',
        '[[part]]\nkind = "firm"\nname = "B"',
        "[part.intensity]\nbreaks = [1.0]\nvalues = [0.25, 0.5]\n",
    ]
    mc.write_model(mc.Model([mc.RatedFirm("A", jlt, "BB")]), tmp_path / "m.toml")
    lines = (tmp_path / "m.toml").read_text().splitlines()
    assert {f'    ["{a}", "{b}", {rate}],' for (a, b), rate in jlt.rates.items()} < set(lines)


@pytest.mark.parametrize(
    ("written", "rate"),
    [
        ("1", 1),
        ('"25bp"', 0.0025),
        ('" 7.1 BPS"', 0.00071),
        ('"1.1%"', 0.011),
        ('"2e-2"', 0.02),
        ('{ breaks = [1], values = ["1%", 0.5] }', mc.Steps([1], [0.01, 0.5])),
        ('"lambda"', sympy.Symbol("lambda")),
    ],
)
def test_the_ways_to_write_a_rate(read, written, rate):
    assert read(f"{FIRM}intensity = {written}").parts[0].intensity == rate


def test_parameters_take_their_values_or_stay_symbols(read):
    text = f'{FIRM}intensity = "a"\n[parameters]\na = "2%"'
    assert read(text).parts[0].intensity == 0.02
    assert read(text, parameters={"a": "3%"}).parts[0].intensity == 0.03
    assert read(text, keep_symbols=True).parameters == (sympy.Symbol("a"),)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_as_windows_saves_them(read, encoding):
    assert read(f"{FIRM}intensity = 1".replace("\n", "\r\n"), encoding).names == ("Société",)


@pytest.mark.parametrize(
    "chain",
    [
        'rates = [["N", "D", "10%"]]',
        'states = ["N", "D"]\ngenerator = [["-10%", 0.1], [0, 0]]',
        f'states = ["N", "D"]\nmethod = "diagonal"\nhorizon = 2\n'
        f"matrix = [[{math.exp(-0.2)}, {-math.expm1(-0.2)}], [0, 1]]",
    ],
)
def test_the_ways_to_write_a_chain(read, chain):
    firm = '[[part]]\nkind = "rated_firm"\nname = "A"\nchain = "c"\nrating = "N"'
    model = read(f"format = 1\n[chain.c]\n{chain}\n{firm}")
    assert mc.survival(model, "A", 1) == pytest.approx(math.exp(-0.1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "format = 1"),
        ("format = 2", "newer markovcredit"),
        ("format = 1", "'part' is missing"),
        ("format = 1\n[[firm]]", 'kind = "firm"'),
        ("format = 1\n[part]", "double brackets"),
        ('format = 1\n[[part]]\nkind = "frim"', "did you mean 'firm'"),
        ('format = 1\n[[part]]\nknd = "firm"', "did you mean 'kind'"),
        (FIRM, "part 1: the key 'intensity' is missing"),
        (FIRM + "intensty = 1", "did you mean 'intensity'"),
        (FIRM + "intensity = 1\nintensity = 2", "repeated.*line 6"),
        (FIRM + "intensity = 25bp", "need quotes"),
        (FIRM + "intensity = nan", "finite"),
        (FIRM + 'intensity = "nan"', "not a rate"),
        (FIRM + 'intensity = "1,5%"', "not a rate"),
        (FIRM + 'intensity = "-1%"', "must not be negative"),
        (FIRM + "intensity = true", "a rate is"),
        (FIRM + "intensity = 2020-01-01", "a rate is"),
        (FIRM + "intensity = \"__import__('os').getpid()\"", "not a rate"),
        (FIRM + 'intensity = "t"', "stands for time"),
        (FIRM + "intensity = { breaks = [1], value = [1, 2] }", "did you mean 'values'"),
        (FIRM + 'intensity = "alpha"\n[parameters]\nalpah = 1', "did you mean 'alpha'"),
        (FIRM + 'intensity = 1\n[[start]]\nname = "Societe"\nstate = "D"', "mean 'Société'"),
        (FIRM + "intensity = 1\n[chain.c]\nrates = [[1, 2]]", r"\[from, to, rate\]"),
        (FIRM + "intensity = 1\n[chain.c]\nrates = [[1, 2, 3], [1, 2, 4]]", "repeated"),
        (FIRM + "intensity = 1\n[chain.c]\ngenerator = [[0.9, 0.1], [0, 1]]", "probability"),
        (FIRM + "intensity = " + "[" * 5000, "nested|TOML"),
    ],
)
def test_a_bad_file_raises_with_the_place_and_the_cure(read, text, message):
    with pytest.raises(mc.InputError, match=f"m.toml: .*({message})"):
        read(text)


def test_a_file_in_a_legacy_code_page_is_not_guessed_at(read):
    with pytest.raises(mc.InputError, match="line 4 is not UTF-8"):
        read(FIRM, "cp1252")


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (mc.Firm("B", lambda t: t), "function of time"),
        (mc.Rule("A", [], lambda states: 1), "Python function"),
        (mc.Firm("B", 2 * sympy.Symbol("b")), "single symbol"),
        (mc.Factor("B", mc.Chain({(1, datetime.date(2020, 1, 1)): 1}), 1), "cannot be saved"),
    ],
)
def test_what_cannot_be_saved_leaves_the_old_file(tmp_path, part, message):
    path = tmp_path / "m.toml"
    path.write_text("old")
    with pytest.raises(mc.InputError, match=message):
        mc.write_model(mc.Model([mc.Firm("A", 1), part]), path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("m.toml", "old")]


def test_file_errors_are_the_librarys_and_the_systems(tmp_path, looping):
    mc.write_model(looping, tmp_path / "model.toml")
    with pytest.raises(FileNotFoundError, match="did you mean model.toml"):
        mc.read_model(tmp_path / "modle.toml")
    for path in (tmp_path, tmp_path / "no" / "m.toml"):
        with pytest.raises(mc.FileError, match="cannot write"):
            mc.write_model(looping, path)


def test_a_chain_without_a_default_comes_back_without_one(tmp_path):
    chain = mc.Chain({("calm", "crisis"): 0.1}, default=False)
    model = mc.Model([mc.RatedFirm("x", chain, "calm")])
    mc.write_model(model, tmp_path / "model.toml")
    assert mc.read_model(tmp_path / "model.toml").parts[0].chain.default is None


def test_a_stated_default_reaches_the_fit_of_a_matrix(read):
    chain = 'states = ["A", "X", "Y"]\nmatrix = [[0.8, 0.05, 0.15], [0, 1, 0], [0, 0, 1]]'
    firm = '[[part]]\nkind = "rated_firm"\nname = "x"\nchain = "c"\nrating = "A"'
    model = read(f'format = 1\n[chain.c]\n{chain}\nmethod = "log"\ndefault = "X"\n{firm}')
    assert mc.default_probability(model, "x", 1) == pytest.approx(0.05)
