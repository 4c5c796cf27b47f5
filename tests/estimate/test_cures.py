"""Each cure that a fit offers is followed, and leads to the right answer.

The data are small enough to be fitted by hand: a rate is its transitions over its years at risk.
"""

import math
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
import sympy
from pytest import approx
from scipy import linalg, stats

import markovcredit as mc
from markovcredit.estimate import (
    cohort,
    contagion,
    cycle_index,
    from_counts,
    from_histories,
    from_matrix,
    from_panel,
    regimes,
)
from markovcredit.estimate.likelihood.maximum import maximise
from tests.support.cures import Cure, untested

MODULES = ("estimate/**/*.py",)


def actions(rows, *covariates):
    return pd.DataFrame(rows, columns=["id", "time", "rating", *covariates])


def table(rows, labels="ABD"):
    return pd.DataFrame(rows, list(labels)[: len(rows)], list(labels))


def b_rate(fit, end="D"):
    return fit.chain.rates["B", end]


# Tables. One in ten defaults in a year.
RATE = -math.log(0.9)
ONE_YEAR = table([[0.9, 0.1], [0, 1]], "BD")
TWO_YEARS = table([[0.81, 0.19], [0, 1]], "BD")
COUNTS = table([[90, 10], [0, 0]], "BD")
NO_GENERATOR = table([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]])
SWAPPING = table([[0, 0.9, 0.1], [0.9, 0, 0.1], [0, 0, 1]])


def fits_rate(*arguments, **options):
    fit = from_matrix(*arguments, **options)
    return mc.default_probability(fit.chain, "B", 1) == approx(0.1, abs=1e-6)


def is_nearer_than_one_transition_a_year(matrix):
    crude = linalg.expm(matrix.to_numpy() - np.eye(3))
    return from_matrix(matrix, method="best").distance < np.abs(crude - matrix.to_numpy()).sum()


def many_grades(size):
    matrix = 0.9 * np.eye(size)
    matrix[:, -1] += 0.1
    return table(matrix, ["B", *(f"grade {k}" for k in range(size - 2)), "D"])


MATRICES = {
    "a misspelt method": Cure(
        lambda: from_matrix(ONE_YEAR, method="wieghted"),
        "did you mean 'weighted'",
        lambda: fits_rate(ONE_YEAR, method="weighted"),
    ),
    "no real logarithm": Cure(
        lambda: from_matrix(SWAPPING, method="weighted"),
        "method='best'",
        lambda: is_nearer_than_one_transition_a_year(SWAPPING),
    ),
    "nobody stays": Cure(
        lambda: from_matrix(SWAPPING, method="jlt"),
        "method='best'",
        lambda: is_nearer_than_one_transition_a_year(SWAPPING),
    ),
    "negative rates": Cure(
        lambda: from_matrix(NO_GENERATOR, method="log"),
        "method='best'",
        lambda: is_nearer_than_one_transition_a_year(NO_GENERATOR),
    ),
    "one table for two horizons": Cure(
        lambda: from_matrix(ONE_YEAR, [1, 2]),
        "a table for each",
        lambda: fits_rate([ONE_YEAR, TWO_YEARS], [1, 2]),
    ),
    "a horizon twice": Cure(
        lambda: from_matrix([ONE_YEAR, TWO_YEARS], [1, 1]),
        "each only once",
        lambda: fits_rate([ONE_YEAR, TWO_YEARS], [1, 2]),
    ),
    "a constraint on a repair": Cure(
        lambda: from_matrix(ONE_YEAR, method="log", floor=0.01),
        "method='best'",
        lambda: fits_rate(ONE_YEAR, method="best", floor=0.01),
    ),
    "a floor with no default": Cure(
        lambda: from_matrix(ONE_YEAR, floor=0.01, default=False),
        "default=",
        lambda: fits_rate(ONE_YEAR, floor=0.01, default="D"),
    ),
    "a floor of 1": Cure(
        lambda: from_matrix(ONE_YEAR, floor=1),
        "lower the floor",
        lambda: fits_rate(ONE_YEAR, floor=0.01),
    ),
    "too many grades": Cure(
        lambda: from_matrix(many_grades(41), floor=0.01),
        "no constraints by method='weighted'",
        lambda: fits_rate(many_grades(41), method="weighted"),
    ),
    "probabilities for counts": Cure(
        lambda: from_counts(ONE_YEAR), "use from_matrix", lambda: fits_rate(ONE_YEAR)
    ),
    "no transition allowed": Cure(
        lambda: from_counts(COUNTS, moves=[]),
        "at least one",
        lambda: b_rate(from_counts(COUNTS, moves=[("B", "D")])) == approx(RATE, rel=1e-5),
    ),
    "a misspelt grade in moves": Cure(
        lambda: from_counts(COUNTS, moves=[("b", "D")]),
        "did you mean 'B'",
        lambda: b_rate(from_counts(COUNTS, moves=[("B", "D")])) == approx(RATE, rel=1e-5),
    ),
}

# Histories. Four issuers with x = 0 default in 20 years at risk, and four with x = 1 in 10.
DEFAULT_TIMES = [2, 4, 6, 8, 1, 2, 3, 4]
DEFAULTS = actions(
    [
        (issuer, time, rating, issuer // 4)
        for issuer, end in enumerate(DEFAULT_TIMES)
        for time, rating in [(0, "B"), (end, "D")]
    ],
    "x",
)
POOLED = 8 / 30
# The same, where C is the last grade, and so not plainly default.
TO_C = DEFAULTS.replace({"rating": {"D": "C"}})
NAMED = DEFAULTS.assign(x=DEFAULTS["x"].map({0: "old", 1: "young"}))
# Six default in the 24 years at risk up to year 4, and two in the 6 after it.
MACRO = pd.DataFrame({"g": [0.0, 1.0]}, [0, 4])
# Every young issuer is still rated B at the end.
SEPARATED = NAMED[(NAMED["x"] == "old") | (NAMED["rating"] == "B")]
# Ten issuers are seen once a year until they default.
YEARS_TO_DEFAULT = [1, 2, 3, 4, 5, 1, 1, 2, 2, 3]
PANEL = actions(
    [
        (issuer, year, "D" if year == end else "B", float(issuer // 5))
        for issuer, end in enumerate(YEARS_TO_DEFAULT)
        for year in range(end + 1)
    ],
    "x",
)
OUTLIER = actions([(10, 0, "B", 20.0), (10, 1, "D", 20.0)], "x")


def has_ratio(ratio, histories=DEFAULTS, covariates=("x",), **options):
    fit = from_histories(histories, covariates=covariates, **options)
    return fit.hazard_ratios()["estimate"].tolist() == approx([ratio], rel=1e-4)


def macro_is_right(macro=MACRO):
    return has_ratio(4 / 3, covariates=["g"], macro=macro)


def with_x(histories=DEFAULTS):
    return from_histories(histories, covariates=["x"])


def forecast_is_right(values, histories=DEFAULTS):
    forecast = with_x(histories).chain_at(values)
    chain = forecast if isinstance(forecast, mc.Chain) else forecast(0)
    return chain.rates["B", "D"] == approx(0.4, rel=1e-4)


def with_x_and_g():
    return from_histories(DEFAULTS, covariates=["x", "g"], macro=MACRO)


def read(**options):
    with TemporaryDirectory() as folder:
        path = Path(folder, "actions.csv")
        DEFAULTS.to_csv(path, index=False)
        return mc.read_histories(path, **options)


def dated_panel_is_right(histories, end="D", **options):
    return b_rate(from_panel(histories, **options), end) == approx(POOLED, rel=1e-5)


def panel_ratio_is_right():
    # Of 15 gaps with x = 0 five end in default, and of 9 with x = 1 five do.
    found = from_panel(PANEL, covariates=["x"]).hazard_ratios()["estimate"].item()
    return found == approx(math.log(4 / 9) / math.log(10 / 15), rel=1e-4)


def unbounded(values):
    """Greatest where the first parameter is 1, and rising for ever in any other."""
    rise = np.append(2 * (1 - values[0]), np.ones(len(values) - 1))
    return values[1:].sum() - (values[0] - 1) ** 2, rise


def maximum_in(size):
    ones = np.ones(size)
    return maximise(unbounded, 2 * ones, lambda _: ones, 0 * ones, np.inf * ones).values


HISTORIES = {
    "no transition in the window": Cure(
        lambda: from_histories(DEFAULTS, end=0.5),
        "the window",
        lambda: b_rate(from_histories(DEFAULTS, end=8)) == approx(POOLED),
    ),
    "no default state": Cure(
        lambda: from_histories(TO_C, end=9),
        "name it with default=",
        lambda: (
            mc.default_probability(from_histories(TO_C, end=9, default="C").chain, "B", 1)
            == approx(-math.expm1(-POOLED))
        ),
    ),
    "too many cohorts": Cure(
        lambda: cohort(DEFAULTS, 0.003, end=200_000),
        "lengthen the horizon",
        lambda: cohort(DEFAULTS, 100_000, end=200_000).matrix.loc["B", "D"] == 1,
    ),
    "exact with no default": Cure(
        lambda: from_panel(pd.concat([TO_C, actions([(0, 3, "B")])]), exact=True),
        "default=",
        lambda: dated_panel_is_right(
            pd.concat([TO_C, actions([(0, 3, "B")])]), "C", exact=True, default="C"
        ),
    ),
    "a misspelt exact": Cure(
        lambda: from_panel(DEFAULTS, exact="d"),
        "did you mean 'D'",
        lambda: dated_panel_is_right(DEFAULTS, exact="D"),
    ),
    "a transition out of the exact state": Cure(
        lambda: from_panel(DEFAULTS, exact=True, default="D", moves=[("B", "D"), ("D", "B")]),
        "leave those transitions out",
        lambda: dated_panel_is_right(DEFAULTS, exact=True, default="D", moves=[("B", "D")]),
    ),
    "no maximum": Cure(
        lambda: maximum_in(2), "fewer parameters", lambda: maximum_in(1) == approx([1])
    ),
}

COVARIATES = {
    "a misspelt covariate": Cure(
        lambda: from_histories(DEFAULTS, covariates=["X"]), "did you mean 'x'", lambda: has_ratio(2)
    ),
    "a covariate twice": Cure(
        lambda: from_histories(DEFAULTS, covariates=["x", "x"]), "once", lambda: has_ratio(2)
    ),
    "two columns of one name": Cure(
        lambda: with_x(pd.concat([DEFAULTS, DEFAULTS["x"]], axis=1)), "drop", lambda: has_ratio(2)
    ),
    "a column that was not read": Cure(
        lambda: with_x(read(roles={"x": "ignore"})),
        r"roles=\{'x': 'covariate'\}",
        lambda: has_ratio(2, read(roles={"x": "covariate"})),
    ),
    "an action with two values": Cure(
        lambda: with_x(pd.concat([DEFAULTS, DEFAULTS[:1].assign(x=5)])),
        "keep one",
        lambda: has_ratio(2),
    ),
    "a constant": Cure(
        lambda: from_histories(DEFAULTS.assign(y=1), covariates=["x", "y"]),
        "leave it out",
        lambda: has_ratio(2, DEFAULTS.assign(y=1)),
    ),
    "collinear": Cure(
        lambda: from_histories(DEFAULTS.assign(y=NAMED["x"]), covariates=["x", "y"]),
        "leave one out",
        lambda: has_ratio(2, DEFAULTS.assign(y=NAMED["x"]), ["y"]),
    ),
    "a missing value": Cure(
        lambda: with_x(DEFAULTS.replace({"x": {0: np.nan}})),
        "fill it in",
        lambda: has_ratio(2, DEFAULTS.replace({"x": {0: np.nan}}).fillna(0)),
    ),
    "numbers and names": Cure(
        lambda: with_x(NAMED.replace("old", "0")),
        "astype",
        lambda: has_ratio(2, NAMED.replace("old", "0").astype({"x": "category"})),
    ),
    "too many categories": Cure(
        lambda: with_x(
            actions([(i, t, r, f"n{i}") for i in range(101) for t, r in [(0, "B"), (1, "D")]], "x")
        ),
        "merge them",
        lambda: has_ratio(2, NAMED),
    ),
    "separation": Cure(
        lambda: with_x(SEPARATED),
        "merge categories",
        # Regrouped, the even issuers have 2 defaults in 24 years, and the odd ones 2 in 28.
        lambda: has_ratio(24 / 28, SEPARATED.assign(x=SEPARATED["id"] % 2)),
    ),
    "an outlier in a panel": Cure(
        lambda: from_panel(pd.concat([PANEL, OUTLIER]), covariates=["x"]),
        "look for outliers",
        panel_ratio_is_right,
    ),
    "macro with no covariates": Cure(
        lambda: from_histories(DEFAULTS, macro=MACRO), "with covariates=", macro_is_right
    ),
    "macro as a dict": Cure(
        lambda: macro_is_right(MACRO.to_dict()), "named Series", lambda: macro_is_right(MACRO["g"])
    ),
    "macro unused": Cure(lambda: has_ratio(2, macro=MACRO), "name one", macro_is_right),
    "a date twice": Cure(
        lambda: macro_is_right(pd.concat([MACRO, MACRO[-1:]])), "keep one", macro_is_right
    ),
    "macro by position": Cure(
        lambda: macro_is_right(MACRO.reset_index(drop=True)), "index it by date", macro_is_right
    ),
    "no groups": Cure(
        lambda: has_ratio(2, covariates={"x": []}),
        "at least one",
        lambda: has_ratio(2, covariates={"x": ["default"]}),
    ),
    "a misspelt group": Cure(
        lambda: has_ratio(2, covariates={"x": "defaults"}),
        "did you mean 'default'",
        lambda: has_ratio(2, covariates={"x": "default"}),
    ),
    "a group twice": Cure(
        lambda: has_ratio(2, covariates={"x": ["all", "all"]}),
        "once",
        lambda: has_ratio(2, covariates={"x": ["all"]}),
    ),
    "a group never seen": Cure(
        lambda: has_ratio(2, covariates={"x": "upgrades"}),
        "other transitions",
        lambda: has_ratio(2, covariates={"x": "downgrades"}),
    ),
    "a misspelt grade in a group": Cure(
        lambda: has_ratio(2, covariates={"x": ("b", "D")}),
        "did you mean 'B'",
        lambda: has_ratio(2, covariates={"x": ("B", "D")}),
    ),
    "not nested": Cure(
        lambda: with_x().likelihood_ratio_test(with_x()),
        "leave it out",
        lambda: (
            with_x().likelihood_ratio_test().statistic
            == approx(8 * math.log(0.2 * 0.4 / POOLED**2))
        ),
    ),
}

FORECASTS = {
    "a bare value": Cure(
        lambda: forecast_is_right(1), "dict with a value", lambda: forecast_is_right({"x": 1})
    ),
    "a value twice": Cure(
        lambda: forecast_is_right(pd.Series([1, 1], ["x", "x"])),
        "once",
        lambda: forecast_is_right(pd.Series([1], ["x"])),
    ),
    "a misspelt key": Cure(
        lambda: forecast_is_right({"X": 1}), "did you mean 'x'", lambda: forecast_is_right({"x": 1})
    ),
    "no value": Cure(
        lambda: forecast_is_right({}),
        "baseline",
        lambda: (
            with_x().chain_at(with_x().baseline).rates["B", "D"]
            == approx(0.2 * 2 ** (1 / 3), rel=1e-4)
        ),
    ),
    "an empty forecast": Cure(
        lambda: forecast_is_right({"x": []}), "each year", lambda: forecast_is_right({"x": [1, 0]})
    ),
    "a misspelt category": Cure(
        lambda: forecast_is_right({"x": "yuong"}, NAMED),
        "did you mean 'young'",
        lambda: forecast_is_right({"x": "young"}, NAMED),
    ),
    "percent for a fraction": Cure(
        lambda: forecast_is_right({"x": 100}), "units", lambda: forecast_is_right({"x": 1})
    ),
    "two first dates": Cure(
        lambda: with_x_and_g().chain_at({"x": pd.Series({2030: 1}), "g": pd.Series({2031: 0})}),
        "one DataFrame",
        lambda: (
            with_x_and_g().chain_at(pd.DataFrame({"x": 1, "g": [0, 1]}, [2030, 2031])).breaks
            == (1,)
        ),
    ),
}

# Regimes. Of 200 issuers one defaults every three months, but ten times as many in the sixth year.
CRISIS = np.r_[0.1:5:0.25, 5:6:0.025, 6.1:10:0.25]
STEADY = np.random.default_rng(0).uniform(0, 10, 40)
MONTH_ENDS = np.arange(1, 120) / 12
# One defaults at each month's end, but fifteen in every seventh month.
SPIKES = np.repeat(MONTH_ENDS, np.where(np.arange(119) % 7 == 3, 15, 1))


def defaulting_at(times, issuers=200):
    rated = [(issuer, 0, "B") for issuer in range(issuers)]
    return actions(rated + [(issuer, time, "D") for issuer, time in enumerate(times)])


def finds_crisis(**options):
    fit = regimes(defaulting_at(CRISIS), **{"end": 10, "bootstrap": 0} | options)
    return fit.probabilities.asof([3.0, 5.5]).idxmax(axis=1).tolist() == [0, 1]


def rate_of(times, issuers=200):
    return len(times) / (times.sum() + 10 * (issuers - len(times)))


def model_of(book):
    return regimes(defaulting_at(STEADY), 1, end=10).model(pd.DataFrame(book, ["X"]))


def one_batch():
    """Everybody is reviewed once, after a year, and one in ten has defaulted."""
    reviews = [(issuer, 1, "B") for issuer in range(30, 300)]
    return pd.concat([defaulting_at(np.ones(30), 300), actions(reviews)])


REGIMES = {
    "too many regimes": Cure(lambda: finds_crisis(n=9), "at most 8", lambda: finds_crisis(n=2)),
    "too few draws": Cure(
        lambda: finds_crisis(bootstrap=5), "at least 19", lambda: finds_crisis(bootstrap=19)
    ),
    "too many draws": Cure(
        lambda: finds_crisis(bootstrap=10**7), "smaller", lambda: finds_crisis(bootstrap=19)
    ),
    "an end in digits": Cure(lambda: finds_crisis(end=20251231), "in years", finds_crisis),
    "too short a study": Cure(lambda: finds_crisis(end=0.2), "widen it", finds_crisis),
    "one regime": Cure(
        lambda: regimes(defaulting_at(STEADY), end=10, bootstrap=19),
        "use from_histories",
        lambda: b_rate(from_histories(defaulting_at(STEADY), end=10)) == approx(rate_of(STEADY)),
    ),
    "a brief regime": Cure(
        lambda: regimes(defaulting_at(SPIKES, 5000), end=10, bootstrap=0),
        "fewer regimes",
        lambda: (
            regimes(defaulting_at(SPIKES, 5000), 1, end=10).chains[0].rates["B", "D"]
            == approx(rate_of(SPIKES, 5000), rel=0.02)
        ),
    ),
    "one date": Cure(
        lambda: regimes(one_batch()),
        "from_panel",
        lambda: b_rate(from_panel(one_batch())) == approx(RATE, rel=1e-5),
    ),
    "a book with no rating": Cure(
        lambda: model_of({"pd": [0.02]}),
        "a grade",
        lambda: (
            mc.default_probability(model_of({"rating": ["B"]}), "X", 1)
            == approx(-math.expm1(-rate_of(STEADY)))
        ),
    ),
}

# Contagion. A defaults twice in 8 years at risk. B defaults once in its 1 year at risk after A.
a, c = sympy.symbols("a c")
LONE = mc.Model([mc.Firm("A", a)])
PAIR = mc.Model([mc.Firm("A", a), mc.Firm("B", 0.1), mc.Contagion("A", "B", add=c)])
TIMES = pd.DataFrame({"A": [1, 2, np.inf], "B": [2, 1, np.inf]})
CALENDAR = TIMES[["A"]] + 2000
ACTIONS = actions([("A", 1, "D"), ("B", 2, "D")])
RATED = mc.Model([mc.RatedFirm("A", mc.Chain({("G", "B"): a, ("B", "D"): 0.1}), "G")])
TOGETHER = pd.DataFrame({"A": [1.0], "B": [1.0]})
TWO = [mc.Firm("A", 0.1), mc.Firm("B", 0.1)]


def estimates(expected, model, histories, **options):
    found = contagion(model, histories, **options).parameters.to_dict()
    return found == approx(expected, rel=1e-4, abs=1e-9)


def pair_is_right(**options):
    return estimates({"a": 0.25, "c": 0.9}, PAIR, TIMES, **{"end": 5} | options)


def saved_without_its_likelihood():
    return replace(contagion(LONE, TIMES[["A"]], end=5), _profile=None)


def refit_has_profile_limits():
    upper = contagion(LONE, TIMES[["A"]], end=5).confidence_intervals()["upper"].item()
    deviance = 2 * (2 * math.log(0.25 / upper) + 8 * (upper - 0.25))
    return deviance == approx(stats.chi2.ppf(0.95, 1), rel=0.02)


def beside(rate):
    """A, beside a firm C with this rate."""
    return mc.Model([mc.Firm("A", a), mc.Firm("C", rate)])


CONTAGION = {
    "no symbols": Cure(lambda: contagion(mc.Model(TWO), TIMES, end=5), "symbols", pair_is_right),
    "no end": Cure(lambda: contagion(PAIR, TIMES), "end=", pair_is_right),
    "an end before the start": Cure(
        lambda: pair_is_right(start=6), "check start=", lambda: pair_is_right(start=0)
    ),
    "a misspelt parameter": Cure(
        lambda: pair_is_right(bounds={"C": (0, 2)}),
        "did you mean 'c'",
        lambda: pair_is_right(bounds={"c": (0, 2)}),
    ),
    "bounds in reverse": Cure(
        lambda: pair_is_right(bounds={"c": (2, 0)}),
        "lower first",
        lambda: pair_is_right(bounds={"c": (0, 2)}),
    ),
    "a negative rate": Cure(
        lambda: contagion(beside(0.1 - a), TIMES[["A"]].assign(C=np.inf), end=5),
        "give bounds=",
        lambda: estimates(
            {"a": 0.1},
            beside(0.1 - a),
            TIMES[["A"]].assign(C=np.inf),
            end=5,
            bounds={"a": (0, 0.1)},
        ),
    ),
    "calendar years with no start": Cure(
        lambda: contagion(LONE, CALENDAR, end=2005),
        "give start=",
        lambda: estimates({"a": 0.25}, LONE, CALENDAR, start=2000, end=2005),
    ),
    "no date at all": Cure(
        lambda: contagion(LONE, CALENDAR[2:], end=2005),
        "give start=",
        lambda: estimates({"a": 0}, LONE, CALENDAR[2:], start=2000, end=2005),
    ),
    "a firm with no column": Cure(
        lambda: contagion(PAIR, TIMES[["B"]], end=5), "give each a column", pair_is_right
    ),
    "a firm with no row": Cure(
        lambda: contagion(PAIR, ACTIONS[1:], end=5),
        "add its transitions",
        lambda: estimates({"a": 1, "c": 0.9}, PAIR, ACTIONS, end=5),
    ),
    "migrations as default times": Cure(
        lambda: contagion(RATED, TIMES[["A"]], end=5),
        "rating actions",
        lambda: estimates({"a": 0.5}, RATED, actions([("A", 0, "G"), ("A", 2, "B")]), end=5),
    ),
    "two defaults at once": Cure(
        lambda: contagion(PAIR, TOGETHER, end=5),
        "Shock",
        lambda: estimates({"a": 1}, mc.Model([*TWO, mc.Shock(["A", "B"], a)]), TOGETHER, end=5),
    ),
    "a transition with no rate": Cure(
        lambda: contagion(beside(0), TIMES.rename(columns={"B": "C"}), end=5),
        "a rate for it",
        lambda: estimates({"a": 0.25}, beside(0.1), TIMES.rename(columns={"B": "C"}), end=5),
    ),
    "an old pickle": Cure(
        lambda: saved_without_its_likelihood().confidence_intervals(),
        "fit the model again",
        refit_has_profile_limits,
    ),
}

# The cycle. Two years of z = 1 and z = -1, at a correlation of 0.2.
AVERAGE = table([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1]])


def year_of(z, average=AVERAGE, rho=0.2):
    """The table given the factor, by Belkin's formula."""
    or_worse = average.to_numpy()[:, ::-1].cumsum(axis=1)[:, :-1]
    shifted = stats.norm.cdf((stats.norm.ppf(or_worse) - math.sqrt(rho) * z) / math.sqrt(1 - rho))
    shares = np.diff(shifted, prepend=0, append=1)[:, ::-1]
    return pd.DataFrame(shares, average.index, average.columns)


GOOD, BAD = year_of(1), year_of(-1)
ONE_THRESHOLD = [year_of(z, ONE_YEAR[:1]) for z in (1, -1)]
DISJOINT = [table([[0.9, 0.1, 0], [0, 1, 0]]), table([[0, 0.9, 0.1], [0, 0, 1]])]
ALL_FAIL = table([[0, 0, 1.0], [0, 0, 1]])
STILL = table([[0.99, 0.009, 0.001], [0.01, 0.98, 0.01]])


def finds_cycle(years=(GOOD, BAD), z=(1, -1), **options):
    fit = cycle_index(list(years), **options)
    return [*fit.z, fit.correlation] == approx([*z, 0.2], abs=1e-5)


def read_years(**options):
    """From files in which two lengths of time are mentioned."""
    years = []
    with TemporaryDirectory() as folder:
        path = Path(folder) / "year.csv"
        for year in (GOOD, BAD):
            path.write_text(f"Horizon: 1 year,Horizon: 5 years\n\n{year.to_csv()}")
            years.append(mc.read_matrix(path, **options))
    return years


def ending_in(label):
    return [year.rename(columns={"D": label}) for year in (GOOD, BAD)]


CYCLE = {
    "a correlation of 0": Cure(lambda: finds_cycle(correlation=0), "or none", finds_cycle),
    "one year": Cure(
        lambda: finds_cycle([BAD]),
        "average= and correlation=",
        lambda: finds_cycle([BAD], [-1], average=AVERAGE, correlation=0.2),
    ),
    "one threshold": Cure(
        lambda: finds_cycle(ONE_THRESHOLD, average=ONE_YEAR),
        "give correlation=",
        lambda: finds_cycle(ONE_THRESHOLD, average=ONE_YEAR, correlation=0.2),
    ),
    "too still an average": Cure(lambda: finds_cycle(average=STILL), "leave it out", finds_cycle),
    "the average of other years": Cure(
        lambda: finds_cycle([year_of(-4), year_of(-4)], average=AVERAGE),
        "give correlation=",
        lambda: finds_cycle([year_of(-4)], [-4], average=AVERAGE, correlation=0.2),
    ),
    "a year in which all fail": Cure(
        lambda: finds_cycle([GOOD, BAD, ALL_FAIL]), "leave it out", finds_cycle
    ),
    "years with no threshold in common": Cure(
        lambda: finds_cycle(DISJOINT),
        "average= and correlation=",
        lambda: cycle_index(DISJOINT, average=AVERAGE, correlation=0.2).z.idxmin() == 1,
    ),
    "a table of doubtful span": Cure(
        lambda: finds_cycle(read_years()),
        "give read_matrix roles=",
        lambda: finds_cycle(read_years(roles={"1 year": "horizon"})),
    ),
    "no default state": Cure(
        lambda: finds_cycle(ending_in("Prepaid")),
        "default=",
        lambda: finds_cycle(ending_in("Prepaid"), default="Prepaid"),
    ),
    "other grades": Cure(lambda: finds_cycle([GOOD, ONE_YEAR]), "the same ones", finds_cycle),
    "counts among probabilities": Cure(
        lambda: finds_cycle([(1e9 * GOOD).round(), BAD]),
        "one form",
        lambda: finds_cycle([(1e9 * GOOD).round(), (1e9 * BAD).round()]),
    ),
    "withdrawals left out": Cure(
        lambda: finds_cycle([0.9 * GOOD, BAD]),
        "column 'NR'",
        lambda: finds_cycle([(0.9 * GOOD).assign(NR=0.1), BAD], average=AVERAGE),
    ),
}

TABLES = {
    "matrices": MATRICES,
    "histories": HISTORIES,
    "covariates": COVARIATES,
    "forecasts": FORECASTS,
    "regimes": REGIMES,
    "contagion": CONTAGION,
    "cycle": CYCLE,
}
CURES = {
    f"{topic}: {mistake}": cure for topic, rows in TABLES.items() for mistake, cure in rows.items()
}


@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_the_cure_works(cure):
    cure.check()


@pytest.mark.slow
def test_every_cure_is_tested():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []
