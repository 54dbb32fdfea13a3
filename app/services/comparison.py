"""What incoming rows would change: which are new, which repeat what is stored, and which contradict it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, select

from app.db.packing import pack
from app.db.tables import revisions
from app.errors import Conflict, Invalid
from app.services.records import fold, revisions_of, values_of
from app.services.registry import Registry
from app.tables.problems import Problems
from app.tables.upload import PENDING, Rows


class Contended(Exception):
    """Another upload has staged rows for some of these patients, so what is stored is not yet settled."""


@dataclass
class Tally:
    """The effect of a batch so far."""

    stored: int = 0
    corrected: int = 0
    unchanged: int = 0
    new_patients: int = 0
    new_outcomes: int = 0
    new_events: int = 0  # net: a correction can take one away
    relies_on: set[int] = field(
        default_factory=set
    )  # batches whose rows this one repeats or adds outcomes to
    contradictions: Problems = field(default_factory=Problems)
    strangers: Problems = field(default_factory=Problems)
    stranger_rows: list[NDArray[np.int64]] = field(default_factory=list)

    def is_refused(self, *, skip_invalid: bool = False) -> bool:
        return bool(self.contradictions) or (bool(self.strangers) and not skip_invalid)

    def raise_if_refused(self, *, skip_invalid: bool = False) -> None:
        if self.strangers and not skip_invalid:
            raise self.strangers.refusal(
                Invalid,
                "unknown_patients",
                "Some outcomes are for patients with no baseline in this epoch, so nothing was stored. "
                "Load their baselines first, or leave those rows out with invalid=skip.",
            )
        if self.contradictions:
            raise self.contradictions.refusal(
                Conflict,
                "contradicts_stored",
                "This differs from what is stored for this epoch, so nothing was stored. A baseline is measured "
                "once, before anyone acts. If the stored values are mistaken, send it again with correct=true.",
            )


def compare(
    db: Connection, registry: Registry, rows: Rows, tally: Tally, *, batch_id: int | None, correct: bool
) -> Iterator[tuple[Any, ...]]:
    """Add rows, which are in order of id, to the tally, and return the rows of `revisions` that they call for.

    A dry run has no `batch_id`, and waits for no one.
    """
    ids: list[str] = rows.patient_ids.to_list()
    states_baselines = rows.values.shape[1] > 0
    history = revisions_of(db, registry.epoch, ids) if _any_between(db, registry.epoch, ids) else ()
    if batch_id is not None and any(row[-1] == "staging" for row in history):
        raise Contended

    place = {patient_id: i for i, patient_id in enumerate(ids)} if history else {}
    records = list(fold(row for row in history if row[-1] == "stored"))
    at = np.array([place[record.patient_id] for record in records], dtype=np.intp)
    known = np.zeros(len(ids), dtype=bool)
    known[at] = True
    outcome_before = np.full(len(ids), PENDING)
    outcome_before[at] = [PENDING if record.outcome is None else record.outcome for record in records]
    revision = np.ones(len(ids), dtype=np.int64)
    for row in history:
        revision[place[row[1]]] = row[2] + 1

    baseline_differs = np.zeros(len(ids), dtype=bool)
    if states_baselines and records:
        stored = values_of(db, records, registry.definition, registry.definition_version)
        differs = (stored != rows.values[at]) & ~(np.isnan(stored) & np.isnan(rows.values[at]))
        baseline_differs[at] = differs.any(axis=1)
        if not correct:
            for column in np.flatnonzero(differs.any(axis=0)):
                name = registry.definition.covariates[column].name
                _contradicts(tally, name, rows.numbers[at[differs[:, column]]])

    stranger = np.zeros_like(known) if states_baselines else ~known
    if stranger.any():
        message = f"This patient has no baseline in epoch {registry.epoch}."
        column_name = registry.definition.patient_id.name
        tally.strangers.add("unknown_patient", column_name, message, rows.numbers[stranger])
        tally.stranger_rows.append(rows.numbers[stranger])

    new_baseline = (~known & ~stranger) | baseline_differs
    new_outcome = (rows.outcomes != PENDING) & (rows.outcomes != outcome_before) & ~stranger
    outcome_differs = new_outcome & (outcome_before != PENDING)
    if outcome_differs.any() and not correct:
        _contradicts(tally, registry.definition.outcome.name, rows.numbers[outcome_differs])

    changed = new_baseline | new_outcome
    tally.stored += int(changed.sum())
    tally.corrected += int((baseline_differs | outcome_differs).sum())
    tally.unchanged += int((~changed & ~stranger).sum())
    tally.new_patients += int((new_baseline & ~known).sum())
    tally.new_outcomes += int((new_outcome & ~outcome_differs).sum())
    tally.new_events += int(
        (rows.outcomes[new_outcome] == 1).sum() - (outcome_before[new_outcome] == 1).sum()
    )
    repeats_outcome = (rows.outcomes != PENDING) & ~new_outcome
    for record, keeps_baseline, keeps_outcome in zip(
        records, (~new_baseline[at]).tolist(), repeats_outcome[at].tolist(), strict=True
    ):
        if keeps_baseline:
            tally.relies_on.add(record.batch_id)
        if keeps_outcome and record.outcome_batch_id is not None:
            tally.relies_on.add(record.outcome_batch_id)

    covariates = np.full(len(ids), None)
    if new_baseline.any():
        covariates[new_baseline] = np.array(
            pack(registry.definition, rows.values[new_baseline]), dtype=object
        )
    return zip(
        repeat(registry.epoch),
        ids if changed.all() else rows.patient_ids.filter(changed).to_list(),
        revision[changed].tolist(),
        repeat(batch_id),
        repeat(registry.definition_version),
        covariates[changed].tolist(),
        np.where(new_outcome, rows.outcomes, np.array(None))[changed].tolist(),
    )


def _any_between(db: Connection, epoch: int, ids: list[str]) -> bool:
    """One probe that spares a first load from looking up each of its patients."""
    after = select(revisions.c.patient_id).where(revisions.c.epoch == epoch, revisions.c.patient_id >= ids[0])
    first = db.scalar(after.order_by(revisions.c.patient_id).limit(1))
    return first is not None and first <= ids[-1]


def _contradicts(tally: Tally, column: str, numbers: NDArray[np.int64]) -> None:
    tally.contradictions.add("contradicts_stored", column, "A different value is already stored.", numbers)
