"""The default fit beside its peers: time, memory, accesses, and error against a reference."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from experiments.benchmarks.contenders import CONTENDERS
from experiments.common import make_parser, report
from experiments.datasets import (
    OUTPIC_ROWS,
    Reference,
    load_flights,
    logistic_reference,
    simulate_outpic,
)

QUICK = ("torchsmc", "scikit-learn", "scikit-learn, float64", "torchsmc, user's model")
ROUNDS = 3
GIVEN_MODE = ("NUTS, given the mode", "HMCECS, given the mode")
OTHER_SMC = ("BlackJAX SMC", "particles IBIS")
LINEUPS = {
    "simulated": (*QUICK, "torchsmc, textbook", "NUTS", *GIVEN_MODE, *OTHER_SMC),
    "flights": (*QUICK, *GIVEN_MODE),
    # Few enough rows for the other SMC libraries to finish.
    "small": ("torchsmc", *OTHER_SMC),
}
HEADER = (
    *("Method", "Fit, s", "× ours", "Import, s", "Compile, s", "Peak MB", "Accesses a row"),
    *("Worst mean, sds", "Worst sd", "Log evidence"),
)


def make_table(name: str, num_rows: int) -> tuple[np.ndarray, np.ndarray, Reference]:
    if name == "flights":
        x, y, _ = load_flights()
        x = np.c_[x, np.ones(len(x), np.float32)]
        return x, y, logistic_reference(x, y, num_draws=20_000)  # its rare carrier is skewed
    x, y = simulate_outpic(min(num_rows, 20_000) if name == "small" else num_rows)
    return x, y, logistic_reference(x, y)


def run(name: str, path: Path, seeds: list[int], limit: float) -> dict[str, Any] | str:
    command = [sys.executable, "-m", "experiments.benchmarks.contenders", name, str(path)]
    with tempfile.TemporaryDirectory() as cache:  # empty, so that the first call compiles
        try:
            done = subprocess.run(
                [*command, *map(str, seeds)],
                env={**os.environ, "NUMBA_CACHE_DIR": cache},
                capture_output=True,
                text=True,
                timeout=limit,
            )
        except subprocess.TimeoutExpired:
            return f"over {limit:g}"
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        return f"failed with status {done.returncode}"
    return json.loads(done.stdout.splitlines()[-1])


def run_all(names: list[str], path: Path, args: Any) -> dict[str, Any]:
    """The quick ones take turns, since a shared machine's speed drifts from minute to minute."""
    results: dict[str, Any] = {}
    for name in [n for n in names if n in QUICK] * ROUNDS + [n for n in names if n not in QUICK]:
        # They run once to warm up, and then on five seeds.
        offsets = [0, 0, 1, 2, 3, 4] if name in QUICK else [0]
        limit = args.smc_limit if name in OTHER_SMC else args.limit
        result = run(name, path, [args.seed + offset for offset in offsets], limit)
        if name not in results or isinstance(result, str):
            results[name] = result
        elif not isinstance(results[name], str):
            results[name]["runs"] += result["runs"][1:]
    return results


def describe(result: dict[str, Any], reference: Reference, num_rows: int) -> list[Any]:
    """Seconds first. Times are medians over the seeds, and errors the worst."""
    first, runs = result["runs"][0], result["runs"][1:] or result["runs"]
    seconds = median(run["seconds"] for run in runs)
    errors = [reference.errors(np.array(r["mean"]), np.array(r.get("sd", np.nan))) for r in runs]
    numbers = [
        seconds,
        result["import"],
        first.get("compile", max(0.0, first["seconds"] - seconds) if len(runs) > 1 else np.nan),
        result["megabytes"],
        max(run.get("accesses", np.nan) for run in runs) / num_rows,
        *np.max(errors, 0),
        max(abs(run.get("log_evidence", np.nan) - reference.log_evidence) for run in runs),
    ]
    return ["" if np.isnan(number) else float(f"{number:.3g}") for number in numbers]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "headline", OUTPIC_ROWS, "rows of the simulated table")
    parser.add_argument("--tables", nargs="+", choices=LINEUPS, default=list(LINEUPS))
    parser.add_argument("--peers", nargs="*", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--limit", type=float, default=600, help="seconds for each contender")
    parser.add_argument("--smc-limit", type=float, default=120, help="the same, for other SMC")
    args = parser.parse_args(argv)
    if args.device.type != "cpu":
        parser.error("this comparison runs on the CPU")
    for table in args.tables:
        x, y, reference = make_table(table, args.size)
        lines: list[list[Any]] = []
        names = [name for name in LINEUPS[table] if name == "torchsmc" or name in args.peers]
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := Path(folder, "table.npz"), x=x, y=y)
            results = run_all(names, path, args)
        for name, result in results.items():
            if isinstance(result, str):
                lines.append([name, result, *[""] * (len(HEADER) - 2)])
                continue
            seconds, *rest = describe(result, reference, len(y))
            ratio = seconds / (lines[0][1] if lines else seconds)
            lines.append([name, seconds, float(f"{ratio:.3g}"), *rest])
        print(f"{table}: {len(y):,} × {x.shape[1]}, log evidence {reference.log_evidence:.1f}")
        report(args.out / f"{table}.md", HEADER, lines)


if __name__ == "__main__":
    main()
