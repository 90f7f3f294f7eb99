"""Two ranks against one process, with a core each, and from that an estimate for many machines.

Each run is a default fit of Parquet files, in new processes. The clock starts after the imports and
a small fit, which loads the kernels, and with the files in the system's cache.
"""

import json
import math
import os
import pickle
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.contenders import peak_megabytes
from experiments.benchmarks.multilevel import load
from experiments.common import make_parser, report
from experiments.datasets import simulate_outpic
from torchsmc import TableFit
from torchsmc.data import TableDataset
from torchsmc.data.stream import MAX_BLOCK_ROWS
from torchsmc.runtime.ranks import DistributedRanks

#: The formula, and the share of `--size` that are its rows.
CASES = {"logistic": ("y ~ .", 1.0), "crossed": ("y ~ x1 + x2 + (1 | a) + (1 | b)", 0.1)}
NUM_FILES = 20
#: Of the network that the estimate assumes: seconds one way, and bytes a second (10 Gbit).
LATENCY, BANDWIDTH = 1e-4, 1.25e9


def write_files(name, folder, num_rows, seed):
    folder.mkdir()
    whole = load("simulated", None, num_rows) if name == "crossed" else None
    for number, size in enumerate([num_rows // NUM_FILES] * NUM_FILES):
        if whole is None:
            x, y = map(np.asarray, simulate_outpic(size, seed + number))
            part = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y > 0)
        else:
            part = whole[number * size : (number + 1) * size]
        part.to_parquet(folder / f"part-{number:02}.parquet", use_dictionary=False, index=False)


class Traffic:
    """This rank's messages, by wrapping the two calls that carry them."""

    def __init__(self):
        self.sums = self.summed = self.gathers = self.gathered = self.seconds = 0
        reduce, gather = DistributedRanks._reduce, DistributedRanks._all_gather

        def counted_sum(ranks, tensor, *how):
            self.sums, self.summed = self.sums + 1, self.summed + tensor.nbytes
            return self._timed(reduce, ranks, tensor, *how)

        def counted_gather(ranks, item):
            self.gathers, self.gathered = self.gathers + 1, self.gathered + len(pickle.dumps(item))
            return self._timed(gather, ranks, item)

        DistributedRanks._reduce, DistributedRanks._all_gather = counted_sum, counted_gather

    def _timed(self, call, *arguments):
        start = time.perf_counter()
        result = call(*arguments)
        self.seconds += time.perf_counter() - start
        return result


def work(name, folder, seed, device):
    """Fit the files, and print what it cost."""
    sharing = {"distributed": True} if "RANK" in os.environ else {}
    options = {"seed": int(seed), "device": device, "progress": False}

    def fit(data, **more):
        start = time.perf_counter()
        table = TableDataset(data, formula=CASES[name][0], progress=False, **sharing)
        read = time.perf_counter()
        result = TableFit.fit(table, **options | more)
        return result, read - start, time.perf_counter() - read

    with warnings.catch_warnings(action="ignore"):
        fit(Path(folder).with_name("small"), **({"num_draws": 8} if name == "crossed" else {}))
    traffic = Traffic()
    result, reading, sampling = fit(folder)
    found = {"reading": reading, "sampling": sampling, "peak": peak_megabytes(), **vars(traffic)}
    found |= {"rows": result.posterior.num_rows, "steps": len(result.posterior.history)}
    found |= {"accesses": result.posterior.accesses / result.posterior.num_rows}
    print(json.dumps(found | {"lines": result.coefficients}))


def launch(args, name, folder, size):
    """What each rank has printed. Reading has threads of its own, so cores are limited too."""
    worker = "import sys; from experiments.benchmarks.ranks import work; work(*sys.argv[1:])"
    command = [sys.executable, "-c", worker]
    command += map(str, [name, folder, args.seed, args.device])
    cores, processes = ",".join(map(str, sorted(os.sched_getaffinity(0))[:size])), []
    with socket.create_server(("127.0.0.1", 0)) as server:
        job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(server.getsockname()[1])}
    for path in folder.iterdir():
        path.read_bytes()
    for rank in range(size):
        own = job | {"RANK": str(rank), "WORLD_SIZE": str(size)} if size > 1 else {}
        processes.append(
            subprocess.Popen(
                ["taskset", "-c", cores, *command],
                env={**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", **own},
                stdout=subprocess.PIPE,
            )
        )
    return [json.loads(process.communicate()[0]) for process in processes]


def seconds(run):
    return run["reading"] + run["sampling"]


def estimate(alone, pair, machines):
    """Seconds of work and of messages, with a core on each machine.

    What two ranks have not halved, all repeat. A ring passes each message on in 2 (n - 1) steps,
    which is too many for the short ones that go directly.
    """
    # A step of the filter takes a block from each rank, so more ranks take fewer steps.
    blocks = pair[0]["rows"] / MAX_BLOCK_ROWS
    fewer = blocks / 2 - blocks / machines - math.log(machines / 2, 4)
    share = 1 - max(fewer, 0) / pair[0]["steps"] if pair[0]["steps"] else 1
    work = statistics.mean(seconds(run) - run["seconds"] for run in pair)
    repeated, first = max(2 * work - seconds(alone), 0), pair[0]
    steps = 2 * (machines - 1) * (share * first["sums"] + first["gathers"])
    sent = (machines - 1) * (2 * share * first["summed"] / machines + first["gathered"])
    return repeated + (seconds(alone) - repeated) / machines, steps * LATENCY + sent / BANDWIDTH


def largest_gap(first, second):
    """Between two fits' means, in sds."""
    pairs = zip(first["lines"].values(), second["lines"].values(), strict=True)
    return max(abs(a["mean"] - b["mean"]) / a["sd"] for a, b in pairs)


def main(argv=None):
    parser = make_parser(__doc__, "ranks", 100_000_000, "logistic rows; a tenth are crossed")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    times, messages, estimates = [], [], []
    for name in args.cases:
        num_rows = int(args.size * CASES[name][1])
        with tempfile.TemporaryDirectory(dir=args.out) as scratch:
            write_files(name, Path(scratch, "small"), 20_000, args.seed)
            write_files(name, folder := Path(scratch, "large"), num_rows, args.seed)
            (alone,), pair = (launch(args, name, folder, size) for size in (1, 2))
        for size, run in (1, alone), (2, max(pair, key=seconds)):
            costs = run["reading"], run["sampling"], seconds(alone) / seconds(run), run["peak"]
            times.append([name, num_rows, size, *costs, run["accesses"], largest_gap(alone, run)])
        own = pair[0]
        sizes = own["sums"], own["summed"] / 1e6, own["gathers"], own["gathered"] / 1e6
        messages.append([name, *sizes, statistics.mean(run["seconds"] for run in pair)])
        estimates += [[name, count, *estimate(alone, pair, count)] for count in (8, 64)]
    header = ["Case", "Rows", "Ranks", "Reading, s", "Sampling, s", "Speed", "Peak MB"]
    report(args.out / "table.md", [*header, "Accesses a row", "Gap, sds"], times)
    header = ["Case", "Sums", "MB summed", "Gathers", "MB gathered", "Seconds in them"]
    report(args.out / "messages.md", header, messages)
    report(args.out / "estimate.md", ["Case", "Machines", "Work, s", "Messages, s"], estimates)


if __name__ == "__main__":
    main()
