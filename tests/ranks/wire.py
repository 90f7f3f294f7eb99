"""Two ranks, each in a network namespace of its own, for test_wire.py. It needs root's powers.

Each namespace has one TUN device, and this process carries the packets between them, late.
"""

import ctypes
import fcntl
import os
import select
import signal
import struct
import subprocess
import sys
import time
from collections import deque
from functools import partial
from pathlib import Path
from unittest import mock

import torch

import torchsmc
from tests.ranks.cases import QUIET, table
from tests.ranks.launching import fork_rank, run_cases
from torchsmc.runtime.ranks import join

#: Seconds that a packet takes, and that a rank waits for the other.
DELAY, TIMEOUT = 0.001, 5.0
_CLONE_NEWNET, _TUNSETIFF, _BARE_TUN = 0x40000000, 0x400454CA, 0x1001


def enter_namespace(rank):
    """Move into a new one, and give the far end of its only device."""
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot make a network namespace")
    end = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(end, _TUNSETIFF, struct.pack("16sH", b"wire", _BARE_TUN))
    steps = f"addr add 10.0.0.{rank + 1}/24 dev wire\nlink set wire up\nlink set lo up\n"
    subprocess.run(["ip", "-batch", "-"], input=steps, text=True, check=True)
    return end


def run_pair(cases, folder):
    """A dead rank's wire goes dead too, so its peer hears nothing, as when a machine is lost."""
    ends, pids, under_way = [], set(), deque()
    for rank in (0, 1):
        ends.append(enter_namespace(rank))
        pids.add(fork_rank(rank, 2, cases, folder))
    while pids:
        wait = under_way[0][0] - time.monotonic() if under_way else 0.02
        for end in select.select(ends, [], [], max(wait, 0))[0]:
            other = ends[1 - ends.index(end)]
            under_way.append((time.monotonic() + DELAY, other, os.read(end, 2**16)))
        while under_way and under_way[0][0] <= time.monotonic():
            _, end, packet = under_way.popleft()
            if not (folder / "cut").exists():
                os.write(end, packet)
        pids -= {pid for pid in pids if os.waitpid(pid, os.WNOHANG)[0]}
    (folder / "cut").unlink(missing_ok=True)


def seconds_of_a_sum(folder, rank):
    ranks = join(True, torch.device("cpu"), TIMEOUT)
    ranks.count(0)
    start = time.monotonic()
    for _ in range(10):
        ranks.count(0)
    return (time.monotonic() - start) / 10, os.readlink("/proc/self/ns/net")


JOBS = {
    "filter": ("bought ~ x + town", {"start_rows": 512}),
    "chains": ("spend ~ x + (1 | shop)", {"num_draws": 8, "burn_in": 3}),
}


def fit(name, folder, rank, checkpoint=None):
    formula, options = JOBS[name]
    if rank is not None:
        options = options | {"distributed": True, "timeout": TIMEOUT}
    if checkpoint:
        options |= {"checkpoint": folder / checkpoint, "checkpoint_every": 0}
    return dict(torchsmc.regress(formula, folder / "rows.parquet", **QUIET, **options).named.draws)


def fit_until_killed(name, folder, rank):
    """Rank 1 is, after the first checkpoint."""
    sampler = torchsmc.GibbsSampler if name == "chains" else torchsmc.ParticleFilter
    save = sampler.save

    def save_and_die(self, path):
        save(self, path)
        if rank == 1:
            (folder / f"{name}-lost.pt").write_bytes(path.read_bytes())
            time.sleep(10 * DELAY)
            (folder / "cut").touch()
            os.kill(os.getpid(), signal.SIGKILL)

    with mock.patch.object(sampler, "save", save_and_die):
        fit(name, folder, rank, f"{name}.pt")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    os.environ.update(MASTER_ADDR="10.0.0.1", MASTER_PORT="29500", GLOO_SOCKET_IFNAME="wire")
    table().to_parquet(folder / "rows.parquet", row_group_size=1000)
    run_cases({name: partial(fit, name) for name in JOBS}, folder, None)
    for name in JOBS:
        run_pair({f"{name}-killed": partial(fit_until_killed, name)}, folder)
    whole = {name: partial(fit, name) for name in JOBS}
    resumed = {f"{name}-resumed": partial(fit, name, checkpoint=f"{name}.pt") for name in JOBS}
    run_pair({"sum": seconds_of_a_sum, **whole, **resumed}, folder)
