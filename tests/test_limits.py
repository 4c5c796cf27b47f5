"""Jobs that could take all the memory, each in a process that has a cap on it."""

import json
import math
import textwrap

import pytest
from scipy import stats

from tests.support.capped import run_capped

PRELUDE = """
import itertools, json, pathlib
import pandas as pd
import markovcredit as mc

def failure(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except mc.MarkovCreditError as error:
        return f"{type(error).__name__}: {error}"

def sector_model(sectors, firms):
    names = [f"n{i}" for i in range(firms)]
    parts = [mc.Firm(name, 0.01 + 0.03 * i / firms) for i, name in enumerate(names)]
    cycle = mc.Chain({("boom", "bust"): 0.2, ("bust", "boom"): 0.8})
    parts.append(mc.Factor("economy", cycle, "boom"))
    for k in range(sectors):
        parts += [
            mc.Factor(k, mc.Chain({("ok", "bad"): 0.05, ("bad", "ok"): 0.8}), "ok"),
            mc.Contagion("economy", k, when="bust", multiply=6, moves=("ok", "bad")),
            mc.Contagion(k, names[k::sectors], when="bad", multiply=2.5),
        ]
    return mc.Model(parts)

def mean_defaults(model, t):
    return sum(mc.default_probability(model, x, t) for x in model.names if str(x)[0] == "n")
"""


def found(code, folder=None):
    """The value that `code` gives to `answer`."""
    program = PRELUDE + textwrap.dedent(code) + "\nprint(json.dumps(answer))"
    return json.loads(run_capped(program, folder))


@pytest.mark.slow
def test_many_factors_are_planned():
    refusals = found("""
        answer = []
        for sectors in (13, 20, 40):
            model = sector_model(sectors, 80)
            tranche = mc.Tranche(0, 0.1, 5)
            for question in (mc.portfolio.risk, model, 1, 1), (mc.price, tranche, model, 0):
                plan = mc.explain(*question, method="conditional")
                answer.append([plan.refusal, plan.reductions])
    """)
    assert refusals == [
        [None, [f"integrate over the paths of {count} primary names and 0 shocks"]]
        for count in (14, 14, 21, 21, 41, 41)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("sectors", [13, 40])
def test_many_factors_give_the_exact_mean_within_their_error(sectors):
    exact, (value, error) = found(f"""
        model = sector_model({sectors}, 40)
        risk = mc.portfolio.risk(model, 1, 1, method="conditional", paths=4096)
        answer = [mean_defaults(model, 1), risk.expected_loss]
    """)
    assert abs(value - exact) < 4 * error < 0.01 * exact


@pytest.mark.slow
def test_the_conditional_method_serves_firms_that_all_differ():
    exact, (value, error) = found("""
        model = sector_model(1, 500)
        risk = mc.portfolio.risk(model, 1, 1, method="conditional")
        answer = [mean_defaults(model, 1), risk.expected_loss]
    """)
    assert abs(value - exact) < 4 * error < 0.001 * exact


@pytest.mark.slow
def test_the_default_paths_are_fitted_to_memory_but_those_asked_for_are_not():
    exact, (value, error), asked = found("""
        from markovcredit._lib import limits
        limits._USABLE_SHARE = 0.2
        model = sector_model(3, 120)
        risk = mc.portfolio.risk(model, 1, 1, method="conditional")
        asked = failure(mc.portfolio.risk, model, 1, 1, method="conditional", paths=2**17)
        answer = [mean_defaults(model, 1), risk.expected_loss, asked]
    """)
    assert abs(value - exact) < 4 * error < 0.01 * exact
    assert asked.startswith("TooLargeError: integrating over 131,072 paths")


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 5])
def test_a_large_pool_under_a_gaussian_factor(horizon):
    mean, var, (simulated, error), count = found(f"""
        pool = mc.Pool("pool", 100_000, 0.01)
        model = mc.Model(mc.cycle.gaussian_factor([pool], 0.2, {horizon}))
        risk = mc.portfolio.risk(model, {horizon}, 1)
        paths = mc.simulate(model, {horizon}, 400, seed=0)
        answer = [
            risk.expected_loss.value,
            risk.value_at_risk(0.999).value,
            paths.default_probability().iloc[0].tolist(),
            failure(mc.default_count, model, {horizon}),
        ]
    """)
    pd = -math.expm1(-0.01 * horizon)
    threshold = stats.norm.ppf(pd) + math.sqrt(0.2) * stats.norm.ppf(0.999)
    vasicek = stats.norm.cdf(threshold / math.sqrt(0.8))
    assert mean == pytest.approx(100_000 * pd, rel=1e-8)
    assert var == pytest.approx(100_000 * vasicek, rel=0.005)
    assert abs(simulated - pd) < 4 * error < 0.5 * pd
    assert count.startswith("TooLargeError") and "(simulate)" in count


@pytest.mark.slow
def test_tables_that_would_not_fit_are_not_built():
    errors = found("""
        pool = mc.Pool("pool", 100_000, 0.01)
        stepped = mc.Model(mc.cycle.gaussian_factor([pool], 0.2, 5))
        flat = mc.Model(mc.cycle.gaussian_factor([pool], 0.2, 1))
        by_defaults = mc.Rule("pool", "other", lambda _: [0.01] * 100_000)
        chain = mc.Chain({("A", "B"): 0.1, ("B", "A"): 0.05, ("B", "D"): 0.2, ("A", "D"): 0.01})
        rated = mc.cycle.gaussian_factor([mc.Pool("rated", 1000, chain, "A")], 0.2, 1, nodes=200)
        answer = [
            failure(mc.portfolio.risk, stepped, 5, 1, method="simulation"),
            failure(mc.Model, [pool, mc.Pool("other", 10_000, 0.01), by_defaults]),
            failure(mc.Model, rated),
            failure(mc.expected_default_time, flat, "pool"),
            failure(mc.cox.discretize, {"x": mc.cox.CIR(0.03, 0.5, 0.05, 0.5)}, 10**9),
        ]
    """)
    tasks = [
        "simulator's rates",
        "rule for 'pool'",
        "pool 'rated'",
        "the generator",
        "1,000,000,000 levels",
    ]
    for task, error in zip(tasks, errors, strict=True):
        assert error.startswith("TooLargeError") and task in error


def test_times_that_are_too_many_or_endless():
    errors = found("""
        model = mc.Model([mc.Firm("A", 0.01)])
        answer = [failure(mc.survival, model, "A", t) for t in (range(10**10), itertools.count())]
    """)
    message = "TooLargeError: over 5,000,000 values were given for the times"
    assert [error[: len(message)] for error in errors] == [message] * 2


@pytest.mark.slow
def test_no_argument_is_drawn_from_without_limit(tmp_path):
    code = "from tests.support.endless import faults; answer = list(faults())"
    assert found(code, tmp_path) == []


@pytest.mark.slow
def test_regimes_over_a_billion_years():
    error, cured = found("""
        times = [i / 4 + 0.1 for i in range(40)]
        rows = [(i, 0, "B") for i in range(200)] + [(i, t, "D") for i, t in enumerate(times)]
        histories = pd.DataFrame(rows, columns=["id", "time", "rating"])
        answer = [failure(mc.estimate.regimes, histories, end=x, bootstrap=0) for x in (1e9, 10)]
    """)
    assert error.startswith("TooLargeError: the study runs from 0 to 1e+09")
    assert cured is None


def test_model_files_that_are_nested_without_end(tmp_path):
    key, short = ".".join(["a"] * 100_000), ".".join(["a"] * 50)
    texts = [
        f"{key} = 1",
        f"[{key}]",
        f"[[{key}]]",
        f"x = {{{key} = 1}}",
        " . ".join(['"a.#"', "'b'"] * 50_000) + " = 1",
        f'x = """a"b""""\n{key} = 1',
        "format = " + f"{{{short} = " * 100 + "1" + "}" * 100,
        "format = 1\npart = " + "[" * 200 + "]" * 200,
    ]
    for number, text in enumerate(texts):
        (tmp_path / f"{number}.toml").write_text(text)
    code = "answer = [failure(mc.read_model, x) for x in pathlib.Path().glob('*.toml')]"
    errors = found(code, tmp_path)
    assert len(errors) == len(texts)
    for error in errors:
        assert error.startswith("InputError") and "nested too deeply" in error


def test_long_text_in_a_model_file_is_read_in_one_pass(tmp_path):
    part = 'format = 1\n[[part]]\nkind = "firm"\nname = "A"\nintensity = '
    (tmp_path / "digits.toml").write_text(part + '"' + "1" * 10**6 + 'x"')
    (tmp_path / "quotes.toml").write_text(part + '"' + '\\"' * 10**6)
    code = "answer = [failure(mc.read_model, x)[-200:] for x in ('digits.toml', 'quotes.toml')]"
    digits, quotes = found(code, tmp_path)
    assert "is not a rate" in digits
    assert "not valid TOML" in quotes
