"""Theorem 3: covariates settle too, if interventions fade in proportion as risk nears the target."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from app.simulation.theorems.model import DRAW, draw_model, long_enough
from app.simulation.worlds import Floats

TARGET = 0.5
COPIES = 2_000
SNAPSHOTS = 20


@dataclass(frozen=True, eq=False)
class Spread:
    """Many copies of one patient, followed through the epochs."""

    risks: Floats  # (epochs,): ρ_e(x)
    first: Floats  # (SNAPSHOTS, COPIES): the first covariate, after evenly spaced epochs

    @property
    def epochs(self) -> Floats:
        """(SNAPSHOTS,): when each row of `first` was taken."""
        return np.arange(1.0, SNAPSHOTS + 1) * len(self.risks) / SNAPSHOTS

    @property
    def fading(self) -> float:
        """Variance added in the last quarter of the run, over that added in the quarter before.

        Well under 1, the additions are a geometric series and the distribution has a limit. Near 1, the
        variance grows without end.
        """
        quarter = SNAPSHOTS // 4
        before, last = np.diff(self.first[-1 - 2 * quarter :: quarter], axis=0).var(axis=1)
        return float(last / before)


def _follow(seed: int, strength: Callable[[float], float]) -> Spread:
    beta, _, rng = draw_model(seed)
    state = np.ones((COPIES, 3))
    risks, first = [], []
    for _snapshot in range(SNAPSHOTS):
        for _epoch in range(long_enough(1000 // SNAPSHOTS, beta)):
            risks.append(expit(state @ beta).mean())
            state = state - strength(risks[-1] - TARGET) / 10 * rng.uniform(*DRAW, state.shape)
        first.append(state[:, 0])
    return Spread(np.array(risks), np.array(first))


def proportional(seed: int) -> Spread:
    """The intervention that meets the theorem's conditions."""
    return _follow(seed, lambda excess: excess)


def cube_root(seed: int) -> Spread:
    """One that stays large for a tiny excess, and so keeps stirring the covariates."""
    return _follow(seed, np.cbrt)
