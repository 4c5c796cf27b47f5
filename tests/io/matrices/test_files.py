"""Tables as they are published: their direction, their horizon and their default.

The files in tables/ have made-up figures, and all hold the same table.
"""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import markovcredit as mc
from markovcredit.cli import main

FILES = Path(__file__).parent / "tables"
RIGHT = [[0.9, 0.08, 0.02], [0.05, 0.8, 0.15]]
MOVES = "A,A,90|A,B,8|A,C,2|B,A,5|B,B,80|B,C,15|C,B,30|C,C,10"
YEARS = {
    1 / 12: "roll_rates",
    0.25: "markdown stages",
    0.5: "long_dates regulator_counts",
    2: "note_below numbered",
    3: "agency_study_note agency_subheadings agency_three_year french german japanese long_years",
    5: "agency_pasted agency_side_by_side long_with_horizon",
    10: "regulator_ten_year",
}
OPTIONS = {
    "agency_side_by_side": {"table": "5-yr"},
    "agency_subheadings": {"table": "three"},
    "long_no_header": {"roles": {"column 1": "from"}},
    "long_r_table": {"roles": {"Var1": "from"}},
}


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (path := tmp_path / "table.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return str(path)

    return saved


@pytest.mark.filterwarnings("ignore:.*is taken for default")
@pytest.mark.parametrize("path", sorted(FILES.glob("*.csv")), ids=lambda path: path.stem)
def test_a_published_layout_gives_its_table_over_its_horizon(path):
    table = mc.read_matrix(path, **OPTIONS.get(path.stem, {}))
    chain = mc.estimate.from_matrix(table, method="log").chain
    years = next((t for t, names in YEARS.items() if path.stem in names.split()), 1)
    np.testing.assert_allclose(np.asarray(mc.transition_matrix(chain, years))[:2], RIGHT)
    assert chain.default == chain.states[2]
    again = mc.read_matrix(path, **OPTIONS.get(path.stem, {}) | {"roles": table.attrs["roles"]})
    np.testing.assert_array_equal(again, table)
    assert again.attrs.get("horizon") == table.attrs.get("horizon")


@pytest.mark.parametrize(
    ("title", "years"),
    [
        ("Three-year transition rates", 3),
        ("5-yr", 5),
        ("Table 3 2Y migration", 2),
        ("Table 21: monthly roll rates, 1981-2016", 1 / 12),
        ("Table 21 Year-end ratings", 1),
        ("Table 5 Year 2016", 1),
        ("Table 2, 3-year transition rates", 3),
        ("Transition rates 1981-2016 year by year", 1),
        ("Annual default study: three-year transition rates", 3),
        ("2016 Annual Global Corporate Default Study|Five-year transition rates", 5),
        ("10-year average of one-year transition rates", 1),
        ("Average annual transition rates over the last 20 years", 1),
        ("Based on 20 years of data", 1),
        ("Quarterly report, Q3 2020", 1),
        ("Results for 3Q 2020", 1),
        ("Exposures over EUR 5m", 1),
        ("Default is 90 days past due", 1),
        ("Default: more than 90 days", 1),
        ("Semi-annual migration", 0.5),
        ("Transitions after 18 months", 1.5),
        ("Horizon: 2.5 years", 2.5),
        ("Twenty-five-year transition rates", 25),
        ("Transitions from the previous month", 1 / 12),
        ("Smoothed 33 year (2014)|One-year", 1),
        ("Smoothed 33 year (2014)", None),
        ("One-year transitions are overleaf|Five-year average", None),
        ("Ten-year average transition rates", None),
        ("Average transition rates over 20 years", None),
        ("Transitions over 1, 3 and 5 years", None),
        ("1-year and 5-year transition rates", None),
        ('"One-year, three-year or five-year transition rates"', None),
        ("Transition rates, 3-5 years", None),
        ("Quarterly transition rates, annualised", None),
        ("Annualized quarterly transition rates", None),
        ("Annualised transition rates", 1),
        ("Roll rates MoM", 1 / 12),
        ("Cumulative transitions: year 3", 3),
        ("Rating at 31.12.2021 / Rating at 31.12.2023", 2),
        ("2021 \\ 2023", 2),
        ("31/12/2022 to 31/12/2023", 1),
        ("Jan 2023 - Dec 2023", 1),
        ("Q1 2023 to Q4 2023", 1),
        ("Q4 2023/2024", 1),
        ("Average transition rates, 2015-2019", 1),
        ("One-year transition rates|1 Jan 2015 to 31 Dec 2019", 1),
        ("Monthly roll rates|Jan 2024 - Jun 2024", 1 / 12),
        ("Migration 31.03.2024 - 30.06.2024", None),
        ("March 31, 2024 to June 30, 2024", None),
    ],
)
@pytest.mark.filterwarnings("error::markovcredit.DataWarning")
def test_a_horizon_is_read_from_a_title_or_asked(title, years, saved):
    table = mc.read_matrix(saved(f"{title}|,A,D|A,900,100"))
    for fit in (mc.estimate.from_matrix, mc.estimate.from_counts):
        assert fit(table, 1).chain.generator.loc["A", "D"] == pytest.approx(-np.log(0.9), rel=1e-4)
        if years is None:
            with pytest.raises(mc.InputError, match="horizon="):
                fit(table)
        else:
            assert mc.default_probability(fit(table).chain, "A", years) == pytest.approx(0.1, 1e-4)


def test_a_horizon_is_a_role_that_can_be_overruled(saved):
    path = saved("Three-year rates of transition|Three-year transition rates|,A,D|A,90,10")
    assert mc.read_matrix(path).attrs["roles"]["text 'Three-year'"] == "horizon"
    assert "horizon" not in mc.read_matrix(path, roles={"Three-year": "ignore"}).attrs


@pytest.mark.parametrize(
    "text", ["31 December 2020 to 31 December 2023", "2021Q2 vs 2024Q2", "2020-2023", "year 3"]
)
def test_a_title_that_may_give_a_longer_horizon_warns(text, saved, capsys, recwarn):
    path = saved(f"Migration ({text})|,A,D|A,72.9,27.1")
    assert "horizon" not in mc.read_matrix(path).attrs
    assert "If it spans 3 years" in str(recwarn.pop(mc.DataWarning).message)
    assert mc.read_matrix(path, roles={text: "horizon"}).attrs["horizon"] == 3
    assert "horizon" not in mc.read_matrix(path, roles={text: "ignore"}).attrs
    assert not recwarn
    assert main(["fit", path]) == 0
    assert f"--role {shlex.quote(f'{text}=horizon')}" in capsys.readouterr().err
    assert main(["fit", path, "--role", f"{text}=horizon"]) == 0
    assert "0.105361" in capsys.readouterr().out


def test_dated_rows_and_columns_give_the_horizon(saved):
    path = saved(",,Rating 2023,|,,A,D|Rating 2021,A,90,10|,D,0,100")
    assert mc.read_matrix(path).attrs["horizon"] == 2


def test_one_tables_horizon_is_not_lent_to_the_next(saved):
    path = saved("Three-year transitions|,A,D|A,90,10|Europe|,A,D|A,80,20")
    with pytest.raises(mc.InputError, match="mentions 'Three-year'"):
        mc.estimate.from_matrix(mc.read_matrix(path, table=1))


def test_a_note_is_of_the_table_above_it(saved):
    path = saved(",A,D|A,90,10|Note: one-year horizon||,A,D|A,70,30|Note: three-year horizon")
    assert [x.attrs["horizon"] for x in mc.read_matrix(path, table="all")] == [1, 3]


def test_numbered_states_of_a_long_table_need_not_be_in_a_row(saved):
    table = mc.read_matrix(saved("dpd_t,dpd_t+1,n|0,0,90|0,30,8|30,0,2|30,30,80|30,90,15"))
    assert table.loc[30].to_dict() == {0: 2, 30: 80, 90: 15}


def test_small_counts_are_no_numbered_states(saved):
    table = mc.read_matrix(saved("Stage 1,Stage 2,Stage 3,D|1,1,0,0|1,2,1,0|2,2,1,1|0,0,0,1"))
    assert table.loc["Stage 2"].tolist() == [1, 2, 1, 0]


def test_issuers_numbers_are_no_counts(saved):
    with pytest.raises(mc.InputError, match="which column has the counts"):
        mc.read_matrix(saved("Kunde,Rating 2019,Rating 2020|11,A,A|12,A,B|13,B,B|14,B,D"))


def test_tabs_keep_a_label_with_a_number_whole(saved):
    table = mc.read_matrix(saved((FILES / "roll_rates.csv").read_text().replace(",", "\t")))
    np.testing.assert_allclose(table.loc[["Current", "30 days"]], RIGHT)


def test_the_command_asks_for_a_horizon_in_doubt(saved, capsys):
    path = saved("tenor,from,A,D|1,A,95,5|2,A,81,19")
    assert main(["fit", path, "--table", "-1"]) == 2
    assert "--horizon" in capsys.readouterr().err
    assert main(["fit", path, "--table", "-1", "--horizon", "2"]) == 0
    assert "0.105361" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("start", "end", "years"),
    [
        ("Rating t", "Rating t+1", None),
        ("rating_t-1", "rating", None),
        ("R(t)", "R(t+1)", None),
        ("Rating1", "Rating2", None),
        ("Rating at start of period", "Rating at end of period", None),
        ("OldRiskGrade", "NewRiskGrade", None),
        ("Previous rating", "Current rating", None),
        ("Current rating", "Next rating", None),
        ("Rating last year", "Rating this year", None),
        ("Rating end of previous year", "Rating end of year", None),
        ("FY2019", "FY2021", 2),
        ("rating_2019_12", "rating_2020_03", 0.25),
        ("2019Q4", "2020Q1", 0.25),
        ("Dec 2019", "June 2020", 0.5),
        ("2019-12-31", "2020-01-31", 1 / 12),
    ],
)
def test_a_long_tables_direction_is_read_from_its_headings(start, end, years, saved):
    swapped = "|".join(f"{x[2]},{x[0]},{x[4:]}" for x in MOVES.split("|"))
    for text in (f"{start},{end},Count|{MOVES}", f"{end},{start},Count|{swapped}"):
        table = mc.read_matrix(saved(text))
        assert table.loc["A"].tolist() == [90, 8, 2]
        assert table.attrs.get("horizon") == years


def test_the_command_fits_a_long_table(saved, capsys):
    assert main(["fit", saved("Rating t,Rating t+1,Count|A,A,90|A,D,10")]) == 0
    assert "0.10536" in capsys.readouterr().out


def test_a_lone_absorbing_state_is_default_by_position(saved):
    table = mc.read_matrix(saved(",1,2,3,4|1,100,0,0,0|2,5,80,10,5|3,0,9,80,11|4,0,0,0,100"))
    assert table.attrs["roles"]["column '4'"] == "default (by position)"
    assert mc.estimate.from_matrix(table).chain.default == 4


def test_a_default_by_position_with_an_unknown_name_warns(saved, capsys):
    path = saved(",A,Moved on|A,90,10|Moved on,0,100")
    with pytest.warns(mc.DataWarning, match="'Moved on' is taken for default") as caught:
        assert mc.estimate.from_matrix(mc.read_matrix(path)).chain.default == "Moved on"
    assert caught[0].filename == __file__
    assert main(["fit", path]) == 0
    assert re.search("--default 'Moved on'.*--role 'Moved on=exit'", capsys.readouterr().err)
    assert main(["fit", path, "--role", "Moved on=exit"]) == 0
    assert "Default probability" not in capsys.readouterr().out


@pytest.mark.parametrize("ends", [["Dead", "Gone"], ["Dead", "Prepaid"], [2, 3], ["CCC"]])
def test_a_default_in_doubt_is_a_question_everywhere(ends, saved, capsys):
    labels = [1 if ends[0] == 2 else "BB", *ends]
    given = pd.DataFrame(100 * np.eye(len(labels)), labels, labels)
    given.iloc[0] = [70, 10, 20] if len(ends) == 2 else [90, 10]
    path = saved(given.to_csv())
    for call in (mc.read_matrix, mc.estimate.from_matrix):
        with pytest.raises(mc.InputError, match="which state is default"):
            call(given)
    for fit in (
        mc.estimate.from_matrix(given, default=ends[0]),
        mc.estimate.from_matrix(mc.read_matrix(path, default=ends[0])),
    ):
        assert mc.default_probability(fit.chain, labels[0], 1) == pytest.approx(0.1)
    assert mc.estimate.from_matrix(mc.read_matrix(path, default=False)).chain.default is None
    assert main(["fit", path]) == 2
    assert "--default none" in capsys.readouterr().err
    assert main(["fit", path, "--default", "none"]) == 0
    assert "Default probability" not in capsys.readouterr().out
    assert main(["fit", path, "--default", str(ends[0])]) == 0
    assert "Default probability" in capsys.readouterr().out
