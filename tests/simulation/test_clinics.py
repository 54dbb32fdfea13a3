"""Simulated clinics against the real service, over HTTP."""

from dataclasses import replace

import numpy as np
import pytest

from app.errors import Unavailable
from app.simulation.behaviour import FIRST_THREE
from app.simulation.calendar_clinics import fill_registry
from app.simulation.clinics import Clinics
from app.simulation.scenario import Plan
from app.simulation.worlds import primary_care
from stackscore_client import Client

PLAN = Plan(patients=2_000, learner="logistic", assessed=3_000)


@pytest.fixture
def client(server):
    with Client(server.url, server.admin_token) as client:
        yield client


@pytest.fixture
def sqlite_client(sqlite_server):
    with Client(sqlite_server.url, sqlite_server.admin_token) as client:
        yield client


def clinics_after(epochs, client, plan):
    clinics = Clinics(client, primary_care(plan.seed), plan, in_person=3)
    clinics.define()
    for _ in range(epochs):
        clinics.run_epoch()
    return clinics


@pytest.mark.long
def test_clinics_at_least_halve_the_gap(client):
    clinics = clinics_after(9, client, PLAN)
    assert len(client.stack()["scores"]) == 9
    assert clinics.gaps[-1] < clinics.gaps[0] / 2
    fresh = clinics.assess()
    assert fresh.gap < fresh.gaps[0] / 2


@pytest.mark.long
def test_after_drift_a_restart_is_calibrated_to_untreated_risk_and_a_naive_refit_is_not(client):
    clinics = clinics_after(6, client, replace(PLAN, patients=1_500))
    clinics.world = clinics.world.drifted(1.0)
    values = PLAN.assessment(clinics.world)
    untreated = clinics.world.risk(values)
    high = untreated > np.median(untreated)

    def errors(index):
        """The mean error of one score, for patients at high risk and at low."""
        error = clinics.calculate(values)[:, index] - untreated
        return np.array([error[high].mean(), error[~high].mean()])

    stale = errors(0)
    clinics.plan = replace(PLAN, patients=4_000)
    clinics.run_epoch()
    naive = errors(-1)  # the score that would replace the first, fitted on everyone
    assert client.restart(0.5)["in_effect"]
    clinics.plan = replace(PLAN, patients=12_000)
    clinics.run_epoch()

    stack = client.stack()
    assert (stack["generation"], len(stack["scores"])) == (1, 1)
    # The service draws the holdout with a secret key. 0.04 is over four standard errors at this size.
    assert np.abs(errors(0)).max() < 0.04
    assert stale[0] < -0.1
    assert naive[0] < -0.1


@pytest.mark.long
def test_clinics_record_acting_or_declining_for_each_score_in_order(sqlite_client):
    clinics_after(5, sqlite_client, replace(PLAN, patients=500, behaviour=FIRST_THREE))
    recorded = [entry["details"] for entry in sqlite_client.audit(action="action.recorded")][::-1]
    last_epoch = [(each["index"], each["status"]) for each in recorded if each["epoch"] == 4]
    assert last_epoch == [(0, "acted"), (1, "acted"), (2, "acted"), (3, "declined")] * 3


@pytest.mark.long
def test_a_filled_registry_has_a_stack_and_patients_waiting_to_be_seen(sqlite_client):
    closed = []
    waiting = fill_registry(
        sqlite_client, patients=500, epochs=2, learner="logistic", waiting=30, on_epoch=closed.append
    )
    assert [(epoch["state"], epoch["rows"]) for epoch in closed] == [("closed", 500)] * 2
    assert sqlite_client.epoch()["pending"] == len(waiting) == 30
    sequence = sqlite_client.sequence(waiting[-1])
    assert (len(sequence["scores"]), sequence["next_index"], sequence["baseline"]["stale"]) == (2, 0, False)


def test_clinics_stop_when_a_score_is_held_for_review(sqlite_client):
    clinics = clinics_after(0, sqlite_client, replace(PLAN, patients=500))
    sqlite_client.define(sqlite_client.definition() | {"review": True})
    with pytest.raises(Unavailable, match="held for review"):
        clinics.run_epoch()
