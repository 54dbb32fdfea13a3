"""Weights for the lost, against Kaplan-Meier and against simulated patients whose true risk is known."""

import json
from functools import cache
from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from statsmodels.duration.survfunc import SurvfuncRight

from app.stacking import censoring
from app.stacking.censoring import FollowUp, weigh
from app.stacking.definition import Learner
from app.stacking.fitting import fit_score
from benchmarks.learners import SUPPORT2, support2_at_three_years
from tests.shared import shared_file
from tests.stacking.ward import define, risks_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
HORIZON = 365
AGE, SITE, NOISE = range(3)
COVARIATES = [
    {"name": "age", "type": "number"},
    {"name": "site", "type": "category", "levels": ["north", "south", "island"]},
    {"name": "noise", "type": "number"},
]
CLINIC = define(COVARIATES)
EVERY_LEARNER = [
    pytest.param(name, marks=pytest.mark.long) if name == "forest" else name for name in get_args(Learner)
]
PHASE_TWO = ("bun", "glucose", "urine")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def enrol(rows, rng):
    """Baselines, true risks, and the day of each event, which may be past the horizon."""
    values = np.column_stack([rng.uniform(20, 90, rows), rng.integers(0, 2, rows), rng.normal(size=rows)])
    risks = expit(-0.8 + 0.035 * (values[:, AGE] - 55) + 0.5 * values[:, SITE])
    return values, risks, np.ceil(rng.exponential(HORIZON / -np.log1p(-risks)))


def observe(event_days, leaving_days):
    """What a registry sees. An event wins a tie, and leaving on the last day is no loss."""
    days = np.minimum(np.minimum(event_days, leaving_days), HORIZON).astype(np.int32)
    outcomes = event_days == days
    return FollowUp(days, ~outcomes & (days < HORIZON), HORIZON), outcomes.astype(np.int8)


def leaving_at(rates, rng):
    return np.ceil(rng.exponential(HORIZON / rates))


def kaplan_meier(follow_up, outcomes):
    return 1 - SurvfuncRight(follow_up.days, outcomes).surv_prob[-1]


def fitted_risks(definition, values, follow_up, outcomes, weights, learner):
    kept = ~follow_up.lost
    fit = fit_score(definition, values[kept], outcomes[kept], weights=weights[kept], learner=learner, jobs=1)
    return risks_of(fit.score, values, definition)


@pytest.mark.parametrize("rows", [40, 3000])
def test_where_patients_are_alike_the_weighted_rate_is_kaplan_meiers(rows, rng):
    # Whole months, so that events and losses often tie.
    events, leaving = (30 * rng.integers(1, 25, rows) for _ in range(2))
    follow_up, outcomes = observe(events, leaving)
    weights = weigh(CLINIC, np.zeros((rows, 3)), follow_up).weights
    assert weights @ outcomes / rows == pytest.approx(kaplan_meier(follow_up, outcomes), abs=1e-9)
    assert weights.sum() == pytest.approx(rows)
    assert np.array_equal(weights == 0, follow_up.lost)


def test_a_loss_is_shared_among_those_who_outlast_it_and_not_with_an_event_of_the_same_day():
    follow_up = FollowUp(np.array([5, 5, 6, 10, 10], dtype=np.int32), np.arange(5) == 0, 10)
    assert weigh(CLINIC, np.zeros((5, 3)), follow_up).weights == pytest.approx([0, 1, 4 / 3, 4 / 3, 4 / 3])


@cache
def young_leavers():
    rng = np.random.default_rng(1)
    values, risks, events = enrol(30_000, rng)
    follow_up, outcomes = observe(events, leaving_at(np.where(values[:, AGE] < 40, 1.4, 0.1), rng))
    return values, risks, follow_up, outcomes, weigh(CLINIC, values, follow_up)


@pytest.mark.parametrize("learner", EVERY_LEARNER)
def test_each_age_group_is_calibrated_where_the_young_leave_far_more_often(learner):
    values, risks, follow_up, outcomes, weighting = young_leavers()
    fitted = fitted_risks(CLINIC, values, follow_up, outcomes, weighting.weights, learner)
    ages = np.digitize(values[:, AGE], [30, 40, 55, 70])
    for group in range(5):
        assert fitted[ages == group].mean() == pytest.approx(risks[ages == group].mean(), abs=0.02)
    young = values[:, AGE] < 40
    assert outcomes[young & ~follow_up.lost].mean() > risks[young].mean() + 0.1
    assert weighting.review_reasons == []


def test_sites_that_lose_patients_at_different_times_each_get_their_own_rate(rng):
    values, _, events = enrol(20_000, rng)
    north = values[:, SITE] == 0
    when = np.where(north, 20, rng.integers(250, HORIZON, len(values)))
    follow_up, outcomes = observe(events, np.where(rng.random(len(values)) < 0.6, when, np.inf))
    weights = weigh(CLINIC, values, follow_up).weights
    for site in (north, ~north):
        rate = np.average(outcomes[site], weights=weights[site])
        assert rate == pytest.approx(np.mean(events[site] <= HORIZON), abs=0.015)


def test_a_sample_of_a_large_epoch_gives_nearly_the_same_weights(monkeypatch):
    values, _, follow_up, _, whole = young_leavers()
    assert np.array_equal(weigh(CLINIC, values, follow_up).weights, whole.weights)
    monkeypatch.setattr(censoring, "_MOST_STAYING", 3000)
    assert np.abs(weigh(CLINIC, values, follow_up).weights - whole.weights).mean() < 0.05


@pytest.mark.parametrize("lost", [1, 9, 30])
def test_a_few_losses_leave_the_weights_near_one(lost, rng):
    values, _, events = enrol(2000, rng)
    leaving = np.where(np.cumsum(events > HORIZON) <= lost, rng.integers(1, HORIZON, 2000), np.inf)
    weighting = weigh(CLINIC, values, observe(events, leaving)[0])
    assert 1 < weighting.weights.max() < 1.2
    assert weighting.warnings == weighting.review_reasons == []


@pytest.mark.parametrize("undated", [0.5, 1])
def test_events_with_no_date_still_stand_for_the_lost(undated, rng):
    values, _, events = enrol(10_000, rng)
    follow_up, outcomes = observe(events, leaving_at(np.full(len(values), 0.4), rng))
    follow_up.days[(outcomes == 1) & (rng.random(len(values)) < undated)] = 0
    weighting = weigh(CLINIC, values, follow_up)
    assert weighting.weights @ outcomes / len(values) == pytest.approx(np.mean(events <= HORIZON), abs=0.02)
    assert "had no date" in weighting.warnings[0]


def test_extreme_weights_draw_a_warning(rng):
    values, _, events = enrol(5000, rng)
    weighting = weigh(CLINIC, values, observe(events, leaving_at(0.1 + 3 * values[:, SITE], rng))[0])
    assert "extreme" in weighting.warnings[0]
    assert weighting.review_reasons == []


def reasons_when_none_is_followed(group, values, events, rng, definition=CLINIC):
    leaving = np.where(group, rng.integers(1, 300, len(group)), leaving_at(np.full(len(group), 0.2), rng))
    return " ".join(weigh(definition, values, observe(events, leaving)[0]).review_reasons)


@pytest.mark.parametrize(
    ("column", "value", "name"),
    [
        (SITE, 2, "whose 'site' is 'island' (10% of the epoch)"),
        (AGE, np.nan, "with no value for 'age'"),
        (AGE, 18, "whose 'age' is below 20"),
        (AGE, 95, "whose 'age' is at least 95"),
    ],
)
def test_a_group_with_nobody_followed_to_the_horizon_is_named(column, value, name, rng):
    values, _, events = enrol(3000, rng)
    values[:300, column] = value
    reasons = reasons_when_none_is_followed(np.arange(3000) < 300, values, events, rng)
    assert name in reasons
    assert reasons.count("of the epoch") == 1


def test_a_cohort_or_a_middle_range_with_nobody_followed_is_named(rng):
    values, _, events = enrol(3000, rng)
    cohort = {"name": "old north", "where": {"age": {"from": 75}, "site": {"in": ["north"]}}}
    definition = define(COVARIATES, cohorts=[cohort])
    group = (definition.cohort_of(values) == 0) | (np.abs(values[:, NOISE]) < 0.3)
    reasons = reasons_when_none_is_followed(group, values, events, rng, definition)
    assert "in the cohort 'old north'" in reasons
    assert "whose 'noise' is at least -0.2" in reasons
    assert " and below 0.2" in reasons


def test_a_group_of_under_ten_is_neither_named_nor_held(rng):
    values, _, events = enrol(3000, rng)
    values[:9, SITE], events[:9] = 2, np.inf
    assert reasons_when_none_is_followed(np.arange(3000) < 9, values, events, rng) == ""


def test_a_group_that_all_had_the_event_early_is_not_held(rng):
    values, _, events = enrol(3000, rng)
    values[:1000, SITE], events[:1000] = 2, rng.integers(1, 200, 1000)
    follow_up, _ = observe(events, leaving_at(np.full(3000, 0.5), rng))
    assert follow_up.lost[:1000].sum() > 50
    assert weigh(CLINIC, values, follow_up).review_reasons == []


def test_groups_that_are_empty_by_chance_hold_no_score(rng):
    definition = define([*COVARIATES, {"name": "practice", "type": "category", "levels": list(range(100))}])
    values, _, events = enrol(2000, rng)
    practices = rng.integers(0, 100, 2000)
    follow_up, _ = observe(events, leaving_at(np.full(2000, 2.0), rng))
    followed, lost = (np.bincount(practices, each) for each in (follow_up.days == HORIZON, follow_up.lost))
    assert ((followed == 0) & (lost >= 10)).sum() > 5
    assert weigh(definition, np.c_[values, practices], follow_up).review_reasons == []


def test_an_epoch_with_nobody_followed_is_held(rng):
    values, _, events = enrol(500, rng)
    assert "Nobody was followed" in reasons_when_none_is_followed(np.ones(500, bool), values, events, rng)


@settings(max_examples=40)
@given(
    rows=st.sampled_from([1, 2, 30, 700]),
    days=st.lists(st.integers(0, 10), min_size=1, max_size=4),
    numbers=st.lists(st.floats(allow_infinity=False), min_size=1, max_size=4),
    share=st.sampled_from([0, 0.05, 0.6, 1]),
)
def test_any_follow_up_gives_weights_that_a_fit_accepts(rows, days, numbers, share):
    rng = np.random.default_rng(0)
    values = enrol(rows, rng)[0]
    values[:, AGE], days = rng.choice(numbers, rows), rng.choice(days, rows).astype(np.int32)
    lost = (rng.random(rows) < share) & (days > 0) & (days < 10)
    weighting = weigh(CLINIC, values, FollowUp(days, lost, 10))
    assert (weighting.weights[~lost] >= 1).all()
    assert weighting.weights.sum() <= rows * (1 + 1e-6)
    assert json.loads(json.dumps(weighting.provenance, allow_nan=False))["lost"] == lost.sum()


@pytest.mark.parametrize(("day", "lost"), [(0, True), (10, True), (11, False), (-1, False)])
def test_follow_up_outside_the_window_is_refused(day, lost):
    with pytest.raises(ValueError, match="within the window"):
        weigh(CLINIC, np.zeros((1, 3)), FollowUp(np.array([day], dtype=np.int32), np.array([lost]), 10))


@cache
def support2(names):
    shared_file("data/support2.csv")
    definition, values, follow_up, outcomes = support2_at_three_years(names.split())
    return definition, values, follow_up, outcomes, weigh(definition, values, follow_up)


@pytest.mark.long
@pytest.mark.parametrize("learner", EVERY_LEARNER)
@pytest.mark.parametrize(
    "names",
    [" ".join(name for name in SUPPORT2.split() if name not in PHASE_TWO), "age sex dzgroup ca num.co scoma"],
    ids=["all but three", "six"],
)
def test_support2_at_three_years_has_kaplan_meiers_mean_risk(names, learner):
    definition, values, follow_up, outcomes, weighting = support2(names)
    assert kaplan_meier(follow_up, outcomes) == pytest.approx(0.688, abs=0.0005)
    risks = fitted_risks(definition, values, follow_up, outcomes, weighting.weights, learner)
    assert risks.mean() == pytest.approx(0.688, abs=0.02)
    assert weighting.review_reasons == []


def test_support2_is_held_for_the_three_covariates_that_only_its_second_phase_recorded():
    (reason,) = support2(SUPPORT2)[-1].review_reasons
    assert {name for name in SUPPORT2.split() if f"'{name}'" in reason} == set(PHASE_TWO)
