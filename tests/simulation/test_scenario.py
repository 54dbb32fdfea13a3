from dataclasses import replace

import numpy as np
import pytest

from app.simulation.behaviour import FIRST_THREE, HALF_CARE, IGNORE, NEGLECT, SOME, WRONG_WAY
from app.simulation.scenario import Plan, epochs, oracle, sequences, stacked
from app.simulation.strategies import HOLDOUT, NAIVE_ALWAYS, NAIVE_ONCE, NEVER_UPDATE, single_score
from app.simulation.worlds import DEPRIVATION, primary_care

SMALL = Plan(patients=4_000, scores=8, learner="logistic", assessed=4_000, jobs=1)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_stack_halves_the_gap_and_comes_near_the_oracle(seed):
    world, plan = primary_care(seed), replace(SMALL, seed=seed)
    result, best = stacked(world, plan), oracle(world, plan)
    assert result.gaps[0] == best.gaps[0]
    assert result.gap < result.gaps[0] / 2
    assert result.gap == pytest.approx(best.gap, rel=0.15)


def test_the_gap_is_the_root_mean_square_of_true_risk_less_target():
    result = oracle(primary_care(0), SMALL)
    excess = result.after - result.cohort_targets[result.cohorts, 0]
    assert result.gap == pytest.approx(np.sqrt(np.mean(excess**2)))
    assert result.mean_absolute_gap == pytest.approx(np.abs(excess).mean())
    assert result.cohort_misses == pytest.approx([excess[result.cohorts == c].mean() for c in range(9)])


def test_the_oracle_leaves_only_the_randomness_of_interventions():
    result = oracle(primary_care(0), replace(SMALL, scores=20))
    assert (result.gaps[0], result.gap) == pytest.approx((0.149, 0.029), rel=0.06)


def test_one_seed_gives_one_result():
    plan = replace(SMALL, scores=2)
    first, again, other = (stacked(primary_care(0), replace(plan, seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first.after, again.after)
    assert first.gap != other.gap


def test_each_epoch_has_fresh_patients_scored_on_their_baseline_by_every_earlier_score():
    world = primary_care(0)
    first, second, third = epochs(world, replace(SMALL, scores=3))
    assert (first.stack, third.stack) == ((), (first.fit.score, second.fit.score))
    assert not np.array_equal(second.values, third.values)
    assert np.array_equal(third.risks, sequences(world, third.stack, third.values))
    assert third.expected_gap < second.expected_gap < first.expected_gap


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_naive_replacement_under_reports_the_untreated_risk_of_those_it_helped(seed):
    world, plan = primary_care(seed), replace(SMALL, seed=seed, patients=40_000, scores=2)
    assert single_score(world, plan, NAIVE_ONCE).bias_for_helped < -0.01
    assert abs(single_score(world, replace(plan, behaviour=IGNORE), NAIVE_ONCE).bias_for_helped) < 0.01


def test_a_holdout_keeps_the_next_score_true_to_untreated_risk():
    world, plan = primary_care(0), replace(SMALL, patients=20_000, scores=4)
    assert single_score(world, plan, NAIVE_ALWAYS).bias_for_helped < -0.05
    assert abs(single_score(world, plan, HOLDOUT).bias_for_helped) < 0.025


@pytest.mark.long
def test_at_twenty_visits_the_stack_beats_every_single_score():
    world, plan = primary_care(0), replace(SMALL, scores=20, patients=2_000, assessed=2_000)
    gap = stacked(world, plan).gap
    for strategy in (NAIVE_ONCE, NAIVE_ALWAYS, HOLDOUT, NEVER_UPDATE):
        assert gap < 0.7 * single_score(world, plan, strategy).result.gap


@pytest.mark.long
def test_the_stack_helps_only_as_far_as_clinics_follow_it():
    world = primary_care(0)
    faithful = stacked(world, SMALL)
    some, three, ignored, wrong = (
        stacked(world, replace(SMALL, behaviour=way)).gap for way in (SOME, FIRST_THREE, IGNORE, WRONG_WAY)
    )
    assert faithful.gap < some < ignored < wrong
    assert three == faithful.gaps[3]
    assert ignored == faithful.gaps[0]


@pytest.mark.long
def test_a_stack_makes_up_for_drift_that_came_after_its_first_score():
    world, plan = primary_care(0), replace(SMALL, scores=16, drift=0.06)
    result = stacked(world, plan)
    assert result.gaps[0] > 0.2
    assert result.gap < single_score(world, plan, NEVER_UPDATE).result.gap


def test_under_a_ceiling_nobody_is_treated_towards_more_risk():
    result = stacked(replace(primary_care(0), ceiling=True), replace(SMALL, scores=4))
    untouched = (result.world.excess(result.values, result.risks) == 0).all(axis=1)
    assert untouched.mean() > 0.2
    assert (result.after[untouched] == result.before[untouched]).all()
    assert result.gap < 0.8 * result.gaps[0]


def test_neglect_and_half_care_change_only_the_response_to_a_high_risk():
    world = primary_care(0)
    values = world.sample(500, np.random.default_rng(0))
    risks = world.risk(values)[:, None]
    excess, deprived = world.excess(values, risks), values[:, [DEPRIVATION]] == 5
    assert np.array_equal(world.prompted(values, risks, NEGLECT), np.minimum(excess, 0))
    halved = np.where(deprived & (excess > 0), excess / 2, excess)
    assert np.array_equal(world.prompted(values, risks, HALF_CARE), halved)


def test_a_run_borrows_unless_its_plan_says_not():
    plan = Plan(patients=500, scores=2, jobs=1)
    with_it, without = (
        list(epochs(primary_care(0), each))[-1] for each in (plan, replace(plan, borrow=False))
    )
    assert with_it.fit.provenance["borrowed"]["epochs"] == [0]
    assert "borrowed" not in without.fit.provenance
