"""The default fit on rows from disk: ten times the rows, and two ranks against one."""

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
    """Fit this rank's files, and print what it cost."""
    distributed, rank = "RANK" in os.environ, os.environ.get("RANK", "0")
    traffic, all_reduce = [], torch.distributed.all_reduce

    def counted_all_reduce(tensor: torch.Tensor, **options: Any) -> Any:
        traffic.append(tensor.nbytes)
        return all_reduce(tensor, **options)

    def fit(data: Any) -> Any:
        model = LogisticRegression(10, intercept=False).to(device)
        return ParticleFilter(model, seed=seed, progress=False, distributed=distributed).fit(data)

    at_import = peak_megabytes()
    fit(simulate_outpic(5000, int(rank)))  # loads the kernels
    torch.distributed.all_reduce = counted_all_reduce
    posterior, seconds = timed(fit, NpyDataset(folder / rank / "x.npy", folder / rank / "y.npy"))
    truth = torch.tensor(OUTPIC_COEFFICIENTS, device=device)
    score = float(((posterior.mean["beta"] - truth) / posterior.stddev["beta"]).abs().max())
    if rank == "0":
        cost = [seconds, peak_megabytes() - at_import, posterior.accesses / posterior.num_rows]
        print(
            json.dumps(
                [posterior.num_rows, *cost, posterior.ess, score, len(traffic), sum(traffic)]
            )
        )
    if distributed:
        torch.distributed.destroy_process_group()


def launch(args: Any, folder: Path, ranks: int, threads: int | None) -> list[Any]:
    command = [sys.executable]
    if ranks > 1:
        command += ["-m", "torch.distributed.run", "--master-addr=127.0.0.1"]
        command += [f"--nproc-per-node={ranks}"]
    command += ["-m", "experiments.benchmarks.scale", "--work", str(folder)]
    command += ["--seed", str(args.seed), "--device", str(args.device)]
    limits = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS"] if threads else [], str(threads))
    done = subprocess.run(command, env={**os.environ, **limits}, stdout=subprocess.PIPE, check=True)
    return [ranks, threads or "all", *json.loads(done.stdout.splitlines()[-1])]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "scale", 10_000_000, "rows; the large run has ten times as many")
    parser.add_argument("--repeats", type=int, default=3, help="the median run is reported")
    parser.add_argument("--work", type=Path, help="used by the processes that this starts")
    args = parser.parse_args(argv)
    if args.work:
        return work(args.work, args.seed, args.device)
    args.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=args.out) as scratch:
        base, large, split, tenth = (Path(scratch, n) for n in ("base", "large", "split", "tenth"))
        write_rows(base / "0", args.size, args.seed)
        write_rows(large / "0", 10 * args.size, args.seed)
        for rank in (0, 1):
            write_rows(split / str(rank), args.size // 2, args.seed + rank)
            write_rows(tenth / str(rank), args.size // 20, args.seed + rank)
        runs = [(base, 1, None), (large, 1, None), (base, 1, 1), (split, 2, 1), (tenth, 2, 1)]
        rounds = [[launch(args, *run) for run in runs] for _ in range(args.repeats)]
    by_seconds = (sorted(same, key=lambda line: line[3]) for same in zip(*rounds, strict=True))
    lines = [same[args.repeats // 2] for same in by_seconds]
    header = ["Ranks", "Threads", "Rows", "Seconds", "MB beyond import", "Accesses a row", "ESS"]
    report(args.out / "table.md", [*header, "Truth, sds away", "All-reduces", "Bytes"], lines)
    print(f"Ten times the rows took {lines[1][3] / lines[0][3]:.2f} times as long.")
    print(f"Two ranks were {lines[2][3] / lines[3][3]:.2f} times as fast as one.")


if __name__ == "__main__":
    main()
