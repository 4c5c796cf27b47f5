"""Every cure about a table of losses, a transition matrix or a joint distribution works."""

from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import markovcredit as mc
from tests.support.cures import Cure, untested

MODULES = (
    "analysis/distribution.py",
    "analysis/likelihood.py",
    "analysis/loss_table.py",
    "analysis/transition.py",
)

RATE = 0.1
PD = -np.expm1(-RATE)
PAIR = mc.Model([mc.Firm("A", RATE), mc.Firm("B", RATE)])
POOL = mc.Model([mc.Pool("P", 2, RATE)])
RATED = mc.Model([mc.RatedFirm("A", mc.Chain({("BB", "D"): RATE}), "BB")])
STEPPED_RATE = mc.Steps([1], [RATE, 2 * RATE])
STEPPED_CHAIN = mc.Chain({("N", "D"): STEPPED_RATE})
STEPPED_MODEL = mc.Model([mc.Firm("A", STEPPED_RATE)])
# A matrix on either takes over 100 kB, and one row of it far less.
EIGHT_FIRMS = mc.Model([mc.Firm(name, RATE) for name in range(8)])
LADDER = mc.Chain({(grade, grade + 1): RATE for grade in range(100)})


def has_mean_loss(model, losses, at_default, **options):
    """Whether the mean loss in a year is right, given the total that all defaults would lose."""
    found = mc.loss_distribution(model, 1, losses, **options)
    return found @ found.index == pytest.approx(PD * at_default)


def book(names, lgd, lgd_sd):
    return pd.DataFrame({"exposure": 10.0, "lgd": lgd, "lgd_sd": lgd_sd}, index=names)


def has_mean_loss_by_risk(model, losses, at_default):
    risk = mc.portfolio.risk(model, 1, losses, seed=0)
    return risk.expected_loss.value == pytest.approx(PD * at_default)


def reads_losses_from_a_file():
    with TemporaryDirectory() as folder:
        path = Path(folder) / "book.csv"
        path.write_text("name,pd,exposure,lgd\nA,0.095,10,0.5\nB,0.095,20,0.5\n")
        return has_mean_loss(PAIR, mc.read_portfolio(path), 15)


def in_little_memory(call, limit=100_000):
    def limited():
        with patch("markovcredit._lib.limits.memory_limit", lambda: limit):
            return call()

    return limited


def solves_one_row(model):
    """Whether the probability of no transition in a year is right."""
    expected = np.exp(-RATE * len(model.parts))
    return mc.distribution(model, 1).values[0] == pytest.approx(expected)


def labels_too_many_states():
    joint = mc.distribution(EIGHT_FIRMS, 1)
    return in_little_memory(joint.to_series, limit=1000)()


def reads_without_labels():
    joint = mc.distribution(EIGHT_FIRMS, 1)
    first = in_little_memory(lambda: joint.marginal(0), limit=1000)()
    return first["D"] == pytest.approx(PD) and joint.values[-1] == pytest.approx(PD**8)


def restarts_from_one_time():
    restarted = PAIR.starting_at(mc.distribution(PAIR, 1))
    return mc.survival(restarted, "A", 1) == pytest.approx(np.exp(-2 * RATE))


def has_later_eigenvalue(chain):
    return mc.eigendecomposition(chain).D.min() == pytest.approx(-2 * RATE)


CURES = {
    "a file": Cure(
        lambda: mc.loss_distribution(PAIR, 1, "book.csv"),
        r"pass read_portfolio\(path\)",
        reads_losses_from_a_file,
    ),
    "a misspelt state": Cure(
        lambda: mc.loss_distribution(RATED, 1, {"A": {"DD": 5}}),
        "did you mean 'D'",
        lambda: has_mean_loss(RATED, {"A": {"D": 5}}, 5),
    ),
    "one loss each": Cure(
        lambda: mc.loss_distribution(PAIR, 1, [1, 2, 3]),
        "give one each",
        lambda: has_mean_loss(PAIR, [1, 2], 3),
    ),
    "losses by name": Cure(
        lambda: mc.loss_distribution(PAIR, 1, [2]),
        "name: amount",
        lambda: has_mean_loss(PAIR, {"B": 2}, 2),
    ),
    "a larger unit": Cure(
        lambda: mc.loss_distribution(PAIR, 1, 3, unit=1e-15),
        "use a larger one",
        lambda: has_mean_loss(PAIR, 3, 6, unit=0.5),
    ),
    "a smaller lgd_sd": Cure(
        lambda: mc.portfolio.risk(PAIR, 1, book(["A", "B"], 0.5, 0.6)),
        r"give one under 0\.5,",
        lambda: has_mean_loss_by_risk(PAIR, book(["A", "B"], 0.5, 0.4), 10),
    ),
    "an LGD that cannot vary": Cure(
        lambda: mc.loss_distribution(PAIR, 1, book(["A", "B"], 1.0, 0.1)),
        "^set it to 0",
        lambda: has_mean_loss(PAIR, book(["A", "B"], 1.0, 0.0), 20),
    ),
    "a pool as firms": Cure(
        lambda: mc.portfolio.risk(POOL, 1, book(["P"], 0.5, 0.1)),
        "list its names as firms",
        lambda: has_mean_loss_by_risk(PAIR, book(["A", "B"], 0.5, 0.1), 10),
    ),
    "a pool with a fixed LGD": Cure(
        lambda: mc.loss_distribution(POOL, 1, book(["P"], 0.5, 0.1)),
        "set it to 0",
        lambda: has_mean_loss(POOL, book(["P"], 0.5, 0.0), 10),
    ),
    "a chain at one time": Cure(
        lambda: mc.eigendecomposition(STEPPED_CHAIN),
        r"chain\.at\(t\)",
        lambda: has_later_eigenvalue(STEPPED_CHAIN.at(2)),
    ),
    "a model at one time": Cure(
        lambda: mc.eigendecomposition(STEPPED_MODEL),
        r"model\.to_chain\(\)\.at\(t\)",
        lambda: has_later_eigenvalue(STEPPED_MODEL.to_chain().at(2)),
    ),
    "one row of a model": Cure(
        in_little_memory(lambda: mc.transition_matrix(EIGHT_FIRMS, 1)),
        r"distribution\(model, t\)",
        in_little_memory(lambda: solves_one_row(EIGHT_FIRMS)),
    ),
    "one row of a chain": Cure(
        in_little_memory(lambda: mc.eigendecomposition(LADDER)),
        r"distribution\(Model\(\[RatedFirm\(name, chain, rating\)\]\), t\)",
        lambda: solves_one_row(mc.Model([mc.RatedFirm("A", LADDER, 0)])),
    ),
    "no labels": Cure(labels_too_many_states, r"\.values or \.marginal", reads_without_labels),
    "a start at one time": Cure(
        lambda: PAIR.starting_at(mc.distribution(PAIR, [1, 2])),
        "one number for t",
        restarts_from_one_time,
    ),
}


@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_has_a_row():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []
