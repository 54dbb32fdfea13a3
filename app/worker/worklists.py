"""Ranks the worklists that are in use ahead of their readers, so that clinicians need not wait.

A list is in use while a clinician's token has its sites, and for some weeks after anyone has opened it.
"""

import time
from datetime import UTC, datetime, timedelta

from app.db.database import Database
from app.services.access.tokens import clinicians_sites
from app.services.state.rankings import Sites, forget_list, outdated_before, stored_lists, tidy

CHECK_EVERY_SECONDS, TIDY_EVERY_SECONDS = 10, 600
IN_USE_FOR = timedelta(days=35)
_NEVER = datetime.fromtimestamp(0, UTC)


class Refresher:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._due: list[tuple[Sites, datetime]] = []  # With when each was last opened, the latest last.
        # As of `_outdated_before`. An empty list or one that is too long is never stored, and would be due for ever.
        self._unrankable: set[Sites] = set()
        self._outdated_before = 0
        self._check_at = 0.0
        self._tidy_at = time.monotonic() + TIDY_EVERY_SECONDS

    def work(self) -> bool:
        """Rank one list, if any is due, and say whether it did."""
        if time.monotonic() >= self._tidy_at:
            self._tidy_at = time.monotonic() + TIDY_EVERY_SECONDS
            with self._database.write() as db:
                tidy(db)
        if not self._due and time.monotonic() >= self._check_at:
            self._check_at = time.monotonic() + CHECK_EVERY_SECONDS
            self._check()
        if not self._due:
            return False
        # Imported here so that, where nobody has a worklist, the worker never loads scoring.
        from app.services.serving.ranking import refresh

        sites, opened_at = self._due.pop()
        if not refresh(self._database, sites, opened_at):
            self._unrankable.add(sites)
        return True

    def _check(self) -> None:
        """Find the lists that are due, and forget the outdated ones that are out of use."""
        with self._database.read() as db:
            before, stored, held = outdated_before(db), stored_lists(db), clinicians_sites(db)
        if before != self._outdated_before:
            self._outdated_before, self._unrankable = before, set()
        outdated = {sites: each.opened_at for sites, each in stored.items() if each.audit_id < before}
        unranked = {sites: _NEVER for sites in held if sites not in stored and sites not in self._unrankable}
        for sites, opened_at in list(outdated.items()):
            if sites not in held and opened_at < datetime.now(UTC) - IN_USE_FOR:
                del outdated[sites]
                with self._database.look_up() as db:
                    forget_list(db, sites)
        self._due = sorted([*outdated.items(), *unranked.items()], key=lambda due: due[1])
