"""A score, and the bytes it is stored as. docs/score-format.md specifies the format.

    risk = link(intercept + sum of weight * feature + sum over trees of the leaf reached)

A blend is taken on the log-odds scale, so it has this same form. Format 2 adds what imported scores need: an
equation in place of the sum, XGBoost's rounding, and recalibration. Format 3 adds the range of each number that a
fit saw. A score is written in the oldest format that holds it. Every later version of the program must read them
all and give the same risks; a change of meaning takes a new version number.
"""

import json
import struct
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from app.errors import Unavailable
from app.stacking.definition import CovariateType, is_discrete
from app.stacking.equation import Equation
from app.stacking.features import Among, Feature, Floats, LevelTable, NonZero, Position, Product, Ramp
from app.stacking.fields import Document, Number

MAGIC = b"STKSCORE"
NEWEST_FORMAT = 3
LEAF = -1
NODE = np.dtype([("feature", "<i4"), ("left", "<i4"), ("threshold", "<f8"), ("value", "<f8")])

_PREAMBLE = struct.Struct("<8sII")
_SINCE_FORMAT_2 = {"equation", "single_precision", "recalibration"}

Link = Literal["logit", "identity"]
Tree = NDArray[np.void]


class Input(Document):
    """A covariate as the score knew it. `untrained` lists the levels that had no training rows.

    A number beyond `familiar` is far outside the training rows. Neither has any bearing on the risk.
    """

    name: str
    type: CovariateType
    levels: tuple[str, ...] = ()
    unit: str | None = None
    untrained: tuple[str, ...] = ()
    # From format 3.
    familiar: tuple[float, float] | None = Field(default=None, exclude_if=lambda ends: ends is None)

    @property
    def codes(self) -> tuple[str, ...]:
        """What 0, 1 and so on stand for in a category or a boolean."""
        return (self.levels or ("false", "true")) if is_discrete(self.type) else ()


class Recalibration(Document):
    """The log odds become intercept + slope * log odds."""

    intercept: Number = Field(ge=-100, le=100)
    slope: Number = Field(gt=0, le=100)


class _Header(Document):
    learner: str
    link: Link
    inputs: tuple[Input, ...]
    intercept: float
    features: tuple[Feature, ...]
    tree_sizes: tuple[Position, ...]
    # From format 2.
    equation: Equation | None = None
    single_precision: bool = False
    recalibration: Recalibration | None = None

    @property
    def format(self) -> int:
        if any(known.familiar for known in self.inputs):
            return 3
        new_features = any(isinstance(feature, Among | NonZero) for feature in self.features)
        return 2 if self.equation or self.single_precision or self.recalibration or new_features else 1

    @model_validator(mode="after")
    def _parts_go_together(self) -> Self:
        if self.single_precision and not self.tree_sizes:
            raise ValueError("single precision is for trees")
        if self.equation:
            self.equation.check(len(self.features))
            plain = all(isinstance(feature, Ramp | Among) for feature in self.features)
            if not plain or self.tree_sizes or self.single_precision or self.link != "identity":
                raise ValueError("an equation has plain features, no trees and the identity link")
        return self

    @model_validator(mode="after")
    def _features_read_what_exists(self) -> Self:
        for position, feature in enumerate(self.features):
            if isinstance(feature, Product):
                sound = max(feature.first, feature.second) < position
            elif feature.input >= len(self.inputs):
                sound = False
            elif isinstance(feature, LevelTable):
                sound = 0 < len(feature.values) == len(self.inputs[feature.input].levels)
            elif isinstance(feature, Among):
                sound = max(feature.levels, default=0) < len(self.inputs[feature.input].codes)
            else:
                sound = not self.inputs[feature.input].levels
            if not sound or (isinstance(feature, Ramp) and feature.low > feature.high):
                raise ValueError(f"feature {position} does not fit its input")
        return self


@dataclass(frozen=True, eq=False, repr=False)
class Score:
    """`weights` and `means` have one entry a feature; the means serve explanations, and no risk needs them.

    A tree is an array of NODE with its root first. A patient whose feature is at most the threshold goes to
    node `left`, any other to `left + 1`. A node's value is the mean of the leaves below it.

    With an `equation` or `single_precision`, the weights and so the features' own terms count for nothing.
    """

    learner: str
    link: Link
    inputs: tuple[Input, ...]
    intercept: float
    features: tuple[Feature, ...]
    weights: Floats
    means: Floats
    trees: tuple[Tree, ...] = field(default=())
    equation: Equation | None = None
    single_precision: bool = False
    recalibration: Recalibration | None = None

    def __post_init__(self) -> None:
        # The compiled scorer checks no bounds, so a score that points outside itself must not exist.
        self._header()
        for array in (self.weights, self.means):
            if array.shape != (len(self.features),) or not np.isfinite(array).all():
                raise ValueError("each feature needs a finite weight and mean")
        splittable = [j for j, feature in enumerate(self.features) if not isinstance(feature, Product)]
        _check_trees(self.trees, splittable)
        for held in (self.weights, self.means, *self.trees):
            held.setflags(write=False)

    @property
    def format(self) -> int:
        return self._header().format

    @property
    def feature_inputs(self) -> list[int | None]:
        """For each feature, the position of the input that it reads. A product reads none."""
        return [None if isinstance(feature, Product) else feature.input for feature in self.features]

    def _header(self) -> _Header:
        return _Header(
            learner=self.learner,
            link=self.link,
            inputs=self.inputs,
            intercept=self.intercept,
            features=self.features,
            tree_sizes=tuple(len(tree) for tree in self.trees),
            equation=self.equation,
            single_precision=self.single_precision,
            recalibration=self.recalibration,
        )

    @property
    def can_give_no_risk(self) -> bool:
        """Only an imported score can: it has an equation, or a number that it needs and has no stand-in for."""
        return self.equation is not None or any(
            isinstance(each, Ramp) and each.missing is None for each in self.features
        )

    def to_bytes(self) -> bytes:
        described = self._header()
        keys = described.model_dump(exclude=_SINCE_FORMAT_2 if described.format == 1 else None)
        header = json.dumps(keys, separators=(",", ":"), sort_keys=True).encode()
        header += b" " * (-len(header) % 8)
        arrays: list[NDArray[Any]] = [self.weights.astype("<f8"), self.means.astype("<f8"), *self.trees]
        preamble = _PREAMBLE.pack(MAGIC, described.format, len(header))
        return b"".join([preamble, header, *(array.tobytes() for array in arrays)])

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        try:
            return cls._read(bytes(stored))
        except (ValueError, struct.error) as error:
            detail = "A stored score is damaged. Restore the registry from a backup."
            raise Unavailable("damaged_score", detail) from error

    @classmethod
    def _read(cls, stored: bytes) -> Self:
        magic, version, header_size = _PREAMBLE.unpack_from(stored)
        if magic != MAGIC or version < 1:
            raise ValueError("not a score")
        if version > NEWEST_FORMAT:
            detail = f"A score has format {version} and this program reads up to {NEWEST_FORMAT}. Upgrade it."
            raise Unavailable("newer_score_format", detail)
        start = _PREAMBLE.size + header_size
        header = _Header.model_validate(json.loads(stored[_PREAMBLE.size : start]))
        if header.format != version:
            raise ValueError("wrong version")
        count = len(header.features)
        if len(stored) != start + 16 * count + NODE.itemsize * sum(header.tree_sizes):
            raise ValueError("wrong length")
        weights, means = np.frombuffer(stored, "<f8", 2 * count, start).reshape(2, count)
        nodes = np.frombuffer(stored, NODE, offset=start + 16 * count)
        trees = tuple(np.split(nodes, np.cumsum(header.tree_sizes, dtype=np.intp))[:-1])
        return cls(
            header.learner,
            header.link,
            header.inputs,
            header.intercept,
            header.features,
            weights,
            means,
            trees,
            header.equation,
            header.single_precision,
            header.recalibration,
        )


def _check_trees(trees: tuple[Tree, ...], splittable: list[int]) -> None:
    if not trees:
        return
    if any(tree.dtype != NODE or not len(tree) for tree in trees):
        raise ValueError("a tree is one or more nodes")
    sizes = np.array([len(tree) for tree in trees])
    nodes = np.frombuffer(b"".join(tree.tobytes() for tree in trees), NODE)
    start, end = np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(np.cumsum(sizes), sizes)
    splits = np.flatnonzero(nodes["feature"] != LEAF)
    left = nodes["left"][splits] + start[splits]
    sound = (
        np.isin(nodes["feature"][splits], splittable).all()
        and ((left > splits) & (left + 1 < end[splits])).all()
        and np.bincount(np.concatenate([left, left + 1]), minlength=1).max() <= 1
        and np.isfinite(nodes["threshold"]).all()
        and np.isfinite(nodes["value"]).all()
    )
    if not sound:
        raise ValueError("a tree is malformed")
