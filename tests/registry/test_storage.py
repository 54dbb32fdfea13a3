import zipfile
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import CheckConstraint, inspect, text, update

from app.db.database import Database
from app.db.migrate import known_revisions, migrate
from app.db.schema import metadata, revisions
from app.errors import Conflict, Invalid
from app.services.state.actors import SYSTEM
from app.services.state.records import revisions_of, revisions_of_chunk
from app.services.upkeep.backups import restore
from tests.databases import new_database
from tests.registry.ward import (
    close,
    dump,
    exported,
    ok,
    patients,
    put_baseline,
    refused,
    sequence,
    upload,
    with_stack,
)
from tests.servers import running


def restored(url, path):
    with closing(Database(url)) as database:
        return restore(database, actor=SYSTEM, path=path)


@pytest.fixture
def backup(sqlite_server, tmp_path):
    with_stack(sqlite_server.admin)
    (tmp_path / "backup.zip").write_bytes(sqlite_server.admin.get("/backup").content)
    return tmp_path / "backup.zip"


def test_the_migrations_build_the_schema_that_the_code_expects(server):
    with server.database.read() as db:
        assert compare_metadata(MigrationContext.configure(db), metadata) == []
        for name, table in metadata.tables.items():
            checks = {each.name for each in table.constraints if isinstance(each, CheckConstraint)}
            assert {each["name"] for each in inspect(db).get_check_constraints(name)} == checks


def test_a_newer_database_is_refused_untouched(server):
    with server.database.write() as db:
        db.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    before = dump(server.database)

    with pytest.raises(Conflict, match="newer stackscore"):
        migrate(server.database)

    assert dump(server.database) == before
    refused(server.client().get("/ready"), 503, "wrong_schema")


@pytest.mark.long
def test_a_backup_restores_into_the_other_database_with_identical_sequences(server, tmp_path):
    api = server.admin
    with_stack(api, 2)
    ok(api.post("/stack/restart", json={"holdout_fraction": 0.4}))
    ok(upload(api, patients(seed=2, prefix="é"), key="a key"))
    ok(put_baseline(api, "p1", {"age": 33.3}))
    ehr = server.token("ehr")
    listed = exported(api)
    treated = next(each for each in listed if not listed[each]["withheld"])
    ok(api.post(f"/patients/{treated}/actions", json={"index": 0, "status": "acted"}))
    (tmp_path / "backup.zip").write_bytes(api.get("/backup").content)
    original = dump(server.database)

    with new_database("postgresql" if server.database.is_sqlite else "sqlite", tmp_path) as url:
        assert restored(url, tmp_path / "backup.zip").ok
        with running(url) as copy:
            now = dump(copy.database)
            assert now["audit"].pop().action == "registry.restored"
            assert now | {"audit_head": None} == original | {"audit_head": None}
            assert exported(copy.admin) == listed
            assert sequence(copy.client(ehr), treated) == sequence(api, treated)
            copy.token("data")
            assert close(copy.admin, pending="exclude")["state"] == "closed"
            assert ok(copy.admin.get("/verify"))["ok"]


def test_a_restore_replaces_an_unused_registry_and_never_one_in_use(database_url, backup):
    with closing(Database(database_url)) as database:
        migrate(database)

    assert restored(database_url, backup).scores == 1
    with pytest.raises(Conflict, match="in use"):
        restored(database_url, backup)


def test_a_damaged_or_newer_backup_restores_nothing(database_url, backup, tmp_path):
    def rewritten(name, change):
        with zipfile.ZipFile(backup) as source, zipfile.ZipFile(tmp_path / "changed.zip", "w") as changed:
            for each in source.namelist():
                changed.writestr(each, change(source.read(each)) if each == name else source.read(each))
        return (tmp_path / "changed.zip").read_bytes()

    newest = f'"{known_revisions()[0]}"'.encode()
    for content, error in [
        (backup.read_bytes()[:-100], Invalid),
        (b"not a zip", Invalid),
        (rewritten("revisions/000000.parquet", lambda part: part[:50] + b"?" + part[51:]), Invalid),
        (rewritten("manifest.json", lambda text: text.replace(newest, b'"9999"')), Conflict),
        (rewritten("manifest.json", lambda text: text.replace(b'"version": 1', b'"version": 2')), Conflict),
    ]:
        (tmp_path / "bad.zip").write_bytes(content)
        with pytest.raises(error):
            restored(database_url, tmp_path / "bad.zip")
        with closing(Database(database_url)) as database, database.read() as db:
            assert inspect(db).get_table_names() == []


@pytest.mark.parametrize("step", [1, 2, 9])
def test_a_chunk_finds_the_same_revisions_however_thinly_its_patients_are_spread(server, step):
    api = server.admin
    with_stack(api)
    rows = patients(60, seed=1)
    ok(upload(api, rows))
    ok(upload(api, [row | {"age": 99} for row in rows[::4]], correct=True))
    ids = sorted([*(row["patient_id"] for row in rows[::step]), "p2é", "unknown"])

    with server.database.read() as db:
        found = revisions_of_chunk(db, [0, 1], ids)
        assert found == revisions_of(db, [0, 1], ids)

    assert {row[:2] for row in found} == {
        (epoch, each) for epoch in (0, 1) for each in ids[:-1] if each != "p2é"
    }
    assert max(row[2] for row in found) == 2


def test_a_chunk_keeps_each_cell_that_few_revisions_fill(server):
    api, rows = server.admin, patients(12, seed=1)
    with_stack(api)
    ok(upload(api, rows))
    ids = sorted(row["patient_id"] for row in rows)
    rare = {
        "episode": "stay 2",
        "day": 19_000,
        "follow_up_days": 30,
        "follow_up_end": 19_030,
        "site": "Leith",
    }
    with server.database.write() as db:
        for patient_id, (name, value) in zip(ids[::2], rare.items(), strict=False):
            db.execute(update(revisions).filter_by(epoch=1, patient_id=patient_id).values({name: value}))

    with server.database.read() as db:
        found = revisions_of_chunk(db, [1, 0], ids)
        assert found == revisions_of(db, [0, 1], ids)

    assert {cell for row in found for cell in row} >= set(rare.values())
