"""A million-row CSV file, validated and stored over HTTP, beside `pandas.read_csv` and `to_sql`.

python -m benchmarks.uploads [--quick]
"""

import tempfile
import time

import numpy as np

from benchmarks import peers
from benchmarks.registries import (
    DATABASES,
    WORLD,
    empty_database,
    is_quick,
    primary_care_extract,
    registry,
    require,
)


def time_ours(kind, extract):
    with registry(kind) as (_, admin):
        began = time.perf_counter()
        extract.upload(admin)
        seconds = time.perf_counter() - began
        for row in np.linspace(0, len(extract.ids) - 1, 20, dtype=int):
            (revision,) = admin.get(f"/patients/{extract.ids[row]}/revisions").json()["items"]
            sent = [
                each.plain(value)
                for each, value in zip(WORLD.definition.covariates, extract.values[row], strict=True)
            ]
            require(list(revision["covariates"].values()) == sent, "a stored baseline is not the one sent")
    return seconds


def time_pandas(kind, extract, driver):
    with empty_database(kind) as url:
        target = url.removeprefix("sqlite:///") if driver == "sqlite3" else url
        seconds, rows = peers.run("load_with_pandas.py", extract.path, target).split()
    require(int(rows) == len(extract.ids), "pandas lost rows")
    return float(seconds)


def main(argv=None):
    rows = 20_000 if is_quick(__doc__, argv) else 1_000_000
    print(f"| {rows:,} rows into | stackscore, s | pandas through | pandas, s | Ratio |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        extract = primary_care_extract(folder, rows)
        for kind in DATABASES:
            ours = time_ours(kind, extract)
            for driver in ("SQLAlchemy", "sqlite3") if kind == "SQLite" else ("SQLAlchemy",):
                theirs = time_pandas(kind, extract, driver)
                print(f"| {kind} | {ours:.1f} | {driver} | {theirs:.1f} | {theirs / ours:.1f}× |", flush=True)


if __name__ == "__main__":
    main()
