"""A patient's sequence over HTTP, beside MLflow's model server with the very same 21 models.

python -m benchmarks.look_ups [--quick]

MLflow is sent the covariates, and has no look-up, token or access record to pay for.
"""

import json
import random
import tempfile
from contextlib import ExitStack
from itertools import product, zip_longest

import numpy as np

from benchmarks.bulk_scoring import fitted_stack
from benchmarks.peers import mlflow_server
from benchmarks.registries import DATABASES, WORLD, is_quick, primary_care_extract, registry
from benchmarks.traffic import http_request, saturate

CONNECTIONS = (1, 16, 64)


def measure(port, next_request, check, seconds):
    """The traffic at each number of connections, after a warm-up."""
    saturate(port, next_request, connections=4, seconds=seconds)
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


def growth(kind, extracts, models, scores, seconds):
    """The larger registry's time over the smaller's. They take turns, so that the machine's moods cancel."""
    with ExitStack() as running:
        servers = [running.enter_context(registry(kind, scores)) for _ in extracts]
        for extract, (server, admin) in zip(extracts, servers, strict=True):
            extract.upload(admin)
            saturate(server.port, extract.look_up, connections=4, seconds=seconds / 2)
        rates = np.zeros((2, len(extracts)))
        for _, (row, connections), (column, extract) in product(
            range(5), enumerate((1, 16)), enumerate(extracts)
        ):
            port = servers[column][0].port
            traffic = saturate(port, extract.look_up, connections=connections, seconds=seconds / 8)
            extract.check(traffic, models)
            rates[row, column] += traffic.rate
    return rates[:, 0] / rates[:, 1]


def show(learner, server, runs, against=()):
    """One row. `against` gives the rate that each of the busy runs is divided by."""
    cells = [learner, server, f"{runs[0].milliseconds(50):.1f}"]
    for traffic, other in zip_longest(runs[1:], against):
        cells.append(f"{traffic.rate:,.0f}" + (f" ({traffic.rate / other:.1f}×)" if other else ""))
    print(f"| {' | '.join(cells)} |", flush=True)


def main(argv=None):
    patients, seconds = (5_000, 1) if is_quick(__doc__, argv) else (100_000, 5)
    stacks = {learner: fitted_stack(WORLD, learner) for learner in ("logistic", "boosting")}
    with tempfile.TemporaryDirectory() as folder:
        extract, tenfold = (primary_care_extract(folder, size) for size in (patients, 10 * patients))
        print(
            "| 21 scores | Server | Alone, median ms | A second, 16 connections | A second, 64 connections |"
        )
        print("|---|---|---|---|---|")
        for learner, (models, scores) in stacks.items():
            peer = of_mlflow(extract, models, seconds)
            show(learner, "MLflow", peer)
            for kind in DATABASES:
                ours = of_stackscore(kind, extract, models, scores, seconds)
                show(learner, kind, ours, [max(traffic.rate for traffic in peer)] * 2)
        print("\n| Ten times the patients | Time of a look-up alone | At 16 connections |\n|---|---|---|")
        for kind in DATABASES:
            alone, busy = growth(kind, (extract, tenfold), *stacks["logistic"], seconds)
            print(f"| {kind} | {alone:.2f}× | {busy:.2f}× |", flush=True)


if __name__ == "__main__":
    main()
