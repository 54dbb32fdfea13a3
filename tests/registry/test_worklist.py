"""The worklist against look-ups. The state machine in tests/assurance compares them after many more kinds of step."""

from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import func, select, update

from app.db.schema import changed_patients, rankings
from app.services.serving import ranking
from app.services.serving import worklist as serving
from app.worker.worklists import Refresher
from tests.calendar.steps import act, advance, feed
from tests.registry.practices import assert_agrees, at, clinician, enrol, listed, with_sites, worklist
from tests.registry.ward import ANN, DEFINITION, PUBLISHED, close, define, ok, refused, sequence, upload
from tests.retention.steps import retain
from tests.sites.steps import SITE, put


def stored_ids(server):
    with server.database.read() as db:
        return {
            each for row in db.execute(select(rankings)) for each in ranking._unpacked([row])[0]["patient_id"]
        }


def move(api, patient_id, site, covariates=ANN):
    ok(put(api, patient_id, site, covariates=covariates, correct=True))


@pytest.mark.long
def test_it_agrees_with_look_ups_on_another_replica_after_each_kind_of_change(server, start, database_url):
    api, other = server.admin, start(database_url).admin
    with_sites(api)
    enrol(api, North=6, South=2)
    north, south = {f"n{n}" for n in range(6)}, {"s0", "s1"}
    seen = []

    def agrees():
        assert_agrees(other, south, site="South")
        seen.append(assert_agrees(other, north, site="North", limit=4))
        return seen[-1]

    first, second, *_, last = agrees()
    ok(act(api, last))
    assert agrees()[0] == last  # By the second score.
    ok(act(api, last, 1, "declined"))
    assert last not in agrees()

    move(api, first, "South")
    north.remove(first), south.add(first)
    agrees()
    move(api, "newcomer", "North", ANN | {"age": 119, "sex": "male"})
    north.add("newcomer")
    assert agrees()[0] == "newcomer"

    from_file = ok(upload(api, [{"patient_id": second, "index": index} for index in (0, 1)], "/actions"))
    assert second not in agrees()
    ok(api.delete(f"/batches/{from_file['batch_id']}"))
    assert second in agrees()
    deaths = ok(feed(api, (second, 5, "death")))
    assert second not in agrees()
    ok(api.delete(f"/batches/{deaths['batch_id']}"))

    ok(upload(api, [at("South", 1)[0] | {"practice": "North"}], enrolled="keep"))
    south.remove("s0"), north.add("s0")
    assert "s0" in agrees()
    define(api, site=SITE, target=[0, 0.01], cohorts=[DEFINITION["cohorts"][0] | {"target": 0.9}])
    assert agrees() != seen[-2]
    ok(api.post("/stack/withdraw", json={"from_index": 0, "reason": "A test."}))
    assert agrees() == []


def test_each_epoch_keeps_its_stack_and_a_stale_baseline_waits_again(sqlite_server):
    api = sqlite_server.admin
    with_sites(api)
    ids = enrol(api, North=3)
    ok(act(api, "n0")), ok(act(api, "n0", 1))
    advance(api)
    ids += enrol(api, South=2)
    assert len(assert_agrees(api, ids)) == 4

    close(api, epoch=0, fit=False)

    assert len(assert_agrees(api, ids)) == 5
    assert {item["baseline"]["stale"] for item in worklist(api, site="North")} == {True}


def test_the_withheld_are_left_out_and_those_with_no_target_come_last(sqlite_server):
    api = sqlite_server.admin
    with_sites(api, target=None)
    ids = enrol(api, North=24)
    items = worklist(api)
    assert_agrees(api, ids)
    with_target = [item for item in items if item["cohort"] == "older"]
    assert items[: len(with_target)] == with_target and 0 < len(with_target) < 24
    assert [item["above_target"] for item in with_target] == [
        i["scores"][0]["risk"] - 0.3 for i in with_target
    ]
    assert worklist(api, cohort="older", limit=2) == with_target and items[-1]["above_target"] is None

    ok(api.post("/stack/restart", json={"holdout_fraction": 0.5}))
    close(api, fit=False)
    assert ok(api.get("/stack"))["restart"]
    withheld = {each for each in ids if sequence(api, each)["withheld"]}
    assert withheld and set(assert_agrees(api, ids)) == set(ids) - withheld


def test_those_with_no_risk_are_left_out(sqlite_server):
    api = sqlite_server.admin
    define(api, site=SITE, covariates=[*DEFINITION["covariates"], {"name": "weight", "type": "number"}])
    ok(api.post("/stack/import", json=PUBLISHED | {"coefficients": {"weight": 0.01}}))
    weights = {"weighed": 80, "unweighed": None}
    rows = [ANN | {"patient_id": who, "weight": kg, "practice": "North"} for who, kg in weights.items()]
    ok(upload(api, rows), 201)

    refused(api.get("/patients/unweighed/scores"), 422, "missing_input")
    assert listed(api) == ["weighed"]


def test_paging_neither_skips_nor_repeats_while_clinicians_act(server, monkeypatch):
    monkeypatch.setattr(ranking, "MOST_AMENDMENTS", 3)
    with_sites(server.admin)
    enrol(server.admin, North=13, South=2)
    reader, colleague = clinician(server, "North"), clinician(server, "North")
    ok(act(colleague, listed(colleague)[5]))
    order = listed(reader)
    finished, moved = order[7], order[9]

    page, shown = ok(reader.get("/worklist", params={"limit": 3})), []
    ok(act(colleague, finished)), ok(act(colleague, finished, 1))
    move(server.admin, moved, "South")
    ok(act(colleague, order[-1]))  # Their next score would put them on the page that has been served.
    while True:
        for item in page["items"]:
            shown.append(item)
            ok(act(reader, item["patient_id"], item["next_index"]))
        ok(colleague.get("/worklist"))
        if page["next_cursor"] is None:
            break
        assert len(page["items"]) == 3
        page = ok(reader.get("/worklist", params={"limit": 3, "cursor": page["next_cursor"]}))

    assert [item["patient_id"] for item in shown] == [each for each in order if each not in (finished, moved)]
    assert shown[-1]["next_index"] == 1
    assert_agrees(reader, set(order) - {moved})


def test_exactly_the_patients_shown_have_an_access_record(sqlite_server):
    api = sqlite_server.admin
    with_sites(api)
    ids, doctor = enrol(api, North=5), clinician(sqlite_server, "North")

    first = ok(doctor.get("/worklist", params={"limit": 2}))
    second = ok(doctor.get("/worklist", params={"limit": 2, "cursor": first["next_cursor"]}))

    shown = {item["patient_id"]: item["scores"] for item in first["items"] + second["items"]}
    for each in ids:
        history = ok(api.get(f"/patients/{each}/history"))["items"]
        records = [(h["actor"], h["channel"], h["scores"], h["reproduced"]) for h in history]
        assert records == ([("Dr at North", "worklist", shown[each], True)] if each in shown else [])


def test_filters_and_cursors_are_checked(sqlite_server, monkeypatch):
    api = sqlite_server.admin
    refused(api.get("/worklist"), 409, "no_definition")
    define(api)
    refused(api.get("/worklist", params={"site": "North"}), 422, "invalid_filter")
    assert listed(api) == listed(clinician(sqlite_server, "North")) == []
    with_sites(api)
    enrol(api, North=3, South=3, East=1)
    both = clinician(sqlite_server, "North", "South")

    assert listed(both) == listed(api, site=["South", " North "]) and len(listed(both)) == 6
    assert listed(both, site="South") == listed(api, site="South") and listed(both, site="East") == []
    refused(api.get("/worklist", params={"cohort": "nobody"}), 422, "invalid_filter")
    assert api.get("/worklist", params={"site": ""}).status_code == 422
    cursor = ok(api.get("/worklist", params={"limit": 1}))["next_cursor"]
    for wrong in (cursor, 0, 2**53):
        refused(both.get("/worklist", params={"cursor": wrong}), 409, "cursor_expired")

    monkeypatch.setattr(ranking, "MAX_PATIENTS", 3)
    enrol(api, West=1)
    refused(api.get("/worklist"), 422, "worklist_too_long")
    refused(both.get("/worklist"), 422, "worklist_too_long")
    assert len(listed(both, site="North")) == 3


@pytest.mark.long
def test_a_list_is_ranked_once_and_then_only_its_changed_patients_are(server, monkeypatch):
    api, ranked, rank = server.admin, [], ranking.entries_of
    monkeypatch.setattr(ranking, "entries_of", lambda *given: ranked.append(set(given[-1])) or rank(*given))
    with_sites(api)
    enrol(api, North=3, South=2)
    listed(api, site="North")

    (
        ok(api.get("/patients/n0/history")),
        ok(api.post("/sign-in-links")),
        ok(act(api, "s0")),
        ok(act(api, "n1")),
    )
    listed(clinician(server, "North")), listed(api, site="North")
    assert ranked == [{"n0", "n1", "n2"}, {"n1"}]

    ok(feed(api, ("n2", 5, "left")))
    assert Refresher(server.database).work() and not Refresher(server.database).work()
    assert len(ranked) == 3
    assert_agrees(api, ["n0", "n1", "n2"], site="North")
    assert len(ranked) == 3


def test_the_worker_ranks_each_clinicians_list_before_it_is_first_opened(server, monkeypatch):
    monkeypatch.setattr("app.worker.worklists.CHECK_EVERY_SECONDS", 0)
    api, refresher = server.admin, Refresher(server.database)

    def lists_ranked():
        return sum(1 for _ in zip(range(10), iter(refresher.work, False), strict=False))

    def is_ready(reader, count):
        with monkeypatch.context() as patch:
            patch.setattr(ranking, "entries_of", None)
            return len(listed(reader)) == count

    north, both = clinician(server, "North"), clinician(server, "South", "North")
    clinician(server, "Nowhere")
    assert lists_ranked() == 3 and not stored_ids(server)  # There is no definition yet.
    with_sites(api)
    enrol(api, North=3, South=2, East=1)
    revoked = ok(api.post("/tokens", json={"name": "Gone", "role": "clinician", "sites": ["East"]}), 201)
    ok(api.delete(f"/tokens/{revoked['id']}"), 204)

    assert (lists_ranked(), lists_ranked()) == (3, 0)
    assert "e0" not in stored_ids(server) and is_ready(north, 3) and is_ready(both, 5)

    with server.database.write() as db:
        db.execute(update(rankings).values(opened_at=datetime.now(UTC) - timedelta(days=400)))
    ok(feed(api, ("n2", 5, "left")))
    assert lists_ranked() == 3 and is_ready(north, 2)

    ok(api.delete("/patients/n0"), 204)
    assert lists_ranked() == 3 and is_ready(both, 3)


def test_the_worker_forgets_a_list_that_nobody_opened_once_its_token_is_revoked(sqlite_server):
    api, database = sqlite_server.admin, sqlite_server.database
    with_sites(api)
    enrol(api, North=1)
    token = ok(api.post("/tokens", json={"name": "Gone", "role": "clinician", "sites": ["North"]}), 201)
    assert Refresher(database).work() and stored_ids(sqlite_server) == {"n0"}

    ok(api.delete(f"/tokens/{token['id']}"), 204)
    enrol(api, South=1)

    assert not Refresher(database).work() and not stored_ids(sqlite_server)


def test_replaced_rankings_and_unused_lists_do_not_pile_up(server, monkeypatch):
    monkeypatch.setattr("app.worker.worklists.TIDY_EVERY_SECONDS", 0)

    def kept_after(**time):
        """How many rankings, and notes of changed patients."""
        with server.database.write() as db:
            db.execute(update(rankings).values(opened_at=datetime.now(UTC) - timedelta(**time)))
        Refresher(server.database).work()
        with server.database.read() as db:
            return [
                db.scalar(select(func.count()).select_from(each)) for each in (rankings, changed_patients)
            ]

    api = server.admin
    with_sites(api)
    ids = enrol(api, North=4)
    cursor = ok(api.get("/worklist", params={"limit": 1}))["next_cursor"]
    for each in ids[:2]:
        ok(act(api, each)), listed(api)
    assert listed(api, site="Nowhere") == []
    assert (kept_after(hours=8), kept_after(hours=10)) == ([3, 2], [2, 2])
    assert_agrees(api, ids)

    enrol(api, South=1), listed(api)
    assert kept_after(hours=10) == [1, 0]
    refused(api.get("/worklist", params={"cursor": cursor}), 409, "cursor_expired")
    enrol(api, East=1)
    assert kept_after(days=36) == [0, 0]


@pytest.mark.long
def test_an_erased_id_is_in_no_ranking_even_one_that_was_being_made(server, monkeypatch):
    api = server.admin
    with_sites(api)
    enrol(api, North=3, South=2, East=2)
    listed(api), listed(api, site="North")
    elsewhere = ok(api.get("/worklist", params={"site": "East", "limit": 1}))
    move(api, "n0", "South")

    ok(api.delete("/patients/n0"), 204)

    assert stored_ids(server) == {"e0", "e1"}
    assert len(listed(api, site="East", cursor=elsewhere["next_cursor"])) == 1

    def overtaken(*given):
        made = ranking.current_ranking(*given)
        api.delete("/patients/n1")
        return made

    monkeypatch.setattr(serving, "current_ranking", overtaken)
    assert listed(api, site="North") == ["n2"] and "n1" not in stored_ids(server)


def test_an_id_that_retention_removes_is_not_kept_by_a_ranking_that_was_being_made(
    sqlite_server, monkeypatch
):
    api = sqlite_server.admin
    with_sites(api)
    enrol(api, North=1)
    mistakes = [ok(upload(api, at("North", 1, prefix="mistake")))]

    def overtaken(*given):
        made = ranking.current_ranking(*given)
        if mistakes:
            ok(api.delete(f"/batches/{mistakes.pop()['batch_id']}"))
            retain(api, taken_back_before="now")
        return made

    monkeypatch.setattr(serving, "current_ranking", overtaken)
    assert listed(api, site="North") == ["n0"] and stored_ids(sqlite_server) == {"n0"}


def test_a_site_that_was_named_too_late_to_count_keeps_no_trace_of_an_erased_patient(sqlite_server):
    api = sqlite_server.admin
    with_sites(api)
    enrol(api, South=1)
    ok(put(api, "mover", "North", day=30))
    listed(api, site="South")
    ok(put(api, "mover", "South", day=25, covariates=ANN | {"age": 33}, correct=True))
    assert listed(api, site="South") == ["s0"]

    ok(api.delete("/patients/mover"), 204)

    assert stored_ids(sqlite_server) == {"s0"}


def test_it_lists_the_latest_episode_of_each_patient(sqlite_server):
    api = sqlite_server.admin
    with_sites(api, episode={"name": "stay"})
    for stay, date, age in (("later", "2020-06-01", 90), ("earlier", "2020-01-01", 20)):
        ok(upload(api, [row | {"stay": stay, "age": age} for row in at("North", 2)], date=date))
    assert assert_agrees(api, ["n0", "n1"]) and {item["episode"] for item in worklist(api)} == {"later"}

    for index in (0, 1):
        ok(act(api, "n0", index, episode="earlier")), ok(act(api, "n1", index, episode="later"))

    assert assert_agrees(api, ["n0", "n1"]) == ["n0"]
