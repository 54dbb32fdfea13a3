"""What the demonstrations share: f(x) = logistic(x·β), and g(ρ, x) = x − ∛(ρ − target) × a draw."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from app.simulation.worlds import Floats

TARGET = 0.2
STARTS = 50
DRAW = (-0.5, 1.0)  # a random intervention moves a covariate the wrong way one time in three


class Bounds(NamedTuple):
    low: float
    high: float


def draw_model(seed: int) -> tuple[Floats, Floats, np.random.Generator]:
    """-> β (3,), the starting points (STARTS, 3), and the generator to go on with."""
    rng = np.random.default_rng([seed, 5])
    return rng.uniform(0, 1, 3), rng.normal(size=(STARTS, 3)), rng


def long_enough(epochs: int, beta: Floats) -> int:
    """The theorems are about limits, and risk moves at a pace of Σβ: a weak draw needs more than `epochs`."""
    return math.ceil(epochs / min(1.0, beta.sum() / 1.5))


def random_step(logits: Floats, risks: Floats, beta: Floats, rng: np.random.Generator) -> Floats:
    """The random g, on the logit of true risk. `risks` is broadcast against `logits`."""
    return np.asarray(logits - np.cbrt(risks - TARGET) * (rng.uniform(*DRAW, (*logits.shape, 3)) @ beta))


def expected_step(true: Floats | float, told: Floats, beta: Floats) -> Floats:
    """E f(g(ρ, x)) where f(x) is `true` and ρ is `told`, by Gauss-Legendre quadrature over the draws."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    draws = DRAW[0] + (DRAW[1] - DRAW[0]) * (nodes + 1) / 2
    shifts = np.stack(np.meshgrid(draws, draws, draws), axis=-1).reshape(-1, 3) @ beta
    mass = np.einsum("i,j,k->ijk", weights, weights, weights).ravel() / 8
    return np.asarray(expit(logit(true)[..., None] - np.cbrt(told - TARGET)[..., None] * shifts) @ mass)


def risks_between(start: float, end: float) -> Floats:
    """A grid from `start` to just short of `end`, dense near `start`, where the cube root is steep."""
    return np.asarray(start + (end - start) * np.linspace(0, 1, 5000, endpoint=False) ** 3)
