"""What pages say and do, in each state of a registry."""

import pytest

from app.dashboard.charts import axis_over
from app.dashboard.wording import percent
from tests.dashboard.visitors import Visitor, as_csv, text_of
from tests.registry import ward
from tests.registry.ward import (
    close,
    counts,
    define,
    ok,
    patients,
    put_baseline,
    run_epoch,
    upload,
    with_stack,
)

PAGES = ["/", *(f"/ui/{page}" for page in ("progress", "scores", "patient", "calculator", "upload", "epoch"))]


@pytest.fixture
def api(sqlite_server):
    return sqlite_server.admin


@pytest.fixture
def admin(sqlite_server):
    return Visitor(sqlite_server)


def read_everything(admin):
    cards = [
        f"/ui/scores/{number}"
        for number in range(1, 9)
        if admin.get(f"/ui/scores/{number}").status_code != 404
    ]
    return {path: admin.read(path) for path in [*PAGES, "/ui/audit", *cards]}


def send(visitor, content, **fields):
    return visitor.post("/ui/upload", {"epoch": 0} | fields, files={"file": ("extract.csv", content)})


def test_an_empty_registry_says_what_to_do_next(admin, api):
    assert all("stackscore init" in admin.read(path) for path in PAGES)
    define(api)
    pages = read_everything(admin)
    assert "Upload baselines and outcomes" in pages["/"]
    assert "Closing an epoch fits a score" in pages["/ui/scores"]
    assert "No score is in service" in text_of(admin.post("/ui/calculator", {"covariate:age": "50"}))


def test_every_page_stands_up_through_import_withdrawal_and_restart(admin, api):
    define(api, target=None, cohorts=[])
    ok(api.post("/stack/import", json=ward.PUBLISHED))
    assert "imported from: A paper" in read_everything(admin)["/ui/scores/1"]
    run_epoch(api, 0)
    assert "No target" in read_everything(admin)["/"]

    oldest = {"name": "oldest", "where": {"age": {"from": 90}}, "target": 0.5}
    older = {"name": "older", "where": {"age": {"from": 70, "below": 90}}, "target": [0.25, 0.3]}
    define(api, target=None, cohorts=[older, oldest])
    run_epoch(api, 1)
    run_epoch(api, 2)
    pages = read_everything(admin)
    for path in ("/", "/ui/progress", "/ui/scores/4"):
        assert "oldest Suppressed: fewer than 10 patients" in pages[path]
        assert "Also counts the suppressed patients" in pages[path]

    ok(api.post("/stack/withdraw", json={"from_index": 1, "reason": "A wrong extract"}))
    assert "A wrong extract" in read_everything(admin)["/ui/scores/3"]
    ok(api.post("/stack/restart", json={"holdout_fraction": 1 - 1e-9}))
    assert "are held out" in admin.read("/")
    ok(upload(api, patients(seed=3)))
    held_out = text_of(admin.post("/ui/patient", {"patient_id": "p1"}))
    assert "Held out" in held_out
    assert "%" not in held_out
    close(api)
    assert "Generation 1" in read_everything(admin)["/"]


def test_only_analysts_and_admins_see_reports_on_the_overview(sqlite_server, api):
    with_stack(api)
    for role, sees in {"analyst": True, "ehr": False, "data": False}.items():
        overview = Visitor(sqlite_server, role).read("/")
        assert "Score 0" in overview
        assert ("Is the stack working?" in overview, "Risk by cohort" in overview) == (sees, sees)


def test_a_patients_page_shows_the_apis_risks_and_records_the_access(server):
    api = server.admin
    with_stack(api, 2)
    ok(put_baseline(api, "ann/1", {"age": 75, "sex": "female"}))
    page = text_of(Visitor(server, "ehr").post("/ui/patient", {"patient_id": " ann/1 "}))
    assert ok(api.get("/patients/ann%2F1/history"))["items"][0]["channel"] == "dashboard"
    first, second = ward.risks(api, "ann%2F1")
    assert f"Next to act on: score 0 {first:.1%}" in page
    assert f"once score 0 has been acted on. {second:.1%}" in page
    assert "Target, 25.0% to 30.0%" in page
    assert "used a stand-in: smoker" in page


def test_an_unknown_patient_and_an_old_baseline_are_said_plainly(admin, api):
    with_stack(api)
    assert "No baseline is stored" in text_of(admin.post("/ui/patient", {"patient_id": "nobody"}), 404)
    assert "blank" in text_of(admin.post("/ui/patient"), 422)
    assert "Old baseline" in text_of(admin.post("/ui/patient", {"patient_id": "p1"}))


def test_an_action_is_recorded_only_against_the_scores_that_were_shown(admin, api):
    with_stack(api, 2)
    action = {"patient_id": "p1", "epoch": 2, "stack_version": 2, "index": 0, "status": "acted"}
    assert "Next to act on: score 1" in text_of(admin.post("/ui/patient/actions", action))
    run_epoch(api, 2)
    assert "scores have changed" in text_of(admin.post("/ui/patient/actions", action), 409)
    assert ward.sequence(api, "p1")["next_index"] == 0


def test_the_calculator_agrees_with_the_api_and_stores_nothing(sqlite_server, admin, api):
    with_stack(api, 2)
    before = ward.dump(sqlite_server.database)
    fields = {"covariate:age": "75", "covariate:sex": "female", "covariate:smoker": "true"}
    page = text_of(admin.post("/ui/calculator", fields))
    assert ward.dump(sqlite_server.database) == before
    assert all(f"{risk:.1%}" in page for risk in ward.calculated(api))
    assert "Imputed" not in page
    refusal = text_of(admin.post("/ui/calculator", fields | {"covariate:age": "750"}), 422)
    assert "120" in refusal
    assert "%" not in refusal


def test_an_upload_takes_the_apis_options_and_can_be_retried_and_taken_back(admin, api):
    define(api)
    rows = [{name: value for name, value in row.items() if name != "smoker"} for row in patients(50)]
    rows[4]["age"] = 500
    content, options = as_csv(rows), {"step": "store", "absent": ["smoker"]}
    assert "Nothing was stored" in text_of(send(admin, content, **options), 422)
    assert "Stored as batch" in text_of(send(admin, content, **options, invalid="skip"))
    assert "Already stored" in text_of(send(admin, content, **options, invalid="skip"))
    assert counts(api)[0] == 49
    (batch,) = ok(api.get("/batches"))["items"]
    admin.post(f"/ui/batches/{batch['batch_id']}/take-back")
    assert counts(api)[0] == 0


def test_a_correction_can_be_corrected_back_with_the_earlier_file(admin, api):
    define(api)
    for age in (40, 50, 40):
        assert "Stored as batch" in text_of(
            send(admin, as_csv([patients(1)[0] | {"age": age}]), step="store", correct="true")
        )


def test_an_upload_from_a_page_of_an_earlier_epoch_is_refused(admin, api):
    with_stack(api)
    assert "Epoch 0 is closed" in text_of(send(admin, as_csv(patients(seed=1)), step="store"), 409)
    assert "Choose a file" in text_of(admin.post("/ui/upload", {"epoch": 1}))


def test_closing_with_pending_outcomes_takes_a_choice_and_a_fit_can_be_cancelled(start, tmp_path):
    server = start(f"sqlite:///{tmp_path / 'registry.db'}", fitting=False)
    define(server.admin)
    ok(upload(server.admin, patients() + patients(5, prefix="late", outcomes=False)))
    admin = Visitor(server)
    assert "have no outcome yet" in text_of(admin.post("/ui/epochs/0/close"), 409)
    admin.post("/ui/epochs/0/close", {"pending": "exclude"})
    assert "Fitting the score" in admin.read("/ui/epoch")
    assert "is being closed" in admin.read("/ui/upload")
    admin.post("/ui/epochs/0/cancel")
    assert "The fit was cancelled" in admin.read("/ui/epoch")


def test_a_decision_applies_only_to_the_score_that_was_read(admin, api):
    define(api, review=True)
    ok(upload(api, patients()))
    read = close(api)["score_id"]
    admin.post("/ui/epochs/0/decision", {"score_id": read, "decision": "reject", "reason": "Too few rows"})
    assert "Too few rows" in admin.read(f"/ui/scores/{read}")
    close(api)
    stale = admin.post("/ui/epochs/0/decision", {"score_id": read, "decision": "approve"})
    assert "no longer the one under review" in text_of(stale, 409)
    assert ok(api.get("/stack"))["scores"] == []


@pytest.mark.parametrize(
    ("share", "shown"), [(0, "0.0%"), (0.0002, "<0.1%"), (0.2346, "23.5%"), (0.9999, ">99.9%"), (1, "100.0%")]
)
def test_a_risk_is_never_rounded_to_none_or_to_certainty(share, shown):
    assert percent(share) == shown


@pytest.mark.parametrize(("top", "last_tick"), [(0, 0.001), (0.013, 0.014), (0.3, 0.3), (0.61, 0.7), (1, 1)])
def test_an_axis_ends_at_the_first_round_number_that_holds_the_data(top, last_tick):
    assert axis_over([top]).ticks[-1] == last_tick
