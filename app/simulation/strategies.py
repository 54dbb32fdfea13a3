"""What is done instead of stacking: one score in service at a time."""

from dataclasses import dataclass, replace

import numpy as np

from app.simulation.scenario import Plan, Result, Tick, assess, gap_of, sequences
from app.simulation.worlds import Floats, World
from app.stacking.definition import Values
from app.stacking.fitting import fit_score
from app.stacking.score import Score


@dataclass(frozen=True)
class Strategy:
    name: str
    every_visit: bool  # act on the score at as many visits as the stack would have scores, or only once
    refits: bool = True
    holdout: float = 0.0  # the share of patients who get no score, and on whom alone the next is fitted

    def fits(self, plan: Plan) -> int:
        return plan.scores if self.refits else 1

    def held_out(self, patients: int) -> slice:
        return slice(round(self.holdout * patients))  # patients are drawn independently, so the first will do

    def told(self, world: World, plan: Plan, score: Score | None, values: Values) -> Floats:
        """(n, p) baselines -> (n, visits) risks."""
        if score is None:
            return np.empty((len(values), 0))
        risks, held_out = sequences(world, [score], values), self.held_out(len(values))
        risks[held_out] = world.targets(values[held_out])[:, :1]  # a risk on target prompts no action
        return np.repeat(risks, plan.scores if self.every_visit else 1, axis=1)


NAIVE_ONCE = Strategy("Replace, act once", every_visit=False)
NAIVE_ALWAYS = Strategy("Replace, act at every visit", every_visit=True)
HOLDOUT = Strategy("Hold out 20%, act at every visit", every_visit=True, holdout=0.2)
NEVER_UPDATE = Strategy("Never update, act at every visit", every_visit=True, refits=False)
STRATEGIES = (NAIVE_ONCE, NAIVE_ALWAYS, HOLDOUT, NEVER_UPDATE)


@dataclass(frozen=True, eq=False)
class Trial:
    result: Result
    # Among patients whom the first score put above target: the second score less their untreated risk.
    # None if there was no second score.
    bias_for_helped: float | None


def single_score(world: World, plan: Plan, strategy: Strategy, tick: Tick = lambda: None) -> Trial:
    """Run a strategy for as many epochs, and on the same patients, as the stack."""
    scores: list[Score] = []
    by_epoch = []
    for number in range(plan.scores):
        now, rng = plan.world_at(world, number), plan.epoch_rng(number)
        values = now.sample(plan.patients, rng)
        told = strategy.told(world, plan, scores[-1] if scores else None, values)
        after = now.treat(values, told, rng, plan.behaviour)
        by_epoch.append(gap_of(world, values, now.risk(after)))
        if strategy.refits or not scores:
            outcomes = now.outcomes(after, rng)
            rows = strategy.held_out(plan.patients) if strategy.holdout and scores else slice(None)
            fit = fit_score(
                world.definition, values[rows], outcomes[rows], learner=plan.learner, jobs=plan.jobs
            )
            scores.append(fit.score)
            tick()
    result = assess(world, plan, lambda values: strategy.told(world, plan, scores[-1], values))
    return Trial(replace(result, by_epoch=tuple(by_epoch)), _bias_for_helped(world, plan, scores))


def _bias_for_helped(world: World, plan: Plan, scores: list[Score]) -> float | None:
    if len(scores) < 2:
        return None
    values = plan.assessment(world)
    first, second = sequences(world, scores[:2], values).T
    helped = world.excess(values, first) > 0
    return float(np.mean((second - plan.world_at(world, 1).risk(values))[helped]))
