"""The seeds are simply the first few. Each draws its own coefficients and starting points."""

import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from app.simulation.theorems import containment, convergence, estimation
from app.simulation.theorems.model import TARGET, draw_model, expected_step, random_step


def seeds(count):
    return pytest.mark.parametrize("seed", range(count))


def assert_drawn_into_bounds(paths):
    low, high = paths.bounds
    assert ((paths.risks[:, 0] < low) | (paths.risks[:, 0] > high)).any(), "no path starts outside"
    assert low - 1e-6 <= paths.tail.min()
    assert paths.tail.max() <= high + 1e-6
    assert paths.contained


@seeds(20)
def test_theorem_1_risk_ends_within_the_overshoot_bounds_on_both_sides_of_the_target(seed):
    paths = containment.deterministic(seed)
    assert_drawn_into_bounds(paths)
    assert (paths.tail.min(axis=1) <= TARGET).all()
    assert (paths.tail.max(axis=1) >= TARGET).all()


def test_theorem_1_bounds_are_the_furthest_that_any_patient_overshoots():
    beta, _, rng = draw_model(0)
    patients = rng.normal(0, 2, (200_000, 3))
    risks = expit(patients @ beta)
    landed = expit((patients - np.cbrt(risks - TARGET)[:, None]) @ beta)
    furthest = (landed[risks > TARGET].min(), landed[risks < TARGET].max())
    assert containment.deterministic(0).bounds == pytest.approx(furthest, abs=1e-5)


@seeds(8)
def test_theorem_2_risk_ends_within_its_bounds_under_a_random_intervention(seed):
    paths = containment.probabilistic(seed)
    assert_drawn_into_bounds(paths)
    assert paths.straddles


@pytest.mark.parametrize(("true", "told"), [(0.2, 1.0), (0.2, 0.0), (0.7, 0.4)])
def test_the_expected_step_in_the_bounds_is_the_mean_of_the_random_one(true, told):
    beta, _, rng = draw_model(1)
    stepped = expit(random_step(np.full(400_000, logit(true)), np.array(told), beta, rng))
    assert expected_step(true, np.array(told), beta) == pytest.approx(stepped.mean(), abs=5e-4)


@seeds(5)
def test_theorem_3_covariates_settle_only_if_the_intervention_fades_in_proportion(seed):
    settling, stirring = convergence.proportional(seed), convergence.cube_root(seed)
    for spread in (settling, stirring):
        assert spread.risks[-1] == pytest.approx(convergence.TARGET, abs=0.002)
    assert (np.diff(settling.risks) < 0).all()
    assert settling.fading < 0.05
    assert stirring.fading == pytest.approx(1, abs=0.25)


@pytest.mark.long
@seeds(4)
def test_theorem_4_risk_outside_the_interval_is_drawn_back_where_the_score_is_on_the_right_side(seed):
    found = estimation.estimated(seed)
    covered = found.outside & found.right_side
    assert covered.sum() > 100
    # The exceptions are scores that barely clear λ, for which the paper's δ and γ are too generous.
    assert found.drawn_back[covered].mean() > 0.95
    assert found.drawn_back[covered & (np.abs(found.expected_score - TARGET) > 0.06)].all()
    distance = np.abs(found.risks - TARGET).mean(axis=0)
    assert distance[-10:].mean() < distance[0] / 3, "errors must not compound"


def test_theorem_4_fits_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(5, 100, 3))
    outcomes = rng.random((5, 100)) < expit(rows.sum(axis=2) / 2 - 1)
    fits = estimation.fit_logistic(np.concatenate([np.ones((5, 100, 1)), rows], axis=2), outcomes)
    for fit, x, y in zip(fits, rows, outcomes, strict=True):
        reference = LogisticRegression(C=1e9, tol=1e-8).fit(x, y)
        assert fit == pytest.approx([*reference.intercept_, *reference.coef_[0]], abs=2e-3)


@seeds(8)
def test_theorem_5_risk_ends_within_its_bounds_despite_drift(seed):
    paths = containment.drifting(seed)
    assert_drawn_into_bounds(paths)
    assert paths.bounds.low <= paths.unmended.low < TARGET < paths.unmended.high <= paths.bounds.high
    assert paths.past_unmended < 0.001


@seeds(8)
def test_theorem_5_risk_beyond_two_alpha_over_gamma_moves_towards_the_target(seed):
    paths = containment.drifting(seed)
    now, moves = paths.risks[:, :-1], np.diff(paths.risks, axis=1)
    assert (moves[now > paths.attractor.high] < 0).all()
    assert (moves[now < paths.attractor.low] > 0).all()


@seeds(20)
def test_the_corollary_risk_recovers_after_each_shock(seed):
    periods = [period for period in containment.shocks(seed)[1:] if containment.reachable(period.beta)]
    assert any(period.settled_at > 0 for period in periods), "no shock threw anyone out"
    for period in periods:
        assert period.contained
        assert period.straddles


def test_paths_that_leave_their_bounds_late_are_not_contained():
    risks = np.full((2, 40), TARGET)
    risks[1, 35] = 0.5
    paths = containment.Paths(np.ones(3), risks, containment.Bounds(0.1, 0.3))
    assert (paths.settled_at, paths.contained) == (36, False)
