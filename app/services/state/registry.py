"""The registry as it stands: its definition, and each epoch under way with its stack, read in one statement."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Column, Connection, ScalarSelect, Select, exists, func, select, text

from app.db.memo import remembered
from app.db.schema import definitions, epochs, feeds, restarts, servings, stacks
from app.db.trips import Rows, Statement, run_together, statement
from app.db.types import from_stored
from app.errors import Conflict
from app.services.state.epoch_rows import SEALED, EpochState
from app.services.state.versions import Stack, parsed_definition
from app.stacking.definition import Definition
from app.stacking.holdout import AnyHoldout, stored_holdout


@dataclass(frozen=True, slots=True)
class EpochUnderWay:
    """An epoch that is not closed, and how its patients are served."""

    number: int
    state: EpochState
    stack: Stack
    restart_id: int | None
    holdout: AnyHoldout | None
    serving_noted: bool  # whether `servings` already says that this epoch was served this way

    @property
    def is_sealed(self) -> bool:
        return self.state in SEALED

    def require_unsealed(self) -> None:
        if self.is_sealed:
            doing = "being fitted" if self.state == "fitting" else "waiting for its score to be reviewed"
            raise Conflict(
                "epoch_not_open",
                f"Epoch {self.number} is {doing}. Try again when GET /epochs/{self.number} says that it is not.",
                retry_after=5 if self.state == "fitting" else 60,
            )


@dataclass(frozen=True, slots=True)
class RegistryState:
    under_way: Mapping[int, EpochUnderWay]  # oldest first, and so ending with the current one
    current: EpochUnderWay
    definition_version: int  # 0 until there is one
    defined_at: datetime | None  # tells apart two of one version, if a failover lost the first
    definition_or_none: Definition | None
    last_feed: int  # the id of the last batch of the event feed to have begun, or 0
    first_unindexed: int  # `enrolments` has the patients of every epoch before this one

    @property
    def epoch(self) -> int:
        return self.current.number

    @property
    def oldest(self) -> EpochUnderWay:
        """The next to close. If any is sealed, this one is."""
        return next(iter(self.under_way.values()))

    @property
    def stack(self) -> Stack:
        """The stack in service."""
        return self.current.stack

    @property
    def has_holdout(self) -> bool:
        return any(epoch.holdout for epoch in self.under_way.values())

    @property
    def definition(self) -> Definition:
        if self.definition_or_none is None:
            raise Conflict(
                "no_definition", "This registry has no definition yet. PUT one to /registry first."
            )
        return self.definition_or_none

    def serving(self, baseline_epoch: int) -> EpochUnderWay:
        """A patient stays with their own epoch until it closes, and is then served by the current one."""
        return self.under_way.get(baseline_epoch, self.current)

    def named(self, number: int | None) -> EpochUnderWay:
        """That epoch, or by default the current one."""
        if number is None:
            return self.current
        if number not in self.under_way:
            raise self.wrong_epoch(number, "is closed" if number < self.epoch else "has not begun")
        return self.under_way[number]

    def wrong_epoch(self, number: int, why: str) -> Conflict:
        return Conflict(
            "wrong_epoch",
            f"Epoch {number} {why}; the current one is {self.epoch}. Check which epoch this belongs to.",
            current_epoch=self.epoch,
        )

    def require_definition_of(self, earlier: "RegistryState") -> None:
        """Values are read before the write lock is taken, and mean nothing under another definition."""
        if (self.definition_version, self.defined_at) != (earlier.definition_version, earlier.defined_at):
            raise Conflict(
                "definition_changed",
                "The definition changed during this request, so nothing was stored. Send it again.",
                retry_after=1,
            )


def _greatest(column: Column[int]) -> ScalarSelect[Any]:
    return select(func.max(column)).correlate(None).scalar_subquery()


def _under_way(_: str) -> Select[*tuple[Any, ...]]:
    # In the words of its index, or SQLite would not use it. Years of closed epochs are then never read.
    first_unindexed = (
        select(func.min(epochs.c.number)).where(text("NOT is_indexed")).correlate(None).scalar_subquery()
    )
    return (
        select(
            epochs.c.number,
            epochs.c.state,
            stacks.c.version,
            stacks.c.generation,
            stacks.c.score_ids,
            stacks.c.created_at,
            restarts.c.id,
            restarts.c.holdout_fraction,
            restarts.c.key,
            restarts.c.by_site,
            restarts.c.sites,
            exists()
            .where(servings.c.epoch == epochs.c.number, servings.c.stack_version == stacks.c.version)
            .where(servings.c.with_holdout == restarts.c.id.is_not(None)),
            definitions.c.version,
            definitions.c.created_at,
            _greatest(feeds.c.batch_id),
            first_unindexed,
        )
        .select_from(epochs)
        .join(stacks, stacks.c.version == func.coalesce(epochs.c.stack_version, _greatest(stacks.c.version)))
        .outerjoin(definitions, definitions.c.version == _greatest(definitions.c.version))
        .outerjoin(restarts, (restarts.c.epoch == epochs.c.number) & restarts.c.cancelled_at.is_(None))
        .where(epochs.c.number >= first_unindexed, epochs.c.closed_at.is_(None))
        .order_by(epochs.c.number)
    )


def read_registry(db: Connection) -> RegistryState:
    """Read on every request: that is how replicas agree at once."""
    return registry_from(db, *run_together(db, [registry_statement(db)]))


def registry_statement(db: Connection) -> Statement:
    return statement(db, _under_way)


def registry_from(db: Connection, rows: Rows) -> RegistryState:
    """The same rows give the very same object, so `is` tells that nothing has changed."""

    def parse() -> RegistryState:
        under_way = {row[0]: _epoch_from(row) for row in rows}
        version, stored_at, last_feed, first_unindexed = rows[-1][-4:]
        defined_at = stored_at and from_stored(stored_at)
        return RegistryState(
            under_way=under_way,
            current=under_way[max(under_way)],
            definition_version=version or 0,
            defined_at=defined_at,
            definition_or_none=version and parsed_definition(db, version, defined_at),
            last_feed=last_feed or 0,
            first_unindexed=first_unindexed,
        )

    return remembered(db, "registry", tuple(rows), parse, keep=4)


def _epoch_from(row: tuple[Any, ...]) -> EpochUnderWay:
    number, state, version, generation, score_ids, created_at = row[:6]
    restart_id, fraction, key, by_site, sites, noted = row[6:-4]
    return EpochUnderWay(
        number=number,
        state=state,
        stack=Stack(version, generation, tuple(json.loads(score_ids)), from_stored(created_at)),
        restart_id=restart_id,
        holdout=restart_id and stored_holdout(fraction, key, by_site, sites and json.loads(sites)),
        serving_noted=bool(noted),
    )
