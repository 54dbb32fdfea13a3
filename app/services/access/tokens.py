"""Bearer tokens. Only their SHA-256 is stored; they are 256 random bits, so a slow hash would add nothing."""

import secrets
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from typing import Any

import orjson
from pydantic import BaseModel, Field
from sqlalchemy import (
    ColumnElement,
    Connection,
    Executable,
    bindparam,
    delete,
    func,
    insert,
    or_,
    select,
    update,
)

from app.db.bulk import among, listed
from app.db.database import Database
from app.db.schema import failed_sign_ins, tokens
from app.db.trips import Rows, Statement, run_together, statement
from app.db.types import to_stored
from app.errors import Conflict, Invalid, NotFound, Throttled
from app.services.state import audit
from app.services.state.actors import SYSTEM, Actor, Role
from app.services.state.paging import Page, Paging, page_of
from app.services.state.people import Person, person_behind, person_with

THROTTLE_WINDOW = timedelta(minutes=1)


class Token(BaseModel):
    id: int
    name: str
    role: Role
    sites: list[str] = Field(description="Whose patients a clinician may see. Empty for other roles.")
    created_at: datetime
    expires_at: datetime | None
    revoked_at: datetime | None
    person: Person | None = Field(description="Whose session it is, if begun through the OpenID provider.")
    made_by: Person | None = Field(description="The person who made it, directly or through other tokens.")


class NewToken(Token):
    token: str = Field(description="Shown this once.", repr=False)


def new_secret() -> str:
    return f"stk_{secrets.token_urlsafe(32)}"


def digest(secret: str) -> str:
    return sha256(secret.encode(errors="surrogatepass")).hexdigest()


def in_force() -> ColumnElement[bool]:
    """The condition that a row of `tokens` is neither revoked nor expired when the statement runs."""
    now = bindparam("now", callable_=lambda: datetime.now(UTC), type_=tokens.c.expires_at.type)
    return tokens.c.revoked_at.is_(None) & or_(tokens.c.expires_at.is_(None), tokens.c.expires_at > now)


HOLDER = (tokens.c.id, tokens.c.name, tokens.c.role, tokens.c.sites)


def holder_from(row: Sequence[Any]) -> Actor:
    """From the columns of HOLDER."""
    token_id, name, role, sites = row
    return Actor(token_id, name, role, sites=tuple(sites))


def authenticate(db: Connection, presented: Sequence[str]) -> list[Actor | None]:
    """The holder of each token. It is read afresh every time, so a revocation holds at once on every replica."""
    (rows,) = run_together(db, [holders_statement(db, presented)])
    holders = holders_from(rows, presented)
    return [holders.get(secret) for secret in presented]


def _holders_query(dialect: str) -> Executable:
    return select(tokens.c.sha256, *HOLDER).where(among(dialect, tokens.c.sha256, "digests"), in_force())


def holders_statement(db: Connection, presented: Iterable[str]) -> Statement:
    digests = listed(db, [digest(secret) for secret in presented])
    return statement(db, _holders_query, digests=digests, now=to_stored(db, datetime.now(UTC)))


def holders_from(rows: Rows, presented: Iterable[str]) -> dict[str, Actor]:
    """By token, for those that are in force."""
    actors = {key: holder_from((*about, orjson.loads(sites))) for key, *about, sites in rows}
    return {secret: actor for secret in presented if (actor := actors.get(digest(secret)))}


def create_token(
    db: Connection,
    *,
    actor: Actor,
    name: str,
    role: Role,
    sites: Sequence[str] = (),
    expires_at: datetime | None = None,
) -> NewToken:
    if expires_at is not None and expires_at <= datetime.now(UTC):
        raise Invalid("invalid_expiry", "That token would already have expired. Give a time in the future.")
    if role == "clinician" and not sites:
        raise Invalid(
            "invalid_sites", "A clinician sees only the patients of their sites. Name at least one."
        )
    if role != "clinician" and sites:
        raise Invalid(
            "invalid_sites",
            f"Sites would not limit the role {role}. Leave them out, or give the role clinician.",
        )
    return _store(db, actor, new_secret(), name, role, expires_at, sites=sorted(set(sites)))


def list_tokens(db: Connection, paging: Paging) -> Page[Token]:
    """People's sessions are left out once their time is up, or they would soon bury the rest."""
    query = select(tokens).where(tokens.c.person_id.is_(None) | (tokens.c.expires_at > datetime.now(UTC)))
    return page_of(db, query, tokens.c.id, paging, lambda row: token_from(db, row))


def clinicians_sites(db: Connection) -> set[tuple[str, ...]]:
    """The sites of each clinician's token that is in force."""
    query = select(tokens.c.sites).filter_by(role="clinician").where(in_force()).distinct()
    return {tuple(sorted(sites)) for sites in db.scalars(query)}


def token_from(db: Connection, row: Any) -> Token:
    named = {"person": person_with(db, row.person_id), "made_by": person_with(db, row.made_by)}
    return Token(**{**row._mapping, **named})


def revoke_token(db: Connection, *, actor: Actor, token_id: int) -> None:
    token = db.execute(select(tokens).where(tokens.c.id == token_id)).first()
    if token is None:
        raise NotFound("no_such_token", f"There is no token {token_id}. GET /tokens lists them.")
    if _admins(db) == [token_id]:
        raise Conflict("last_admin_token", "This is the only admin token in force. Create another first.")
    if token.revoked_at is None:
        revoke(db, actor, token_id)


def ensure_admin_token(db: Connection, configured: str | None) -> str | None:
    """At start: store the configured admin token, or make one if there is none. Returns one that it made."""
    if configured is None:
        return None if _admins(db) else create_token(db, actor=SYSTEM, name="admin", role="admin").token
    if db.execute(select(tokens.c.id).where(tokens.c.sha256 == digest(configured))).first() is None:
        # Changing the setting is how this token is rotated, so the one it replaces must stop working.
        for replaced in db.scalars(select(tokens.c.id).where(tokens.c.from_settings, in_force())).all():
            revoke(db, SYSTEM, replaced)
        _store(db, SYSTEM, configured, "admin", "admin", None, from_settings=True)
    return None


def refuse_if_throttled(database: Database, address: str, *, limit: int) -> None:
    recent = select(func.count()).where(
        failed_sign_ins.c.address == address, failed_sign_ins.c.at > datetime.now(UTC) - THROTTLE_WINDOW
    )
    with database.connect() as db:
        if db.execute(recent).scalar_one() >= limit:
            raise Throttled(
                "too_many_failures",
                "Too many sign-ins from this address have failed. Check the token, and try again in a minute.",
                retry_after=THROTTLE_WINDOW.seconds,
            )


def count_failed_sign_in(database: Database, address: str, *, limit: int) -> None:
    """Past the limit this only reads, so a flood of bad tokens cannot keep the write lock busy."""
    refuse_if_throttled(database, address, limit=limit)
    now = datetime.now(UTC)
    with database.write() as db:
        db.execute(delete(failed_sign_ins).where(failed_sign_ins.c.at <= now - THROTTLE_WINDOW))
        db.execute(insert(failed_sign_ins).values(address=address, at=now))


def _admins(db: Connection) -> list[int]:
    """People's sessions do not count: they soon end, and the provider may be down."""
    return list(db.scalars(select(tokens.c.id).filter_by(role="admin", person_id=None).where(in_force())))


def _store(
    db: Connection,
    actor: Actor,
    secret: str,
    name: str,
    role: Role,
    expires_at: datetime | None,
    *,
    sites: Sequence[str] = (),
    from_settings: bool = False,
) -> NewToken:
    token_id = insert_token(
        db,
        secret,
        name=name,
        role=role,
        sites=sites,
        expires_at=expires_at,
        from_settings=from_settings,
        made_by=person_behind(db, actor.token_id),
    )
    audit.record(
        db, actor, "token.created", id=token_id, name=name, role=role, **{"sites": sites} if sites else {}
    )
    row = db.execute(select(tokens).where(tokens.c.id == token_id)).one()
    return NewToken(**dict(token_from(db, row)), token=secret)


def insert_token(db: Connection, secret: str, *, from_settings: bool = False, **columns: Any) -> int:
    values = {"sha256": digest(secret), "from_settings": from_settings, "created_at": datetime.now(UTC)}
    db.execute(insert(tokens).values(values | columns))
    token_id: int = db.execute(select(tokens.c.id).filter_by(sha256=digest(secret))).scalar_one()
    return token_id


def revoke(db: Connection, actor: Actor, token_id: int, **details: str) -> None:
    db.execute(update(tokens).where(tokens.c.id == token_id).values(revoked_at=datetime.now(UTC)))
    audit.record(db, actor, "token.revoked", id=token_id, **details)
