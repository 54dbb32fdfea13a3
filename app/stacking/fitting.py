"""One epoch's rows in, one score out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_predict

from app.stacking.definition import Definition, Learner, Values
from app.stacking.features import LARGEST, Feature, Floats, Ramp, Table, feature_matrix
from app.stacking.score import Input, Score
from app.stacking.scorer import Scorer


@dataclass(frozen=True)
class Fit:
    score: Score
    out_of_fold: Floats
    provenance: dict[str, Any]
    warnings: list[str]
    importance: dict[str, float]


def fit_score(
    definition: Definition,
    values: Values,
    outcomes: NDArray[np.int8],
    *,
    learner: Learner | None = None,
    jobs: int = -1,
    dask_scheduler: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Fit:
    features: list[Feature] = []
    inputs = []
    for j, c in enumerate(definition.covariates):
        seen = np.clip(values[~np.isnan(values[:, j]), j], -LARGEST, LARGEST)
        untrained = tuple(level for code, level in enumerate(c.levels) if code not in seen)
        inputs.append(Input(name=c.name, type=c.type, levels=c.levels, unit=c.unit, untrained=untrained))
        features += [Table(input=j, values=tuple(row), other=0, missing=0) for row in np.eye(len(c.levels))]
        if not c.levels and len(seen):
            centre, scale = seen.mean(), 1 / (seen.std() or 1)
            features.append(Ramp(input=j, low=-LARGEST, high=LARGEST, centre=centre, scale=scale, missing=0))
            features.append(Ramp(input=j, low=0, high=0, missing=1))
    design = feature_matrix(features, values)
    model = LogisticRegression(solver="newton-cholesky").fit(design, outcomes)
    folds = KFold(5, shuffle=True, random_state=0)
    held_out = cross_val_predict(model, design, outcomes, cv=folds, method="predict_proba")[:, 1]
    intercept, weights = float(model.intercept_[0]), model.coef_[0]
    score = Score(
        "logistic", "logit", tuple(inputs), intercept, tuple(features), weights, design.mean(axis=0)
    )
    scorer = Scorer([score], definition)
    difference = float(np.abs(scorer.risks(values)[:, 0] - model.predict_proba(design)[:, 1]).max())
    importance = dict(zip(definition.positions, scorer.importance(values[:1000])[0].tolist(), strict=True))
    return Fit(score, held_out, {"learner": "logistic", "largest_difference": difference}, [], importance)
