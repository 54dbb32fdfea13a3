"""Look-ups at 100 a second while the same server takes a million-row upload, and while it fits them.

python -m benchmarks.busy [--quick]
"""

import tempfile
import time
from functools import partial

from benchmarks.bulk_scoring import fitted_stack
from benchmarks.registries import DATABASES, WORLD, close_epoch, is_quick, primary_care_extract, registry
from benchmarks.traffic import saturate, steady


def main(argv=None):
    patients = 5_000 if is_quick(__doc__, argv) else 100_000
    models, scores = fitted_stack(WORLD, "boosting")
    print("| Database | During | Requests | Failed | Median ms | 99th percentile ms | Slowest ms |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        stored = primary_care_extract(folder, patients)
        arriving = primary_care_extract(folder, 10 * patients, last_digit=1)
        for kind in DATABASES:
            with registry(kind, scores) as (server, admin):
                stored.upload(admin)
                saturate(server.port, stored.look_up, connections=1, seconds=3)
                for name, work in [
                    ("nothing", partial(time.sleep, 5)),
                    (f"an upload of {10 * patients:,} rows", partial(arriving.upload, admin)),
                    ("an `auto` fit", partial(close_epoch, admin)),
                ]:
                    traffic = steady(server.port, stored.look_up, rate=100, during=work)
                    failed = sum(status != 200 for _, status, _ in traffic.answers)
                    times = " | ".join(f"{traffic.milliseconds(each):.0f}" for each in (50, 99, 100))
                    print(f"| {kind} | {name} | {len(traffic.answers):,} | {failed} | {times} |", flush=True)
                    stored.check(traffic, models)


if __name__ == "__main__":
    main()
