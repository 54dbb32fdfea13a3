"""Theorems 1, 2 and 5 and the corollary: with exact scores, risk ends within bounds around the target."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from app.simulation.theorems.model import (
    TARGET,
    Bounds,
    draw_model,
    expected_step,
    long_enough,
    random_step,
    risks_between,
)
from app.simulation.worlds import Floats

COPIES = 1_000
WOBBLE = 1 / 200  # theorem 5's α, on the logit scale
CLAMP = 5.0
GRID_ERROR = 1e-6  # the bounds are extremes over a grid


@dataclass(frozen=True, eq=False)
class Paths:
    beta: Floats  # (3,)
    risks: Floats  # (starts, epochs): ρ_e(x)
    bounds: Bounds

    @property
    def inside(self) -> NDArray[np.bool_]:
        return (self.risks >= self.bounds.low - GRID_ERROR) & (self.risks <= self.bounds.high + GRID_ERROR)

    @property
    def settled_at(self) -> int:
        """The first epoch from which every path stays within the bounds; the number of epochs if none."""
        return int(np.flatnonzero(~self.inside.all(axis=0)).max(initial=-1)) + 1

    @property
    def tail(self) -> Floats:
        """(starts, epochs / 4): the last quarter of the run, which stands for the limit."""
        return self.risks[:, -(self.risks.shape[1] // 4) :]

    @property
    def contained(self) -> bool:
        return bool(self.settled_at <= self.risks.shape[1] - self.tail.shape[1])

    @property
    def straddles(self) -> bool:
        """lim inf ≤ target ≤ lim sup, for every path."""
        return bool(((self.tail.min(axis=1) <= TARGET) & (self.tail.max(axis=1) >= TARGET)).all())


def _overshoot(beta: Floats) -> Bounds:
    """Theorem 1's bounds: the furthest past the target that one deterministic step can land."""
    above, below = risks_between(TARGET, 1), risks_between(TARGET, 0)
    landed = [expit(logit(risk) - np.abs(beta).sum() * np.cbrt(risk - TARGET)) for risk in (above, below)]
    return Bounds(float(landed[0].min()), float(landed[1].max()))


def deterministic(seed: int) -> Paths:
    """Theorem 1."""
    beta, state, _ = draw_model(seed)
    risks = []
    for _epoch in range(long_enough(40, beta)):
        risks.append(expit(state @ beta))
        state = state - np.cbrt(risks[-1] - TARGET)[:, None]
    return Paths(beta, np.column_stack(risks), _overshoot(beta))


def _random_paths(seed: int, wobble: float) -> tuple[Floats, Floats]:
    beta, starts, rng = draw_model(seed)
    logits = np.repeat((starts @ beta)[:, None], COPIES, axis=1)
    risks = []
    for _epoch in range(long_enough(80, beta)):
        risks.append(expit(logits + rng.uniform(-wobble, wobble)).mean(axis=1))
        logits = random_step(logits, risks[-1][:, None], beta, rng)
    return beta, np.column_stack(risks)


def probabilistic(seed: int) -> Paths:
    """Theorem 2. Its extremes over x are where f(x) is the target, since f(g(ρ, x)) rises with f(x)."""
    beta, risks = _random_paths(seed, wobble=0.0)
    low = expected_step(TARGET, risks_between(TARGET, 1), beta).min()
    high = expected_step(TARGET, risks_between(TARGET, 0), beta).max()
    return Paths(beta, risks, Bounds(float(low), float(high)))


@dataclass(frozen=True, eq=False)
class DriftingPaths(Paths):
    """`bounds` is theorem 5's I_lim, mended: clinics act on a score that has drifted, not on f itself."""

    gamma: float
    attractor: Bounds  # I_ρ
    unmended: Bounds

    @property
    def past_unmended(self) -> float:
        """How far the end of the run strays past the paper's own I_lim; 0 if it does not."""
        return float(max(0, self.unmended.low - self.tail.min(), self.tail.max() - self.unmended.high))


def drifting(seed: int) -> DriftingPaths:
    """Theorem 5, with the extremes taken over single patients."""
    beta, risks = _random_paths(seed, WOBBLE)
    told = np.linspace(0, 1, 100)
    true = np.linspace(0.01, 0.99, 50)[:, None]
    gamma = float(((logit(true) - logit(expected_step(true, told, beta))) / (told - TARGET)).min())
    reach = min(WOBBLE * (1 + gamma) / gamma, TARGET - 1e-6)
    # The paper prints the sets S_inf and S_sup the other way round, which makes the bounds 0 and 1.
    above = risks_between(expit(logit(TARGET - reach) - WOBBLE), 1)
    below = risks_between(expit(logit(TARGET + reach) + WOBBLE), 0)

    def limits(error: float) -> Bounds:
        low = expected_step(above, expit(logit(above) + error), beta).min()
        high = expected_step(below, expit(logit(below) - error), beta).max()
        return Bounds(float(expit(logit(low) - WOBBLE)), float(expit(logit(high) + WOBBLE)))

    attractor = Bounds(TARGET - 2 * WOBBLE / gamma, TARGET + 2 * WOBBLE / gamma)
    return DriftingPaths(beta, risks, limits(WOBBLE), gamma, attractor, unmended=limits(0.0))


def reachable(beta: Floats) -> bool:
    """Whether clamped covariates can bring risk down to the target. If not, the corollary does not apply."""
    return bool(CLAMP * np.abs(beta).sum() > -logit(TARGET))


def shocks(seed: int, *, periods: int = 4, length: int = 50) -> list[Paths]:
    """The corollary: β is drawn anew for each period, and the scores of earlier periods stay in the stack."""
    _, starts, rng = draw_model(seed)
    stack: list[Floats] = []

    def act(state: Floats, risk: Floats, beta: Floats) -> Floats:
        return np.asarray(np.clip(state - np.sign(beta) * np.cbrt(risk - TARGET)[:, None], -CLAMP, CLAMP))

    found = []
    for beta in rng.uniform(-2, 2, (periods, 3)):
        state = starts
        for risk in stack:  # clinics know the new signs at once; the old scores know nothing of them
            state = act(state, risk, beta)
        for _epoch in range(length):
            stack.append(expit(state @ beta))
            state = act(state, stack[-1], beta)
        found.append(Paths(beta, np.column_stack(stack[-length:]), _overshoot(beta)))
    return found
