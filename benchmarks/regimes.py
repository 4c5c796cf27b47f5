"""Hidden regimes in simulated histories: time, error rates and the coverage of intervals."""

import sys
import warnings
from pathlib import Path

import numpy as np
from harness import best_time, report, run
from scipy import linalg, stats

import markovcredit as mc
from markovcredit.data.histories import Actions
from markovcredit.estimate.hidden_regimes.bootstrap import bootstrap_p_value
from markovcredit.estimate.hidden_regimes.em import search
from markovcredit.estimate.hidden_regimes.likelihood import posterior
from markovcredit.estimate.hidden_regimes.study import Study

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.regimes import GRADES, TWO, dated, rates, simulate

SAMPLES = 40


def speed():
    for issuers in (10_000, 100_000):
        histories = simulate(issuers)[0]
        ours, fit = best_time(lambda x=histories: mc.estimate.regimes(x), 1)
        peer, _ = best_time(lambda x=histories: mc.estimate.from_histories(x))
        assert fit.supported
        figure = f"{ours:.2f} s against {peer:.3f} s for one regime, {ours / peer:.0f}x the time"
        report(f"{len(histories):,} actions, fitted and tested", figure, "30 s", ours < 30)


def verdicts(issuers, stresses, offset=None, share=1.0):
    """How often the test, BIC and a chi-squared test at 5% each find a second regime."""
    found = []
    for seed in range(SAMPLES):
        histories = simulate(issuers, stresses, years=20, seed=seed)[0]
        histories = dated(histories, offset, share) if offset else histories
        # The test alone, without the intervals, which take most of a fit's time.
        study = Study(Actions.read(histories), start=None, end=2009.999, censor="end", n=2)
        periods = study.periods if study.clustered else study.periods.merged(30)
        p_value = bootstrap_p_value(periods, 2, study.clustered, 19, seed)
        two, one = (
            posterior(periods, q[None], linalg.expm(g * periods.length)[None]).log_likelihood[0]
            for q, g in (search(periods, 2), search(periods, 1))
        )
        ratio, extra = 2 * (two - one), len(periods.kind) + 2
        limits = extra * np.log(periods.counts.sum()), stats.chi2.isf(0.05, extra)
        found.append([p_value <= 0.05, ratio > limits[0], ratio > limits[1]])
    dates = f"{share:.0%} {offset}" if offset else "exact"
    work = f"{issuers} issuers, downgrades times {stresses}, dates {dates}"
    print(work, f"of {SAMPLES}: test, BIC, chi-squared", np.sum(found, axis=0), flush=True)


def false_alarms():
    verdicts(2000, (1,), "YE", 0.2)
    for issuers, offset in (100, None), (2000, None), (2000, "ME"), (2000, "YE"):
        verdicts(issuers, (1,), offset)


def power():
    for issuers, stress in (100, 2), (2000, 1.3):
        verdicts(issuers, (1, stress))


def coverage():
    inside = {"ratings": [], "economy": []}
    for seed in range(SAMPLES):
        fit = mc.estimate.regimes(simulate(500, seed=seed)[0], bootstrap=0)
        for (chain, a, b), (_, lower, upper) in fit.confidence_intervals().iterrows():
            if chain == "economy":
                inside["economy"].append(lower <= TWO[a, b] <= upper)
            else:
                truth = rates((1, 3)[chain])[GRADES.index(a), GRADES.index(b)]
                inside["ratings"].append(lower <= truth <= upper)
    print("Coverage of 95% intervals:", {key: f"{np.mean(x):.1%}" for key, x in inside.items()})


if __name__ == "__main__":
    warnings.simplefilter("ignore", mc.DataWarning)
    run([speed, false_alarms, power, coverage])
