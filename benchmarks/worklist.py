"""The first page of a practice's worklist, in look-ups' time, among few patients and among ten times as many.

python -m benchmarks.worklist [--quick] [--database NAME] [--patients N] [--practice N]

A page has 100 patients. It is timed in four states: at a clinician's first visit, the worker having ranked their
list; with nothing changed since the last page; after a colleague has acted for five of the practice's patients; and
ahead of the worker, as in the moments after an upload, when the request itself must score the whole practice.
"""

import json
import tempfile
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl

from app.db.database import Database
from app.services.state.rankings import stored_lists
from app.stacking.definition import Definition
from benchmarks.bulk_scoring import fitted_stack
from benchmarks.processes import wait_for
from benchmarks.registries import WORLD, primary_care_extract, registry, require, warm_up
from benchmarks.sizes import options
from benchmarks.traffic import http_request, saturate

SCORES, PAGE, TURNS = 5, 100, 30
STATES = ("First visit", "Unchanged", "After actions", "Ahead of the worker")
DEFINITION = Definition(**WORLD.definition.model_dump(mode="json") | {"site": {"name": "practice"}})


def with_practices(extract, size):
    """The first `size` rows are practice 0, and so on. Ids are in no order, so each practice is spread out."""
    path = Path(extract.path).with_suffix(".sites")
    rows = pl.scan_csv(extract.path, infer_schema=False)
    rows.with_columns(practice="P" + (pl.int_range(pl.len()) // size).cast(pl.String)).sink_csv(path)
    path.replace(extract.path)
    return extract


class Practice:
    """Its clinician, and what scikit-learn says that their list should be."""

    def __init__(self, server, admin, extract, models, number, size):
        wanted = {"name": "A clinician", "role": "clinician", "sites": [f"P{number}"]}
        token = admin.post("/tokens", json=wanted).json()["token"]
        self._request = http_request("GET", "/worklist", [f"Authorization: Bearer {token}"])
        self._port, self._admin = server.port, admin
        rows = slice(number * size, (number + 1) * size)
        values, self._ids = extract.values[rows], extract.ids[rows]
        highs = DEFINITION.targets_of(DEFINITION.cohort_of(values))[:, 1:]
        risks = np.column_stack([model.predict_proba(values)[:, 1] for model in models])
        self._above = np.column_stack([risks - highs, np.full(size, -np.inf)])
        self._next = np.zeros(size, dtype=int)

    def _order(self):
        above = self._above[np.arange(len(self._ids)), self._next]
        return np.lexsort((self._ids, -above))[:PAGE], above

    def act(self, count):
        for row in self._order()[0][:count]:
            action = {"index": int(self._next[row]), "status": "acted"}
            self._admin.post(f"/patients/{self._ids[row]}/actions", json=action).raise_for_status()
            self._next[row] += 1

    def first_page(self):
        """Its time, in seconds."""
        answers = []
        while not answers:  # The first answer outlasts this run, and so is the only one.
            traffic = saturate(self._port, lambda: (None, self._request), connections=1, seconds=0.002)
            answers = traffic.answers
        _, status, body = answers[0]
        require(status == 200, body[:500])
        items, (rows, above) = json.loads(body)["items"], self._order()
        require([item["patient_id"] for item in items] == list(map(str, self._ids[rows])), "another order")
        require(np.allclose([item["above_target"] for item in items], above[rows], atol=1e-9), "other risks")
        return traffic.latencies[0]


def await_rankings(server, count):
    def are_stored():
        with database.read() as db:
            return len(stored_lists(db)) == count

    with closing(Database(server.database_url)) as database:
        wait_for(are_stored, "the worker to rank the lists", every=0.2)


class Run:
    """One registry's times. Of its practices, 0 is opened again and again, and the others once each."""

    def __init__(self, server, admin, extract, models, size, others):
        self._server, self._extract, self._models = server, extract, models
        self._practice = partial(Practice, server, admin, extract, models, size=size)
        self._usual, *self._ranked = map(self._practice, range(1 + others))
        self._unranked = list(range(1 + others, 1 + 2 * others))
        await_rankings(server, 1 + others)
        warm_up(server, extract.look_up)
        self._usual.first_page()
        self.times = {name: [] for name in ("Look-up", *STATES)}

    def take_turn(self):
        traffic = saturate(self._server.port, self._extract.look_up, connections=1, seconds=0.1)
        self._extract.check(traffic, self._models)
        self.times["Look-up"] += traffic.latencies
        self.times["Unchanged"].append(self._usual.first_page())
        self._usual.act(5)
        self.times["After actions"].append(self._usual.first_page())
        if self._ranked:
            self.times["First visit"].append(self._ranked.pop().first_page())
            self.times["Ahead of the worker"].append(self._practice(self._unranked.pop()).first_page())


def measure(kind, extracts, models, scores, size):
    """-> for each extract, the median seconds of a look-up and of each state. All of them take turns."""
    others = (len(extracts[0].ids) // size - 1) // 2
    with ExitStack() as running:
        runs = []
        for extract in extracts:
            server, admin = running.enter_context(registry(kind, scores, DEFINITION))
            extract.upload(admin)
            runs.append(Run(server, admin, extract, models, size, others))
        for run in runs * TURNS:
            run.take_turn()
        return [{name: median(each) for name, each in run.times.items()} for run in runs]


def main(argv=None):
    asked = options(__doc__, argv, patients=(5_000_000, 50_000), practice=(10_000, 1_000))
    models, scores = fitted_stack(WORLD, "boosting", SCORES)
    sizes = (asked.patients // 10, asked.patients)
    print(
        f"A practice of {asked.practice:,}, under {SCORES} boosted scores. Medians in ms, and in look-ups.\n"
    )
    print(f"| Database | Patients | Look-up | {' | '.join(STATES)} |\n{'|---' * 7}|")
    with tempfile.TemporaryDirectory() as folder:
        extracts = [with_practices(primary_care_extract(folder, size), asked.practice) for size in sizes]
        for kind in asked.databases:
            few, many = measure(kind, extracts, models, scores, asked.practice)
            for size, times in zip(sizes, (few, many), strict=True):
                pages = (
                    f"{1000 * times[each]:.1f} ({times[each] / times['Look-up']:.0f})" for each in STATES
                )
                print(f"| {kind} | {size:,} | {1000 * times['Look-up']:.2f} | {' | '.join(pages)} |")
            growth = (f"{many[each] / few[each]:.2f}×" for each in few)
            print(f"| {kind} | Ten times as many | {' | '.join(growth)} |", flush=True)


if __name__ == "__main__":
    main()
