"""Risks and outcomes counted by distinct risk, which is all that any metric needs.

An epoch is sorted once, and each of its groups is then one pass of counting.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

EXACT_ROWS = 100_000
LOGIT_STEP = 0.001
EPSILON = float(np.finfo(np.float64).eps)


def logit(risks: Floats) -> Floats:
    """(n,) -> (n,). Risks of 0 and 1 are moved in by one machine epsilon, as scikit-learn's log loss does."""
    inside = np.clip(risks, EPSILON, 1 - EPSILON)
    return np.log(inside) - np.log1p(-inside)


def expit(logits: Floats) -> Floats:
    risks: Floats = np.exp(-np.logaddexp(0, -logits))
    return risks


@dataclass(frozen=True)
class Tally:
    """(m,) distinct risks in rising order, with the number of patients and of events at each."""

    risks: Floats
    rows: Floats
    events: Floats

    @classmethod
    def of(cls, risks: Floats, outcomes: NDArray[np.int8]) -> "Tally":
        return Ladder.of(risks).tally(slice(None), outcomes)

    @property
    def non_events(self) -> Floats:
        return self.rows - self.events

    @property
    def size(self) -> float:
        return float(self.rows.sum())

    def percentiles(self, percents: tuple[float, ...]) -> Floats:
        """The lowest risks with at least these percentages of patients at or below them."""
        ranks: Floats = np.array(percents) * self.size / 100
        return self.risks[np.searchsorted(np.cumsum(self.rows), ranks)]


@dataclass(frozen=True)
class Ladder:
    """(m,) distinct `risks`, and the (n,) `rungs` on which patients stand. Rung m is for an unknown risk."""

    risks: Floats
    rungs: NDArray[np.int32]

    @classmethod
    def of(cls, risks: Floats) -> Self:
        """Past `EXACT_ROWS`, risks within `LOGIT_STEP` share a rung at their mean. No row is left out."""
        known = ~np.isnan(risks)
        risks = risks[known]
        if len(risks) <= EXACT_ROWS:
            distinct, found = np.unique(risks, return_inverse=True)
        else:
            steps = np.rint(logit(risks) / LOGIT_STEP).astype(np.intp)
            steps -= steps.min()
            counts = np.bincount(steps)
            used = counts > 0
            distinct, found = np.bincount(steps, risks)[used] / counts[used], (np.cumsum(used) - 1)[steps]
        rungs = np.full(len(known), len(distinct), dtype=np.int32)
        rungs[known] = found
        return cls(distinct, rungs)

    def tally(self, members: NDArray[np.intp] | slice, outcomes: NDArray[np.int8]) -> Tally:
        """Count the patients at `members`, whose own `outcomes` are given in the same order."""
        size = len(self.risks)
        cells = np.bincount(self.rungs[members] * 2 + outcomes, minlength=2 * size + 2)[: 2 * size]
        rows = cells[::2] + cells[1::2]
        used = np.flatnonzero(rows)
        return Tally(self.risks[used], rows[used].astype(np.float64), cells[1::2][used].astype(np.float64))
