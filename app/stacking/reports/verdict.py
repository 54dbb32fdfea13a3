"""Is the stack working?

Movement is judged from observed outcomes in fixed strata (see `strata`), never by comparing one score with
the next. Closeness to the target is judged from the gap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Literal

from app.stacking.reports.intervals import Z
from app.stacking.reports.stored import EpochSummary, Figure
from app.stacking.reports.strata import Movement, compare

Verdict = Literal["too_early", "no_target", "converging", "settled", "no_response", "diverging"]

# One-sided 0.5%, as the verdict is looked at again after every epoch.
BEYOND_CHANCE = 2.576
# Stricter, for a comparison with whichever epoch was best, since that one was picked for its luck.
BEYOND_LUCK = 3.5
# In a very large epoch a smaller change is significant, and still means nothing.
MATERIAL = 0.005
MATERIAL_SHARE = 0.05
ON_TARGET = 0.03
# A stack has had no response only if the data rule out a fall by this share of the distance.
RESPONSE = 0.25
PLATEAU_EPOCHS = 3


@dataclass(frozen=True)
class Judgement:
    """`compared` counts the latest epochs that the verdict rests on."""

    verdict: Verdict
    advice: str
    compared: int = 0


def judge(summaries: Sequence[EpochSummary], targets_key: str | None) -> Judgement:
    """From the summaries of the scores in service, in order, and the key of the targets now in force."""
    if targets_key is None:
        return Judgement("no_target", "Set a target in the definition, so that risk has something to reach.")
    # Distances from different targets cannot be compared, and clinicians were aiming elsewhere.
    run = list(takewhile(lambda s: s.targets_key == targets_key, reversed(summaries)))[::-1]
    usable = [summary for summary in run if summary.strata and summary.overall.gap]
    if len(usable) >= 2:
        return Judgement(*_compare_epochs(usable), compared=len(run))
    if len(run) >= 2:
        return Judgement("too_early", _TOO_SMALL)
    more = "one more epoch" if run else "two epochs"
    if len(run) < len(summaries):
        return Judgement("too_early", f"The targets have changed, so close {more} under the new ones.")
    return Judgement("too_early", f"Close {more}, so that there are outcomes to compare.")


_TOO_SMALL = "The epochs are too small to tell a response from chance, so gather more patients in each."
_CHECK = "check that clinicians read the scores the right way round and that the data have not changed"


def _compare_epochs(run: Sequence[EpochSummary]) -> tuple[Verdict, str]:
    *earlier, latest = run
    gap = latest.overall.gap
    overall = compare(run[0].strata, latest.strata)
    if overall is None or gap is None:
        return "too_early", "The patients differ too much between epochs to compare, so check the data."
    if _rose(overall, BEYOND_CHANCE):
        return "diverging", f"Risk has moved away from the target: {_CHECK}."
    if any(_rose(compare(summary.strata, latest.strata), BEYOND_LUCK) for summary in earlier[1:]):
        return "diverging", f"Risk has moved away from the target again: {_CHECK}, or consider a restart."
    if _fell(overall) and any(_widened(summary.overall.gap, gap) for summary in earlier):
        return (
            "diverging",
            "The gap has widened among patients whom the first score rates alike: review the latest scores.",
        )
    if gap.value <= ON_TARGET and gap.high <= 1.5 * ON_TARGET:
        return "settled", "Risk is close to the target, so keep acting on the scores and watch for drift."
    if _fell(overall):
        if len(earlier) > PLATEAU_EPOCHS and _level(earlier[-PLATEAU_EPOCHS], latest):
            return "settled", (
                "Risk came closer to the target and has stopped short of it, so see which groups remain "
                "far away and whether the later scores are acted on."
            )
        return "converging", "Risk is moving towards the target, so keep acting on every score in order."
    if overall.change - Z * overall.error < -RESPONSE * max(overall.before, gap.value):
        return "too_early", _TOO_SMALL if len(run) > 3 else "No clear change yet, so close another epoch."
    if len(run) == 2:
        return "too_early", "One epoch of acting shows no clear change, so close another before judging."
    return "no_response", (
        "Risk has not moved towards the target, so find out whether clinicians see the scores and act on them."
    )


def _material(movement: Movement) -> float:
    return max(MATERIAL, MATERIAL_SHARE * movement.before)


def _rose(movement: Movement | None, multiplier: float) -> bool:
    return movement is not None and movement.change > max(multiplier * movement.error, _material(movement))


def _fell(movement: Movement) -> bool:
    return -movement.change > max(BEYOND_CHANCE * movement.error, _material(movement))


def _widened(before: Figure | None, after: Figure) -> bool:
    """The strata cannot see harm done by later scores to patients whom the first score rates alike."""
    if before is None:
        return False
    error = math.hypot(before.high - before.value, after.value - after.low) / Z
    return after.value - before.value > max(BEYOND_LUCK * error, RESPONSE * before.value, MATERIAL)


def _level(then: EpochSummary, now: EpochSummary) -> bool:
    """No fall by either measure, in epochs large enough to have shown one."""
    movement, before, after = compare(then.strata, now.strata), then.overall.gap, now.overall.gap
    if movement is None or before is None or after is None:
        return False
    fall = max(-movement.change, before.value - after.value)
    return fall < MATERIAL and Z * movement.error < ON_TARGET
