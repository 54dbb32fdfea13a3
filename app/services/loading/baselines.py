"""Comparing a table of baselines or outcomes with what is stored, to find the revisions that it calls for."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress, repeat
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, select

from app.days import NO_DAY
from app.db.bulk import among, listed
from app.db.packing import pack
from app.db.schema import batches, epochs, removed_baselines, revisions
from app.extracts.upload import Rows
from app.services.loading.changes import THIS_BATCH, BatchChanges, Columns, Moves
from app.services.loading.comparison import Comparison
from app.services.loading.enrolment import Enrolment, has_ended
from app.services.loading.given import given_outcomes, weigh_given
from app.services.loading.matching import MatchedRows
from app.services.loading.moving import SiteComparison
from app.services.state.feed import FeedReader, entries_in, entry_rows, entry_states, feed_periods
from app.services.state.records import (
    Record,
    batch_states,
    by_patient,
    fold,
    last_revisions,
    records_of,
    revisions_of_chunk,
    stored_only,
)
from app.services.state.registry import RegistryState
from app.services.state.sites import site_changes_of
from app.services.state.standings import StandingGroup
from app.stacking.outcomes import FeedEntry, fate_of, fed_fate, given_fate
from app.wording import counted

_DIFFERS = "A different value is already stored."
_ANOTHER_WINDOW = (
    "The stored outcome is of another window. Send this date in a file, with the outcome that goes with it."
)
_FACTS = attrgetter(
    "epoch",
    "day",
    "batch_id",
    "first_batch_id",
    "outcome",
    "outcome_batch_id",
    "follow_up_days",
    "follow_up_end",
)


class BaselineComparison(Comparison):
    table = revisions

    def __init__(self, enrolment: Enrolment, changes: BatchChanges, *, waits: bool) -> None:
        super().__init__(changes, waits=waits)
        self._enrolment = enrolment
        self._sites = SiteComparison(enrolment, changes)
        self._kept = self._dead = self._backdated = self._early_events = 0

    def compare(self, db: Connection, registry: RegistryState, rows: Rows) -> Columns:
        ids: list[str] = rows.patient_ids.to_list()
        history = revisions_of_chunk(db, self._epochs_to_search(registry, rows), ids)
        fed = entry_rows(db, ids) if registry.last_feed else ()
        has_sites = registry.definition.site is not None and rows.values.shape[1] > 0
        moves = site_changes_of(db, ids) if has_sites else []
        states = batch_states(history)
        self.yield_to_others(states | entry_states(fed) | batch_states(moves))
        records = by_patient(fold(history if states == {"stored"} else stored_only(history)))

        matched = MatchedRows(db, registry, self._enrolment, rows, ids, records, entries_in(fed))
        self._pass_over_the_past(db, matched)
        revised = _Revisions(db, registry, self._enrolment, matched, self.changes)
        matched.refusals.hand_to(self.changes)
        self._kept += matched.matches["kept"]
        self._dead += matched.matches["dead"]
        if (dates := rows.extras.get("event_date")) is not None:
            self._early_events += int((revised.changed & (dates != NO_DAY) & (dates <= matched.days)).sum())
        columns = revised.columns(last_revisions(history) if revised.changed.any() else {})
        if has_sites:
            sites = self._sites.compare(db, registry, matched, moves)
            return {**columns, "site": compress(sites, revised.changed.tolist())}
        return columns

    def _epochs_to_search(self, registry: RegistryState, rows: Rows) -> list[int]:
        if not rows.values.shape[1]:
            return [self._enrolment.epoch]
        # An episode happens once, so a growing list must not enrol it again when its epoch has closed.
        is_for_ever = self._enrolment.keep and rows.episodes is not None
        return list(range(registry.epoch + 1) if is_for_ever else registry.under_way)

    def _pass_over_the_past(self, db: Connection, matched: MatchedRows) -> None:
        """A dated row that is no later than its patient's closed baseline would have one window counted twice."""
        if not matched.is_new.any():
            return
        removed, backdated = _removed_episodes(db, matched), set()
        if matched.is_dated:
            backdated = _no_later_than_closed(db, matched)
            backdated.update(row for row, day in removed.items() if matched.days[row] <= day)
        if self._enrolment.keep:
            passed_over = list(backdated.union(removed))
            matched.is_new[passed_over] = False
            self._kept += len(passed_over)
        else:
            self._backdated += len(backdated)

    def receipt_fields(self, db: Connection, registry: RegistryState) -> dict[str, Any]:
        early = (
            f"The event of {counted(self._early_events, 'row')} is dated on or before the baseline, and so is "
            "outside the window. Such a row hides any later event."
        )
        backdated = (
            f"Dated no later than the patient's baseline in a closed epoch: {counted(self._backdated, 'row')}. A score "
            "from them would count the same risk twice. With enrolled=keep, such rows are passed over."
        )
        warnings = [
            text for text, count in ((early, self._early_events), (backdated, self._backdated)) if count
        ]
        fields = {"kept": self._kept, "dead": self._dead, "warnings": warnings + self._sites.warnings()}
        return fields | ({"moved": self.changes.moved} if registry.definition.site else {})


def _no_later_than_closed(db: Connection, matched: MatchedRows) -> set[int]:
    """The new rows that are dated no later than a closed baseline of the same patient and episode."""
    earliest = int(matched.days[matched.is_new].min())
    numbers = db.scalars(
        select(epochs.c.number).where(epochs.c.state == "closed", epochs.c.last_day >= earliest)
    ).all()
    closed = records_of(db, numbers, matched.ids) if numbers else {}
    rows = set()
    for row in np.flatnonzero(matched.is_new).tolist() if closed else ():
        own = closed.get(matched.ids[row], ())
        if matched.rows.episodes is not None:
            own = [record for record in own if record.episode == matched.episodes[row]]
        if any(matched.days[row] <= record.day for record in own):
            rows.add(row)
    return rows


def _removed_episodes(db: Connection, matched: MatchedRows) -> dict[int, int]:
    """An episode that retention has removed has still happened. -> its last day, by new row."""
    if matched.rows.episodes is None:
        return {}
    query = select(removed_baselines).where(among(db.dialect.name, removed_baselines.c.patient_id, "ids"))
    found = db.execute(query, {"ids": listed(db, matched.ids)})
    last_days = {(each.patient_id, each.episode): each.last_day for each in found}
    rows = np.flatnonzero(matched.is_new).tolist() if last_days else []
    days = {row: last_days.get((matched.ids[row], matched.episodes[row])) for row in rows}
    return {row: day for row, day in days.items() if day is not None}


@dataclass(slots=True)
class _NewBaseline:
    day: int
    outcome: int | None
    follow_up_days: int | None
    follow_up_end: int | None
    outcome_batch_id: int | None = THIS_BATCH


class _Revisions:
    """What n matched rows change. Building it adds them to `changes`."""

    def __init__(
        self,
        db: Connection,
        registry: RegistryState,
        enrolment: Enrolment,
        matched: MatchedRows,
        changes: BatchChanges,
    ) -> None:
        self._registry, self._enrolment, self._matched, self._changes = registry, enrolment, matched, changes
        self._outcome = registry.definition.outcome
        self._given = given_outcomes(matched.rows, matched.days, self._outcome.horizon_days)
        self._days: list[int] = matched.days.tolist()
        self._epochs = np.full(len(matched.rows), enrolment.epoch)
        self._gives_values, self._gives_outcome = matched.is_new.copy(), matched.is_new.copy()
        self._moves = Moves()
        self._count_new()
        if matched.paired:
            stored = feed_periods(db, batches.c.state == "stored") if registry.last_feed else {}
            feed = FeedReader(stored, self._outcome)
            for alike in self._grouped():
                self._revise(alike, feed)
        self.changed: NDArray[np.bool_] = self._gives_values | self._gives_outcome
        changes.stored += int(self.changed.sum())
        changes.epochs.update(np.unique(self._epochs[self.changed]).tolist())
        changes.standings.update(self._moves.by_group(db))

    def _count_new(self) -> None:
        matched, is_plain = self._matched, self._matched.is_new.tolist()
        standings, epoch = self._changes.standings, self._enrolment.epoch
        # A new baseline may already have entries in the feed, stored for an earlier one of its patient's.
        for row in np.flatnonzero(matched.is_new).tolist() if matched.entries else ():
            if entries := matched.entries.get(matched.ids[row]):
                is_plain[row] = False
                new = _NewBaseline(self._days[row], *self._given.of(row))
                standings[
                    StandingGroup(epoch, new.day, THIS_BATCH, fate_of(new, entries, self._outcome).standing)
                ] += 1
                self._check_against_feed(row, new, entries)
        for alike, count in Counter(compress(zip(self._days, *self._given, strict=True), is_plain)).items():
            new = _NewBaseline(*alike)
            standings[
                StandingGroup(epoch, new.day, THIS_BATCH, fate_of(new, (), self._outcome).standing)
            ] += count

    def _check_against_feed(self, row: int, new: _NewBaseline, entries: Sequence[FeedEntry]) -> None:
        given, fed = fate_of(new, (), self._outcome), fed_fate(new.day, entries, self._outcome)
        if given.is_known and fed.is_known and given.standing != fed.standing:
            self._changes.corrected += 1
            if not self._enrolment.correct:
                message = "The event feed gives this window a different outcome."
                self._matched.refuse("contradicts_stored", message, [row], self._outcome.name)

    def _grouped(self) -> Iterable[list[int]]:
        """Paired rows that are alike in all that matters are judged once. Most of a large file's are."""
        groups: defaultdict[Hashable, list[int]] = defaultdict(list)
        said, entries, differing = (
            list(zip(*self._given, strict=True)),
            self._matched.entries,
            self._matched.differing,
        )
        for row, record in self._matched.paired.items():
            is_apart = row in differing or record.patient_id in entries
            groups[row if is_apart else said[row] + _FACTS(record)].append(row)
        return groups.values()

    def _revise(self, rows: list[int], feed: FeedReader) -> None:
        row = rows[0]
        record, differing = self._matched.paired[row], self._matched.differing.get(row, [])
        day, said, outcome = self._days[row], self._given.of(row), self._outcome
        entries = self._matched.entries.get(record.patient_id, ())
        before = fate_of(record, entries, outcome)
        weight = None
        if said[0] is not None:
            new = given_fate(day, *said, outcome.horizon_days)
            weight = weigh_given(
                new, fate_of(record, (), outcome) if entries else before, feed.settled(record, before)
            )
        adds_outcome = weight is not None and (weight != "repeats" or day != record.day)
        if not differing:
            self._changes.relies_on.add(record.batch_id)
        if weight == "repeats" and not adds_outcome and record.outcome_batch_id is not None:
            self._changes.relies_on.add(record.outcome_batch_id)
        if not differing and not adds_outcome:
            self._changes.unchanged += len(rows)
            return

        self._check(rows, record, [*differing, outcome.name] if weight == "contradicts" else differing)
        self._epochs[rows], self._gives_values[rows] = record.epoch, bool(differing)
        self._gives_outcome[rows] = adds_outcome
        if adds_outcome:
            after = fate_of(_NewBaseline(day, *said), entries, outcome) if entries else new
        else:
            after = fate_of(replace(record, day=day), entries, outcome)
        self._moves.add(record, before.standing, -len(rows))
        self._moves.add(record, after.standing, len(rows), day=day)

    def _check(self, rows: list[int], record: Record, contradicted: list[str]) -> None:
        enrolment, matched, day = self._enrolment, self._matched, self._days[rows[0]]
        self._changes.corrected += len(rows) if contradicted else 0
        if record.epoch != enrolment.epoch and self._registry.under_way[record.epoch].is_sealed:
            matched.refuse(
                "epoch_not_open", f"Epoch {record.epoch}, which has this patient, is being closed.", rows
            )
        elif record.epoch != enrolment.epoch and enrolment.is_named:
            matched.refuse_as_in_follow_up(rows, record)
        elif not enrolment.correct:
            for column in contradicted:
                matched.refuse("contradicts_stored", _DIFFERS, rows, column)
        elif day != record.day and self._overlaps(replace(record, day=day)):
            matched.refuse(
                "in_follow_up", "With this date, the window would overlap another of the patient's.", rows
            )
        elif (
            record.outcome is not None and self._given.outcome[rows[0]] is None and self._is_far(record, day)
        ):
            matched.refuse("contradicts_stored", _ANOTHER_WINDOW, rows, self._outcome.name)

    def _is_far(self, record: Record, day: int) -> bool:
        """Whether the window from that day shares none of the record's."""
        return self._outcome.horizon_days is not None and abs(day - record.day) >= self._outcome.horizon_days

    def _overlaps(self, redated: Record) -> bool:
        entries = self._matched.entries.get(redated.patient_id, ())
        in_order = attrgetter("epoch", "first_revision")
        for other in () if self._registry.definition.episode else self._matched.records[redated.patient_id]:
            if in_order(other) != in_order(redated):
                first, second = sorted((other, redated), key=in_order)
                if not has_ended(first, entries, second.day, self._outcome.horizon_days):
                    return True
        return False

    def columns(self, last: dict[tuple[int, str], int]) -> Columns:
        """Columns that say nothing are left out, which is what keeps a plain upload quick."""
        matched, rows, chosen = self._matched, self._matched.rows, self.changed.tolist()
        columns: dict[str, Any] = {
            "epoch": self._epochs[self.changed].tolist(),
            "patient_id": compress(matched.ids, chosen),
            "revision": self._numbered(last) if last or rows.episodes is not None else repeat(1),
            "definition_version": repeat(self._registry.definition_version),
        }
        if matched.has_values:
            packed = iter(pack(self._registry.definition, rows.values[self._gives_values]))
            columns["covariates"] = [
                next(packed) if gives else None for gives in self._gives_values[self.changed].tolist()
            ]
        if any(matched.episodes):
            columns["episode"] = compress(matched.episodes, chosen)
        if "date" in rows.extras or (self._gives_values & ~matched.is_new).any():
            columns["day"] = compress(self._days, chosen)
        for name, column in self._given._asdict().items():
            if column.count(None) < len(column):
                for row in np.flatnonzero(self.changed & ~self._gives_outcome).tolist():
                    column[row] = None
                columns[name] = compress(column, chosen)
        return columns

    def _numbered(self, last: dict[tuple[int, str], int]) -> list[int]:
        """Past every revision, whether or not it counts. Episodes go in the file's order, which breaks ties of date."""
        keys = list(
            compress(zip(self._epochs.tolist(), self._matched.ids, strict=True), self.changed.tolist())
        )
        if self._matched.rows.episodes is None:
            return [last.get(key, 0) + 1 for key in keys]
        numbers = [0] * len(keys)
        for place in np.argsort(self._matched.rows.numbers[self.changed]).tolist():
            numbers[place] = last[keys[place]] = last.get(keys[place], 0) + 1
        return numbers
