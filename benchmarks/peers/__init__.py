"""What a team would use instead. The scripts here run in an environment of their own, apart from the product."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import httpx

from benchmarks.processes import free_port, wait_for

HERE = Path(__file__).resolve().parent
ENVIRONMENT = HERE.parent.parent / ".venv-peers"

# Models cross over as pickles, so both sides must have the same scikit-learn and NumPy.
PACKAGES = [
    "mlflow==3.18.*",
    "pandas",
    *(
        f"{name}=={version(name)}"
        for name in ("scikit-learn", "numpy", "sqlalchemy", "psycopg", "psycopg-binary")
    ),
]


@cache
def variables():
    """The environment variables of a peer, whose packages are installed on first use."""
    stamp = ENVIRONMENT / "installed.txt"
    if not stamp.exists() or stamp.read_text() != " ".join(PACKAGES):
        print(f"Installing the peers in {ENVIRONMENT.name} ...", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
        subprocess.run([ENVIRONMENT / "bin/pip", "install", "--quiet", *PACKAGES], check=True)
        stamp.write_text(" ".join(PACKAGES))
    path = f"{ENVIRONMENT / 'bin'}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path, "MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true"}


def run(script, *arguments):
    """What one of the scripts here prints."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["python", HERE / script, *map(str, arguments)]
        done = subprocess.run(command, env=variables(), cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{script} failed:\n{done.stderr}")
    return done.stdout


@contextmanager
def mlflow_server(models):
    """The port of MLflow's model server, one process, answering each row with every model's risk."""
    with tempfile.TemporaryDirectory() as name, (Path(name) / "log").open("w+") as log:
        folder, port = Path(name), free_port()
        (folder / "models.pickle").write_bytes(pickle.dumps(models))
        run("save_mlflow_model.py", folder / "models.pickle", folder / "model")
        command = (
            f"mlflow models serve -m model --env-manager local --host 127.0.0.1 --port {port} --workers 1"
        )
        server = subprocess.Popen(
            command.split(), env=variables(), cwd=folder, stdout=log, stderr=log, process_group=0
        )

        def answers():
            if server.poll() is not None:
                raise SystemExit(f"MLflow's server ended:\n{(folder / 'log').read_text()}")
            with suppress(httpx.TransportError):
                return httpx.get(f"http://127.0.0.1:{port}/ping", trust_env=False).is_success

        try:
            wait_for(answers, "MLflow's server", every=0.5)
            yield port
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)
            server.wait()
