"""Theorem 4: with scores fitted to only 100 rows, risk is drawn back to an interval around the target."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from app.simulation.theorems.model import TARGET, Bounds, draw_model, expected_step, random_step
from app.simulation.worlds import Floats

ROWS = 100
EPOCHS = 50
REFITS = 200  # the data sets that each epoch might have had, for the expectation over D_e
COPIES = 1_000

# The paper's values, for its own β.
DELTA, LAMBDA, GAMMA = 0.015, 0.25, 1.0
INTERVAL = Bounds(TARGET - DELTA / (GAMMA * LAMBDA), TARGET + DELTA / (GAMMA * LAMBDA))


@dataclass(frozen=True, eq=False)
class Attraction:
    """All (starts, epochs). Expectations are over the rows that the epoch's score is fitted to."""

    risks: Floats  # the true ρ°_e(x)
    expected_next: Floats  # E ρ°_(e+1)(x)
    expected_score: Floats  # E ρ_e(x)

    @property
    def outside(self) -> NDArray[np.bool_]:
        return (self.risks < INTERVAL.low) | (self.risks > INTERVAL.high)

    @property
    def drawn_back(self) -> NDArray[np.bool_]:
        return (self.expected_next - self.risks) * (self.risks - TARGET) < 0

    @property
    def right_side(self) -> NDArray[np.bool_]:
        """Where the λ-order assumption holds: on average the score shows a share of the true excess."""
        return (self.expected_score - TARGET) / (self.risks - TARGET) >= LAMBDA


def fit_logistic(design: Floats, outcomes: NDArray[np.bool_]) -> Floats:
    """(fits, rows, d), (fits, rows) -> (fits, d) coefficients, by Newton's method, all fits at once.

    The demonstration takes 10,000 fits. The slight ridge keeps one finite when its rows are separable.
    """
    ridge = 1e-3
    coefficients = np.zeros((len(design), design.shape[2], 1))
    for _step in range(8):
        risks = expit(design @ coefficients)
        gradient = design.mT @ (outcomes[..., None] - risks) - ridge * coefficients
        curvature = design.mT @ (design * risks * (1 - risks)) + ridge * np.eye(design.shape[2])
        coefficients += np.linalg.solve(curvature, gradient)
    return coefficients[..., 0]


def estimated(seed: int) -> Attraction:
    beta, starts, rng = draw_model(seed)
    points = np.column_stack([np.ones(len(starts)), starts])
    copies = np.repeat((starts @ beta)[:, None], COPIES, axis=1)
    # A population under the stack so far, from which each possible epoch draws its rows.
    population = np.column_stack([np.ones(REFITS * ROWS), rng.normal(size=(REFITS * ROWS, 3))])
    logits = population[:, 1:] @ beta
    found = []
    for _epoch in range(EPOCHS):
        rows = rng.permutation(len(population)).reshape(REFITS, ROWS)
        fits = fit_logistic(population[rows], rng.random(rows.shape) < expit(logits[rows]))
        scores = expit(points @ fits.T)
        risks, some = expit(copies).mean(axis=1), expit(copies[:, :REFITS])
        move = (expected_step(some, scores, beta) - some).mean(axis=1)
        found.append([risks, risks + move, scores.mean(axis=1)])
        copies = random_step(copies, scores[:, :1], beta, rng)
        logits = random_step(logits, expit(population @ fits[0]), beta, rng)
    return Attraction(*np.transpose(found, (1, 2, 0)))
