"""Each rule sends a request to a real server, does the same to the model, and compares the two."""

import json
from contextlib import ExitStack
from urllib.parse import quote

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
)

from tests.assurance.model import DEFINITION, MIN_EVENTS, Baseline, Refused, Registry, Upload
from tests.databases import new_database
from tests.servers import running

STEPS_A_WALK = 40

# Ids that a careless comparison would merge, or sort in another order.
PATIENTS = ["1", "001", "A", "a", "a b", "a/b", "Z", "é", "p10", "p9", "q", "r", "s", "t"]

patients = st.sampled_from(PATIENTS)
baselines = st.builds(Baseline, st.sampled_from([30, 55, 80]), st.sampled_from([True, False, None]))
outcomes = st.sampled_from([0, 1, None])
keys = st.sampled_from([None, None, None, "k1", "k2", "k3"])
usually = st.sampled_from([True, True, True, False])
on_pending = st.sampled_from(["exclude", "no_event", "refuse"])
decisions = st.sampled_from(["fit", "approve", "approve own", "reject", "cancel"])
fractions = st.sampled_from([None, 0.75, 0.75, 0.5])
how_recent = st.sampled_from([1, 1, 2, 3, 5, 8])


def assert_agrees(found, expected, where="the answer"):
    """On all that the model foretold. The service may say more."""
    if isinstance(expected, dict):
        for name, value in expected.items():
            assert_agrees(found[name], value, f"{where}.{name}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), f"{where} is {found}, and not {expected}"
        for place, value in enumerate(expected):
            assert_agrees(found[place], value, f"{where}[{place}]")
    else:
        wanted = pytest.approx(expected, abs=1e-12) if isinstance(expected, float) else expected
        assert found == wanted, f"{where} is {found}, and not {expected}"


def route_of(patient):
    return f"/patients/{quote(patient, safe='')}"


class Walk(RuleBasedStateMachine):
    def __init__(self, kind, folder, holdout_keys, reached):
        super().__init__()
        self.cleanup = ExitStack()
        url = self.cleanup.enter_context(new_database(kind, folder))
        self.server = self.cleanup.enter_context(running(url, fitting=False, min_events=MIN_EVENTS))
        self.closer, self.approver = self.server.admin, self.server.as_role("admin")
        self.model, self.sent, self.reached, self.holdout_keys = Registry(), [], reached, holdout_keys
        self.steps = 0

    def teardown(self):
        self.cleanup.close()

    def note(self, state, condition=True):
        self.reached[state] += bool(condition)

    def compare(self, response, foretell, *arguments, **keywords):
        """Whether the request was granted."""
        try:
            expected = foretell(*arguments, **keywords)
        except Refused as refusal:
            assert response.is_client_error, f"{response.text} should have been {refusal.args}"
            assert response.json()["code"] in refusal.args, f"{response.text} should have been {refusal.args}"
            self.note(response.json()["code"])
            return False
        assert response.is_success, response.text
        assert_agrees(response.json() if response.content else None, expected)
        return True

    def send(self, upload):
        rows = [
            {"patient_id": patient, **(baseline._asdict() if baseline else {}), "admitted": outcome}
            for patient, baseline, outcome in upload.rows
        ]
        query = {"correct": upload.correct} | ({} if upload.epoch is None else {"epoch": upload.epoch})
        headers = {"Idempotency-Key": upload.key} if upload.key else {}
        response = self.closer.post(upload.route, json={"rows": rows}, params=query, headers=headers)
        self.sent.append(upload)
        before = len(self.model.batches)
        if not self.compare(response, self.model.ingest, upload):
            return
        is_new, receipt = len(self.model.batches) > before, response.json()
        assert response.status_code == (201 if is_new else 200)
        if is_new:
            self.model.batches[-1].receipt.update(receipt)  # A retry must repeat the whole of it.
        self.note("outcomes joined", is_new and upload.route == "/outcomes" and receipt["stored"])
        self.note("a correction", is_new and receipt["corrected"])
        self.note("a retry", not is_new)
        self.note("a retry in a later epoch", receipt["epoch"] < self.model.epoch)

    @initialize(review=st.booleans(), closes=st.sampled_from([0, 1, 2, 2]), fraction=fractions)
    def begin(self, review, closes, fraction):
        self.define(review)
        for _ in range(closes):
            self.see_an_epoch_through("exclude")
        self.restart_or_cancel_it(fraction)

    @rule(review=st.booleans())
    def define(self, review):
        response = self.closer.put("/registry", json=DEFINITION | {"review": review})
        self.compare(response, self.model.define, review)

    @rule(
        rows=st.dictionaries(patients, st.tuples(baselines, outcomes), min_size=1, max_size=4),
        as_stored=st.booleans(),
        correct=st.booleans(),
        offset=st.sampled_from([None, None, 0, 0, 1]),
        key=keys,
    )
    def ingest_observations(self, rows, as_stored, correct, offset, key):
        stored = self.model.baselines(self.model.epoch) if as_stored else {}
        rows = tuple((patient, stored.get(patient, baseline), y) for patient, (baseline, y) in rows.items())
        epoch = None if offset is None else self.model.epoch + offset
        self.send(Upload("/observations", rows, correct, epoch, key))

    @rule(
        rows=st.dictionaries(patients, st.sampled_from([0, 1]), min_size=1, max_size=3),
        of_known=usually,
        correct=st.booleans(),
        key=keys,
    )
    def ingest_outcomes(self, rows, of_known, correct, key):
        if of_known and (known := sorted(self.model.baselines(self.model.epoch))):
            rows = {known[PATIENTS.index(patient) % len(known)]: y for patient, y in rows.items()}
        rows = tuple((patient, None, outcome) for patient, outcome in rows.items())
        self.send(Upload("/outcomes", rows, correct, self.model.epoch, key))

    @precondition(lambda self: self.sent)
    @rule(back=how_recent, bare=st.booleans())
    def retry(self, back, bare):
        upload = self.sent[-back % len(self.sent)]
        self.send(upload._replace(epoch=None, key=None) if bare and upload.route != "/outcomes" else upload)

    @rule(patient=patients, baseline=baselines, correct=st.booleans())
    def set_baseline(self, patient, baseline, correct):
        body, query = {"covariates": baseline._asdict()}, {"correct": correct}
        response = self.closer.put(f"{route_of(patient)}/baseline", json=body, params=query)
        self.compare(response, self.model.set_baseline, patient, baseline, correct)

    @precondition(lambda self: any("batch_id" in batch.receipt for batch in self.model.batches))
    @rule(back=how_recent)
    def take_back(self, back):
        uploads = [batch for batch in self.model.batches if "batch_id" in batch.receipt]
        batch = uploads[-back % len(uploads)]
        if self.compare(
            self.closer.delete(f"/batches/{batch.receipt['batch_id']}"), self.model.take_back, batch
        ):
            self.note("a correction taken back", batch.receipt["corrected"])

    @rule(patient=patients)
    def erase(self, patient):
        epochs = sum(patient in self.model.baselines(epoch) for epoch in range(self.model.epoch + 1))
        if self.compare(self.closer.delete(route_of(patient)), self.model.erase, patient):
            self.note("an erasure from several epochs", epochs > 1)
            self.note("an erasure during a close", self.model.state != "open")

    @rule(patient=patients)
    def look_up(self, patient):
        response = self.closer.get(f"{route_of(patient)}/scores")
        if self.compare(response, self.model.look_up, patient):
            self.note("a stale baseline", response.json()["baseline"]["stale"])

    @rule(patient=patients, index=st.integers(0, 2), status=st.sampled_from(["acted", "declined"]))
    def act(self, patient, index, status):
        response = self.closer.post(f"{route_of(patient)}/actions", json={"index": index, "status": status})
        self.note("an action", self.compare(response, self.model.act, patient, index, status))

    @rule()
    def export(self):
        rows = list(map(json.loads, self.closer.get("/scores?format=jsonl").text.splitlines()))
        assert_agrees(rows, self.model.export(), "the export")
        self.note("a withheld patient", any(row["withheld"] for row in rows))

    @rule(offset=st.sampled_from([0, 0, 0, -1, 1]), pending=on_pending)
    def close(self, offset, pending):
        epoch = max(0, self.model.epoch + offset)
        response = self.closer.post("/epochs/close", json={"epoch": epoch, "pending": pending})
        if self.compare(response, self.model.close, epoch, pending):
            assert response.status_code == (202 if response.json()["state"] == "fitting" else 200)

    @precondition(lambda self: self.model.state != "open")
    @rule(decision=decisions)
    def decide(self, decision):
        model, route = self.model, f"/epochs/{self.model.epoch}"
        if decision == "fit":
            self.fit()
        elif decision == "cancel":
            self.note(
                "a cancelled fit", self.compare(self.closer.post(f"{route}/cancel"), model.reopen, "fitting")
            )
        elif decision == "reject":
            self.note(
                "a rejection", self.compare(self.closer.post(f"{route}/reject"), model.reopen, "review")
            )
        else:
            own = decision == "approve own"
            response = (self.closer if own else self.approver).post(f"{route}/approve")
            self.note("an approval", self.compare(response, model.approve, by_closer=own))

    # Single steps seldom add up to a closed epoch, so these two take several at once.
    @rule(
        pending=on_pending,
        then=st.sampled_from([(), ("cancel",), ("fit",), ("fit", "reject"), ("fit", "approve own")]),
    )
    def fill_and_close(self, pending, then):
        model = self.model
        rest = [patient for patient in PATIENTS if patient not in model.baselines(model.epoch)]
        rows = tuple(
            (patient, Baseline(20 + 5 * n + model.epoch, n % 3 == 0), None if n == 4 else n % 2)
            for n, patient in enumerate(rest)
        )
        if rows:
            self.send(Upload("/observations", rows, epoch=model.epoch, key=f"fill{len(self.sent)}"))
        self.close(0, pending)
        for decision in then:
            self.decide(decision)

    @rule(pending=st.sampled_from(["exclude", "no_event"]))
    def see_an_epoch_through(self, pending):
        self.fill_and_close(pending, ("fit", "approve"))

    def fit(self):
        model = self.model
        epoch, pending = model.epoch, model.describe_epoch(model.epoch)["pending"]
        self.server.fit()
        if model.state == "fitting":
            model.fit(looks_wrong=bool(self.closer.get(f"/epochs/{epoch}").json()["review_reasons"]))
            self.note(f"a close with pending={model.on_pending}", pending and model.epoch > epoch)

    @rule(count=st.sampled_from([1, 1, 2, 0]))
    def withdraw(self, count):
        index, was_closing = max(0, len(self.model.stack) - count), self.model.state != "open"
        response = self.closer.post("/stack/withdraw", json={"from_index": index, "reason": "A mistake."})
        if self.compare(response, self.model.withdraw, index):
            self.note("a withdrawal of part of the stack", index > 0)
            self.note("a withdrawal during a close", was_closing)

    @rule(fraction=fractions)
    def restart_or_cancel_it(self, fraction):
        if fraction is None:
            response = self.closer.delete("/stack/restart")
            self.note("a cancelled restart", self.compare(response, self.model.cancel_restart))
            return
        key = self.holdout_keys.next = self.steps.to_bytes(32)
        response = self.closer.post("/stack/restart", json={"holdout_fraction": fraction})
        if self.compare(response, self.model.restart, fraction, key):
            self.note(f"a restart for {'this' if response.json()['in_effect'] else 'the next'} epoch")

    @invariant()
    def agrees(self):
        """Serving patients would change when a restart begins, so that is left to the rules."""
        model, self.steps = self.model, self.steps + 1
        assert_agrees(
            self.closer.get("/epochs/current").json(), model.describe_epoch(model.epoch), "the epoch"
        )
        assert_agrees(self.closer.get("/stack").json(), model.describe_stack(), "the stack")
        self.note("a stack of three", len(model.stack) >= 3)
        self.note("a new generation", model.generation)
        if self.steps % STEPS_A_WALK == 0:
            self.answers_for_the_past()

    def answers_for_the_past(self):
        self.export()
        epochs = [self.model.describe_epoch(epoch) for epoch in range(self.model.epoch + 1)]
        assert_agrees(self.closer.get("/epochs").json()["items"], epochs, "the epochs")
        for patient, answers in self.model.history.items():
            served = self.closer.get(f"{route_of(patient)}/history").json()["items"]
            assert_agrees(served[::-1], answers, "the history")
            assert not any(each["reproduced"] is False for each in served)
        assert_agrees(self.closer.get("/verify").json(), {"ok": True, "problems": []})
