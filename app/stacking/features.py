"""A score's own preprocessing: a few kinds of feature, each one number made from a baseline.

Between them they spell standardised numbers, imputation, missing-value indicators, linear splines, category
effects, cohorts and interactions. They are part of the stored format (docs/score-format.md), so their meaning can
never change. Each `of` is the plain statement of that meaning; the scorer has its own, faster, code.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from app.stacking.compact import Matrix
from app.stacking.fields import Document

Floats = NDArray[np.float64]
Position = Annotated[int, Field(ge=0)]

# Numbers are clipped to this size before any arithmetic, so that not even their squares overflow.
LARGEST = 1e100
# The scorer spells out each `Among` level by level, so an import may have only so many features times levels.
MAX_LEVEL_CELLS = 5_000_000


class Ramp(Document):
    """A number or boolean, clipped and rescaled. With no `missing`, a missing value leaves no risk."""

    kind: Literal["ramp"] = "ramp"
    input: Position
    low: float
    high: float
    centre: float = 0.0
    scale: float = 1.0
    missing: float | None

    def of(self, column: Floats) -> Floats:
        made = (np.clip(column, self.low, self.high) - self.centre) * self.scale
        return made if self.missing is None else np.where(np.isnan(column), self.missing, made)


class Step(Document):
    """1 where low <= a number or boolean < high, and otherwise 0, as it is for a missing value."""

    kind: Literal["step"] = "step"
    input: Position
    low: float | None
    high: float | None

    @property
    def bounds(self) -> tuple[float, float]:
        return (-np.inf if self.low is None else self.low, np.inf if self.high is None else self.high)

    def of(self, column: Floats) -> Floats:
        return ((column >= self.bounds[0]) & (column < self.bounds[1])).astype(np.float64)


class LevelTable(Document):
    """One value for each level of a category, and `other` for a level declared after the fit."""

    kind: Literal["table"] = "table"
    input: Position
    values: tuple[float, ...]
    other: float
    missing: float

    def of(self, column: Floats) -> Floats:
        codes = np.where(np.isnan(column), len(self.values), column).astype(np.intp)
        return np.array([*self.values, self.missing])[codes]


class Product(Document):
    """The product of two earlier features."""

    kind: Literal["product"] = "product"
    first: Position
    second: Position


class Among(Document):
    """1 for some levels of a category and 0 for the rest, listed by position. From format 2.

    `other` is for a level declared later. With no `missing`, a missing value gives NaN.
    """

    kind: Literal["among"] = "among"
    input: Position
    levels: tuple[Position, ...]
    other: float
    missing: float | None

    def of(self, column: Floats) -> Floats:
        missing = np.nan if self.missing is None else self.missing
        return np.where(np.isnan(column), missing, np.isin(column, self.levels))


class NonZero(Document):
    """A number or boolean, with `zero` in place of one within `width` of zero. From format 2."""

    kind: Literal["nonzero"] = "nonzero"
    input: Position
    width: float
    zero: float
    missing: float

    def of(self, column: Floats) -> Floats:
        made = np.where(np.abs(column) <= self.width, self.zero, np.clip(column, -LARGEST, LARGEST))
        return np.where(np.isnan(column), self.missing, made)


Feature = Annotated[Ramp | Step | LevelTable | Product | Among | NonZero, Field(discriminator="kind")]


def feature_matrix(features: Sequence[Feature], values: Matrix) -> Floats:
    """(n, p) -> (n, features), for values laid out as they were when the features were made."""
    # An input's features mostly come together, so one column at a time is enough.
    column_of = lru_cache(maxsize=1)(lambda position: np.ascontiguousarray(values[:, position]))
    made = np.empty((len(features), len(values)))
    for position, feature in enumerate(features):
        if isinstance(feature, Product):
            made[position] = made[feature.first] * made[feature.second]
        else:
            made[position] = feature.of(column_of(feature.input))
    return made.T
