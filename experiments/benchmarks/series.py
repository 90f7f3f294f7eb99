"""Series whose likelihood is exact, each beside its peer in one run.

The two take turns, on the same rows. Ours gives 1,000 draws, from its default start.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch

import torchsmc
from experiments import series
from experiments.common import make_parser, report, timed
from torchsmc.models import Garch, HiddenMarkov

TRANSITIONS = np.array([[0.95, 0.03, 0.02], [0.04, 0.9, 0.06], [0.02, 0.03, 0.95]])
MEANS, SIGMAS = np.array([-2.0, 0.0, 3.0]), np.array([1.0, 0.7, 1.2])
NUM_UPDATES = 1000


def hmmlearn(y: np.ndarray) -> None:
    """EM with its default stopping rule, from the very values that made the rows."""
    from hmmlearn.hmm import GaussianHMM

    peer = GaussianHMM(3, n_iter=100, init_params="")
    peer.startprob_, peer.transmat_ = np.full(3, 1 / 3), TRANSITIONS
    peer.means_, peer.covars_ = MEANS[:, None], SIGMAS[:, None] ** 2
    peer.fit(y[:, None])


def statsmodels(y: np.ndarray) -> None:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    with warnings.catch_warnings(action="ignore"):
        UnobservedComponents(y, "local linear trend", seasonal=series.PERIOD).fit(disp=False)


class Bench:
    def __init__(self, percent: int, rounds: int, seed: int, device: torch.device) -> None:
        self.percent, self.seeds, self.device = percent, range(seed, seed + rounds), device
        self.random = np.random.default_rng(seed)

    def count(self, usual: int) -> int:
        return max(usual * self.percent // 100, 2)

    def filter(self, make: Callable[[], torchsmc.Model], seed: int) -> torchsmc.ParticleFilter:
        return torchsmc.ParticleFilter(make().to(self.device), seed=seed, progress=False)

    def fit(self, make: Callable, y: np.ndarray, seed: int) -> torchsmc.Posterior:
        return self.filter(make, seed).fit(y)

    def in_turns(self, ours: Callable, peer: Callable, truth: dict) -> list[Any]:
        """Both take the seed."""
        runs = [(*timed(ours, seed), timed(peer, seed)[1]) for seed in self.seeds]
        posteriors, seconds, peers = zip(*runs, strict=True)
        distance = max(
            float(
                ((each.mean[name].cpu() - torch.tensor(value)) / each.stddev[name].cpu())
                .abs()
                .max()
            )
            for each in posteriors
            for name, value in truth.items()
        )
        later, theirs = median(seconds[1:] or seconds), median(peers[1:] or peers)
        return [seconds[0], later, theirs, later / theirs, distance]

    def regimes(self, count: int) -> np.ndarray:
        path = series.hidden_path(self.random, TRANSITIONS, count)
        return self.random.normal(MEANS[path], SIGMAS[path])

    def hidden_markov(self) -> Iterator[list[Any]]:
        y = self.regimes(self.count(1_000_000))
        ours = partial(self.fit, partial(HiddenMarkov, 3), y)
        truth = {"transitions": TRANSITIONS, "intercept": MEANS, "sigma": SIGMAS}
        yield [
            "Three states",
            len(y),
            "hmmlearn",
            *self.in_turns(ours, lambda _: hmmlearn(y), truth),
        ]

    def seasonal(self) -> Iterator[list[Any]]:
        # The posterior is nearly Gaussian only if the rows show that every part moves.
        cases = {"": (0.5, 0.1, 0.002, 0.05), ", fixed slope and season": (0.5, 0.1, 0.0, 0.0)}
        for name, sds in cases.items():
            y = series.seasonal_rows(self.random, self.count(10_000), *sds)
            ways = {  # a formula's season is of waves, so its sd is another number
                "regress": (partial(self.regress, y), ("sigma", "sd(level)", "sd(slope)")),
                "LinearGaussian": (partial(self.fit, series.seasonal_model, y), series.SDS),
            }
            for way, (ours, names) in ways.items():
                truth = dict(zip(names, sds, strict=False))
                figures = self.in_turns(ours, lambda _, y=y: statsmodels(y), truth)
                yield [f"Trend and season{name}, {way}", len(y), "statsmodels", *figures]

    def regress(self, y: np.ndarray, seed: int) -> torchsmc.Posterior:
        formula, rows = f"y ~ trend() + season({series.PERIOD})", {"t": np.arange(len(y)), "y": y}
        options = {"seed": seed, "device": self.device, "progress": False}
        return torchsmc.regress(formula, rows, time="t", **options).named

    def garch(self) -> Iterator[list[Any]]:
        y = series.garch_rows(self.random, self.count(5000), 0.0, 0.05, 0.1, 0.85)
        own, built_in = (partial(self.fit, make, y) for make in (series.OwnGarch, Garch))
        truth = {"omega": 0.05, "shares": [0.1, 0.85, 0.05]}
        yield ["A user's GARCH", len(y), "Garch", *self.in_turns(own, built_in, truth)]

    def updates(self) -> Iterator[list[Any]]:
        count = self.count(NUM_UPDATES)
        returns = series.garch_rows(self.random, 5 * count, 0.0, 0.05, 0.1, 0.85)
        cases = {
            "Garch, from the prior": (Garch, returns[:count], {"omega": 0.05}),
            "a user's GARCH": (series.OwnGarch, returns, {"omega": 0.05}),
            "three states": (partial(HiddenMarkov, 3), self.regimes(5 * count), {"sigma": SIGMAS}),
        }
        for name, (make, y, truth) in cases.items():
            ready = {seed: self.filter(make, seed) for seed in self.seeds}
            for pf in ready.values() if len(y) > count else ():
                pf.fit(y[:-count])

            def one_by_one(seed: int, ready: dict = ready, y: np.ndarray = y) -> torchsmc.Posterior:
                for row in y[-count:, None]:
                    posterior = ready[seed].update(row)
                return posterior

            figures = self.in_turns(one_by_one, partial(self.fit, make, y), truth)
            yield [f"{count:,} updates of {name}", len(y), "One fit", *figures]


CASES = ("hidden_markov", "seasonal", "garch", "updates")


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "series", 100, "percent of the rows")
    parser.add_argument("--rounds", type=int, default=3, help="seeds of each case")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    args = parser.parse_args(argv)
    bench = Bench(args.size, args.rounds, args.seed, args.device)
    lines = [line for case in args.cases for line in getattr(bench, case)()]
    header = ["Case", "Rows", "Peer", "First, s", "Later, s", "Its seconds", "Ratio", "Truth, sds"]
    report(args.out / "table.md", header, lines)


if __name__ == "__main__":
    main()
