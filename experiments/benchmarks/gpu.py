"""The main models on a GPU against the CPU, on simulated rows. It writes a table for the manual."""

import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

import torchsmc
from experiments import series, users_models
from experiments.common import make_parser, report, timed
from torchsmc import models

#: From a device and a seed.
Fit = Callable[[torch.device, int], torchsmc.Posterior]
NUM_COLUMNS = 10


class Case(NamedTuple):
    #: From a number of rows.
    make: Callable[[int], Fit]
    num_rows: int


class OutOfTime(BaseException):
    """It must pass through the library's own `except`s."""


def of_formula(formula: str, num_rows: int, **options: Any) -> Fit:
    random, num_groups = np.random.default_rng(0), max(4, num_rows // 20)
    x, group = random.normal(size=(NUM_COLUMNS, num_rows)), np.arange(num_rows) % num_groups
    eta = random.normal(size=NUM_COLUMNS) @ x / NUM_COLUMNS**0.5
    eta += random.normal(size=num_groups)[group] * ("|" in formula)
    table = {f"x{k}": column for k, column in enumerate(x)} | {"g": group}
    table["flag"] = random.logistic(size=num_rows) < eta
    table["y"] = eta + random.standard_t(4, num_rows)

    def fit(device: torch.device, seed: int) -> torchsmc.Posterior:
        own = {"device": device, "seed": seed, "progress": False}
        return torchsmc.regress(formula, table, **own, **options).named

    return fit


def of_model(problem: Callable[[int], users_models.Problem], num_rows: int) -> Fit:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model, rows = problem(num_rows)

    def fit(device: torch.device, seed: int) -> torchsmc.Posterior:
        return torchsmc.ParticleFilter(model.to(device), seed=seed, progress=False).fit(rows)

    return fit


def logistic(width: int, num_rows: int) -> users_models.Problem:
    """Its columns have correlations of a half."""
    x = (torch.randn(num_rows, width) + torch.randn(num_rows, 1)) / 2**0.5
    y = (x @ torch.randn(width) / width**0.5).sigmoid().bernoulli()
    return models.LogisticRegression(width), (x, y)


def ratings(num_rows: int) -> users_models.Problem:
    return users_models.ratings(num_rows, max(4, num_rows // 250))


def item_response(num_rows: int) -> users_models.Problem:
    return users_models.item_response(num_rows, max(4, num_rows // 50), max(4, num_rows // 5000))


def mixture(num_rows: int) -> Fit:
    fit = of_model(users_models.mixture, num_rows)
    # Two fits need not share their labels.
    return lambda *run: fit(*run).map(lambda theta: {k: v.sort(1)[0] for k, v in theta.items()})


def garch(num_rows: int) -> users_models.Problem:
    rows = series.garch_rows(np.random.default_rng(0), num_rows, 0.0, 0.05, 0.1, 0.85)
    return models.Garch(), torch.as_tensor(rows)


_ALL = " + ".join(f"x{k}" for k in range(NUM_COLUMNS))
CASES = {
    "logistic": Case(partial(of_model, partial(logistic, NUM_COLUMNS)), 10_000_000),
    "wide": Case(partial(of_model, partial(logistic, 1000)), 100_000),
    "student": Case(partial(of_formula, f"y ~ {_ALL}", family="student"), 1_000_000),
    "smooth": Case(partial(of_formula, "flag ~ s(x0) + x1"), 1_000_000),
    "multilevel": Case(partial(of_formula, f"flag ~ {_ALL} + (1 | g)"), 1_000_000),
    "groups-as-rows": Case(partial(of_formula, "flag ~ x0 + (1 | g)", sampler="filter"), 200_000),
    "last-layer": Case(partial(of_model, users_models.last_layer), 100_000),
    "ratings": Case(partial(of_model, ratings), 500_000),
    "item-response": Case(partial(of_model, item_response), 1_000_000),
    "mixture": Case(mixture, 1_000_000),
    "garch": Case(partial(of_model, garch), 5000),
}


@contextmanager
def within(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise OutOfTime

    before = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def runs(fit: Fit, device: torch.device, seeds: range, limit: float) -> list[tuple[Any, float]]:
    """The posteriors and seconds of those fits that end in time. The first also compiles."""
    found = []
    try:
        with within(limit):
            for seed in seeds:
                found.append(timed(fit, device, seed))
    except OutOfTime:
        pass
    return found


def largest_gap(one: torchsmc.Posterior, other: torchsmc.Posterior) -> float:
    """Between their means, in Monte Carlo errors."""
    gaps = (
        (mean.cpu() - other.mean[name].cpu()) / one.mcse[name].cpu().hypot(other.mcse[name].cpu())
        for name, mean in one.mean.items()
    )
    return max(float(each.abs().max()) for each in gaps)


def compare(fit: Fit, device: torch.device, seed: int, limit: float) -> list[object]:
    on_cpu = runs(fit, torch.device("cpu"), range(seed, seed + 2), limit)
    on_gpu = runs(fit, device, range(seed + 2, seed + 4), limit)
    cells: list[object] = []
    for own in (on_cpu, on_gpu):
        cells += [seconds for _, seconds in own] or [f"over {limit:.3g}"]
        cells += [""] * (len(cells) % 2)
    has_both = len(on_cpu) == len(on_gpu) == 2
    ratio = on_cpu[1][1] / on_gpu[1][1] if has_both else ""
    return [*cells, ratio, largest_gap(on_cpu[0][0], on_gpu[0][0]) if on_cpu and on_gpu else ""]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "gpu", 100, "percent of the rows")
    parser.set_defaults(device="cuda")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--limit", type=float, default=320, help="seconds for all the fits")
    args, lines = parser.parse_args(argv), []
    name = torch.cuda.get_device_name(args.device) if args.device.type == "cuda" else "CPU again"
    with warnings.catch_warnings(action="default"):
        for key in args.cases:
            num_rows = max(100, CASES[key].num_rows * args.size // 100)
            fit, share = CASES[key].make(num_rows), args.limit / (2 * len(args.cases))
            lines.append([key, num_rows, *compare(fit, args.device, args.seed, share)])
    header = ["Model", "Rows", f"CPU, {torch.get_num_threads()} threads: first fit, s", "Second, s"]
    header += [f"{name}: first fit, s", "Second, s", "Speed-up", "Largest gap, Monte Carlo errors"]
    report(args.out / "table.md", header, lines)


if __name__ == "__main__":
    main()
