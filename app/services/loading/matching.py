"""Pairing the rows of a table with the stored baselines that they speak of."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress, repeat
from typing import assert_never

import numpy as np
from sqlalchemy import Connection

from app.days import date_of
from app.extracts.upload import Rows
from app.services.loading.changes import Refusal, Refusals
from app.services.loading.enrolment import Enrolment, RowMatch
from app.services.state.feed import Entries
from app.services.state.records import Record, values_of
from app.services.state.registry import RegistryState


class MatchedRows:
    """n rows. Most are of patients of whom nothing is stored, and those are never visited one at a time."""

    def __init__(
        self,
        db: Connection,
        registry: RegistryState,
        enrolment: Enrolment,
        rows: Rows,
        ids: list[str],
        records: dict[str, list[Record]],
        entries: Entries,
    ) -> None:
        self.rows, self.ids, self.records, self.entries = rows, ids, records, entries
        self._registry, self._enrolment = registry, enrolment
        self.episodes: list[str] = [""] * len(rows) if rows.episodes is None else rows.episodes.to_list()
        # (n,) the date that each row's baseline will have.
        self.days = rows.extras.get("date", np.full(len(rows), enrolment.day)).astype(np.int64)
        self.is_dated = enrolment.is_dated or "date" in rows.extras
        self.has_values = rows.values.shape[1] > 0
        self.is_new = np.full(len(rows), self.has_values and enrolment.is_enrolling)
        # By row: the record that it speaks of, and any columns of the baseline in which the two differ.
        self.paired: dict[int, Record] = {}
        self.differing: dict[int, list[str]] = {}
        self.matches: Counter[RowMatch] = Counter()
        self.refusals = Refusals()
        if not self.has_values:
            self._join_outcomes()
        elif records or entries or not enrolment.is_enrolling:
            self._match_baselines(db)
        for row, record in self.paired.items():
            self.episodes[row] = record.episode

    def refuse(self, code: Refusal, message: str, rows: Iterable[int], column: str | None = None) -> None:
        column = column or self._registry.definition.patient_id.name
        for row in rows:
            self.refusals.add(code, column, message, int(self.rows.numbers[row]))

    def _join_outcomes(self) -> None:
        """Only the batch's own epoch has been searched."""
        has_episodes = self.rows.episodes is not None
        for row, own in enumerate(map(self.records.get, self.ids, repeat([]))):
            if has_episodes:
                own = [record for record in own if record.episode == self.episodes[row]]
            if len(own) == 1:
                self.paired[row] = own[0]
            elif own:
                self.refuse("ambiguous_outcome", "This patient has several baselines in the epoch.", [row])
            else:
                whose = "episode" if has_episodes else "patient"
                self.refuse(
                    "unknown_patients",
                    f"This {whose} has no baseline in epoch {self._enrolment.epoch}.",
                    [row],
                )
        self._take_stored_dates()

    def _match_baselines(self, db: Connection) -> None:
        enrolment, days, is_dated = self._enrolment, self.days.tolist(), self.is_dated
        named: Sequence[str | None] = [None] * len(days) if self.rows.episodes is None else self.episodes
        # `own_record` would give a lone record too, but a call for each row slows a large file.
        own = {
            row: records[0]
            if len(records) == 1 and named[row] is None
            else enrolment.own_record(records, named[row], days[row] if is_dated else None)
            for row, records in enumerate(map(self.records.get, self.ids, repeat(())))
            if records or self.ids[row] in self.entries or not enrolment.is_enrolling
        }
        known = {row: record for row, record in own.items() if record}
        self.is_new[np.fromiter(own, np.intp)] = False
        if not enrolment.keep:
            self.differing = self._differences(db, known)
            self.paired = self._plain_repeats(known)
        for row in sorted(own.keys() - self.paired.keys()):
            record = own[row]
            entries, is_alike = self.entries.get(self.ids[row], ()), row not in self.differing
            match = enrolment.match(self._registry, record, entries, days[row], is_dated, is_alike)
            self.matches[match] += 1
            match match:
                case "new":
                    self.is_new[row] = True
                    if record is not None and record.epoch == enrolment.epoch:
                        self.episodes[row] = self._name_for_another(row, days[row])
                case "same":
                    self.paired[row] = known[row]
                case "kept":
                    pass
                case "dead":
                    self.refuse(
                        "patient_died", "The event feed says that this patient had died by then.", [row]
                    )
                case "in_follow_up":
                    self.refuse_as_in_follow_up([row], known[row])
                case "enrolment_ended":
                    self.refuse(
                        "wrong_epoch", f"This patient has no baseline in epoch {enrolment.epoch}.", [row]
                    )
                case _:
                    assert_never(match)
        if not is_dated:
            self._take_stored_dates()

    def _plain_repeats(self, known: dict[int, Record]) -> dict[int, Record]:
        """Every row of a file that is sent again is one, so they are not judged one at a time."""
        epoch, differing, entries = self._enrolment.epoch, self.differing, self.entries
        return {
            row: record
            for row, record in known.items()
            if record.epoch == epoch and row not in differing and record.patient_id not in entries
        }

    def _take_stored_dates(self) -> None:
        self.days[np.fromiter(self.paired, np.intp)] = [record.day for record in self.paired.values()]

    def _name_for_another(self, row: int, day: int) -> str:
        """Where there are no episodes, a patient's later baseline in one epoch is an episode named by its date."""
        name, taken = date_of(day).isoformat(), {record.episode for record in self.records[self.ids[row]]}
        while name in taken:  # By one whose date was corrected afterwards.
            name += "+"
        return name

    def refuse_as_in_follow_up(self, rows: Iterable[int], record: Record) -> None:
        self.refuse("in_follow_up", f"This patient is under follow-up in epoch {record.epoch}.", rows)

    def _differences(self, db: Connection, known: dict[int, Record]) -> dict[int, list[str]]:
        """Those of these rows that differ from their record, and in which columns."""
        definition, places = self._registry.definition, np.fromiter(known, np.intp)
        records = list(known.values())
        old = values_of(db, records, definition, self._registry.definition_version)
        new = self.rows.values[places]
        redated = (self.days[places] != [record.day for record in records]) & self.is_dated
        differs = np.column_stack([(old != new) & ~(np.isnan(old) & np.isnan(new)), redated])
        names = [*definition.positions, (definition.dates and definition.dates.baseline) or "date"]
        return {
            int(places[i]): list(compress(names, differs[i])) for i in np.flatnonzero(differs.any(axis=1))
        }
