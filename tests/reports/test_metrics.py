"""Each metric against an implementation that shares no code with ours."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.interpolate import CubicSpline
from sklearn import calibration, metrics
from statsmodels.stats.proportion import proportion_confint

from app.stacking.reports.intervals import proportion
from app.stacking.reports.metrics import METRICS, SCHEFFE, calibration_curve, measure
from app.stacking.reports.tally import EXACT_ROWS, Tally
from tests.reports.epochs import draw


def sample(kind, rows=2000, seed=0):
    rng = np.random.default_rng(seed)
    logits = rng.normal(-1, 1.2, rows)
    outcomes = draw(special.expit(0.3 + 0.7 * logits), rng)
    risks = special.expit(logits)
    if kind == "tied":
        risks = risks.round(1).clip(0.05, 0.95)
    if kind == "certain":
        risks[:40] = [0, 1] * 20
    return risks, outcomes


@pytest.fixture(params=["distinct", "tied", "certain"])
def case(request):
    risks, outcomes = sample(request.param)
    return risks, outcomes, measure(Tally.of(risks, outcomes))[0]


def ends(figure):
    return figure.low, figure.high


def logits_of(risks):
    return special.logit(risks.clip(np.finfo(float).eps, 1 - np.finfo(float).eps))


def test_auroc_brier_and_log_loss_match_scikit_learn(case):
    risks, outcomes, ours = case
    assert ours.auroc.value == pytest.approx(metrics.roc_auc_score(outcomes, risks), abs=1e-12)
    assert ours.brier.value == pytest.approx(metrics.brier_score_loss(outcomes, risks), abs=1e-12)
    assert ours.log_loss.value == pytest.approx(metrics.log_loss(outcomes, risks), abs=1e-12)


def test_the_auroc_interval_matches_delong_over_every_pair(case):
    risks, outcomes, ours = case
    pairs = (np.sign(risks[outcomes == 1, None] - risks[outcomes == 0]) + 1) / 2
    error = np.hypot(stats.sem(pairs.mean(axis=0)), stats.sem(pairs.mean(axis=1)))
    area = pairs.mean()
    expected = special.expit(stats.norm.interval(0.95, special.logit(area), error / (area * (1 - area))))
    assert ends(ours.auroc) == pytest.approx(expected)


def test_loss_intervals_match_the_standard_error_of_a_mean(case):
    risks, outcomes, ours = case
    log_losses = -special.log_expit(logits_of(risks) * (2 * outcomes - 1))
    for figure, losses in ((ours.brier, (risks - outcomes) ** 2), (ours.log_loss, log_losses)):
        assert ends(figure) == pytest.approx(stats.norm.interval(0.95, losses.mean(), stats.sem(losses)))


def test_calibration_slope_and_intercept_match_statsmodels(case):
    risks, outcomes, ours = case
    logits = logits_of(risks)
    slope = sm.Logit(outcomes, sm.add_constant(logits)).fit(disp=False)
    intercept = sm.Logit(outcomes, np.ones(len(risks)), offset=logits).fit(disp=False)
    for figure, theirs in ((ours.calibration_slope, slope), (ours.calibration_intercept, intercept)):
        assert figure.value == pytest.approx(theirs.params[-1], abs=1e-7)
        assert ends(figure) == pytest.approx(theirs.conf_int()[-1], abs=1e-6)


def test_the_calibration_index_matches_a_spline_fitted_by_statsmodels(case):
    risks, outcomes, ours = case
    knots = np.unique(np.percentile(risks, [5, 35, 65, 95], method="inverted_cdf"))
    spline, inside = CubicSpline(knots, np.eye(len(knots)), bc_type="natural"), risks.clip(*knots[[0, -1]])
    basis = spline(inside) + spline(inside, 1) * (risks - inside)[:, None]
    fit = sm.OLS(outcomes, basis).fit(cov_type="HC0")
    index = np.abs(fit.fittedvalues - risks).mean()
    gradient = np.sign(fit.fittedvalues - risks) @ basis / len(risks)
    error = np.sqrt(gradient @ fit.cov_params() @ gradient)
    assert ours.integrated_calibration_index.value == pytest.approx(index, abs=1e-9)
    assert ours.integrated_calibration_index.high == pytest.approx(index + stats.norm.ppf(0.975) * error)


def test_the_calibration_index_is_close_to_the_published_loess_form():
    risks, outcomes = sample("distinct", rows=5000)
    smooth = sm.nonparametric.lowess(outcomes, risks, frac=0.75, it=0, delta=0.005, return_sorted=False)
    ours = measure(Tally.of(risks, outcomes))[0].integrated_calibration_index
    assert ours.value == pytest.approx(np.abs(smooth - risks).mean(), abs=0.005)


def test_the_calibration_index_interval_reaches_zero_for_a_calibrated_score():
    rng = np.random.default_rng(0)
    risks = rng.beta(2, 5, 1000)
    lows = [
        METRICS["integrated_calibration_index"](Tally.of(risks, draw(risks, rng))).low for _ in range(200)
    ]
    assert np.mean(np.array(lows) == 0) >= 0.92
    assert list(SCHEFFE.values()) == pytest.approx(np.sqrt(stats.chi2.ppf(0.95, list(SCHEFFE))))


def test_the_calibration_curve_matches_scikit_learn():
    risks, outcomes = sample("distinct")
    observed, predicted = calibration.calibration_curve(outcomes, risks, n_bins=10, strategy="quantile")
    curve = calibration_curve(Tally.of(risks, outcomes))
    assert [point.observed.value for point in curve] == pytest.approx(observed)
    assert [point.predicted for point in curve] == pytest.approx(predicted)


@pytest.mark.parametrize("events", [0, 1, 17, 40])
def test_a_proportion_has_wilsons_interval(events):
    assert ends(proportion(events, 40)) == pytest.approx(proportion_confint(events, 40, method="wilson"))


def test_rounding_a_large_epochs_risks_keeps_every_row_and_five_decimals():
    risks, outcomes = sample("certain", rows=EXACT_ROWS + 1)
    tally = Tally.of(risks, outcomes)
    ours = measure(tally)[0]
    slope = sm.Logit(outcomes, sm.add_constant(logits_of(risks))).fit(disp=False).params[1]
    assert len(tally.risks) < tally.size == len(risks)
    assert ours.auroc.value == pytest.approx(metrics.roc_auc_score(outcomes, risks), abs=1e-5)
    assert ours.brier.value == pytest.approx(metrics.brier_score_loss(outcomes, risks), abs=1e-5)
    assert ours.log_loss.value == pytest.approx(metrics.log_loss(outcomes, risks), abs=1e-5)
    assert ours.calibration_slope.value == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("outcome", [0, 1])
def test_one_outcome_class_gives_losses_and_a_reason_for_the_rest(outcome):
    risks, outcomes = np.linspace(0, 1, 30), np.full(30, outcome, dtype=np.int8)
    ours, reasons = measure(Tally.of(risks, outcomes))
    assert ours.log_loss.value == pytest.approx(metrics.log_loss(outcomes, risks, labels=[0, 1]))
    assert reasons.keys() == {"auroc", "calibration_slope", "calibration_intercept"}


@pytest.mark.parametrize("risk", [0.0, 1e-9, 1.0])
def test_the_intercept_of_a_wildly_wrong_score_is_still_found(risk):
    risks, outcomes = np.full(100, risk), (np.arange(100) < 30).astype(np.int8)
    ours = measure(Tally.of(risks, outcomes))[0]
    assert ours.calibration_intercept.value == pytest.approx(special.logit(0.3) - logits_of(risks)[0])


def test_separated_outcomes_have_no_slope_and_an_auroc_interval_with_width():
    risks = np.linspace(0.1, 0.9, 20)
    ours, reasons = measure(Tally.of(risks, (risks > 0.5).astype(np.int8)))
    assert "separate" in reasons["calibration_slope"]
    assert ours.auroc.low < 0.7 < ours.auroc.value == 1


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.tuples(st.floats(0, 1), st.booleans()), min_size=10, max_size=80))
@pytest.mark.filterwarnings("error")
def test_any_risks_give_each_metric_an_ordered_interval_or_a_reason(rows):
    risks, outcomes = np.array(rows).T
    tally = Tally.of(risks, outcomes.astype(np.int8))
    ours, reasons = measure(tally)
    for name, figure in ours:
        assert name in reasons if figure is None else figure.low <= figure.value <= figure.high
    sizes = [point.rows for point in calibration_curve(tally)]
    assert sum(sizes) == len(rows)
    assert min(sizes) >= 10
