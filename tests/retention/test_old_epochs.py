"""The rows of old epochs."""

import pytest

from app.services.state.enrolments import Indexer
from app.services.upkeep.retention import old_epochs
from tests.calendar.steps import act, advance, define, enrol, epoch, feed, fill, on, standings
from tests.registry.ward import ANN, PUBLISHED, close, dump, exported, ok, patients, refused, sequence, upload
from tests.retention.steps import past, retain, some, take_back


@pytest.fixture
def api(server):
    define(server.admin)
    ok(server.admin.post("/stack/import", json=PUBLISHED))
    return server.admin


def epoch_of(api, ids, number, **params):
    """A closed epoch of these patients, each aged by its number."""
    receipt = ok(enrol(api, ids, 100 * number, ANN | {"age": 50 + number}, **params), 201)
    assert close(api, fit=False, pending="exclude")["epoch"] == number
    return receipt


def stored(server, table="revisions"):
    return sorted((row.patient_id, row.epoch) for row in dump(server.database)[table])


def index(server):
    while Indexer(server.database).work(seconds=60):
        pass


@pytest.mark.parametrize("indexed", [True, False])
def test_a_patient_keeps_the_baseline_that_they_are_served_on_or_could_return_to(server, api, indexed):
    epoch_of(api, "ann bob cat", 0)
    epoch_of(api, "ann cat", 1)
    mistake = enrol(api, "cat bob", 200)
    if indexed:
        index(server)
    before = exported(api)

    done = retain(api, closed_before="now")
    assert (done["epochs"], some(done["removed"]), some(done["kept"])) == (
        [0, 1],
        {"epoch_rows": 2},
        {"baselines_served_on": 3},
    )
    assert exported(api) == before
    index(server)
    assert stored(server, "enrolments") == [("ann", 1), ("bob", 0), ("cat", 1)]
    take_back(api, mistake)
    assert [sequence(api, each)["baseline"]["epoch"] for each in ("ann", "bob", "cat")] == [1, 0, 1]


def test_epochs_closed_since_the_cut_off_stay_whole(server, api):
    for number in range(3):
        epoch_of(api, "ann", number)

    assert retain(api, closed_before=epoch(api, 1)["closed_at"])["epochs"] == [0]
    assert stored(server) == [("ann", 1), ("ann", 2)]
    assert [bool(epoch(api, number)["rows_removed_at"]) for number in range(3)] == [True, False, False]


def test_the_history_says_what_it_can_no_longer_recompute(api):
    receipt = epoch_of(api, "ann bob", 0, key="first")
    sequence(api, "ann")
    exported(api)
    epoch_of(api, "ann", 1)
    exported(api)
    anns, bobs = past(api, "ann")["items"], past(api, "bob")["items"]
    retain(api, closed_before="now")

    history = past(api, "ann")
    gone = {"covariates": {}, "scores": None, "reproduced": None, "baseline_removed": True}
    assert history["items"] == [anns[0], anns[2] | gone]
    assert "1 full export" in history["warnings"][0]
    assert "up to epoch 0" in past(api, "ann", "revisions")["warnings"][0]
    assert (past(api, "bob")["items"], past(api, "bob")["warnings"]) == (bobs, [])

    retried = ok(enrol(api, "ann bob", 0, ANN | {"age": 50}, key="first"), 200)
    assert retried["batch_id"] == receipt["batch_id"] and "Retention has removed" in retried["warnings"][-1]
    assert ok(api.get(f"/batches/{receipt['batch_id']}"))["rows_removed_at"]


def test_an_export_is_not_recomputed_from_an_older_baseline_that_stayed(api):
    ok(enrol(api, "ann", 900))
    close(api, fit=False, pending="exclude")
    epoch_of(api, "ann", 1)
    exported(api)
    epoch_of(api, "ann", 2)
    assert some(retain(api, closed_before="now")["removed"]) == {"epoch_rows": 1}

    assert [each["epoch"] for each in past(api, "ann", "revisions")["items"]] == [0, 2]
    assert past(api, "ann")["items"] == []


def test_reports_stay_as_they_were_and_a_fit_says_what_it_could_not_borrow(server):
    api = server.admin
    define(api, learner="auto")
    for number in range(2):
        ok(upload(api, patients(150, seed=number), date=on(100 * number)))
        for who, status in (("p1", "acted"), ("p2", "acted"), ("p3", "declined")) * number:
            ok(act(api, who, status=status))
        close(api, learner="logistic")
    paths = [
        "/stack",
        "/stack/report",
        "/epochs/0/report",
        "/epochs/1/report",
        "/epochs/0/predictions",
        "/scores",
    ]
    before, counts = [api.get(path).text for path in paths], standings(api)
    assert ok(api.get("/stack/report"))["epochs"][1]["actions"] == [{"index": 0, "acted": 2, "declined": 1}]

    done = retain(api, closed_before="now")
    assert some(done["removed"]) == {"epoch_rows": 150, "actions": 3}
    assert "cannot learn from 2 epochs" in done["warnings"][0]
    assert some(retain(api, closed_before="now")["removed"]) == {}
    assert ([api.get(path).text for path in paths], standings(api)) == (before, counts)

    if server.database.is_sqlite:  # A fit by `auto` is slow, and reads either database alike.
        fill(api, "q", 150)
        close(api)
        provenance = ok(api.get("/epochs/2/report"))["score"]["provenance"]
        assert "borrowed" not in provenance
        assert provenance["not_borrowed"] == [
            {"epoch": n, "reason": "retention has removed its rows"} for n in (0, 1)
        ]


def test_deaths_departures_and_the_events_of_remaining_windows_stay(server, api):
    ok(enrol(api, "ann bob cat dan", 0))
    ok(
        feed(
            api,
            ("ann", 5),
            ("ann", 105),
            ("ann", 205),
            ("bob", 6),
            ("cat", 7, "left"),
            ("dan", 8, "death"),
            days=(0, 250),
        )
    )
    close(api, fit=False)
    epoch_of(api, "ann cat", 1)
    ok(enrol(api, "ann", 200))
    advance(api)

    assert some(retain(api, closed_before="now")["removed"]) == {"epoch_rows": 2, "events": 1}
    left = {
        who: [each["date"] for each in past(api, who, "events")["items"]]
        for who in ("ann", "bob", "cat", "dan")
    }
    assert left == {"ann": [on(105), on(205)], "bob": [on(6)], "cat": [on(7)], "dan": [on(8)]}
    assert sequence(api, "dan")["exit"] == {"kind": "death", "date": on(8)}
    refused(enrol(api, "dan", 300), 409, "patient_died")
    assert close(api, epoch=2, fit=False)["events"] == 1


def test_a_feed_that_vouches_for_a_baseline_under_way_stays_whole(api):
    ok(enrol(api, "ann", 0))
    advance(api)
    ok(enrol(api, "ann", 100))
    advance(api)
    ok(enrol(api, "ann bob", 200))
    ok(feed(api, ("ann", 5), days=(0, 250)))
    for number in range(2):
        close(api, epoch=number, fit=False)

    assert some(retain(api, closed_before="now")["removed"]) == {"epoch_rows": 1}


def test_an_episode_that_was_removed_is_unknown_and_is_not_enrolled_again(server):
    api = server.admin
    define(api, episode={"name": "stay"}, dates={"baseline": "day"})

    def stays(*days):
        return [{"patient_id": "ann", "stay": f"s{day}", "day": on(day), **ANN} for day in days]

    for days in ((10, 300, 20), (100, 200)):  # The latest is in the first epoch.
        ok(upload(api, stays(*days)))
        close(api, fit=False, pending="exclude")
    index(server)
    assert some(retain(api, closed_before="now")["removed"]) == {"epoch_rows": 3}

    assert sequence(api, "ann")["episode"] == "s300"
    assert (
        "retention" in refused(api.get("/patients/ann/scores?episode=s10"), 404, "unknown_episode")["detail"]
    )
    receipt = ok(upload(api, stays(10, 20, 100, 200, 300, 400), enrolled="keep"))
    assert (receipt["stored"], receipt["kept"]) == (1, 5)
    assert "count the same risk twice" in ok(upload(api, stays(10), dry_run=True))["warnings"][0]


def test_a_backdated_episode_is_counted_once_before_retention_and_after(server):
    api = server.admin
    define(api, episode={"name": "stay"})
    rows = [{"patient_id": "ann", "stay": "s1", **ANN}]
    for day in (100, 200):
        ok(upload(api, rows, date=on(day)))
        close(api, fit=False, pending="exclude")

    def receipts():
        return [
            ok(upload(api, rows, date=on(50), epoch=2, dry_run=True, **more))
            for more in ({}, {"enrolled": "keep"})
        ]

    warned, kept = before = receipts()
    assert "closed epoch: 1 row." in warned["warnings"][0]
    assert (kept["stored"], kept["kept"]) == (0, 1)
    assert some(retain(api, closed_before="now")["removed"]) == {"epoch_rows": 1}
    assert receipts() == before


def test_a_patient_who_is_erased_during_a_run_or_after_it_leaves_no_trace(server, api, monkeypatch):
    for number in range(2):
        epoch_of(api, "ann bob", number)
    find = old_epochs._removals

    def erase_once_found(turns, plan, rows):
        yield from find(turns, plan, rows)
        api.delete("/patients/ann")

    monkeypatch.setattr(old_epochs, "_removals", erase_once_found)
    ok(api.post("/retention", json={"closed_before": "now"}))
    assert "'ann'" not in str(dump(server.database))
    assert len(dump(server.database)["removed_baselines"]) == 1
    ok(api.delete("/patients/bob"))
    assert "'bob'" not in str(dump(server.database))
