"""The default fit on rows from disk, and on ten times as many."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from experiments.benchmarks.contenders import peak_megabytes
from experiments.common import make_parser, report, timed
from experiments.datasets import OUTPIC_COEFFICIENTS, simulate_outpic
from torchsmc import ParticleFilter
from torchsmc.data import NpyDataset
from torchsmc.models import LogisticRegression

CHUNK_ROWS = 1_000_000


def write_rows(folder: Path, num_rows: int, seed: int) -> None:
    folder.mkdir(parents=True)
    x = np.lib.format.open_memmap(folder / "x.npy", "w+", np.float32, (num_rows, 10))
    y = np.lib.format.open_memmap(folder / "y.npy", "w+", np.float32, (num_rows,))
    for start in range(0, num_rows, CHUNK_ROWS):
        rows = slice(start, min(start + CHUNK_ROWS, num_rows))
        x[rows], y[rows] = simulate_outpic(rows.stop - start, seed + start)
    x.flush()
    y.flush()


def work(folder: Path, seed: int, device: torch.device) -> None:
    """Fit the files, and print what it cost."""

    def fit(data: Any) -> Any:
        model = LogisticRegression(10, intercept=False).to(device)
        return ParticleFilter(model, seed=seed, progress=False).fit(data)

    at_import = peak_megabytes()
    fit(simulate_outpic(5000))  # loads the kernels
    posterior, seconds = timed(fit, NpyDataset(folder / "x.npy", folder / "y.npy"))
    truth = torch.tensor(OUTPIC_COEFFICIENTS, device=device)
    score = float(((posterior.mean["beta"] - truth) / posterior.stddev["beta"]).abs().max())
    cost = [seconds, peak_megabytes() - at_import, posterior.accesses / posterior.num_rows]
    print(json.dumps([posterior.num_rows, *cost, posterior.ess, score]))


def launch(args: Any, folder: Path, threads: int | None) -> list[Any]:
    command = [sys.executable, "-m", "experiments.benchmarks.scale", "--work", str(folder)]
    command += ["--seed", str(args.seed), "--device", str(args.device)]
    limits = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS"] if threads else [], str(threads))
    done = subprocess.run(command, env={**os.environ, **limits}, stdout=subprocess.PIPE, check=True)
    return [threads or "all", *json.loads(done.stdout.splitlines()[-1])]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "scale", 10_000_000, "rows; the large run has ten times as many")
    parser.add_argument("--repeats", type=int, default=3, help="the median run is reported")
    parser.add_argument("--work", type=Path, help="used by the processes that this starts")
    args = parser.parse_args(argv)
    if args.work:
        return work(args.work, args.seed, args.device)
    args.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=args.out) as scratch:
        base, large = Path(scratch, "base"), Path(scratch, "large")
        write_rows(base, args.size, args.seed)
        write_rows(large, 10 * args.size, args.seed)
        runs = [(base, None), (large, None), (base, 1)]
        rounds = [[launch(args, *run) for run in runs] for _ in range(args.repeats)]
    by_seconds = (sorted(same, key=lambda line: line[2]) for same in zip(*rounds, strict=True))
    lines = [same[args.repeats // 2] for same in by_seconds]
    header = ["Threads", "Rows", "Seconds", "MB beyond import", "Accesses a row", "ESS"]
    report(args.out / "table.md", [*header, "Truth, sds away"], lines)
    print(f"Ten times the rows took {lines[1][2] / lines[0][2]:.2f} times as long.")


if __name__ == "__main__":
    main()
