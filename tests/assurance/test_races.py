"""An upload large enough to be staged in several chunks ends whole or absent, whatever happens meanwhile."""

import pytest

from app.db.schema import feed_entries
from tests.assurance.holding import all_at_once, half_way_through, rows_in_table
from tests.calendar import steps as calendar
from tests.registry.ward import (
    ANN,
    close,
    counts,
    define,
    ok,
    patients,
    put_baseline,
    refused,
    sequence,
    upload,
)

pytestmark = pytest.mark.long

LARGE = sorted(patients(9_000), key=lambda row: row["patient_id"])  # A chunk is 4,000, in order of id.
FIRST, LAST = LARGE[0], LARGE[-1]
FEW = patients(200, seed=1, prefix="few")
EVERYONE = [row["patient_id"] for row in LARGE]
ADMITTED = EVERYONE[::2]  # More than a chunk too.


def counts_of(rows):
    return len(rows), sum(row["admitted"] for row in rows), 0


def covariates_of(row):
    return {name: row[name] for name in ANN}


def enrol(api, ids):
    return calendar.enrol(api, " ".join(ids))


def feed(api, ids):
    """An event for each of these, in a period that covers every window."""
    return calendar.feed(api, *((each, 5) for each in ids))


def assert_settled(server, enrolled, admitted, *, covered=True):
    """By the running counts, and then by a fit, which works each outcome out afresh."""
    api, events = server.admin, len(set(enrolled) & set(admitted))
    assert counts(api, 0) == (len(enrolled), events, 0 if covered else len(enrolled) - events)
    ok(
        api.post(
            "/epochs/close",
            json={"epoch": 0, "pending": "no_event", "learner": "logistic"},
            params={"wait": 100},
        )
    )
    fitted = ok(api.get("/stack/history"))["items"][0]["provenance"]
    assert (fitted["rows"], fitted["events"], fitted["pending"]) == counts(api, 0)


def test_staged_rows_are_seen_by_nobody_until_the_batch_is_whole(server):
    api = server.admin
    define(api)
    with half_way_through(server, LARGE) as answer:
        assert 0 < rows_in_table(server) < len(LARGE)
        assert counts(api) == (0, 0, 0)
        refused(api.get(f"/patients/{FIRST['patient_id']}/scores"), 404, "unknown_patient")
        assert ok(api.get("/batches"))["items"] == []
        assert api.get("/scores", params={"format": "jsonl"}).text == ""
    assert ok(answer.result(), 201)["stored"] == len(LARGE)
    assert counts(api) == counts_of(LARGE)


def test_overlapping_uploads_that_agree_store_each_patient_once(server):
    define(server.admin)
    answers = all_at_once(server, [LARGE[:8_500], LARGE[500:], LARGE[::2]])
    assert sum(ok(answer, 201)["stored"] for answer in answers) == len(LARGE) == rows_in_table(server)
    assert counts(server.admin) == counts_of(LARGE)


def test_of_overlapping_uploads_that_disagree_one_is_whole_and_the_other_absent(server):
    define(server.admin)
    rival = [*FEW, *LARGE[:-1], LAST | {"admitted": 1 - LAST["admitted"]}]
    first, second = all_at_once(server, [LARGE, rival])
    ok(first, 201)
    refused(second, 409, "contradicts_stored")
    assert counts(server.admin) == counts_of(LARGE)
    assert rows_in_table(server) == len(LARGE)


def test_a_retry_that_overlaps_its_first_attempt_gets_the_same_receipt(server):
    define(server.admin)
    first, second = all_at_once(server, [LARGE, LARGE])
    assert ok(first, 201) == ok(second, 200)
    assert counts(server.admin) == counts_of(LARGE)


def test_an_upload_overtaken_by_a_close_is_in_neither_epoch(server):
    api = server.admin
    define(api)
    ok(upload(api, FEW))
    with half_way_through(server, LARGE) as answer:
        assert close(api)["state"] == "closed"
    refused(answer.result(), 409, "upload_interrupted")
    assert ok(api.get("/stack/0"))["provenance"]["rows"] == len(FEW) == rows_in_table(server)
    assert (counts(api, 0), counts(api, 1)) == (counts_of(FEW), (0, 0, 0))


def test_erasing_a_patient_whom_an_upload_has_staged_stops_the_upload(server):
    api = server.admin
    define(api)
    ok(put_baseline(api, FIRST["patient_id"], covariates_of(FIRST)))
    with half_way_through(server, LARGE) as answer:
        ok(api.delete(f"/patients/{FIRST['patient_id']}"), 204)
    refused(answer.result(), 409, "upload_interrupted")
    assert (counts(api), rows_in_table(server)) == ((0, 0, 0), 0)


def test_an_erasure_or_a_like_baseline_ahead_of_an_upload_leaves_it_whole(server):
    api, erased = server.admin, LARGE[-2]["patient_id"]
    define(api)
    ok(put_baseline(api, erased, ANN | {"age": 1}))
    with half_way_through(server, LARGE) as answer:
        ok(api.delete(f"/patients/{erased}"), 204)
        ok(put_baseline(api, LAST["patient_id"], covariates_of(LAST)))
    ok(answer.result(), 201)
    assert counts(api) == counts_of(LARGE)


def test_a_different_baseline_waits_behind_an_upload_or_refuses_it_from_ahead(server):
    api = server.admin
    define(api)
    with half_way_through(server, LARGE) as answer:
        refused(put_baseline(api, FIRST["patient_id"], ANN | {"age": 1}), 409, "upload_in_progress")
        ok(put_baseline(api, LAST["patient_id"], ANN | {"age": 1}))
    refused(answer.result(), 409, "contradicts_stored")
    assert (counts(api), rows_in_table(server)) == ((1, 0, 1), 1)


def test_taking_back_a_batch_stops_an_upload_that_was_counting_on_its_rows(server):
    api = server.admin
    define(api)
    batch_id = ok(upload(api, [FIRST]))["batch_id"]
    with half_way_through(server, LARGE) as answer:
        ok(api.delete(f"/batches/{batch_id}"))
    refused(answer.result(), 409, "upload_interrupted")
    assert counts(api) == (0, 0, 0)


def test_a_feed_waits_for_an_upload_that_began_before_it(server):
    calendar.define(server.admin)
    enrolled, fed = all_at_once(server, [EVERYONE, ADMITTED[-100:]], [enrol, feed])
    assert (ok(enrolled, 201)["stored"], ok(fed, 201)["unknown_patients"]) == (len(EVERYONE), 0)
    assert_settled(server, EVERYONE, ADMITTED[-100:])


def test_a_feed_makes_no_non_event_of_patients_who_were_enrolled_while_it_ran(server):
    api = server.admin
    calendar.define(api)
    with half_way_through(server, ADMITTED, feed) as answer:
        ok(calendar.put(api, ADMITTED[0], 0))
        ok(enrol(api, EVERYONE[1:]), 201)
    assert ok(answer.result(), 201)["unknown_patients"] == 4_000
    assert_settled(server, EVERYONE, ADMITTED[4_000:], covered=False)


@pytest.mark.parametrize("is_touched", [True, False])
def test_an_upload_in_progress_during_a_release_is_counted_once_in_its_own_epoch(server, is_touched):
    api = server.admin
    calendar.define(api)
    calendar.with_epochs_in_follow_up(api, "a")
    if is_touched:
        ok(calendar.put(api, EVERYONE[1], 0))
    with half_way_through(server, EVERYONE, enrol) as answer:
        assert close(api, epoch=0)["state"] == "closed"
        assert calendar.epoch(api, 1)["state"] == ("follow_up" if is_touched else "open")
        overtaker = ok(calendar.put(api, EVERYONE[-1], 0))
    assert ok(answer.result(), 201)["epoch"] == 1
    assert overtaker["epoch"] == sequence(api, EVERYONE[-1])["epoch"] == 1 + is_touched
    rows = [epoch["rows"] for epoch in ok(api.get("/epochs?under_way=true"))["items"]]
    assert rows == ([len(EVERYONE) - 1, 1] if is_touched else [len(EVERYONE)])
    assert len(sequence(api, EVERYONE[0])["scores"]) == (0 if is_touched else 1)


def test_overlapping_feeds_count_each_event_once_and_either_can_be_taken_back(server):
    api, others = server.admin, EVERYONE[::3]
    calendar.define(api)
    ok(enrol(api, EVERYONE))
    first, second = (ok(each, 201) for each in all_at_once(server, [ADMITTED, others], [feed, feed]))
    assert first["stored"] + second["stored"] == len({*ADMITTED, *others})
    assert counts(api) == (len(EVERYONE), len({*ADMITTED, *others}), 0)
    ok(api.delete(f"/batches/{first['batch_id']}"))
    assert_settled(server, EVERYONE, others)


@pytest.mark.parametrize("what", ["baselines", "feed"])
def test_a_take_back_stops_a_feed_which_can_then_be_sent_again(server, what):
    api = server.admin
    calendar.define(api)
    ok(enrol(api, EVERYONE[100:]))
    batch_ids = {"baselines": ok(enrol(api, EVERYONE[:100]))["batch_id"]}
    batch_ids["feed"] = ok(feed(api, ADMITTED[:20]))["batch_id"]
    with half_way_through(server, ADMITTED, feed) as answer:
        ok(api.delete(f"/batches/{batch_ids[what]}"))
    refused(answer.result(), 409, "upload_interrupted")
    left = EVERYONE[100:] if what == "baselines" else EVERYONE
    assert counts(api) == (len(left), 0, 0 if what == "baselines" else len(left))
    assert rows_in_table(server, feed_entries) == 20
    ok(feed(api, ADMITTED), 201)
    assert_settled(server, left, ADMITTED)


def test_erasing_a_patient_whom_a_feed_has_staged_stops_the_feed(server):
    api = server.admin
    calendar.define(api)
    ok(enrol(api, EVERYONE))
    with half_way_through(server, ADMITTED, feed) as answer:
        ok(api.delete(f"/patients/{ADMITTED[0]}"), 204)
    refused(answer.result(), 409, "upload_interrupted")
    assert (counts(api), rows_in_table(server, feed_entries)) == (
        (len(EVERYONE) - 1, 0, len(EVERYONE) - 1),
        0,
    )


def test_erasing_patients_whom_a_feed_has_not_staged_leaves_it_whole(server):
    api, erased = server.admin, {EVERYONE[1], ADMITTED[-1]}
    calendar.define(api)
    ok(enrol(api, EVERYONE))
    with half_way_through(server, ADMITTED, feed) as answer:
        for patient_id in erased:
            ok(api.delete(f"/patients/{patient_id}"), 204)
    assert ok(answer.result(), 201)["unknown_patients"] == 1
    assert rows_in_table(server, feed_entries) == len(ADMITTED) - 1
    assert_settled(server, set(EVERYONE) - erased, ADMITTED)


def test_a_feed_overtaken_by_a_close_is_no_part_of_its_score(server):
    api = server.admin
    calendar.define(api)
    ok(enrol(api, EVERYONE))
    ok(feed(api, ADMITTED[-100:]))
    with half_way_through(server, ADMITTED, feed) as answer:
        assert_settled(server, EVERYONE, ADMITTED[-100:])
    receipt = ok(answer.result(), 201)
    assert counts(api, 0) == (len(EVERYONE), 100, 0)
    assert (receipt["in_window"], receipt["too_late"]) == (0, len(ADMITTED))
