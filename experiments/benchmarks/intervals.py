"""The CPU time of 95% intervals on a long table, and how many fresh outcomes they hold."""

import time
from collections.abc import Callable, Sequence

import numpy as np

import torchsmc
from experiments.common import make_parser, report

NUM_FEATURES, FITTED_ROWS = 10, 20_000
OUTCOMES: dict[str, Callable[[np.random.Generator, np.ndarray], np.ndarray]] = {
    "linear": lambda random, eta: random.normal(eta),
    "logistic": lambda random, eta: 1.0 * (eta > random.logistic(size=len(eta))),
    "poisson": lambda random, eta: random.poisson(np.exp(1 + eta)),
}


def main(argv: Sequence[str] | None = None) -> None:
    args = make_parser(__doc__, "intervals", 1_000_000, "rows").parse_args(argv)
    random, lines = np.random.default_rng(args.seed), []
    x = random.normal(size=(NUM_FEATURES, FITTED_ROWS + args.size))
    for family, draw in OUTCOMES.items():
        columns = {f"x{j}": column for j, column in enumerate(x)} | {"y": draw(random, x.mean(0))}
        old = {name: column[:FITTED_ROWS] for name, column in columns.items()}
        new = {name: column[FITTED_ROWS:] for name, column in columns.items()}
        fit = torchsmc.regress(
            "y ~ .", old, family=family, seed=args.seed, device=args.device, progress=False
        )
        start = time.process_time()
        lower, upper = (end.numpy() for end in fit.predict_interval(new))
        seconds = time.process_time() - start
        lines.append(
            [family, args.size, seconds, np.mean((lower <= new["y"]) & (new["y"] <= upper))]
        )
    report(args.out / "table.md", ["Family", "Rows", "CPU s", "Share inside"], lines)


if __name__ == "__main__":
    main()
