"""How often the stack's report gives the right verdict, and how close its gap is to the simulator's own.

python -m benchmarks.verdicts [--quick] [--seeds 20] [--learner auto] [--world primary-care] [--margin 0]
"""

import argparse
from collections import Counter
from dataclasses import dataclass

import numpy as np

from app.simulation.behaviour import FOLLOW, IGNORE, WRONG_WAY
from app.simulation.scenario import Plan, epochs
from app.simulation.worlds import World, curved, primary_care
from app.stacking.reports.stored import EpochSummary
from app.stacking.reports.strata import targets_key
from app.stacking.reports.summary import summarise_epoch
from app.stacking.reports.verdict import Verdict, judge

WORLDS = {"primary-care": primary_care, "curved": curved}
TOLERANCE = 0.015


@dataclass(frozen=True)
class Run:
    summaries: list[EpochSummary]
    true_gaps: list[float]
    verdict: Verdict

    @property
    def errors(self) -> list[float]:
        return [gap.value - truth for gap, truth in self._pairs()]

    @property
    def covered(self) -> list[bool]:
        return [gap.low <= truth <= gap.high for gap, truth in self._pairs()]

    def _pairs(self):
        return zip((summary.overall.gap for summary in self.summaries), self.true_gaps, strict=True)


def run(world: World, plan: Plan) -> Run:
    """Close `plan.scores` epochs, summarising each as the fit process does."""
    summaries: list[EpochSummary] = []
    true_gaps = []
    for epoch in epochs(world, plan):
        summary = summarise_epoch(
            world.definition,
            epoch.values,
            epoch.outcomes,
            out_of_fold=epoch.fit.out_of_fold,
            importance=epoch.fit.importance,
            stack=epoch.stack,
            previous=summaries[-1] if summaries else None,
            acted=epoch.acted.sum(axis=1),
        )
        summaries.append(summary)
        true_gaps.append(epoch.expected_gap)
    return Run(summaries, true_gaps, judge(summaries, targets_key(world.definition)).verdict)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one seed, with the logistic learner")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--learner", choices=["auto", "logistic", "boosting", "forest"], default="auto")
    parser.add_argument("--world", choices=WORLDS, default="primary-care")
    parser.add_argument("--margin", type=float, default=0.0, help="widen each target to an interval")
    parser.add_argument("--jobs", type=int, default=-1, help="cores for each fit")
    options = parser.parse_args(argv)
    seeds, learner = (1, "logistic") if options.quick else (options.seeds, options.learner)

    print(f"{options.world} world, `{learner}` learner, {seeds} seeds, six epochs of 10,000 patients.\n")
    print(
        "| Clinics | Verdicts | Mean error of the gap | Largest error "
        f"| Errors over {TOLERANCE} | Intervals that cover |\n|---|---|---|---|---|---|"
    )
    for behaviour in (FOLLOW, IGNORE, WRONG_WAY):
        runs = [
            run(
                WORLDS[options.world](seed, margin=options.margin),
                Plan(seed=seed, scores=6, learner=learner, behaviour=behaviour, jobs=options.jobs),
            )
            for seed in range(seeds)
        ]
        counts = Counter(each.verdict for each in runs).most_common()
        errors = np.array([each.errors for each in runs])
        cells = [
            behaviour.name,
            ", ".join(f"`{verdict}` {count}" for verdict, count in counts),
            f"{errors.mean():+.4f}",
            f"{np.abs(errors).max():.4f}",
            f"{(np.abs(errors) > TOLERANCE).sum()} of {errors.size}",
            f"{np.mean([each.covered for each in runs]):.0%}",
        ]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
