"""Upload, `auto` close and export at the size of a nation: time, and the peak memory of the API and the worker.

python -m benchmarks.scale [--quick]
"""

import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import polars as pl
import psutil
from scipy.special import expit

from app.stacking.definition import Definition
from benchmarks.registries import (
    DATABASES,
    WORLD,
    Extract,
    close_epoch,
    is_quick,
    primary_care_extract,
    registry,
    require,
)

WIDE = 166


def wide_extract(folder, patients):
    """Shaped like SPARRA's inputs: mostly counts of past care, with some flags and measurements."""
    rng = np.random.default_rng(WIDE)
    counts = rng.poisson(rng.uniform(0.05, 3, 100), (patients, 100))
    flags = rng.random((patients, 50)) < rng.uniform(0.01, 0.4, 50)
    values = np.column_stack([counts, rng.normal(size=(patients, 16)).round(2), flags])
    weights = rng.normal(0, 0.08, WIDE)
    logit = (
        values @ weights
        - values.mean(axis=0) @ weights
        + 0.4 * np.tanh(values[:, 100] * values[:, 101])
        - 2.5
    )
    covariates = [{"name": f"x{i}", "type": "number" if i < 116 else "boolean"} for i in range(WIDE)]
    definition = Definition(name="wide", outcome={"name": "admitted"}, covariates=covariates)
    outcomes = (rng.random(patients) < expit(logit)).astype(np.int8)
    return definition, Extract.write(Path(folder) / "wide.csv", definition, values, outcomes, rng)


@contextmanager
def watching_memory(server):
    """Peak resident bytes of the API process, and of the worker's processes together."""
    peaks, done = {"api": 0, "worker": 0}, threading.Event()
    api = psutil.Process(server.pid)

    def watch():
        while not done.wait(0.1):
            with suppress(psutil.NoSuchProcess):
                peaks["api"] = max(peaks["api"], api.memory_info().rss)
                peaks["worker"] = max(
                    peaks["worker"], sum(each.memory_info().rss for each in api.children(True))
                )

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def export(admin, path):
    with admin.stream("GET", "/scores", timeout=1800) as response, path.open("wb") as file:
        file.writelines(response.raise_for_status().iter_bytes())


def check(admin, extract, path):
    listed = pl.read_csv(path, columns=["patient_id", "risk_0"], schema_overrides={"patient_id": pl.Int64})
    require(
        np.array_equal(listed["patient_id"], np.sort(extract.ids)), "the export is not of every patient, once"
    )
    epoch = admin.get("/epochs/0").json()
    require(abs(listed["risk_0"].mean() - epoch["events"] / epoch["rows"]) < 0.005, "the mean risk is off")
    for patient_id, risk in listed.sample(20, seed=0).iter_rows():
        require(
            admin.get(f"/patients/{patient_id}/scores").json()["scores"][0]["risk"] == risk, "a risk differs"
        )


def run(kind, definition, extract, smaller=None):
    """Print a row of the table, and return the total time."""
    path = extract.path.with_name("export.csv")
    with registry(kind, definition=definition) as (server, admin):
        with watching_memory(server) as peaks:
            marks = [time.perf_counter()]
            for step in (extract.upload, close_epoch, lambda admin: export(admin, path)):
                step(admin)
                marks.append(time.perf_counter())
        check(admin, extract, path)
    total = marks[-1] - marks[0]
    size = f"{len(extract.ids):,} × {len(definition.covariates)}"
    times = " | ".join(f"{seconds:.1f}" for seconds in np.diff(marks))
    ratio = f"{total / smaller:.1f}×" if smaller else ""
    print(
        f"| {kind} | {size} | {times} | {ratio} | {peaks['api'] / 1e9:.2f} | {peaks['worker'] / 1e9:.2f} |",
        flush=True,
    )
    return total


def main(argv=None):
    patients = 5_000 if is_quick(__doc__, argv) else 500_000
    print(
        "| Database | Rows × covariates | Upload, s | Close, s | Export, s | Against a tenth | API, GB | Worker, GB |"
    )
    print("|---|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        small, large = (primary_care_extract(folder, size) for size in (patients, 10 * patients))
        for kind in DATABASES:
            run(kind, WORLD.definition, large, run(kind, WORLD.definition, small))
        run("PostgreSQL", *wide_extract(folder, patients))


if __name__ == "__main__":
    main()
