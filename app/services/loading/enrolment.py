"""Whether a row is a new baseline, or speaks of one that its patient already has."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from app.days import today
from app.errors import Invalid
from app.services.state.records import Record
from app.services.state.registry import RegistryState
from app.stacking.definition import Definition
from app.stacking.outcomes import DEATH, LEFT, FeedEntry

# `same` is a repeat, a correction or a contradiction of the stored baseline.
RowMatch = Literal["new", "same", "kept", "dead", "in_follow_up", "enrolment_ended"]


@dataclass(frozen=True)
class Enrolment:
    """Where a batch of baselines goes, and on what terms."""

    epoch: int
    day: int  # For rows with no date of their own.
    is_dated: bool  # Whether that was given, and is not just the day of arrival.
    is_named: bool = False  # Whether the sender named the epoch, so that no other may change.
    is_enrolling: bool = True  # As when the batch began: an advance does not turn away an upload in progress.
    correct: bool = False
    keep: bool = False
    is_contact: bool = False  # One baseline, sent because the patient is there.

    def own_record(self, records: Sequence[Record], episode: str | None, day: int | None) -> Record | None:
        """Of a patient's records, in order, the one that a row with any such episode and date could speak of."""
        own = records if episode is None else [record for record in records if record.episode == episode]
        if len(own) < 2:
            return own[0] if own else None
        here = [record for record in own if record.epoch == self.epoch]
        of_that_day = [record for record in (here if self.is_named and here else own) if record.day == day]
        return (of_that_day or here or own)[-1]

    def match(
        self,
        registry: RegistryState,
        record: Record | None,
        entries: Sequence[FeedEntry],
        day: int,
        is_dated: bool,
        is_alike: bool,
    ) -> RowMatch:
        """`is_alike` is whether the row has the record's values, and no other date."""
        match = self._match_living(registry, record, entries, day, is_dated, is_alike)
        moves_date = match == "same" and record is not None and is_dated and day != record.day
        if (match != "same" or moves_date) and any(e.kind == DEATH and e.day < day for e in entries):
            return "dead"
        return match

    def _match_living(
        self,
        registry: RegistryState,
        record: Record | None,
        entries: Sequence[FeedEntry],
        day: int,
        is_dated: bool,
        is_alike: bool,
    ) -> RowMatch:
        is_here = record is not None and record.epoch == self.epoch
        if not self.is_enrolling and not is_here:
            return "enrolment_ended"
        if record is None:
            return "new"
        if self.keep:
            return "kept"
        if self._begins_anew(registry.definition, record, entries, day, is_dated, is_alike):
            return "new"
        return "same" if is_here or is_alike or (self.correct and not self.is_named) else "in_follow_up"

    def _begins_anew(
        self,
        definition: Definition,
        record: Record,
        entries: Sequence[FeedEntry],
        day: int,
        is_dated: bool,
        is_alike: bool,
    ) -> bool:
        """An episode happens once. Anyone else may begin again when their follow-up is over."""
        if definition.episode or not self.is_enrolling or record.epoch > self.epoch:
            return False
        if self.correct and (record.epoch == self.epoch or not is_dated):
            return False
        if has_left(record, entries, day):
            return is_dated or not is_alike or self.is_contact
        # With no date, a repeat is only a repeat, and other values in the same epoch are a mistake.
        is_meant = is_dated or (not is_alike and record.epoch < self.epoch)
        return is_meant and has_ended(record, (), day, definition.outcome.horizon_days)


def has_left(record: Record, entries: Sequence[FeedEntry], day: int) -> bool:
    return any(entry.kind == LEFT and record.day <= entry.day < day for entry in entries)


def has_ended(record: Record, entries: Sequence[FeedEntry], day: int, horizon: int | None) -> bool:
    """Whether a baseline's follow-up is over before that day. An event does not end it early: freeing patients at
    their event would fill the next epoch with the just-admitted.
    """
    return (horizon is not None and day > record.day + horizon) or has_left(record, entries, day)


def require_past(day: int | None) -> None:
    if day is not None and day > today():
        raise Invalid("invalid_date", "A baseline's date cannot be in the future.")
