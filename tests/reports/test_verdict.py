import numpy as np
import pytest

from app.simulation.behaviour import FOLLOW, IGNORE, WRONG_WAY
from app.simulation.scenario import Plan
from app.simulation.worlds import primary_care
from app.stacking.reports.strata import targets_key
from app.stacking.reports.verdict import judge
from benchmarks.verdicts import run
from tests.reports.epochs import AGE, define, draw, patients, summarise

KEY = targets_key(define())


def history(*remaining, rows=20_000, noise=0.0, seed=0):
    """One summary for each share of every patient's first distance from the target that remains."""
    rng, summaries = np.random.default_rng(seed), []
    for share in remaining:
        values, first = patients(rows, rng)
        outcomes = draw((0.2 + share * (first - 0.2)).clip(0, 1), rng)
        summaries.append(summarise(values, outcomes, (first + rng.normal(0, noise, rows)).clip(0, 1)))
    return summaries


@pytest.mark.long
@pytest.mark.parametrize("margin", [0, 0.03])
@pytest.mark.parametrize(
    ("behaviour", "verdict"), [(FOLLOW, "converging"), (IGNORE, "no_response"), (WRONG_WAY, "diverging")]
)
def test_simulated_clinics_get_the_verdict_and_the_gap_that_they_earned(behaviour, verdict, margin):
    result = run(
        primary_care(0, margin=margin), Plan(scores=6, learner="logistic", behaviour=behaviour, jobs=1)
    )
    assert result.verdict == verdict
    assert np.abs(result.errors).max() < 0.015


@pytest.mark.parametrize(
    ("remaining", "verdict"),
    [
        ((), "too_early"),
        ((1,), "too_early"),
        ((1, 1), "too_early"),
        ((1, 1, 1), "no_response"),
        ((1, 0.6), "converging"),
        ((1, 0.5, 0.05), "settled"),
        ((1, 0.5, 0.5, 0.5, 0.5, 0.5), "settled"),
        ((1, 1.3), "diverging"),
        ((1, 0.3, 0.7), "diverging"),
        ((1, 1.6, 1.2), "converging"),
        ((0.2, -0.5), "diverging"),
    ],
)
def test_the_verdict_follows_what_happened_to_risk(remaining, verdict):
    assert judge(history(*remaining), KEY).verdict == verdict


def test_regression_to_the_mean_is_not_taken_for_convergence():
    summaries = history(1, 1, 1, noise=0.15)
    # The trap is real here: those whom the noisy score puts 0.2 to 0.3 above target are much less so.
    far = next(stratum for stratum in summaries[0].strata if stratum.band == 4)
    assert far.events / far.rows - 0.2 < 0.19
    assert judge(summaries, KEY).verdict == "no_response"


def test_a_healthier_case_mix_is_not_taken_for_convergence():
    rng, summaries = np.random.default_rng(0), []
    for oldest in (90, 75, 65):
        values, risks = patients(30_000, rng)
        kept = values[:, AGE] < oldest
        summaries.append(summarise(values[kept], draw(risks[kept], rng), risks[kept]))
    assert summaries[-1].overall.gap.high < summaries[0].overall.gap.low
    assert judge(summaries, KEY).verdict == "no_response"


def test_small_epochs_with_no_response_are_not_given_a_direction():
    verdicts = [judge(history(1, 1, 1, 1, rows=150, seed=seed), KEY).verdict for seed in range(60)]
    assert sum(verdict in ("converging", "settled", "diverging") for verdict in verdicts) <= 2


def test_without_a_target_there_is_no_verdict():
    assert judge(history(1, 0.5, rows=100), targets_key(define(target=None))).verdict == "no_target"


def test_moving_the_target_towards_the_patients_is_not_convergence():
    rng, moved = np.random.default_rng(1), define(target=[0.1, 0.5])
    values, risks = patients(20_000, rng)
    summaries = [*history(1, 1), summarise(values, draw(risks, rng), risks, moved)]
    judgement = judge(summaries, targets_key(moved))
    assert judgement.verdict == "too_early"
    assert "targets have changed" in judgement.advice


def test_only_a_change_to_someones_target_changes_the_key():
    older = {"name": "older", "where": {"age": {"from": 70}}}
    assert targets_key(define(target=[0.2, 0.2], cohorts=[older])) == KEY
    own = targets_key(define(cohorts=[older | {"target": 0.3}]))
    assert own == targets_key(define(cohorts=[older | {"target": 0.3, "name": "renamed"}]))
    assert own not in (
        KEY,
        targets_key(define(cohorts=[older | {"target": 0.3, "where": {"age": {"from": 75}}}])),
    )


def test_the_key_of_stored_summaries_never_changes():
    assert KEY == "e18604ae335b1c6d"
