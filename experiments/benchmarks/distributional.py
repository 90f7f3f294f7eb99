"""Zero-inflated, beta and negative binomial fits beside their peers, from a frame to the answer.

glmmTMB runs in `Rscript`, and is stopped at a time limit. Its time leaves out reading the rows.
"""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import torchsmc
from experiments.common import make_parser, report, timed

COLUMNS = [f"x{k}" for k in range(8)]
SLOPES = np.array([0.3, -0.2, 0.1, 0.25, -0.15, 0.05, 0.0, 0.2])
TERMS = " + ".join(COLUMNS)
GLMMTMB = """
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1]); rows$g <- factor(rows$g); library(glmmTMB)
cat("ready\\n"); flush(stdout())
seconds <- system.time(fit <- glmmTMB(as.formula(arguments[2]), rows, nbinom2,
  ziformula = as.formula(arguments[3]), control = glmmTMBControl(parallel = 2)))[["elapsed"]]
table <- coef(summary(fit))$cond
cat(seconds, table[, 1], table[, 2])
"""


class Answer(NamedTuple):
    """Of the mean's intercept and slopes. A peer that was stopped has none."""

    seconds: float
    means: np.ndarray | None = None
    sds: np.ndarray | None = None


def frame(num_rows: int) -> tuple[pd.DataFrame, np.ndarray, np.random.Generator]:
    random = np.random.default_rng(0)
    x = random.standard_normal((num_rows, len(COLUMNS)))
    return pd.DataFrame(x, columns=COLUMNS), x @ SLOPES, random


def inflated(num_rows: int) -> pd.DataFrame:
    rows, eta, random = frame(num_rows)
    is_counted = random.random(num_rows) > expit(0.5 * rows.x0 - 0.3 * rows.x1 - 1)
    return rows.assign(y=random.poisson(np.exp(0.7 + eta)) * is_counted)


def shares(num_rows: int) -> pd.DataFrame:
    rows, eta, random = frame(num_rows)
    return rows.assign(y=random.beta(20 * expit(eta - 0.5), 20 * expit(0.5 - eta)))


def claims(num_rows: int) -> pd.DataFrame:
    """One policy in 14 has one, and the counts are Poisson's."""
    rows, eta, random = frame(num_rows)
    years = random.uniform(0.05, 1, num_rows)
    return rows.assign(years=years, y=random.poisson(years * np.exp(eta - 2.1)))


def grouped(num_rows: int) -> pd.DataFrame:
    rows, eta, random = frame(num_rows)
    g = random.integers(num_groups := max(10, num_rows // 200), size=num_rows)
    mean = np.exp(1 + eta + random.normal(0, 0.5, num_groups)[g])
    counts = random.poisson(mean * random.gamma(2, 1 / 2, num_rows))
    return rows.assign(g=g, y=counts * (random.random(num_rows) > expit(0.5 * rows.x0 - 1)))


def ours(
    formula: str, family: str, rows: pd.DataFrame, seed: int, device: object, **_: object
) -> Answer:
    options = {"family": family, "seed": seed, "progress": False}
    fit, seconds = timed(torchsmc.regress, formula, rows, device=device, **options)
    entries = [fit.coefficients[name] for name in ("intercept", *COLUMNS)]
    return Answer(seconds, *np.array([[own["mean"], own["sd"]] for own in entries]).T)


def statsmodels(family: str, rows: pd.DataFrame, **_: object) -> Answer:
    """With its default optimiser, and as many steps as that needs."""
    from statsmodels.api import ZeroInflatedPoisson, add_constant
    from statsmodels.othermod.betareg import BetaModel

    def fit() -> Any:
        x, y = add_constant(rows[COLUMNS].to_numpy()), rows.y.to_numpy()
        model = BetaModel(y, x) if family == "beta" else ZeroInflatedPoisson(y, x, x[:, :3])
        return model.fit(disp=False, maxiter=500)

    found, seconds = timed(fit)
    # Its zero-inflated standard errors leave out how the two parts trade off, and these do not.
    scores = found.model.score_obs(found.params)
    sds, first = np.linalg.inv(scores.T @ scores).diagonal() ** 0.5, 0 if family == "beta" else 3
    return Answer(seconds, *(each[first:][: 1 + len(COLUMNS)] for each in (found.params, sds)))


def glmmtmb(zero: str, rows: pd.DataFrame, limit: float, **_: object) -> Answer | None:
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "rows.csv"), Path(folder, "fit.R")
        rows.to_csv(table, index=False)
        script.write_text(GLMMTMB)
        command = ["Rscript", script, table, f"y ~ {TERMS} + (1 | g)", f"~ {zero}"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            assert process.stdout
            if not process.stdout.readline():  # it has no glmmTMB
                return None
            try:
                seconds, *numbers = map(float, process.communicate(timeout=limit)[0].split())
            except subprocess.TimeoutExpired:
                process.kill()
                return Answer(limit)
    return Answer(seconds, *np.reshape(numbers, (2, -1)))


class Case(NamedTuple):
    table: Callable[[int], pd.DataFrame]
    #: Of `--size`.
    share: float
    fit: Callable[..., Answer]
    peer_name: str
    peer: Callable[..., Answer | None]


_OF_CLAIMS = f"y ~ {TERMS} + offset(log(years))"
_ZINB = "zero-inflated-negative-binomial"
CASES = {
    "zero-inflated-poisson": Case(
        inflated,
        1,
        partial(ours, f"y ~ {TERMS}; zero ~ x0 + x1", "zero-inflated-poisson"),
        "statsmodels",
        partial(statsmodels, "zero-inflated-poisson"),
    ),
    "beta": Case(
        shares,
        1,
        partial(ours, f"y ~ {TERMS}", "beta"),
        "statsmodels",
        partial(statsmodels, "beta"),
    ),
    **{
        name: Case(
            claims,
            share,
            partial(ours, _OF_CLAIMS, "negative-binomial"),
            "our Poisson fit",
            partial(ours, _OF_CLAIMS, "poisson"),
        )
        for name, share in (("claims", 1), ("few-claims", 0.07))
    },
    "groups": Case(
        grouped,
        0.2,
        partial(ours, f"y ~ {TERMS} + (1 | g)", _ZINB),
        "glmmTMB",
        partial(glmmtmb, "1"),
    ),
}


def compare(name: str, num_rows: int, repeats: int, limit: float, device: object) -> list[object]:
    case = CASES[name]
    rows = case.table(round(case.share * num_rows))
    own = [case.fit(rows, seed=seed, device=device) for seed in range(repeats)]
    turns = range(repeats if case.peer_name.startswith("our") else 1)
    tries = (case.peer(rows, seed=seed, limit=limit, device=device) for seed in turns)
    theirs = [found for found in tries if found]
    seconds = median(each.seconds for each in own)
    line = [name, len(rows), own[0].seconds, seconds, case.peer_name]
    if not theirs:
        return [*line, "not installed", "", "", ""]
    peer, their_seconds = theirs[0], median(each.seconds for each in theirs)
    if peer.means is None:
        return [*line, f"over {limit:g}", f"under {seconds / limit:.2g}", "", ""]
    gaps = max(np.abs((each.means - peer.means) / peer.sds).max() for each in own)
    widths = max(np.abs(each.sds / peer.sds - 1).max() for each in own)
    return [*line, their_seconds, seconds / their_seconds, float(gaps), f"{widths:.0%}"]


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, "distributional", 1_000_000, "rows")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3, help="of our fit")
    parser.add_argument("--limit", type=float, default=420, help="seconds that glmmTMB gets")
    args = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore"):
        given = args.size, args.repeats, args.limit, args.device
        lines = [compare(name, *given) for name in args.cases]
    header = ["Case", "Rows", "First fit, s", "Median, s", "Peer", "Peer, s", "Ratio"]
    report(args.out / "distributional.md", [*header, "Worst mean, sds", "Worst sd"], lines)


if __name__ == "__main__":
    main()
