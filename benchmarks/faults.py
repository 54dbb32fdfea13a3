"""Kill the API and the worker, and restart PostgreSQL, during uploads and closes. Is anything lost?

python -m benchmarks.faults [--quick] [--database sqlite|postgresql]

Epoch after epoch, a client loads baselines, outcomes and corrections, each staged in several chunks, while a
ward records single baselines. Then it closes. It retries whatever got no answer, as the design tells it to.
After each fault the tables are read with plain SQL, and must hold all that was acknowledged, and either all or
none of what was not.
"""

import argparse
import random
import signal
import struct
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import httpx
import psutil
from sqlalchemy import create_engine, text

from benchmarks.processes import Postgres, Server, is_running, private_postgres, wait_for, worker


class Fault(NamedTuple):
    what: str
    during: str


API, WORKER, FIT = "SIGKILL of the API", "SIGKILL of the worker", "SIGKILL of the worker's fit process"
FAST, IMMEDIATE = "PostgreSQL restart, fast", "PostgreSQL restart, immediate"

# How many of each, in the full and in the short form.
KILLS = {
    Fault(API, "upload"): (110, 2),
    Fault(API, "close"): (10, 0),
    Fault(WORKER, "close"): (25, 1),
    Fault(FIT, "close"): (55, 1),
}
RESTARTS = {
    Fault(FAST, "upload"): (5, 1),
    Fault(IMMEDIATE, "upload"): (10, 1),
    Fault(FAST, "close"): (5, 0),
    Fault(IMMEDIATE, "close"): (5, 1),
}
MOST_IN_A_ROW = {"upload": 3, "close": 5}

PATIENTS = [f"p{number:05}" for number in range(14_000)]  # A chunk is 4,000.
DEFINITION = {
    "name": "faults",
    "outcome": {"name": "admitted"},
    "covariates": [{"name": "age", "type": "number"}],
    "learner": "logistic",
}
# The cap on attempts is lifted, or several faults in a row would rightly end a close.
SETTINGS = {"lease_seconds": 4, "fit_attempts": 1_000, "fit_jobs": 1}

Records = dict[str, tuple[float, int | None]]  # By patient: age and outcome.


class Violation(Exception):
    """A promise was broken."""


def require(promise: object, otherwise: str) -> None:
    if not promise:
        raise Violation(otherwise)


def counts_of(records: Records) -> tuple[int, int, int]:
    outcomes = [outcome for _, outcome in records.values()]
    return len(outcomes), outcomes.count(1), outcomes.count(None)


class Trial:
    """One registry, put through its faults."""

    def __init__(
        self, url: str, postgres: Postgres | None, plan: dict[Fault, int], cleanup: ExitStack
    ) -> None:
        self.url, self.postgres, self.cleanup = url, postgres, cleanup
        self.random = random.Random(0)
        self.to_come = [fault for fault, count in plan.items() for _ in range(count)]
        self.random.shuffle(self.to_come)
        self.made, self.landed = Counter(dict.fromkeys(self.to_come, 0)), Counter[Fault]()
        self.acknowledged: defaultdict[int, Records] = defaultdict(dict)
        self.epoch = self.rows_acknowledged = self.batches = self.files_left = 0
        self.fit_seconds = 0.2
        self.engine = create_engine(url.replace("postgresql:", "postgresql+psycopg:"), pool_pre_ping=True)
        cleanup.callback(self.engine.dispose)
        self.threads = ThreadPoolExecutor(2)
        cleanup.callback(self.threads.shutdown, wait=False)
        self.api = cleanup.enter_context(Server(url, forked=True, worker=False, **SETTINGS))
        self.worker = cleanup.enter_context(worker(url, **SETTINGS))
        self.admin = cleanup.enter_context(self.api.client())

    def run(self) -> None:
        self.api.await_ready()
        self.insist("PUT", "/registry", json=DEFINITION)
        while self.to_come:
            self.run_epoch()
            print(
                f"Epoch {self.epoch}: {self.made.total()} faults, {self.landed.total()} landed.",
                file=sys.stderr,
            )
            self.epoch += 1
            # A kind of fault that has always come too late has shown nothing yet.
            self.to_come = self.to_come or [fault for fault in self.made if not self.landed[fault]]
        self.check_the_whole()

    def run_epoch(self) -> None:
        ages = {patient: round(self.random.uniform(20, 90), 3) for patient in PATIENTS}
        outcomes = {patient: int(self.random.random() < age / 200) for patient, age in ages.items()}
        self.upload("/observations", "age", ages, {p: (age, None) for p, age in ages.items()})
        self.upload("/outcomes", "admitted", outcomes, {p: (ages[p], outcomes[p]) for p in PATIENTS})
        ages = {patient: age + 1 for patient, age in ages.items()}
        self.upload("/observations", "age", ages, {p: (ages[p], outcomes[p]) for p in PATIENTS}, correct=True)
        self.close()

    def upload(self, route: str, column: str, cells: dict[str, Any], effect: Records, **query: bool) -> None:
        body = "\n".join([f"patient_id,{column}", *(f"{patient},{cell}" for patient, cell in cells.items())])
        request = {"content": body, "params": {"epoch": self.epoch, **query}}
        known = self.acknowledged[self.epoch]
        for fault in self.draw("upload"):
            ((newest,),) = self.ask("SELECT coalesce(max(id), 0) FROM batches")
            struck = threading.Event()
            answer = self.threads.submit(self.attempt, "POST", route, **request)
            ward = self.threads.submit(self.record_baselines, struck)
            with self.engine.connect() as db:
                staged = text(
                    "SELECT 1 FROM revisions WHERE epoch = :e AND patient_id = :p AND batch_id > :b"
                )
                aim = {"e": self.epoch, "p": self.random.choice(PATIENTS), "b": newest}
                wait_for(lambda: answer.done() or db.scalar(staged, aim), "a staged row", every=0.01)  # noqa: B023
            time.sleep(self.random.uniform(0, 0.03))
            in_flight = not answer.done()
            struck.set()
            self.strike(fault)
            receipt = answer.result()
            if unanswered := ward.result():
                self.insist("PUT", f"/patients/{unanswered}/baseline", json={"covariates": {"age": 50}})
                self.acknowledge({unanswered: (50, None)})
            found = self.stored(self.epoch)
            self.landed[fault] += in_flight and found == known
            if found == known | effect:
                break
            require(found == known, "A batch is half stored, or an acknowledged row is lost.")
            require(receipt is None, "An acknowledged batch is lost.")
        receipt = self.insist("POST", route, **request)
        require(
            receipt["stored"] == len(cells), f"A receipt counts {receipt['stored']} of {len(cells)} rows."
        )
        self.acknowledge(effect)
        self.batches += 1

    def record_baselines(self, until: threading.Event) -> str | None:
        """Gives the patient whose baseline got no answer, if one did not."""
        while not until.wait(0.01):
            patient = f"ward{self.rows_acknowledged}"
            if not self.attempt("PUT", f"/patients/{patient}/baseline", json={"covariates": {"age": 50}}):
                return patient
            self.acknowledge({patient: (50, None)})
        return None

    def close(self) -> None:
        def ask_to_close() -> Any:
            return self.insist("POST", "/epochs/close", json={"epoch": self.epoch, "pending": "exclude"})

        seen = len(self.worker.logged("fit.started"))
        for fault in self.draw("close"):
            ask_to_close()
            wait_for(lambda: self.worker.logged("fit.started")[seen:] or self.is_closed(), "a fit", every=0.1)  # noqa: B023
            if self.is_closed():
                self.to_come.append(fault)
                break
            fit, seen = self.worker.logged("fit.started")[-1]["pid"], len(self.worker.logged("fit.started"))
            time.sleep(self.random.uniform(0, self.fit_seconds))
            fitting = is_running(fit) and not self.is_closed()
            self.strike(fault, fit)
            seen = 0 if fault.what == WORKER else seen
            # A fit outlives the API, and may outlive a restart of the database. The others must have cut it short.
            self.landed[fault] += fitting and not (fault.what in (WORKER, FIT) and self.is_closed())
            # Aim later after a hit and earlier after a miss, so that the commit itself is hit on any machine.
            self.fit_seconds *= 1.2 if fitting else 0.6
        wait_for(lambda: ask_to_close()["state"] != "fitting", "a close", every=0.2)
        self.check_epoch(self.epoch)

    def draw(self, during: str) -> Iterator[Fault]:
        for _ in range(MOST_IN_A_ROW[during]):
            if fault := next((fault for fault in self.to_come if fault.during == during), None):
                self.to_come.remove(fault)
                yield fault

    def strike(self, fault: Fault, fit: int | None = None) -> None:
        self.made[fault] += 1
        if fault.what == API:
            self.api.signal(signal.SIGKILL)
            self.api.wait()
            self.files_left += sum(path.is_file() for path in self.api.scratch.rglob("*"))
            self.api.close()
            self.api = self.cleanup.enter_context(
                Server(self.url, port=self.api.port, forked=True, worker=False, **SETTINGS)
            )
        elif fault.what == WORKER:
            self.worker.signal(signal.SIGKILL)
            try:
                wait_for(lambda: not self.worker.group(), "the worker's children to end")
            except TimeoutError:
                raise Violation("A killed worker left processes running.") from None
            self.worker.close()
            self.worker = self.cleanup.enter_context(worker(self.url, **SETTINGS))
        elif fault.what == FIT:
            with suppress(psutil.NoSuchProcess):
                if fit in self.worker.group():
                    psutil.Process(fit).kill()
        else:
            assert self.postgres is not None
            # A worker rides out an outage once it runs, but refuses to start in one, as it should.
            self.worker.await_log("worker.started")
            self.postgres.stop("fast" if fault.what == FAST else "immediate")
            self.postgres.start()
        self.api.await_ready()

    def attempt(self, method: str, route: str, **request: Any) -> Any:
        """The answer, or None if there was none or it said to try again."""
        try:
            response = self.admin.request(method, route, **request)
        except httpx.TransportError:
            return None
        if "Retry-After" in response.headers:
            return None
        require(response.is_success, f"{method} {route} gave {response.status_code}: {response.text}")
        return response.json()

    def insist(self, method: str, route: str, **request: Any) -> Any:
        return wait_for(lambda: self.attempt(method, route, **request), f"{method} {route}", every=0.5)

    def acknowledge(self, records: Records) -> None:
        self.acknowledged[self.epoch].update(records)
        self.rows_acknowledged += len(records)

    def ask(self, query: str, **parameters: object) -> list[Any]:
        with self.engine.connect() as db:
            return list(db.execute(text(query), parameters).all())

    def is_closed(self) -> bool:
        return self.ask("SELECT state FROM epochs WHERE number = :e", e=self.epoch)[0].state == "closed"

    def stored(self, epoch: int) -> Records:
        """What the tables hold, read without the service's code. The service's counts must agree."""
        records: Records = {}
        for patient, covariates, outcome in self.ask(
            "SELECT patient_id, covariates, outcome FROM revisions WHERE epoch = :e AND batch_id IN "
            "(SELECT id FROM batches WHERE state = 'stored') ORDER BY patient_id, revision",
            e=epoch,
        ):
            age, before = records.get(patient, (float("nan"), None))
            age = age if covariates is None else struct.unpack("<d", covariates)[0]
            records[patient] = (age, before if outcome is None else outcome)
        said = self.insist("GET", f"/epochs/{epoch}")
        counts = (said["rows"], said["events"], said["pending"])
        require(
            counts == counts_of(records), f"Epoch {epoch} counts {counts}, and holds {counts_of(records)}."
        )
        return records

    def check_epoch(self, epoch: int) -> None:
        known = self.acknowledged[epoch]
        require(self.stored(epoch) == known, f"Epoch {epoch} does not hold what was acknowledged.")
        scores = self.ask("SELECT id FROM scores WHERE epoch = :e", e=epoch)
        require(len(scores) == 1, f"Epoch {epoch} has {len(scores)} scores.")
        score = self.insist("GET", f"/stack/{epoch}")
        rows, events, pending = counts_of(known)
        fitted = (score["epoch"], score["provenance"]["rows"], score["provenance"]["events"])
        require(
            fitted == (epoch, rows - pending, events), f"Score {epoch} was not fitted on its epoch's rows."
        )

    def check_the_whole(self) -> None:
        for epoch in range(self.epoch):
            self.check_epoch(epoch)
        require(len(self.insist("GET", "/stack")["scores"]) == self.epoch, "The stack has a score too many.")
        ((batches,),) = self.ask("SELECT count(*) FROM batches WHERE state = 'stored' AND kind <> 'baseline'")
        require(batches == self.batches, f"{self.batches} batches were sent, and {batches} are stored.")
        verified = self.insist("GET", "/verify")
        require(verified["ok"], " ".join(verified["problems"]))
        wait_for(
            lambda: not self.ask("SELECT 1 FROM batches WHERE state <> 'stored'"), "the sweep", every=0.2
        )
        strays = self.ask("SELECT 1 FROM revisions WHERE batch_id NOT IN (SELECT id FROM batches) LIMIT 1")
        require(not strays, "Rows of an interrupted upload were left behind.")
        require(not self.files_left, f"Killed servers left {self.files_left} uploaded files on disk.")


def try_database(kind: str, *, quick: bool) -> tuple[Trial, str | None]:
    """The trial as far as it went, and the violation that ended it, if any did."""
    with ExitStack() as cleanup:
        postgres = cleanup.enter_context(private_postgres()) if kind == "postgresql" else None
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="stackscore-faults-"))
        url = postgres.new_database() if postgres else f"sqlite:///{folder}/registry.db"
        plan = {fault: counts[quick] for fault, counts in (KILLS | RESTARTS if postgres else KILLS).items()}
        trial = Trial(url, postgres, plan, cleanup)
        try:
            trial.run()
        except (Violation, TimeoutError) as violation:
            return trial, str(violation)
        return trial, None


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few faults of each kind")
    parser.add_argument("--database", choices=["sqlite", "postgresql"], help="by default, both")
    options = parser.parse_args(argv)
    kinds = [options.database] if options.database else ["sqlite", "postgresql"]
    results = {kind: try_database(kind, quick=options.quick) for kind in kinds}

    print("| Database | Fault | Aimed at | Made | Landed with rows staged or a fit running |")
    print("|---|---|---|--:|--:|")
    for kind, (trial, _) in results.items():
        for fault in filter(trial.made.get, KILLS | RESTARTS):
            print(f"| {kind} | {fault.what} | {fault.during} | {trial.made[fault]} | {trial.landed[fault]} |")
    print("\n| Database | Epochs closed | Batches | Rows acknowledged | Violation |\n|---|--:|--:|--:|---|")
    for kind, (trial, violation) in results.items():
        print(
            f"| {kind} | {trial.epoch} | {trial.batches} | {trial.rows_acknowledged:,} | {violation or 'none'} |"
        )
    return int(any(violation for _, violation in results.values()))


if __name__ == "__main__":
    sys.exit(main())
