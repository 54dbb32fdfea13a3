import csv
import json

import pytest
import typer
from matplotlib.image import imread
from typer.testing import CliRunner

from app.cli.simulate import Name, simulate
from app.errors import Conflict, Invalid
from app.simulation.experiments import EXPERIMENTS, Study, steps
from app.simulation.scenario import Plan
from stackscore_client import Denied
from tests.registry import ward

TINY = ("--patients", "500", "--scores", "2", "--learner", "logistic")


def run(*arguments):
    command = typer.Typer()
    command.command()(simulate)
    return CliRunner().invoke(command, [str(argument) for argument in arguments], catch_exceptions=False)


@pytest.mark.long
def test_with_no_name_every_experiment_prints_a_table_and_saves_a_csv_and_a_figure(tmp_path):
    result = run("--out", tmp_path / "new", *TINY)
    assert result.exit_code == 0
    assert list(Name) == list(EXPERIMENTS)
    for name in EXPERIMENTS:
        rows = list(csv.reader((tmp_path / "new" / f"{name}.csv").read_text("utf-8").splitlines()))
        assert len(rows) > 2
        assert rows[1][0][:20] in result.stdout
        assert imread(tmp_path / "new" / f"{name}.png").std() > 0.05, "the figure is blank"


@pytest.mark.long
def test_the_seed_decides_the_results(tmp_path):
    first, again, other = (
        json.loads(run("primary-care", "--json", "--seed", seed, "--out", tmp_path, *TINY).stdout)
        for seed in (1, 1, 2)
    )
    assert list(first) == ["primary-care"]
    assert first == again != other


@pytest.mark.long
def test_the_progress_bar_has_a_step_for_each_fit():
    plan, ticks = Plan(patients=500, scores=2, learner="logistic", assessed=1_000), []
    names = [name for name, experiment in EXPERIMENTS.items() if experiment.fits(plan)]
    study = Study(plan, lambda: ticks.append(1))
    for name in names:
        EXPERIMENTS[name].run(study)
    assert len(ticks) + len(names) == steps(names, plan)


@pytest.mark.parametrize(
    "arguments", [["theorem-9"], ["--patients", 5], ["--seed", -1], ["--learner", "x"], ["--drift", "nan"]]
)
def test_a_bad_option_is_a_usage_error(arguments, tmp_path):
    assert run(*arguments, "--out", tmp_path / "new").exit_code == 2
    assert not (tmp_path / "new").exists()


def test_a_folder_that_cannot_be_written_is_refused_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(Invalid, match="Give another --out"):
        run("--out", tmp_path / "file")


@pytest.mark.long
def test_a_run_against_a_service_finds_what_the_run_in_process_does(sqlite_server, tmp_path):
    live = run("--url", sqlite_server.url, "--token", sqlite_server.admin_token, "--out", tmp_path, *TINY)
    assert live.stdout == run("primary-care", "--out", tmp_path, *TINY).stdout
    assert len(sqlite_server.admin.get("/stack").json()["scores"]) == 2


@pytest.mark.long
def test_the_calendar_runs_against_a_service_too(sqlite_server, tmp_path):
    at = ("--url", sqlite_server.url, "--token", sqlite_server.admin_token)
    ours, every, *_ = json.loads(run("calendar", *at, "--json", "--out", tmp_path, *TINY).stdout)["calendar"][
        "rows"
    ]
    assert ours["scores"] == len(sqlite_server.admin.get("/stack").json()["scores"]) == 2
    assert every["scores"] == 5


def test_a_registry_in_use_is_refused_and_left_as_it_was(sqlite_server, tmp_path):
    ward.with_stack(sqlite_server.admin)
    audit = sqlite_server.admin.get("/audit").json()
    with pytest.raises(Conflict, match="already has a definition"):
        run("--url", sqlite_server.url, "--token", sqlite_server.admin_token, "--out", tmp_path, *TINY)
    assert sqlite_server.admin.get("/audit").json() == audit


def test_a_service_needs_its_admin_token_and_runs_only_primary_care(sqlite_server, tmp_path):
    at = ("--url", sqlite_server.url, "--out", tmp_path)
    with pytest.raises(Invalid, match="admin token"):
        run(*at)
    with pytest.raises(Denied):
        run(*at, "--token", sqlite_server.token("data"))
    with pytest.raises(Invalid, match="Only primary-care"):
        run("curved", *at, "--token", sqlite_server.admin_token)


def test_the_usual_address_of_a_real_registry_is_never_simulated_into(sqlite_server, tmp_path, monkeypatch):
    monkeypatch.setenv("STACKSCORE_URL", sqlite_server.url)
    monkeypatch.setenv("STACKSCORE_TOKEN", sqlite_server.admin_token)
    assert run("primary-care", "--out", tmp_path, *TINY).exit_code == 0
    assert sqlite_server.admin.get("/registry").status_code == 404
