"""The engines against each other and against NumPy on large simulated books, and "auto"."""

import pickle

import numpy as np
import pandas as pd
import pytest

import markovcredit as mc

GRADES = mc.Chain(
    {("A", "B"): 0.1, ("A", "D"): 0.001, ("B", "A"): 0.05, ("B", "C"): 0.1, ("B", "D"): 0.01}
    | {("C", "B"): 0.2, ("C", "D"): 0.15}
)
ECONOMY = mc.Factor("E", mc.Chain({("boom", "bust"): 0.2, ("bust", "boom"): 0.8}), "boom")


def simulated_book(n):
    rng = np.random.default_rng(0)
    columns = {
        "rating": rng.choice(["A", "B", "C"], n, p=[0.5, 0.4, 0.1]),
        "pd": 10 ** rng.uniform(-4, -0.1, n),
        "exposure": rng.lognormal(0, 0.7, n),
        "lgd": rng.uniform(0.3, 0.7, n),
    }
    return pd.DataFrame(columns, [f"F{i}" for i in range(n)])


def rated(book, *parts, chain=GRADES):
    bust = mc.Contagion("E", book.index, when="bust", multiply=3, moves="downgrades")
    return mc.Model([*mc.portfolio.firms(book, chain), ECONOMY, bust, *parts])


def migration(book):
    value = {"A": 0.0, "B": 0.03, "C": 0.2, "D": 0.6}
    rows = zip(book.index, book["rating"], book["exposure"])
    losses = {name: {s: x * (value[s] - value[own]) for s in value} for name, own, x in rows}
    worse = mc.Chain({("A", "C"): 0.2, ("B", "C"): 0.3, ("C", "D"): 0.3})
    model = rated(book, chain=mc.Steps([0.6], [GRADES, worse]))
    return model.starting_at({"E": {"boom": 0.7, "bust": 0.3}}), losses


def large_firm_and_shock(book):
    book.loc["F0", ["rating", "exposure"]] = "B", 100.0
    book.loc["F1", "rating"], book.loc["F2", "exposure"] = "D", 0.0
    supplier = mc.Contagion("F0", book.index[1::2], multiply=2, moves="downgrades")
    shock = mc.Shock(list(book.index[50:150]), {"boom": 0.002, "bust": 0.05}, given="E")
    return rated(book, supplier, shock), book


def beta_lgd(book):
    return rated(book), book.assign(lgd_sd=0.25)


def assert_agree(first, second):
    assert abs(first[0] - second[0]) <= 4 * np.hypot(first[1], second[1])


@pytest.mark.slow
@pytest.mark.parametrize("case", [migration, large_firm_and_shock, beta_lgd])
def test_the_engines_agree_on_a_large_book(case):
    book = simulated_book(600)
    model, losses = case(book)
    first = mc.portfolio.risk(model, 1, losses, method="conditional", paths=512)
    second = mc.portfolio.risk(model, 1, losses, method="simulation", paths=10_000)
    assert_agree(first.expected_loss, second.expected_loss)
    for level in (0.5, 0.99, 0.999):
        assert_agree(first.value_at_risk(level), second.value_at_risk(level))
        assert_agree(first.expected_shortfall(level), second.expected_shortfall(level))
    by_name = []
    for found in (first, second):
        shares, shortfall = found.contributions(0.99), found.expected_shortfall(0.99)
        assert shortfall.standard_error < 0.02 * shortfall.value
        assert shares["value"].sum() == pytest.approx(shortfall.value, rel=1e-10)
        assert (shares["value"][(book["rating"] == "A") & (book["exposure"] > 0)] > 0).all()
        by_name.append(shares)
    gaps = by_name[0]["value"] - by_name[1]["value"]
    errors = np.hypot(by_name[0]["standard_error"], by_name[1]["standard_error"]) + 1e-12
    assert (gaps.abs() > 3 * errors).mean() < 0.02
    # However they are correlated, the error of a sum is at most the sum of the errors.
    by_grade = pd.DataFrame({"gap": gaps, "error": errors}).groupby(book["rating"]).sum()
    assert (by_grade["gap"].abs() < 3 * by_grade["error"]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("add", "multiply"), [(0.05, 1), (0, 3)])
def test_a_pd_for_each_name_matches_numpy(add, multiply):
    book, rng, paths = simulated_book(500), np.random.default_rng(1), 20_000
    economy = mc.Factor("E", mc.Chain({("boom", "bust"): 0.3, ("bust", "boom"): 0.0}), "boom")
    effect = {"add": add} if add else {"multiply": multiply}
    bust = mc.Contagion("E", book.index, when="bust", **effect)
    model = mc.Model([*mc.portfolio.firms(book), economy, bust])
    found = mc.portfolio.risk(model, 1, book, paths=1024)
    assert found.method == "conditional"

    own = -np.log1p(-book["pd"].to_numpy())
    in_bust = np.maximum(1 - rng.exponential(1 / 0.3, (paths, 1)), 0)
    hazards = own + in_bust * ((own + add) * multiply - own)
    losses = (rng.exponential(size=hazards.shape) < hazards) @ (book["exposure"] * book["lgd"])
    for level in (0.5, 0.99):
        at_risk = np.quantile(losses, level)
        beyond = at_risk + np.maximum(losses - at_risk, 0) / (1 - level)
        assert_agree(found.expected_shortfall(level), (beyond.mean(), beyond.std() / paths**0.5))


@pytest.mark.parametrize("method", ["conditional", "simulation"])
def test_a_certain_loss_is_not_blurred(method):
    book = simulated_book(200)
    book.loc[["F0", "F1"], "rating"] = "D"
    model = rated(book, mc.Contagion("F0", book.index[1:], multiply=2))
    certain = book["exposure"] * book["lgd"] * (book["rating"] == "D")
    found = pickle.loads(pickle.dumps(mc.portfolio.risk(model, 0, book, method=method, paths=500)))
    assert found.value_at_risk(0.999).value == pytest.approx(certain.sum(), rel=1e-11)
    assert found.expected_shortfall(0.999).value == pytest.approx(certain.sum(), rel=1e-11)
    np.testing.assert_allclose(found.contributions(0.999)["value"], certain, rtol=1e-11)
    nothing = mc.portfolio.risk(model, 1, book.assign(exposure=0.0), method=method, paths=500)
    assert nothing.expected_shortfall(0.99).value == 0


@pytest.mark.slow
def test_auto_simulates_where_that_has_the_smaller_error_and_explain_says_so():
    book = simulated_book(200)
    walk = mc.Chain({(i, j): 20.0 for i in range(40) for j in (i - 1, i + 1) if 0 <= j < 40})
    stress = mc.Contagion("E", book.index, multiply={i: np.exp(i / 6 - 4) for i in range(40)})
    model = mc.Model([*mc.portfolio.firms(book, GRADES), mc.Factor("E", walk, 20), stress])
    assert mc.explain(mc.portfolio.risk, model, 1, book).reductions == ("simulate 100,000 paths",)
    auto = mc.portfolio.risk(model, 1, book, paths=8192)
    conditional = mc.portfolio.risk(model, 1, book, method="conditional", paths=8192)
    assert auto.method == "simulation"
    errors = [found.expected_shortfall(0.999).standard_error for found in (auto, conditional)]
    assert errors[0] < errors[1]


def test_auto_integrates_over_a_fast_factor_that_averages_out():
    book = simulated_book(200)
    fast = mc.Factor("E", mc.Chain({("boom", "bust"): 20, ("bust", "boom"): 20}), "boom")
    stress = mc.Contagion("E", book.index, when="bust", multiply=1.3)
    model = mc.Model([*mc.portfolio.firms(book, GRADES), fast, stress])
    assert "integrate over" in str(mc.explain(mc.portfolio.risk, model, 1, book))


def test_auto_is_exact_for_thousands_of_names_only_if_they_are_exchangeable():
    book = simulated_book(2000)
    names = list(book.index)
    pool = mc.Model([*(mc.Firm(x, 0.001) for x in names), mc.Contagion(names, names, add=1e-5)])
    assert mc.portfolio.risk(pool, 1, 1).method == "exact"
    assert "integrate over" in str(mc.explain(mc.portfolio.risk, rated(book), 1, book))


@pytest.mark.parametrize("linked", [True, False])
def test_an_exact_answer_that_is_too_large_names_the_other_methods(linked):
    book = simulated_book(200)
    model = rated(book) if linked else mc.Model(mc.portfolio.firms(book))
    with pytest.raises(
        mc.TooLargeError, match=r"; use method='conditional' or method='simulation'"
    ):
        mc.portfolio.risk(model, 1, book, method="exact")


def test_a_path_in_place_of_a_book_names_the_reader():
    with pytest.raises(mc.InputError, match="read_portfolio"):
        mc.portfolio.risk(mc.Model([mc.Firm("A", 0.1)]), 1, "book.csv")


@pytest.mark.slow
def test_the_errors_cover_the_contributions_of_large_firms_that_seldom_default():
    small, large = [f"F{i}" for i in range(300)], {"a": 3e-4, "b": 0.004, "c": 0.03}
    firms = [mc.Firm(*x) for x in (dict.fromkeys(small, 0.01) | large).items()]
    contagion = [
        mc.Contagion("E", [*small, *large], when="bust", multiply=3),
        mc.Contagion("a", [*small, "b"], multiply=6),
        mc.Contagion("b", small, add=0.03),
        mc.Contagion("c", [*small, "a"], multiply=1.5),
    ]
    model = mc.Model([*firms, ECONOMY, *contagion])
    losses = dict.fromkeys(small, 1) | {"a": 4, "b": 30, "c": 8}
    exact = mc.portfolio.risk(model, 1, losses, method="exact").contributions(0.999)
    for seed in range(5):
        found = mc.portfolio.risk(model, 1, losses, method="conditional", paths=1024, seed=seed)
        for name in large:
            assert_agree(found.contributions(0.999).loc[name].values, exact.loc[name].values)
