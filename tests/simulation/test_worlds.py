import numpy as np
import pytest
from scipy.special import logit

from app.simulation import worlds
from app.simulation.behaviour import FIRST_THREE, FOLLOW, IGNORE, SOME, WRONG_WAY
from app.simulation.worlds import AGE, ALCOHOL, DIET, LIFESTYLE, SMOKER, SWITCHES, curved, primary_care

both_worlds = pytest.mark.parametrize("make", [primary_care, curved])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_true_risk_has_the_papers_coefficients():
    world = primary_care(1)
    rows = np.vstack([np.zeros(17), np.eye(17)])
    intercept, *moved = logit(world.risk(rows))
    assert intercept == pytest.approx(-3.32)
    assert moved - intercept == pytest.approx([0.005, 0.25, 0.1, 0.05, 0.1, 0.2, 0.2, *world.drug_effects])


def test_patients_have_the_papers_distributions(rng):
    world = primary_care(1)
    values = world.sample(100_000, rng)
    assert values.shape[1] == len(world.definition.covariates) == 17
    assert values[:, AGE].mean() == pytest.approx(
        np.average(range(100), weights=125 - np.arange(100)), abs=0.3
    )
    assert values[:, 1:SMOKER].mean(axis=0) == pytest.approx([0.5, 3, 5.5, 5, 5], abs=0.04)
    assert values[:, SWITCHES].mean(axis=0) == pytest.approx([0.3, *world.prevalences], abs=0.006)


@both_worlds
def test_every_patient_is_in_one_of_nine_cohorts_that_no_intervention_changes(make, rng):
    world = make(2)
    values = world.sample(5_000, rng)
    cohorts = world.definition.cohort_of(values)
    after = world.treat(values, rng.random((5_000, 10)), rng)
    assert set(cohorts) == set(range(9))
    assert np.array_equal(after[:, :DIET], values[:, :DIET])
    assert (after[:, LIFESTYLE].min(), after[:, LIFESTYLE].max()) == worlds.SCALE


@pytest.mark.parametrize("seed", range(5))
def test_primary_care_targets_run_from_about_a_fifth_to_a_third(seed):
    targets = [cohort.target for cohort in primary_care(seed).definition.cohorts]
    assert (min(targets), max(targets)) == pytest.approx((0.2, 0.33), abs=0.04)


def test_diet_and_alcohol_fall_by_separate_uniform_draws(rng):
    world = primary_care(0)
    values = world.sample(50_000, rng)
    values[:, LIFESTYLE] = 5
    falls = (values - world.intervene(values, np.full(50_000, 0.2), rng))[:, [DIET, ALCOHOL]] / 0.2
    assert (falls.min(), falls.mean(), falls.max()) == pytest.approx((-0.5, 1.5, 3.5), abs=0.02)
    assert abs(np.corrcoef(falls.T)[0, 1]) < 0.02


@pytest.mark.parametrize("excess", [0.4, -0.4])
def test_protective_drugs_move_the_other_way_from_harmful_ones(excess, rng):
    world = primary_care(0)
    harmful = np.array([True, *(world.drug_effects > 0)])
    assert not harmful.all()
    values = world.sample(50_000, rng)
    values[:, SWITCHES] = harmful if excess > 0 else ~harmful
    moved = world.intervene(values, np.full(50_000, excess), rng)
    assert (moved != values)[:, SWITCHES].mean(axis=0) == pytest.approx(np.tanh(0.1), abs=0.006)
    assert (world.intervene(moved, np.full(50_000, excess), rng) == moved)[:, SWITCHES][
        (moved != values)[:, SWITCHES]
    ].all()


def test_a_risk_within_a_target_interval_prompts_no_action(rng):
    world = primary_care(0, margin=0.05)
    values = world.sample(1_000, rng)
    low, high = world.targets(values).T
    assert np.array_equal(world.treat(values, np.column_stack([low, (low + high) / 2, high]), rng), values)
    assert world.excess(values, high + 0.1) == pytest.approx(0.1)
    assert world.excess(values, low - 0.1) == pytest.approx(-0.1)


@both_worlds
def test_drift_raises_risk_and_leaves_the_targets(make, rng):
    world = make(0)
    values = world.sample(100, rng)
    shift = logit(world.drifted(2.0).risk(values)) - logit(world.risk(values))
    assert shift == pytest.approx(values[:, DIET] / 5)
    assert world.drifted(2.0).definition == world.definition


@both_worlds
@pytest.mark.parametrize("behaviour", [FOLLOW, SOME, FIRST_THREE, IGNORE, WRONG_WAY], ids=lambda b: b.name)
def test_expected_risk_is_the_mean_over_many_copies_of_the_patient(make, behaviour, rng):
    world, copies = make(3), 2_000
    values = world.sample(15, rng)
    risks = world.oracle_risks(values, 12)
    after = world.treat(values.repeat(copies, axis=0), risks.repeat(copies, axis=0), rng, behaviour)
    brute_force = world.risk(after).reshape(-1, copies).mean(axis=1)
    error = world.expected_risk(values, risks, behaviour) - brute_force
    assert np.sqrt(np.mean(error**2)) < 0.0015


@both_worlds
def test_each_oracle_score_is_the_expected_risk_after_the_ones_before(make, rng):
    world = make(4)
    values = world.sample(50, rng)
    risks = world.oracle_risks(values, 6)
    assert risks[:, 0] == pytest.approx(world.risk(values))
    assert risks[:, 5] == pytest.approx(world.expected_risk(values, risks[:, :5]))
