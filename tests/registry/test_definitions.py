import pytest

from tests.registry.ward import (
    DEFINITION,
    PUBLISHED,
    audited,
    close,
    define,
    exported,
    ok,
    patients,
    refused,
    run_epoch,
    upload,
    with_stack,
)

AGE, SEX, SMOKER = DEFINITION["covariates"]


def cohort(name, **where):
    return {"name": name, "where": where}


def test_a_definition_reads_back_as_it_can_be_sent_and_a_repeat_changes_nothing(server):
    api = server.admin
    refused(api.get("/registry"), 404, "no_definition")
    refused(upload(api, patients(1)), 409, "no_definition")
    define(api)

    stored = ok(api.get("/registry"))

    assert ok(api.put("/registry", json=stored)) == stored
    assert (stored["cohorts"], stored["target"]) == (DEFINITION["cohorts"], 0.2)
    assert len(audited(api, "registry.defined")) == 1


def test_an_unsound_definition_is_refused_with_its_reason(sqlite_server):
    for changes, reason in [
        ({"covariates": [AGE, AGE | {"name": "AGE"}]}, "cannot be told apart"),
        ({"covariates": [AGE, SEX | {"aliases": ["Patient ID"]}]}, "cannot be told apart"),
        ({"covariates": [AGE, SEX | {"levels": ["male", "Male"]}]}, "cannot be told apart"),
        ({"covariates": [AGE, SEX | {"levels": []}]}, "needs levels"),
        ({"covariates": [AGE | {"min": 200}]}, "min is above max"),
        ({"covariates": [AGE | {"requird": True}]}, "requird"),
        ({"target": 20}, "less than 1"),
        ({"target": [0.3, 0.2]}, "[low, high]"),
        ({"cohorts": [cohort("a", age={"below": 50}), cohort("b", age={"from": 49})]}, "overlap"),
        ({"cohorts": [cohort("a", age={"below": 50}), cohort("b", sex={"in": ["male"]})]}, "overlap"),
        ({"cohorts": [cohort("a", smoker={"in": [True]})]}, "modifiable"),
        ({"cohorts": [cohort("a", sex={"in": ["robot"]})]}, "not a value"),
        ({"cohorts": [cohort("a", height={"from": 1})]}, "not a covariate"),
        ({"name": "a\0b"}, "control characters"),
    ]:
        problem = refused(
            sqlite_server.admin.put("/registry", json=DEFINITION | changes), 422, "invalid_request"
        )
        assert reason in problem["detail"]


def test_baselines_stored_under_an_old_definition_keep_their_meaning(server):
    api = server.admin
    with_stack(api)
    ok(upload(api, patients(seed=1)))
    before = exported(api)

    define(
        api,
        covariates=[
            SMOKER,
            {"name": "bmi", "type": "number"},
            SEX | {"levels": ["x", "male", "female"]},
            AGE,
        ],
    )

    assert exported(api) == {each: row | {"imputed": ["bmi"]} for each, row in before.items()}
    assert ok(upload(api, patients(301, seed=1)))["unchanged"] == 300
    assert close(api)["state"] == "closed"
    assert [each["version"] for each in ok(api.get("/registry/history"))["items"]] == [1, 2]


def test_a_change_that_would_break_a_score_is_refused_and_names_it(server):
    api = server.admin
    define(api)
    ok(api.post("/stack/import", json=PUBLISHED | {"coefficients": {"age": 0.02}}))
    run_epoch(api)

    for changes, index in [
        ({"covariates": [AGE, SEX]}, 1),
        ({"covariates": [AGE, SEX | {"levels": ["female"]}, SMOKER]}, 1),
        ({"covariates": [AGE, SEX, SMOKER | {"type": "number"}]}, 1),
        ({"covariates": [SEX, SMOKER], "cohorts": []}, 0),
        ({"outcome": {"name": "died", "horizon_days": 365}}, 0),
        ({"outcome": {"name": "admitted", "horizon_days": 30}}, 0),
    ]:
        problem = refused(api.put("/registry", json=DEFINITION | changes), 409, "breaks_score")
        assert f"score {index}" in problem["detail"]


@pytest.mark.parametrize(
    "changes",
    [
        {"patient_id": {"scheme": "nhs"}},
        {"outcome": {"name": "died"}},
        {"covariates": [AGE | {"unit": "months"}, SEX]},
        {"covariates": [AGE | {"unit": "years"}, SEX | {"levels": ["f", "m"]}]},
    ],
)
def test_a_change_of_meaning_waits_until_no_baseline_would_be_misread(sqlite_server, changes):
    api = sqlite_server.admin
    sound = DEFINITION | {"covariates": [AGE | {"unit": "years"}, SEX]}
    define(api, **sound)
    batch = ok(upload(api, [{"patient_id": "a", "age": 50, "admitted": 1}]))

    refused(api.put("/registry", json=sound | changes), 409, "breaks_baselines")
    ok(api.delete(f"/batches/{batch['batch_id']}"))
    ok(api.put("/registry", json=sound | changes))
