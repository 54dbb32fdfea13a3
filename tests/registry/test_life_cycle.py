import math

import pytest

from app.stacking.holdout import Holdout, holdout_cost, optimal_holdout_size
from tests.registry.ward import (
    ANN,
    DEFINITION,
    PUBLISHED,
    calculated,
    close,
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


def restart(api, fraction=0.5):
    return api.post("/stack/restart", json={"holdout_fraction": fraction})


def withdraw(api, index):
    return api.post("/stack/withdraw", json={"from_index": index, "reason": "It was wrong."})


def test_a_published_score_is_the_first_and_the_first_close_appends_to_it(server):
    api = server.admin
    define(api)

    ok(api.post("/stack/import", json=PUBLISHED), 201)
    refused(api.post("/stack/import", json=PUBLISHED), 409, "stack_not_empty")
    run_epoch(api)

    assert [(each["index"], each["epoch"]) for each in ok(api.get("/stack"))["scores"]] == [(0, None), (1, 0)]
    assert calculated(api, ANN | {"sex": "male"})[0] == pytest.approx(
        1 / (1 + math.exp(3.1 - 1.5 - 0.4 - 0.3))
    )
    assert ok(api.get("/stack/0"))["provenance"]["source"] == "A paper"


def test_no_risk_is_given_without_a_number_that_a_published_score_needs(sqlite_server):
    api = sqlite_server.admin
    define(api, covariates=[each | {"required": False} for each in DEFINITION["covariates"]])
    ok(upload(api, [{"patient_id": "bo"}]))
    assert any("age" in warning for warning in ok(api.post("/stack/import", json=PUBLISHED))["warnings"])

    refused(api.get("/patients/bo/scores"), 422, "missing_input")
    refused(put_baseline(api, "cy", {}), 422, "missing_input")
    assert (
        refused(upload(api, [ANN, {"sex": "male"}], "/scores"), 422, "missing_input")["errors"][0]["row"] == 2
    )
    assert [row["risk_0"] for row in exported(api).values()] == [None]

    ok(withdraw(api, 0))
    ok(api.post("/stack/import", json=PUBLISHED | {"missing": {"age": 50}}))
    assert risks(api, "bo") == calculated(api, {"age": 50})


def test_an_epoch_that_served_different_stacks_says_so(server):
    api = server.admin
    with_stack(api, 2)
    sequence(api, "p1")
    refused(withdraw(api, 2), 422, "no_such_score")
    ok(withdraw(api, 1))
    sequence(api, "p2")

    mixed = run_epoch(api, seed=2)
    sequence(api, "p1")
    plain = run_epoch(api, seed=3)

    assert mixed["stack_versions"] == [2, 3]
    assert (
        "different stacks" in str(mixed["warnings"])
        and "different stacks" in api.get("/epochs/2/report").text
    )
    assert plain["warnings"] == []


def test_a_withdrawal_stops_the_score_that_was_to_follow(server):
    api = server.admin
    with_stack(api)
    define(api, review=True)
    ok(upload(api, patients(seed=1)))
    close(api)

    ok(withdraw(api, 0))

    assert ok(api.get("/epochs/1"))["state"] == "open"
    assert [each["state"] for each in ok(api.get("/stack/history"))["items"]] == ["withdrawn", "rejected"]


def test_a_restart_withholds_risks_by_every_channel_and_fits_on_the_holdout_alone(server, sqlite_server):
    api = server.admin
    with_stack(api, 2)
    assert ok(restart(api)) == {"epoch": 2, "holdout_fraction": 0.5, "in_effect": True}
    rows = patients(600, seed=2)
    ok(upload(api, rows))
    listed = exported(api)
    held = [row for row in rows if listed[row["patient_id"]]["withheld"]]
    one = held[0]["patient_id"]
    other = next(each for each in listed if not listed[each]["withheld"])

    answer = sequence(api, one, explain=True)
    assert (answer["withheld"], answer["scores"], answer["next_index"]) == (True, [], None)
    assert (listed[one]["risk_0"], len(risks(api, other))) == (None, 2)
    assert calculated(api, ANN | {"patient_id": one}) == []
    assert "held out" in str(ok(upload(api, [ANN], "/scores"))["warnings"])
    assert len(exported(api, top=600)) == 600 - len(held)
    refused(
        api.post(f"/patients/{one}/actions", json={"index": 0, "status": "acted"}), 409, "patient_withheld"
    )

    late = ok(upload(api, patients(40, prefix="late", outcomes=False)))["stored"]
    late_held = sum(row["withheld"] for each, row in exported(api).items() if each.startswith("late"))
    close(api, pending="exclude")

    assert ok(api.get("/stack/0"))["provenance"]["pending"] == late_held < late
    define(sqlite_server.admin)
    ok(upload(sqlite_server.admin, held))
    close(sqlite_server.admin)
    stack = ok(api.get("/stack"))
    assert (stack["generation"], stack["version"], stack["restart"]) == (1, 3, None)
    assert [each["sha256"] for each in stack["scores"]] == [ok(sqlite_server.admin.get("/stack/0"))["sha256"]]
    assert len(risks(api, one)) == 1
    assert [each["withheld"] for each in ok(api.get(f"/patients/{one}/history"))["items"]] == [
        False,
        True,
        True,
        True,
    ]
    assert ok(api.get("/verify"))["ok"]


@pytest.mark.parametrize(
    "serve",
    [lambda api: sequence(api, "p1"), exported, lambda api: calculated(api, ANN | {"patient_id": "x"})],
)
def test_a_restart_waits_for_the_next_epoch_once_anyone_has_been_served(sqlite_server, serve):
    api = sqlite_server.admin
    with_stack(api)
    serve(api)

    assert ok(restart(api)) == ok(restart(api)) == {"epoch": 2, "holdout_fraction": 0.5, "in_effect": False}
    refused(restart(api, 0.4), 409, "restart_planned")
    assert not any(row["withheld"] for row in exported(api).values())
    run_epoch(api, seed=1)
    assert any(row["withheld"] for row in exported(api).values())
    assert ok(api.get("/stack"))["generation"] == 0


def test_a_holdout_too_small_to_fit_is_refused_and_the_restart_can_be_cancelled(server):
    api = server.admin
    with_stack(api)
    ok(restart(api, 0.001))
    ok(upload(api, patients(seed=1)))
    exported(api)
    assert "holdout" in refused(api.post("/epochs/close"), 409, "too_few_events")["detail"]

    ok(api.delete("/stack/restart"), 204)

    refused(api.delete("/stack/restart"), 404, "no_restart")
    assert "restart was cancelled" in str(close(api)["warnings"])
    assert len(ok(api.get("/stack"))["scores"]) == 2


def test_holdout_membership_follows_the_key_and_the_fraction():
    ids = [str(number) for number in range(20_000)]
    one, another = Holdout(0.1, b"one key").holds(ids), Holdout(0.1, b"another key").holds(ids)

    assert one.mean() == pytest.approx(0.1, abs=0.01)
    assert (one & another).mean() == pytest.approx(0.01, abs=0.004)
    # A registry upgraded in the middle of a restart must hold out the same people.
    assert one[:60].nonzero()[0].tolist() == [12, 25, 36]


def test_the_optimal_holdout_size_is_the_published_one(sqlite_server):
    costs = {"population": 400_000, "k1": 0.02353645, "a": 0.34716680, "b": 0.88863116, "c": 0.02025347}

    assert ok(sqlite_server.admin.get("/stack/holdout-size", params=costs))["size"] == 10_271


@pytest.mark.parametrize(
    "costs", [(0.4, 5, 1.2, 0.2), (0.1, 1, 0.5, 0.3), (900, 0.1, 2, 0), (0.3, 2, 0.1, 0.1)]
)
def test_the_optimal_holdout_size_agrees_with_trying_every_size(costs):
    assert optimal_holdout_size(500, *costs) == min(range(1, 501), key=lambda n: holdout_cost(n, 500, *costs))


def test_a_stack_past_the_set_length_warns(tmp_path, start):
    api = start(f"sqlite:///{tmp_path}/r.db", stack_length_warning=1).admin
    with_stack(api)
    assert ok(api.get("/stack"))["warnings"] == []

    assert "restart" in str(run_epoch(api, seed=1)["warnings"])
    assert "restart" in str(ok(api.get("/stack"))["warnings"])
