"""Leave-one-out on a long logistic table, against one exact pass over all rows and draws."""

import statistics
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

import torchsmc
from experiments.common import make_parser, report, timed
from torchsmc.core.evaluation import log_likelihood

NUM_FEATURES, NUM_ROUNDS = 10, 3


def resident_megabytes() -> float:
    """On Linux, and otherwise NaN."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().split("VmRSS:")[1].split()[0]) / 1024


def added_megabytes(work: Callable[[], Any]) -> float:
    """The most that the process grows by while it works."""
    sizes, done = [resident_megabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(resident_megabytes())

    threading.Thread(target=watch, daemon=True).start()
    kept = work()
    sizes.append(resident_megabytes())
    done.set()
    del kept
    return max(sizes) - sizes[0]


def main(argv: Sequence[str] | None = None) -> None:
    args = make_parser(__doc__, "loo", 10_000_000, "rows").parse_args(argv)
    generator = torch.Generator().manual_seed(args.seed)
    x = torch.randn(args.size, NUM_FEATURES, generator=generator)
    beta = torch.randn(NUM_FEATURES, generator=generator) / NUM_FEATURES**0.5
    rows = x, torch.bernoulli((x @ beta).sigmoid(), generator=generator)
    model = torchsmc.models.LogisticRegression(NUM_FEATURES).to(args.device)
    posterior = torchsmc.ParticleFilter(model, seed=args.seed, progress=False).fit(rows)

    def leave_out() -> Any:
        return posterior.loo(rows, progress=False)

    sent = tuple(part.to(args.device) for part in rows)
    memory, passes, runs = added_megabytes(leave_out), [], []
    for _ in range(NUM_ROUNDS):
        passes.append(timed(log_likelihood, model, posterior.draws, sent)[1])
        loo, seconds = timed(leave_out)
        runs.append(seconds)
    one_pass, ours = statistics.median(passes), statistics.median(runs)
    header = ["Rows", "Exact pass, s", "loo, s", "Ratio", "Added MB", "p_eff", "Largest k"]
    line = [args.size, one_pass, ours, ours / one_pass, memory, loo.p_eff]
    report(args.out / "table.md", header, [[*line, float(loo.pareto_k.max())]])


if __name__ == "__main__":
    main()
