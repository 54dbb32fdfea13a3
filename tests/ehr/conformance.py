"""What the specifications require of an answer. Tests read every answer through these."""

import re

from fhir.resources.R4B import get_fhir_model_class

from tests.ehr.clients import SERVICE
from tests.registry.ward import ok

STATUSES = {
    "registered",
    "preliminary",
    "final",
    "amended",
    "corrected",
    "cancelled",
    "entered-in-error",
    "unknown",
}
ISSUE_TYPES = {"invalid", "login", "forbidden", "not-found", "not-supported", "conflict", "business-rule"}


def assert_nothing_empty(node):
    assert node is not None and node not in ("", [], {})
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            assert_nothing_empty(child)


def extensions(element, name):
    found = [each for each in element["extension"] if each["url"] == f"urn:stackscore:extension:{name}"]
    return [value for each in found for key, value in each.items() if key != "url"]


def _check_assessment(resource):
    """The library accepts a made-up status and a probability of 150."""
    assert re.fullmatch(r"[A-Za-z0-9.-]{1,64}", resource["id"])
    assert resource["status"] in STATUSES
    for index, prediction in enumerate(resource.get("prediction", [])):
        assert 0 <= prediction["probabilityDecimal"] <= 100
        assert extensions(prediction, "score-index") == [index]
        assert "%" in prediction["rationale"] and prediction["whenPeriod"]["start"]


def fhir(response, kind, status=200):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/fhir+json"
    resource = response.json()
    assert resource["resourceType"] == kind
    get_fhir_model_class(kind).model_validate(resource)
    assert_nothing_empty(resource)
    if kind == "RiskAssessment":
        _check_assessment(resource)
    if kind == "OperationOutcome":
        assert all(each["severity"] == "error" and each["code"] in ISSUE_TYPES for each in resource["issue"])
    if kind == "Bundle":
        assert (resource["type"], resource["link"][0]["relation"]) == ("searchset", "self")
        assert resource["total"] == len(resource.get("entry", []))
        for entry in resource.get("entry", []):
            assert entry["search"] == {"mode": "match"}
            assert entry["fullUrl"].endswith(f"/fhir/RiskAssessment/{entry['resource']['id']}")
            _check_assessment(entry["resource"])
    return resource


def assessment(api, patient_id):
    (entry,) = fhir(api.get("/fhir/RiskAssessment", params={"patient": patient_id}), "Bundle")["entry"]
    return entry["resource"]


def card_for(api, request, **more):
    """The one card of a hook call, or None."""
    answer = ok(api.post(SERVICE, json=request, **more), 200)
    if answer == {"cards": []}:
        return None
    (card,) = answer["cards"]
    assert_nothing_empty(card)
    assert len(card["summary"]) < 140 and card["source"]["label"]
    assert card["indicator"] in ("info", "warning", "critical")
    if "suggestions" in card:
        assert card["selectionBehavior"] == "any"
        assert all(each["uuid"] != card["uuid"] and each["label"] for each in card["suggestions"])
        assert all(each["display"] for each in card["overrideReasons"])
    return card


def shown(card):
    """The index and the percentage in a card's summary."""
    match = re.search(r": ([\d.]+)%.*\(score (\d+)", card["summary"])
    return int(match[2]), float(match[1])


def accepted(card):
    suggestions = [{"id": card["suggestions"][0]["uuid"]}]
    return overridden(card) | {"outcome": "accepted", "acceptedSuggestions": suggestions}


def overridden(card):
    return {"card": card["uuid"], "outcome": "overridden", "outcomeTimestamp": "2026-01-05T10:00:00Z"}


def feed_back(api, *items, **more):
    return ok(api.post(f"{SERVICE}/feedback", json={"feedback": items}, **more), 200)["results"]
