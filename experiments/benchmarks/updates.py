"""Ten daily updates, each in a new process, against one fit on all the rows; and a bandit."""

import subprocess
import sys
from collections.abc import Sequence
from itertools import chain, product

import numpy as np

from experiments.benchmarks import bandit
from experiments.common import make_parser, report
from experiments.datasets import load_flights, logistic_reference
from torchsmc import ParticleFilter
from torchsmc.models import LogisticRegression

NUM_UPDATES = 10


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "updates", 327_346, "rows of the flights table")
    parser.add_argument("--day", type=int, help="used by the processes that this starts")
    parser.add_argument("--bandit", type=int, default=10_000, help="its updates, or 0 for none")
    args = parser.parse_args(argv)
    path, table = args.out / "filter.pt", args.out / "rows.npz"

    def new_filter() -> ParticleFilter:
        model = LogisticRegression(31, intercept=False).to(args.device)
        return ParticleFilter(model, seed=args.seed, progress=False, checkpoint=path)

    if args.day is not None:
        with np.load(table) as rows:
            day = tuple(np.array_split(rows[key], NUM_UPDATES + 1)[args.day] for key in "xy")
        new_filter().load(path).update(day) if args.day else new_filter().fit(day)
        return

    x, y, _ = load_flights()
    order = np.random.default_rng(args.seed).permutation(len(y))[: args.size]
    x, y = np.c_[x, np.ones(len(x), np.float32)][order], y[order]
    args.out.mkdir(parents=True, exist_ok=True)
    np.savez(table, x=x, y=y)
    flags = ["--out", str(args.out), "--seed", str(args.seed), "--device", str(args.device)]
    for day in range(NUM_UPDATES + 1):
        module = "experiments.benchmarks.updates"
        subprocess.run([sys.executable, "-m", module, *flags, "--day", str(day)], check=True)
    pf = new_filter().load(path)
    results = {"Ten updates": pf.posterior, "Then verify": pf.verify((x, y))}
    whole = results["One fit"] = new_filter().fit((x, y))
    reference, lines = logistic_reference(x, y, num_draws=10_000), []
    for name, posterior in results.items():
        mean, sd = posterior.mean["beta"], posterior.stddev["beta"]
        gap = float(((mean - whole.mean["beta"]) / whole.stddev["beta"]).abs().max())
        errors = reference.errors(mean.cpu().numpy(), sd.cpu().numpy())
        lines.append([name, posterior.exact, posterior.accesses / len(y), gap, *errors])
    header = [
        "",
        "Exact",
        "Accesses a row",
        "From one fit, sds",
        "From the reference, sds",
        "Worst sd",
    ]
    report(args.out / "table.md", header, lines)
    if args.bandit:
        cases = product((False, True), (1.0, 0.99))
        runs = (bandit.play(*case, args.bandit, args.seed, args.device) for case in cases)
        report(args.out / "bandit.md", bandit.HEADER, chain.from_iterable(runs))


if __name__ == "__main__":
    main()
