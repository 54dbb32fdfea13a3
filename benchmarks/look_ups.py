"""A patient's sequence over HTTP, beside MLflow's model server with the very same 21 models.

python -m benchmarks.look_ups [--quick]

MLflow is sent the covariates, and has no look-up, token or access record to pay for.
"""

import json
import random
import tempfile

from benchmarks.bulk_scoring import fitted_stack
from benchmarks.peers import mlflow_server
from benchmarks.registries import DATABASES, WORLD, is_quick, primary_care_extract, registry
from benchmarks.traffic import http_request, saturate

CONNECTIONS = (1, 16)


def measure(port, next_request, check, seconds):
    """The traffic at each number of connections, after a warm-up."""
    saturate(port, next_request, connections=4, seconds=seconds / 2)
    runs = [saturate(port, next_request, connections=each, seconds=seconds) for each in CONNECTIONS]
    for traffic in runs:
        check(traffic)
    return runs


def of_mlflow(extract, models, seconds):
    def invocation():
        row = random.randrange(len(extract.ids))
        body = json.dumps({"inputs": [extract.values[row].tolist()]}).encode()
        return row, http_request("POST", "/invocations", ["Content-Type: application/json"], body)

    def check(traffic):
        extract.check(traffic, models, lambda answer: answer["predictions"][0])

    with mlflow_server(models) as port:
        return measure(port, invocation, check, seconds)


def of_stackscore(kind, extract, models, scores, seconds):
    with registry(kind, scores) as (server, admin):
        extract.upload(admin)
        return measure(server.port, extract.look_up, lambda traffic: extract.check(traffic, models), seconds)


def main(argv=None):
    patients, seconds = (5_000, 1) if is_quick(__doc__, argv) else (100_000, 8)
    with tempfile.TemporaryDirectory() as folder:
        extract, tenfold = (primary_care_extract(folder, size) for size in (patients, 10 * patients))
        print(
            "| 21 scores | Server | Patients | Alone, median ms | Requests a second, 16 connections | Ratio |"
        )
        print("|---|---|---|---|---|---|")

        def show(learner, server, stored, runs, ratio):
            figures = f"{runs[0].milliseconds(50):.1f} | {runs[1].rate:,.0f}"
            print(f"| {learner} | {server} | {stored:,} | {figures} | {ratio} |", flush=True)

        for learner in ("logistic", "boosting"):
            models, scores = fitted_stack(WORLD, learner)
            peer = of_mlflow(extract, models, seconds)
            show(learner, "MLflow", 0, peer, "")
            best = max(traffic.rate for traffic in peer)
            for kind in DATABASES:
                ours = of_stackscore(kind, extract, models, scores, seconds)
                show(learner, kind, patients, ours, f"{ours[1].rate / best:.1f}× MLflow's best")
                if learner == "logistic":
                    more = of_stackscore(kind, tenfold, models, scores, seconds)
                    show(learner, kind, 10 * patients, more, f"{ours[1].rate / more[1].rate:.2f}× the time")


if __name__ == "__main__":
    main()
