"""Ranks as forks of one process, which saves importing torch for each."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]
LOOPBACK = {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
if sys.platform == "linux":
    LOOPBACK["GLOO_SOCKET_IFNAME"] = "lo"


def loopback_environment():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return {**os.environ, **LOOPBACK, "MASTER_PORT": str(server.getsockname()[1])}


def launch(module, folder, environment, prefix=()):
    """Run a module that forks its ranks, and leave none of them behind."""
    command = [*prefix, sys.executable, "-m", module, str(folder)]
    environment = environment | {"TMPDIR": str(folder)}  # a killed rank leaves its scratch files
    options = {"cwd": ROOT, "env": environment, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, process_group=0, **options) as process:
        try:
            errors = process.communicate(timeout=600)[1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, errors


def run_cases(cases, folder, rank):
    """Leave each one's result, or else its error, for `outcome`."""
    for name, case in cases.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                result = case(folder, rank)
            except Exception as error:
                error.add_note(traceback.format_exc())
                result = error
        kinds = [each.message.kind for each in caught if hasattr(each.message, "kind")]
        (folder / f"{name}-{rank}.pickle").write_bytes(pickle.dumps((result, kinds)))


def fork_rank(rank, size, cases, folder):
    """Gives the id of a process that runs the cases."""
    if pid := os.fork():
        return pid
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(size))
    try:
        run_cases(cases, folder, rank)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def outcome(folder, name, rank, warned=()):
    """Raises what the rank raised. It must have given just the `warned` kinds of warning."""
    result, kinds = pickle.loads((folder / f"{name}-{rank}.pickle").read_bytes())
    if isinstance(result, Exception):
        raise result
    assert warned is None or set(kinds) == set(warned)
    return result
