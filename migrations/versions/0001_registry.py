"""The registry: an open epoch 0, an empty stack and an empty audit trail."""

from datetime import UTC, datetime

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

TIME = sa.DateTime(timezone=True)
SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
PATIENT_ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    create_tables()
    make_audit_append_only()
    now = sa.bindparam("now", datetime.now(UTC), type_=TIME)
    op.execute(
        sa.text(
            'INSERT INTO epochs (number, state, "rows", events, pending, attempts, opened_at) '
            "VALUES (0, 'open', 0, 0, 0, 0, :now)"
        ).bindparams(now)
    )
    op.execute(
        sa.text(
            "INSERT INTO stacks (version, generation, score_ids, created_at) VALUES (0, 0, '[]', :now)"
        ).bindparams(now)
    )
    op.execute("INSERT INTO audit_head (audit_id, hash) VALUES (0, '')")


def make_audit_append_only() -> None:
    if op.get_bind().dialect.name == "sqlite":
        for verb in ("update", "delete"):
            op.execute(
                f"CREATE TRIGGER audit_refuses_{verb} BEFORE {verb} ON audit "
                "BEGIN SELECT RAISE(ABORT, 'the audit trail is append-only'); END"
            )
        return
    op.execute(
        "CREATE OR REPLACE FUNCTION refuse_audit_change() RETURNS trigger LANGUAGE plpgsql "
        "AS $$ BEGIN RAISE EXCEPTION 'the audit trail is append-only'; END $$"
    )
    op.execute(
        "CREATE TRIGGER audit_refuses_change BEFORE UPDATE OR DELETE OR TRUNCATE ON audit "
        "FOR EACH STATEMENT EXECUTE FUNCTION refuse_audit_change()"
    )


def create_tables() -> None:
    op.create_table(
        "accesses",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("at", TIME, nullable=False),
        sa.Column("token_id", sa.BigInteger(), nullable=True),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("channel", sa.Text(), nullable=False),
        sa.Column("patient_id", PATIENT_ID, nullable=False),
        sa.Column("epoch", sa.Integer(), nullable=False),
        sa.Column("stack_version", sa.Integer(), nullable=False),
        sa.Column("definition_version", sa.Integer(), nullable=False),
        sa.Column("baseline_epoch", sa.Integer(), nullable=False),
        sa.Column("baseline_revision", sa.Integer(), nullable=False),
        sa.Column("withheld", sa.Boolean(), nullable=False),
        sa.Column("risks_checksum", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_accesses")),
    )
    op.create_index(op.f("ix_accesses_patient_id"), "accesses", ["patient_id"], unique=False)
    op.create_table(
        "audit",
        sa.Column("id", SERIAL, autoincrement=False, nullable=False),
        sa.Column("at", TIME, nullable=False),
        sa.Column("token_id", sa.BigInteger(), nullable=True),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("details", sa.Text(), nullable=False),
        sa.Column("hash", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_audit")),
    )
    op.create_index("ix_audit_action", "audit", ["action", "id"], unique=False)
    op.create_table(
        "audit_head",
        sa.Column("audit_id", sa.BigInteger(), nullable=False),
        sa.Column("hash", sa.Text(), nullable=False),
    )
    op.create_table(
        "definitions",
        sa.Column("version", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.PrimaryKeyConstraint("version", name=op.f("pk_definitions")),
    )
    op.create_table(
        "epochs",
        sa.Column("number", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("rows", sa.BigInteger(), nullable=False),
        sa.Column("events", sa.BigInteger(), nullable=False),
        sa.Column("pending", sa.BigInteger(), nullable=False),
        sa.Column("opened_at", TIME, nullable=False),
        sa.Column("closed_at", TIME, nullable=True),
        sa.Column("last_error", sa.Text(), nullable=True),
        sa.Column("on_pending", sa.Text(), nullable=True),
        sa.Column("learner", sa.Text(), nullable=True),
        sa.Column("closed_by", sa.BigInteger(), nullable=True),
        sa.Column("progress", sa.Double(), nullable=True),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("lease", sa.Text(), nullable=True),
        sa.Column("lease_expires_at", TIME, nullable=True),
        sa.CheckConstraint("(state = 'closed') = (closed_at IS NOT NULL)", name=op.f("ck_epochs_closed")),
        sa.CheckConstraint("lease IS NULL OR state = 'fitting'", name=op.f("ck_epochs_lease")),
        sa.CheckConstraint("state IN ('open', 'fitting', 'review', 'closed')", name=op.f("ck_epochs_state")),
        sa.CheckConstraint(
            'events >= 0 AND pending >= 0 AND events + pending <= "rows"', name=op.f("ck_epochs_counts")
        ),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_epochs")),
    )
    op.create_table(
        "failed_sign_ins",
        sa.Column("address", sa.Text(), nullable=False),
        sa.Column("at", TIME, nullable=False),
    )
    op.create_index(op.f("ix_failed_sign_ins_address"), "failed_sign_ins", ["address"], unique=False)
    op.create_index(op.f("ix_failed_sign_ins_at"), "failed_sign_ins", ["at"], unique=False)
    op.create_table(
        "restarts",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("epoch", sa.Integer(), nullable=False),
        sa.Column("holdout_fraction", sa.Double(), nullable=False),
        sa.Column("key", sa.LargeBinary(), nullable=False),
        sa.Column("cancelled_at", TIME, nullable=True),
        sa.CheckConstraint(
            "holdout_fraction > 0 AND holdout_fraction <= 1", name=op.f("ck_restarts_holdout_fraction")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_restarts")),
    )
    op.create_index(
        "one_restart_an_epoch",
        "restarts",
        ["epoch"],
        unique=True,
        sqlite_where=sa.text("cancelled_at IS NULL"),
        postgresql_where=sa.text("cancelled_at IS NULL"),
    )
    op.create_table(
        "revisions",
        sa.Column("epoch", sa.Integer(), nullable=False),
        sa.Column("patient_id", PATIENT_ID, nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("batch_id", sa.BigInteger(), nullable=False),
        sa.Column("definition_version", sa.Integer(), nullable=False),
        sa.Column("covariates", sa.LargeBinary(), nullable=True),
        sa.Column("outcome", sa.SmallInteger(), nullable=True),
        sa.CheckConstraint(
            "covariates IS NOT NULL OR outcome IS NOT NULL", name=op.f("ck_revisions_says_something")
        ),
        sa.CheckConstraint("outcome = 0 OR outcome = 1", name=op.f("ck_revisions_outcome")),
        sa.PrimaryKeyConstraint("epoch", "patient_id", "revision", name=op.f("pk_revisions")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "seen_jwts",
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("expires_at", TIME, nullable=False),
        sa.PrimaryKeyConstraint("digest", name=op.f("pk_seen_jwts")),
    )
    op.create_index(op.f("ix_seen_jwts_expires_at"), "seen_jwts", ["expires_at"], unique=False)
    op.create_table(
        "stacks",
        sa.Column("version", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("generation", sa.Integer(), nullable=False),
        sa.Column("score_ids", sa.Text(), nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.PrimaryKeyConstraint("version", name=op.f("pk_stacks")),
    )
    op.create_table(
        "tokens",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("from_settings", sa.Boolean(), nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("expires_at", TIME, nullable=True),
        sa.Column("revoked_at", TIME, nullable=True),
        sa.CheckConstraint("role IN ('admin', 'data', 'ehr', 'analyst')", name=op.f("ck_tokens_role")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_tokens")),
        sa.UniqueConstraint("sha256", name=op.f("uq_tokens_sha256")),
    )
    op.create_table(
        "batches",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("epoch", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("definition_version", sa.Integer(), nullable=False),
        sa.Column("sha256", sa.Text(), nullable=True),
        sa.Column("options", sa.Text(), nullable=True),
        sa.Column("receipt", sa.Text(), nullable=True),
        sa.Column("relies_on", sa.Text(), nullable=True),
        sa.Column("lease_expires_at", TIME, nullable=True),
        sa.Column("stored_audit_id", sa.BigInteger(), nullable=True),
        sa.Column("taken_back_audit_id", sa.BigInteger(), nullable=True),
        sa.CheckConstraint(
            "(state = 'taken_back') = (taken_back_audit_id IS NOT NULL)", name=op.f("ck_batches_taken_back")
        ),
        sa.CheckConstraint(
            "(state IN ('stored', 'taken_back')) = (stored_audit_id IS NOT NULL)",
            name=op.f("ck_batches_stored"),
        ),
        sa.CheckConstraint("kind IN ('observations', 'outcomes', 'baseline')", name=op.f("ck_batches_kind")),
        sa.CheckConstraint(
            "state IN ('staging', 'stored', 'taken_back', 'abandoned')", name=op.f("ck_batches_state")
        ),
        sa.ForeignKeyConstraint(
            ["definition_version"], ["definitions.version"], name=op.f("fk_batches_definition_version")
        ),
        sa.ForeignKeyConstraint(["epoch"], ["epochs.number"], name=op.f("fk_batches_epoch")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_batches")),
        sqlite_autoincrement=True,
    )
    op.create_index(op.f("ix_batches_sha256"), "batches", ["sha256"], unique=False)
    op.create_index(op.f("ix_batches_state"), "batches", ["state"], unique=False)
    op.create_table(
        "exports",
        sa.Column("audit_id", sa.BigInteger(), nullable=False),
        sa.Column("epoch", sa.Integer(), nullable=False),
        sa.Column("stack_version", sa.Integer(), nullable=False),
        sa.Column("definition_version", sa.Integer(), nullable=False),
        sa.Column("restart_id", sa.BigInteger(), nullable=True),
        sa.Column("filter", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["audit_id"], ["audit.id"], name=op.f("fk_exports_audit_id")),
        sa.ForeignKeyConstraint(
            ["definition_version"], ["definitions.version"], name=op.f("fk_exports_definition_version")
        ),
        sa.ForeignKeyConstraint(["epoch"], ["epochs.number"], name=op.f("fk_exports_epoch")),
        sa.ForeignKeyConstraint(["restart_id"], ["restarts.id"], name=op.f("fk_exports_restart_id")),
        sa.ForeignKeyConstraint(["stack_version"], ["stacks.version"], name=op.f("fk_exports_stack_version")),
        sa.PrimaryKeyConstraint("audit_id", name=op.f("pk_exports")),
    )
    op.create_table(
        "scores",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("epoch", sa.Integer(), nullable=True),
        sa.Column("generation", sa.Integer(), nullable=False),
        sa.Column("index", sa.Integer(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("learner", sa.Text(), nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("provenance", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.CheckConstraint(
            "state IN ('review', 'rejected', 'in_service', 'withdrawn', 'retired')",
            name=op.f("ck_scores_state"),
        ),
        sa.ForeignKeyConstraint(["epoch"], ["epochs.number"], name=op.f("fk_scores_epoch")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_scores")),
    )
    op.create_index(
        "one_score_an_epoch",
        "scores",
        ["epoch"],
        unique=True,
        sqlite_where=sa.text("state <> 'rejected'"),
        postgresql_where=sa.text("state <> 'rejected'"),
    )
    op.create_table(
        "servings",
        sa.Column("epoch", sa.Integer(), nullable=False),
        sa.Column("stack_version", sa.Integer(), nullable=False),
        sa.Column("with_holdout", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["epoch"], ["epochs.number"], name=op.f("fk_servings_epoch")),
        sa.ForeignKeyConstraint(
            ["stack_version"], ["stacks.version"], name=op.f("fk_servings_stack_version")
        ),
        sa.PrimaryKeyConstraint("epoch", "stack_version", "with_holdout", name=op.f("pk_servings")),
    )
    op.create_table(
        "sessions",
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("token_id", sa.BigInteger(), nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("expires_at", TIME, nullable=False),
        sa.CheckConstraint("kind IN ('session', 'link')", name=op.f("ck_sessions_kind")),
        sa.ForeignKeyConstraint(["token_id"], ["tokens.id"], name=op.f("fk_sessions_token_id")),
        sa.PrimaryKeyConstraint("sha256", name=op.f("pk_sessions")),
    )
    op.create_table(
        "actions",
        sa.Column("epoch", sa.Integer(), nullable=False),
        sa.Column("patient_id", PATIENT_ID, nullable=False),
        sa.Column("score_id", sa.BigInteger(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("audit_id", sa.BigInteger(), nullable=False),
        sa.CheckConstraint("status IN ('acted', 'declined')", name=op.f("ck_actions_status")),
        sa.ForeignKeyConstraint(["audit_id"], ["audit.id"], name=op.f("fk_actions_audit_id")),
        sa.ForeignKeyConstraint(["epoch"], ["epochs.number"], name=op.f("fk_actions_epoch")),
        sa.ForeignKeyConstraint(["score_id"], ["scores.id"], name=op.f("fk_actions_score_id")),
        sa.PrimaryKeyConstraint("epoch", "patient_id", "score_id", name=op.f("pk_actions")),
    )
    op.create_table(
        "cards",
        sa.Column("uuid", sa.Text(), nullable=False),
        sa.Column("suggestion_uuid", sa.Text(), nullable=False),
        sa.Column("patient_id", PATIENT_ID, nullable=False),
        sa.Column("epoch", sa.Integer(), nullable=False),
        sa.Column("score_id", sa.BigInteger(), nullable=False),
        sa.Column("issued_at", TIME, nullable=False),
        sa.ForeignKeyConstraint(["epoch"], ["epochs.number"], name=op.f("fk_cards_epoch")),
        sa.ForeignKeyConstraint(["score_id"], ["scores.id"], name=op.f("fk_cards_score_id")),
        sa.PrimaryKeyConstraint("uuid", name=op.f("pk_cards")),
    )
    op.create_index(op.f("ix_cards_patient_id"), "cards", ["patient_id"], unique=False)
    op.create_table(
        "idempotency_keys",
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("batch_id", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(["batch_id"], ["batches.id"], name=op.f("fk_idempotency_keys_batch_id")),
        sa.PrimaryKeyConstraint("sha256", name=op.f("pk_idempotency_keys")),
    )
    op.create_index(op.f("ix_idempotency_keys_batch_id"), "idempotency_keys", ["batch_id"], unique=False)
    op.create_table(
        "score_contents",
        sa.Column("score_id", sa.BigInteger(), nullable=False),
        sa.Column("summary", sa.Text(), nullable=True),
        sa.Column("payload", sa.LargeBinary(), nullable=False),
        sa.Column("out_of_fold", sa.LargeBinary(), nullable=True),
        sa.ForeignKeyConstraint(["score_id"], ["scores.id"], name=op.f("fk_score_contents_score_id")),
        sa.PrimaryKeyConstraint("score_id", name=op.f("pk_score_contents")),
    )
