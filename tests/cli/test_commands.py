"""The routine: define, load, close, read."""

import csv
import io
import json
import sys
from pathlib import Path

import polars as pl
import pytest

from app.cli import epochs
from tests.cli.files import csv_file, json_file
from tests.registry import ward

TOML = """
name = "café"
outcome = { name = "admitted" }
covariates = [{ name = "age", type = "number", min = 0 }]
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_definition_is_read_from_toml_however_an_editor_saved_it(run, service, encoding):
    Path("definition.toml").write_text(TOML, encoding=encoding)
    assert run("define", "definition.toml").out == "Defined café: outcome admitted, 1 covariate.\n"


def test_the_definition_as_shown_can_be_sent_back(run, service):
    shown = run("define", "--json").json
    assert run("define", json_file(shown), "--json").json == shown
    assert "older   age from 70 below 121  0.25 to 0.3" in run("define").out
    assert [each["definition"]["name"] for each in run("define", "--history", "--json").json] == [
        shown["name"]
    ]
    assert shown["name"] in run("define", "--history").out


def test_status_of_a_new_registry_says_what_to_do_next(run, sqlite_server, aim):
    aim(sqlite_server)
    assert "stackscore define FILE" in run("status").out
    assert run("status", "--json").json["name"] is None


def test_baselines_then_outcomes_then_a_close_give_a_score(run, service):
    rows = ward.patients()
    baselines = csv_file(ward.patients(outcomes=False))
    outcomes = csv_file(
        [{key: row[key] for key in ("patient_id", "admitted")} for row in rows], "outcomes.csv"
    )
    assert run("ingest", baselines).out == "Batch 1, epoch 0: 300 rows, 300 stored.\n"
    assert "--pending exclude" in run("close", code=4).err
    assert run("outcomes", outcomes, "--epoch", 0, "--json").json["stored"] == 300
    assert "Score 0 (logistic) is in service." in run("close").out

    sequence = ward.sequence(service.admin, "p1")
    assert run("scores", "p1", "--json").json == sequence
    shown = run("scores", "p1", "--explain").out
    assert f"{sequence['scores'][0]['risk']:.1%}" in shown and "stale" in shown and "associations" in shown
    assert "The stack has 1 score" in run("status").out
    assert [epoch["state"] for epoch in run("epochs", "--json").json] == ["closed", "open"]
    assert "closed" in run("epochs").out


def test_a_file_can_come_from_standard_input(run, service, monkeypatch):
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(csv_file(ward.patients())).read_bytes()))
    )
    assert run("ingest", "-", "--json").json["stored"] == 300


def test_a_dry_run_stores_nothing_and_a_second_load_says_that_it_stored_nothing(run, service):
    file = csv_file(ward.patients())
    assert "300 would be stored" in run("ingest", file, "--dry-run").out
    assert ward.counts(service.admin)[0] == 0
    assert run("ingest", file).err == ""
    assert "nothing was stored now" in run("ingest", file).err


def test_each_reading_option_reaches_the_service(run, service):
    text = "patient_id;age;smoker;ward\nя;1,234;no;A\nb;50;no;A\nb;51;no;A\nc;500;no;A\n"
    Path("rows.csv").write_text(text, encoding="koi8-r")
    options = "--absent sex --decimal , --encoding koi8-r --duplicates last --invalid skip"
    ran = run("ingest", "rows.csv", *options.split())
    assert ran.out == "Batch 1, epoch 0: 4 rows, 2 stored, 1 superseded, 1 skipped.\n"
    assert "(1 row: 5)" in ran.err and "Ignored columns: ward." in ran.err
    assert run("history", "я", "--revisions", "--json").json[0]["covariates"]["age"] == 1.234
    assert "age=51, sex=(missing), smoker=no" in run("history", "b", "--revisions").out


def test_a_batch_that_is_taken_back_restores_what_it_corrected(run, service):
    ann = {"patient_id": "ann", **ward.ANN}
    run("ingest", csv_file([ann]))
    assert "--correct" in run("ingest", csv_file([ann | {"age": 30}]), code=4).err
    wrong = run("ingest", "rows.csv", "--correct", "--json").json["batch_id"]
    assert "Cohort" not in run("scores", "ann").out
    run("take-back", wrong)
    assert "Cohort: older" in run("scores", "ann").out
    listed = run("batches", "--limit", 1)
    assert "taken back" in listed.out and "Add --all" in listed.err
    assert len(run("batches", "--limit", 1, "--all", "--json").json) == 2


def test_a_close_that_names_a_closed_epoch_leaves_the_next_one_open(run, service):
    ward.run_epoch(service.admin)
    run("ingest", csv_file(ward.patients(seed=1)))
    assert run("close", "--epoch", 0, "--json").json["state"] == "closed"
    assert run("status", "--json").json["epoch"]["state"] == "open"


def test_a_close_whose_fit_ends_in_no_score_fails(run, tmp_path, start, aim, monkeypatch):
    server = aim(start(f"sqlite:///{tmp_path}/registry.db", fitting=False))
    ward.define(server.admin), ward.upload(server.admin, ward.patients())
    assert run("close", "--no-wait", "--json").json["state"] == "fitting"
    assert "Epoch 0 is open" in run("cancel").out

    follow = epochs._follow
    monkeypatch.setattr(
        epochs, "_follow", lambda *given: server.admin.post("/epochs/0/cancel") and follow(*given)
    )
    ran = run("close", "--json", code=1)
    assert ran.json["state"] == "open"
    assert ran.err == "Error: Epoch 0 is open again. The fit was cancelled by admin.\n"


def test_the_rows_of_a_file_are_scored_and_not_stored(run, service):
    ward.run_epoch(service.admin)
    file = csv_file([ward.ANN | {"smoker": ""}])
    (risk,) = ward.calculated(service.admin, ward.ANN | {"smoker": None})
    assert run("scores", "--file", file).out.splitlines()[-1].split() == ["2", f"{risk:.1%}", "smoker"]
    assert ward.counts(service.admin)[0] == 0


def test_an_export_takes_its_format_from_its_name_and_passes_on_its_filters(run, service):
    ward.run_epoch(service.admin)
    run("export", "--output", "all.parquet")
    everyone = pl.read_parquet("all.parquet")
    older_men = [row["patient_id"] for row in ward.patients() if row["age"] >= 70 and row["sex"] == "male"]
    highest = everyone.filter(pl.col("patient_id").is_in(older_men))["risk_0"].sort(descending=True)[:5]

    chosen = run("export", "--cohort", "older", "--where", "sex=male", "--top", 5).out
    assert [float(row["risk_0"]) for row in csv.DictReader(io.StringIO(chosen))] == highest.to_list()
    assert (
        len([json.loads(line) for line in run("export", "--json").out.splitlines()]) == len(everyone) == 300
    )
    assert run("predictions", 0, "-o", "risks.jsonl", "--json").json["format"] == "jsonl"
    assert len(pl.read_ndjson("risks.jsonl")) == 300


def test_reports_show_the_services_own_figures(run, service):
    ward.run_epoch(service.admin)
    auroc = run("report", 0, "--json").json["metrics"]["auroc"]
    assert f"{auroc['value']:.3f} ({auroc['low']:.3f} to {auroc['high']:.3f})" in run("report", 0).out
    gap = run("report", "--json").json["epochs"][0]["gap"]
    shown = run("report").out
    assert shown.startswith("Verdict: too early.") and f"{gap['value']:.3f}" in shown
