"""Real patients, with the file's columns as they are."""

import csv
import io

import pytest
from sklearn.metrics import roc_auc_score

from stackscore_client import Client
from tests.shared import ROOT, shared_file

pytestmark = pytest.mark.long

DEFINITION = ROOT / "examples" / "support2" / "definition.toml"


@pytest.fixture
def lines():
    return shared_file("data/support2.csv").read_bytes().splitlines(keepends=True)


@pytest.fixture
def registry(server, aim, run):
    aim(server)
    run("define", DEFINITION)
    with Client(server.url, server.admin_token) as client:
        yield client


def test_three_epochs_give_a_stack_of_three(lines, registry):
    header, *rows = lines
    sequences = []
    for epoch in range(3):
        block = b"".join([header, *rows[3035 * epoch : 3035 * (epoch + 1)]])
        assert registry.upload_observations(block, epoch=epoch)["stored"] == 3035
        assert registry.close_epoch(epoch, wait=300)["state"] == "closed"
        sequences.append([score["risk"] for score in registry.sequence("1")["scores"]])
    assert [(score["index"], score["epoch"]) for score in registry.stack()["scores"]] == [
        (0, 0),
        (1, 1),
        (2, 2),
    ]
    assert sum(epoch["events"] for epoch in registry.epochs()) == 2360
    assert len(set(sequences[2])) == 3 and sequences == [sequences[2][:length] for length in (1, 2, 3)]


def test_the_logistic_score_reaches_an_auroc_of_0_82_on_every_fourth_row(lines, registry):
    header, *rows = lines
    registry.upload_observations(b"".join([header, *(row for n, row in enumerate(rows) if n % 4)]))
    assert registry.close_epoch(0, learner="logistic", wait=300)["rows"] == 6828

    unseen = b"".join([header, *rows[::4]])
    risks = [result["risks"][0] for result in registry.calculate(unseen)["results"]]
    died = [int(row["hospdead"]) for row in csv.DictReader(io.StringIO(unseen.decode()))]
    auroc = roc_auc_score(died, risks)
    print(f"AUROC {auroc:.4f}")
    assert auroc >= 0.82
