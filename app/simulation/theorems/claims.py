"""Each theorem's claims, beside what its demonstration measured."""

import numpy as np
from numpy.typing import NDArray

from app.simulation.findings import Findings, Row
from app.simulation.theorems import containment, convergence, estimation, figures
from app.simulation.theorems.containment import Paths


def _claim(claim: str, measured: str, *, holds: bool | None) -> Row:
    return {"claim": claim, "measured": measured, "holds": holds}


def _span(low: float, high: float) -> str:
    return f"{low:.4f} to {high:.4f}"


def _within(paths: Paths, subject: str = "Risk") -> Row:
    measured = _span(paths.tail.min(), paths.tail.max())
    if paths.contained:
        measured += f"; within after {paths.settled_at} epochs"
    return _claim(f"{subject} ends within {_span(*paths.bounds)}", measured, holds=paths.contained)


def _limits(paths: Paths, title: str) -> Findings:
    measured = (
        f"lows at most {paths.tail.min(axis=1).max():.4f}, highs at least {paths.tail.max(axis=1).min():.4f}"
    )
    both_sides = _claim("The target is between each patient's limits", measured, holds=paths.straddles)
    return Findings(title, [_within(paths), both_sides], [], figures.contained(paths, title))


def theorem_1(seed: int) -> Findings:
    return _limits(containment.deterministic(seed), "Theorem 1: a deterministic intervention")


def theorem_2(seed: int) -> Findings:
    return _limits(containment.probabilistic(seed), "Theorem 2: a random intervention")


def theorem_3(seed: int) -> Findings:
    settling, stirring = convergence.proportional(seed), convergence.cube_root(seed)
    rows = []
    for name, spread, settles in (("Proportional", settling, True), ("Cube root", stirring, False)):
        start, end = np.abs(spread.risks[[0, -1]] - convergence.TARGET)
        rows += [
            _claim(
                f"{name}: risk goes to the target",
                f"from {start:.4f} away to {end:.4f}",
                holds=bool(end < start / 20),
            ),
            _claim(
                f"{name}: the covariates {'settle' if settles else 'do not settle'}",
                f"the last quarter adds {spread.fading:.3f} of the variance that the one before did",
                holds=(spread.fading < 0.5) == settles,
            ),
        ]
    return Findings("Theorem 3: convergence of the covariates", rows, [], figures.spreads(settling, stirring))


def theorem_4(seed: int) -> Findings:
    found = estimation.estimated(seed)

    def share(claim: str, cases: NDArray[np.bool_], held: NDArray[np.bool_]) -> Row:
        measured = f"in {held[cases].sum():,} of {cases.sum():,} cases ({held[cases].mean():.1%})"
        return _claim(claim, measured, holds=bool(held[cases].mean() >= 0.95))

    rows = [
        share(
            f"Outside {_span(*estimation.INTERVAL)}, where λ holds, risk is expected to move back",
            found.outside & found.right_side,
            found.drawn_back,
        ),
        share("It is expected to move back wherever it is outside", found.outside, found.drawn_back),
        share("The assumption λ ≥ 1/4 holds wherever it is outside", found.outside, found.right_side),
    ]
    note = (
        "A claim holds here if it is true in 95% of cases. The interval uses the paper's δ, γ and λ. The "
        "paper takes λ to hold everywhere, but risk under a stack is no longer logistic, so a logistic score "
        "is biased for some patients. The theorem promises them nothing."
    )
    return Findings("Theorem 4: scores with errors", rows, [note], figures.attraction(found))


def theorem_5(seed: int) -> Findings:
    paths, title = containment.drifting(seed), "Theorem 5: bounded drift"
    past = paths.past_unmended
    measured = f"strays past them by {past:.5f}" if past else _span(paths.tail.min(), paths.tail.max())
    rows = [
        _within(paths),
        _claim(f"Risk ends within the paper's narrower {_span(*paths.unmended)}", measured, holds=not past),
    ]
    note = (
        f"α = {containment.WOBBLE} and γ = {paths.gamma:.2f}. The paper's bounds leave out that the score "
        "acted on has drifted too, and some seeds pass them slightly. The first row allows for it. Both rows "
        "swap the sets S_inf and S_sup, which as printed give bounds of 0 and 1."
    )
    return Findings(title, rows, [note], figures.contained(paths, title))


def shocks(seed: int) -> Findings:
    periods = containment.shocks(seed)
    rows = [
        _within(period, f"After shock {number}, risk" if number else "Before any shock, risk")
        if containment.reachable(period.beta)
        else _claim(
            f"Period {number} is not covered", "clamped covariates cannot reach the target", holds=None
        )
        for number, period in enumerate(periods)
    ]
    return Findings("The corollary: recovery after shocks", rows, [], figures.recovery(periods))
