"""Reasons to hold a score, and warnings about a batch."""

import csv
from itertools import pairwise

import numpy as np
import pytest
from scipy.special import expit

from app.stacking.reports.alarms import review_reasons
from app.stacking.reports.drift import drift_warnings
from tests.reports.epochs import CHOLESTEROL, ETHNICITY, SMOKER, close, define, draw, patients, summarise
from tests.shared import shared_file

NUMBERS = (
    "age num.co edu scoma hday diabetes dementia meanbp wblc hrt resp temp pafi alb bili crea sod ph "
    "glucose bun urine"
)
CATEGORIES = "sex dzgroup income race ca"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def at_rate(rate, rows, rng, **options):
    values, risks = patients(rows, rng)[0], np.full(rows, rate)
    return summarise(values, draw(risks, rng), risks, **options)


@pytest.fixture(scope="module")
def support2():
    with shared_file("data/support2.csv").open() as file:
        rows = [{name: cell.strip() for name, cell in row.items()} for row in csv.DictReader(file)]
    levels = {name: sorted({row[name] for row in rows} - {""}) for name in CATEGORIES.split()}
    covariates = [{"name": name, "type": "number"} for name in NUMBERS.split()]
    covariates += [{"name": name, "type": "category", "levels": own} for name, own in levels.items()]
    values = [
        [float(row[name] or "nan") for name in NUMBERS.split()]
        + [own.index(row[name]) if row[name] else np.nan for name, own in levels.items()]
        for row in rows
    ]
    outcomes = np.array([int(row["hospdead"]) for row in rows], dtype=np.int8)
    return define(covariates=covariates), np.array(values), outcomes


@pytest.mark.parametrize("epochs", [3, 9])
def test_support2_raises_no_alarm(support2, epochs):
    definition, values, outcomes = support2
    stack, previous = [], None
    for rows in np.array_split(np.arange(len(values)), epochs):
        score, summary = close(definition, values[rows], outcomes[rows], stack, previous)
        assert review_reasons(summary, previous) == []
        assert not any(drift.shifted for drift in summary.drift.values())
        stack, previous = [*stack, score], summary


@pytest.mark.parametrize("rows", [100, 3000])
def test_a_leaked_outcome_is_held_and_the_covariate_named(rows, rng):
    values, risks = patients(rows, rng)
    values[:, SMOKER] = outcomes = draw(risks, rng)
    (reason,) = review_reasons(close(define(), values, outcomes)[1], None)
    assert "almost perfectly" in reason
    assert "'smoker'" in reason


@pytest.mark.parametrize("rows", [20, 40, 100])
def test_an_excellent_score_in_small_epochs_is_not_held_by_chance(rows, rng):
    outcomes, values, summaries = np.arange(rows, dtype=np.int8) % 2, patients(rows, rng)[0], []
    for _ in range(150):
        # A separation of 1.8 standard deviations is an AUROC of 0.9.
        risks = expit(rng.normal(1.8 * outcomes - 0.9))
        summaries.append(summarise(values, outcomes, risks, define(groups=[], target=None)))
    assert not any(review_reasons(summary, None) for summary in summaries)


def test_event_rates_in_small_epochs_do_not_leap_by_chance(rng):
    summaries = [at_rate(0.3, 30, rng, definition=define(groups=[])) for _ in range(200)]
    assert not any(review_reasons(now, before) for before, now in pairwise(summaries))


@pytest.mark.parametrize(
    ("before", "now", "held"), [(0.25, 0.75, True), (0.25, 0.02, True), (0.1, 0.5, True), (0.3, 0.18, False)]
)
def test_only_an_event_rate_beyond_belief_is_held(before, now, held, rng):
    assert bool(review_reasons(at_rate(now, 1000, rng), at_rate(before, 1000, rng))) == held


def test_a_stack_that_reaches_the_target_at_once_is_not_held_nor_is_a_holdout_after_it(rng):
    values, _ = patients(5000, rng)
    score, untreated = close(define(), values, draw(np.full(5000, 0.65), rng))
    treated = at_rate(0.2, 5000, rng, stack=[score])
    assert review_reasons(treated, untreated) == []
    assert review_reasons(at_rate(0.65, 5000, rng), treated) == []
    assert review_reasons(at_rate(0.65, 5000, rng, stack=[score, score]), treated) != []


@pytest.fixture
def previous(rng):
    return at_rate(0.3, 2000, rng)


@pytest.mark.parametrize("rows", [20, 5000])
@pytest.mark.parametrize(("factor", "direction"), [(38.67, "higher"), (1 / 38.67, "lower")])
def test_cholesterol_in_the_wrong_unit_is_warned_of(previous, rows, factor, direction, rng):
    values, _ = patients(rows, rng)
    values[:, CHOLESTEROL] *= factor
    (warning,) = drift_warnings(define(), previous, values)
    assert "'cholesterol'" in warning
    assert f"times {direction}" in warning
    assert "mmol/L" in warning


@pytest.mark.parametrize("rows", [0, 1, 5, 10, 30, 100])
def test_small_batches_of_the_same_patients_raise_no_warning(previous, rows, rng):
    assert not any(drift_warnings(define(), previous, patients(rows, rng)[0]) for _ in range(200))


def test_a_slight_shift_in_a_large_batch_raises_no_warning(previous, rng):
    values, _ = patients(60_000, rng)
    values[:, CHOLESTEROL] += 0.3
    assert drift_warnings(define(), previous, values) == []


def test_a_flipped_boolean_and_an_emptied_column_are_warned_of(previous, rng):
    values, _ = patients(2000, rng)
    values[:, SMOKER], values[:, CHOLESTEROL] = 1 - values[:, SMOKER], np.nan
    emptied, flipped = drift_warnings(define(), previous, values)
    assert "'cholesterol' is missing in 100%" in emptied
    assert "'smoker'" in flipped


def test_reordered_levels_and_a_new_covariate_are_not_drift(previous, rng):
    covariates = define().model_dump()["covariates"]
    covariates[ETHNICITY]["levels"] = ["d", "c", "b", "a"]
    changed = define(covariates=[*covariates, {"name": "weight", "type": "number"}])
    values, _ = patients(2000, rng)
    values[:, ETHNICITY] = 3 - values[:, ETHNICITY]
    assert drift_warnings(changed, previous, np.column_stack([values, rng.normal(80, 10, 2000)])) == []
