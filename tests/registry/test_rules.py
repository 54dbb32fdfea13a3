"""The rules of the method. Each can be broken without any error showing, so each has its test."""

import numpy as np
import pytest

from tests.registry.ward import (
    ANN,
    DEFINITION,
    calculated,
    close,
    counts,
    define,
    exported,
    ok,
    patients,
    put_baseline,
    refused,
    risks,
    run_epoch,
    sequence,
    upload,
    with_stack,
)


def test_1_a_second_baseline_in_an_epoch_is_refused_and_every_score_keeps_the_first(server):
    api = server.admin
    with_stack(api, 2)
    first = ok(put_baseline(api, "ann"))
    after_advice = ANN | {"smoker": False}

    problem = refused(put_baseline(api, "ann", after_advice), 409, "contradicts_stored")
    refused(upload(api, [{"patient_id": "ann"} | after_advice]), 409, "contradicts_stored")

    assert problem["errors"][0]["column"] == "smoker"
    assert sequence(api, "ann") == first
    assert risks(api, "ann") == calculated(api, ANN) != calculated(api, after_advice)


def test_1_a_correction_is_served_and_keeps_the_earlier_revision(server):
    api = server.admin
    with_stack(api)
    ok(put_baseline(api, "ann"))

    corrected = ok(put_baseline(api, "ann", ANN | {"age": 57}, correct=True))

    assert corrected["baseline"]["revision"] == 2
    assert risks(api, "ann") == calculated(api, ANN | {"age": 57})
    assert [each["covariates"]["age"] for each in ok(api.get("/patients/ann/revisions"))["items"]] == [75, 57]
    assert counts(api) == (1, 0, 1)


def test_2_a_score_is_fitted_on_its_own_epoch_alone(server, sqlite_server):
    define(server.admin)
    run_epoch(server.admin, seed=1, count=400, slope=0.05)
    run_epoch(server.admin, seed=2, slope=-0.05)
    define(sqlite_server.admin)
    ok(upload(sqlite_server.admin, patients(seed=2, slope=-0.05)[::-1]))
    close(sqlite_server.admin)

    second, alone = ok(server.admin.get("/stack/1")), ok(sqlite_server.admin.get("/stack/0"))

    assert second["provenance"]["rows"] == 300
    assert second["sha256"] == alone["sha256"]


def test_3_a_released_score_never_changes(database_url, start):
    api = start(database_url).admin
    with_stack(api)
    (released,) = calculated(api)
    sha256 = ok(api.get("/stack/0"))["sha256"]

    run_epoch(api, seed=1, slope=-0.03)
    age, sex, smoker = DEFINITION["covariates"]
    wider = sex | {"levels": ["other", "male", "female"]}
    define(api, covariates=[{"name": "bmi", "type": "number"}, smoker, wider, age], target=0.1, cohorts=[])
    run_epoch(api, seed=2)

    for each in (api, start(database_url).admin):
        now = calculated(each)
        assert (len(now), now[0]) == (3, released)
        assert ok(each.get("/stack/0"))["sha256"] == sha256


@pytest.mark.parametrize(("choice", "rows_fitted"), [("exclude", 300), ("no_event", 500)])
def test_4_pending_outcomes_take_an_explicit_choice(server, choice, rows_fitted):
    api = server.admin
    define(api)
    known, pending = patients(), patients(200, seed=1, prefix="q", outcomes=False)
    events = sum(row["admitted"] for row in known)
    ok(upload(api, known + pending))

    assert refused(api.post("/epochs/close"), 409, "pending_outcomes")["pending"] == 200
    epoch = close(api, pending=choice)

    fitted_on = known + pending if choice == "no_event" else known
    results = ok(upload(api, [{name: row[name] for name in ANN} for row in fitted_on], "/scores"))["results"]
    assert np.mean([each["risks"] for each in results]) == pytest.approx(events / rows_fitted, abs=0.005)
    assert counts(api, 0) == (500, events, 200)
    assert any("200 pending outcomes" in warning for warning in epoch["warnings"])


def test_5_withdrawing_a_score_withdraws_every_later_one(server):
    api = server.admin
    with_stack(api, 3)
    before = risks(api, "p1")

    stack = ok(api.post("/stack/withdraw", json={"from_index": 1, "reason": "The extract was wrong."}))

    assert (stack["version"], risks(api, "p1")) == (4, before[:1])
    on_record = ok(api.get("/stack/history"))["items"]
    assert [score["state"] for score in on_record] == ["in_service", "withdrawn", "withdrawn"]
    run_epoch(api, seed=3)
    assert [(score["index"], score["epoch"]) for score in ok(api.get("/stack"))["scores"]] == [(0, 0), (1, 3)]


def test_6_every_channel_names_what_was_imputed(server):
    api = server.admin
    with_stack(api)
    partial = {"age": 40, "sex": None}

    assert ok(put_baseline(api, "bo", partial))["baseline"]["imputed"] == ["sex", "smoker"]
    assert sequence(api, "bo")["baseline"]["imputed"] == ["sex", "smoker"]
    assert ok(upload(api, [partial], "/scores"))["results"][0]["imputed"] == ["sex", "smoker"]
    assert exported(api)["bo"]["imputed"] == ["sex", "smoker"]
    assert exported(api)["p1"]["imputed"] == []
