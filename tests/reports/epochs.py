"""Small epochs for the tests of reports."""

import numpy as np
from scipy.special import expit

from app.stacking.definition import Definition
from app.stacking.fitting import fit_score
from app.stacking.reports.summary import summarise_epoch

AGE, CHOLESTEROL, SEX, ETHNICITY, SMOKER = range(5)


def define(**changes):
    return Definition.model_validate(
        {
            "name": "heart",
            "outcome": {"name": "event"},
            "covariates": [
                {"name": "age", "type": "number"},
                {"name": "cholesterol", "type": "number", "unit": "mmol/L", "modifiable": True},
                {"name": "sex", "type": "category", "levels": ["female", "male"]},
                {"name": "ethnicity", "type": "category", "levels": ["a", "b", "c", "d"]},
                {"name": "smoker", "type": "boolean", "modifiable": True},
            ],
            "target": 0.2,
        }
        | changes
    )


def patients(rows, rng):
    """Baselines, all of ethnicity a or b, and their true risks."""
    values = np.column_stack(
        [
            rng.uniform(30, 90, rows),
            rng.normal(5.2, 1, rows),
            rng.integers(0, 2, rows),
            rng.random(rows) < 0.3,
            rng.random(rows) < 0.3,
        ]
    )
    return values, expit(-5.5 + values @ [0.04, 0.35, 0.2, 0, 0.5])


def draw(risks, rng):
    return (rng.random(len(risks)) < risks).astype(np.int8)


def summarise(values, outcomes, risks, definition=None, **options):
    """Summarise an epoch whose out-of-fold predictions are given."""
    options = {"importance": {}, "stack": (), "previous": None} | options
    return summarise_epoch(definition or define(), values, outcomes, out_of_fold=risks, **options)


def close(definition, values, outcomes, stack=(), previous=None):
    """Fit a logistic score and summarise its epoch."""
    fit = fit_score(definition, values, outcomes, learner="logistic", jobs=1)
    options = {"importance": fit.importance, "stack": stack, "previous": previous}
    return fit.score, summarise(values, outcomes, fit.out_of_fold, definition, **options)
