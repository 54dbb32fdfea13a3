"""Review, import, withdrawal, restart, tokens and erasure, by command."""

import io
import sys
from pathlib import Path

import pytest

from tests.cli.files import csv_file, json_file
from tests.registry import ward


def test_a_score_under_review_waits_for_a_second_token(run, service):
    ward.define(service.admin, review=True)
    run("ingest", csv_file(ward.patients()))
    assert "not in service" in run("close").out
    assert "not convinced" in run("reject", "--reason", "not convinced").out
    run("close")
    run("approve", code=6)
    assert "Score 0 (logistic) is in service." in run("approve", "--token", service.token("admin")).out


def test_a_published_score_is_imported_from_toml_and_withdrawn(run, service):
    Path("score.toml").write_text('intercept = -3.1\nsource = "A paper"\n[coefficients]\n"sex=male" = 0.3\n')
    imported = run("import", "score.toml")
    assert "The stack has 1 score" in imported.out and "sex" in imported.err
    assert run("withdraw", 0, "--reason", "a wrong sign", "--json").json["scores"] == []
    assert "The stack has 0 scores" in run("stack").out
    assert "withdrawn  a wrong sign" in run("stack", "--history").out


def test_a_held_out_patient_is_shown_no_risk_until_the_restart_is_cancelled(run, service):
    run("import", json_file(ward.PUBLISHED))
    assert "99.99% of patients throughout epoch 0" in run("restart", "--holdout-fraction", 0.9999).out
    run("ingest", csv_file(ward.patients(3)))
    held = next(p for p in ("p0", "p1", "p2") if ward.sequence(service.admin, p)["withheld"])
    assert "withheld" in run("scores", held).out and "withheld" in run("history", held).out
    assert "A restart holds out" in run("status").out
    run("restart", "--cancel")
    assert "next" in run("scores", held).out


def test_the_holdout_size_is_that_of_the_published_example(run, service):
    costs = "--population 400000 --k1 0.02353645 --a 0.34716680 --b 0.88863116 --c 0.02025347"
    assert run("holdout-size", *costs.split()).out.startswith("Hold out 10,271 of 400,000 patients")


def test_a_new_token_is_alone_on_standard_output_and_works_until_it_is_revoked(run, service):
    token = run("token", "create", "ward system", "--role", "ehr", "--expires-in-days", 30).out.strip()
    run("status", "--token", token)
    made = run("token", "list", "--json").json[-1]
    assert made["expires_at"] and token not in run("token", "list").out
    run("token", "revoke", made["id"])
    run("status", "--token", token, code=6)
    assert "revoked" in run("token", "list").out
    assert len(run("audit", "--action", "token.revoked", "--json").json) == 1
    assert "token.revoked" in run("audit").out


def test_the_admin_token_is_used_only_when_no_other_is_set(run, service, monkeypatch):
    monkeypatch.setenv("STACKSCORE_ADMIN_TOKEN", service.admin_token)
    monkeypatch.setenv("STACKSCORE_TOKEN", service.token("analyst"))
    run("audit", code=6)
    monkeypatch.setenv("STACKSCORE_TOKEN", "")
    run("audit")


def test_history_shows_what_was_served_until_the_patient_is_erased(run, service):
    run("import", json_file(ward.PUBLISHED))
    risk = ward.ok(ward.put_baseline(service.admin, "a/b"))["scores"][0]["risk"]
    assert run("history", "a/b").out.split()[-2:] == [f"{risk:.1%}", "yes"]
    run("erase", "a/b")
    run("scores", "a/b", code=5)


class Typed(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("command", "action"),
    [
        ("erase ann", "patient.erased"),
        ("withdraw 0 --reason why", "stack.withdrawn"),
        ("restart --holdout-fraction 0.1", "restart.planned"),
        ("take-back 1", "batch.taken_back"),
        ("token revoke 2", "token.revoked"),
    ],
)
def test_a_terminal_is_asked_before_anything_is_destroyed(run, service, monkeypatch, command, action):
    run("import", json_file(ward.PUBLISHED)), run("ingest", csv_file([{"patient_id": "ann", **ward.ANN}]))
    service.token("ehr")
    monkeypatch.setattr(sys, "stderr", Typed())
    monkeypatch.setattr(sys, "stdin", Typed("n\ny\n"))
    run(*command.split(), code=1)
    assert ward.audited(service.admin, action) == []
    run(*command.split())
    assert len(ward.audited(service.admin, action)) == 1
