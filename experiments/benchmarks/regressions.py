"""The default fit beside point estimates, on long, wide, sparse and hard regressions."""

import json
import os
import pickle
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.special import expit
from torch.distributions import Bernoulli, Normal

import torchsmc
from experiments.common import make_parser, report, timed
from experiments.datasets import (
    OUTPIC_COEFFICIENTS,
    OUTPIC_ROWS,
    Reference,
    load_flights,
    simulate_outpic,
)
from experiments.references import SCALE, Table
from torchsmc.models import LogisticRegression, PoissonRegression


class PlainLogistic(torchsmc.Model):
    def log_prob(self, theta: dict[str, torch.Tensor], batch: Any) -> torch.Tensor:
        x, y = batch
        return Bernoulli(logits=theta["beta"] @ x.T).log_prob(y)


def simulated(num_rows: int) -> Table:
    return Table(*simulate_outpic(num_rows))


def counts(num_rows: int) -> Table:
    x, _ = simulate_outpic(num_rows)
    y = np.random.default_rng(1).poisson(np.exp(x @ np.array(OUTPIC_COEFFICIENTS)))
    return Table(x, y.astype(np.float32), "poisson")


def flights(num_rows: int) -> Table:
    x, y, _ = load_flights()
    return Table(np.c_[x, np.ones(len(x), np.float32)][:num_rows], y[:num_rows])


def correlated(size: int, num_rows: int) -> Table:
    """A column of ones, and normal columns of which every pair has a correlation of 1/2."""
    random = np.random.default_rng(0)
    x = random.standard_normal((num_rows, size), np.float32)
    x += random.standard_normal((num_rows, 1), np.float32)
    x *= np.float32(0.5**0.5)
    beta = random.standard_normal(size) / size**0.5
    x[:, 0], beta[0] = 1, -0.5
    return Table(x, (random.random(num_rows) < expit(x @ beta.astype("f"))).astype("f"))


def scattered(num_rows: int) -> Table:
    random = np.random.default_rng(0)
    x = sparse.random(num_rows, 1000, 0.01, "csr", np.float32, random, random.standard_normal)
    chances = expit(x @ (0.3 * random.standard_normal(1000)))
    return Table(x, (random.random(num_rows) < chances).astype("f"))


def covtype(folder: Path, num_rows: int) -> Table:
    table = np.load(folder / "regression/covtype.npz")
    x = table["x"].astype(float)
    x = np.c_[np.ones(len(x)), (x - x.mean(0)) / x.std(0)].astype(np.float32)
    return Table(x[:num_rows], (table["y"][:num_rows] == 2).astype(np.float32))


@dataclass(frozen=True)
class Case:
    make: Callable[..., Table]
    num_rows: int
    #: Importance draws for the reference. Few will do where it is all but Gaussian.
    draws: int = 200


CASES = {
    "logistic": Case(simulated, OUTPIC_ROWS),
    "flights": Case(flights, 327_346, 2000),
    "long": Case(simulated, 10**7, 16),
    "Poisson": Case(counts, OUTPIC_ROWS),
    "user's logistic": Case(simulated, OUTPIC_ROWS),
    "100 columns": Case(partial(correlated, 100), 200_000),
    "300 columns": Case(partial(correlated, 300), 200_000),
    "1,000 columns": Case(partial(correlated, 1000), 100_000, 1000),
    "sparse": Case(scattered, 10**6),
    "covtype": Case(covtype, 581_012),
}


def ours(name: str, table: Table, seed: int, device: torch.device) -> torchsmc.Posterior:
    size = table.x.shape[1]
    model: torchsmc.Model = PlainLogistic({"beta": Normal(torch.zeros(size), SCALE)})
    if name != "user's logistic":
        kind = PoissonRegression if table.family == "poisson" else LogisticRegression
        model = kind(size, intercept=False)
    return torchsmc.ParticleFilter(model.to(device), seed=seed, progress=False).fit(
        (table.x, table.y)
    )


def scikit_learn(table: Table) -> Any:
    """Finds the mode under the same prior, as `glum` does."""
    from sklearn import linear_model

    options = {"solver": "newton-cholesky", "fit_intercept": False}
    if table.family == "poisson":
        return linear_model.PoissonRegressor(alpha=1 / SCALE**2 / len(table.y), **options)
    return linear_model.LogisticRegression(C=SCALE**2, **options)


def glum(table: Table) -> Any:
    from glum import GeneralizedLinearRegressor

    family = "poisson" if table.family == "poisson" else "binomial"
    penalty = 1 / SCALE**2 / len(table.y)
    return GeneralizedLinearRegressor(family=family, alpha=penalty, l1_ratio=0, fit_intercept=False)


def seconds_of(peer: Any, x: Any, y: np.ndarray) -> float:
    with warnings.catch_warnings(action="ignore"):
        return timed(peer.fit, x, y)[1]


def reference_for(name: str, table: Table, args: Any) -> Reference:
    if name == "covtype":
        saved = json.loads((args.data / "regression/covtype.reference.json").read_text())
        return Reference(np.array(saved["mean"]), np.array(saved["sd"]), np.nan)
    path = args.out / f"{name} {len(table.y)}.pickle"  # it takes longer than all the fits
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(table.reference(CASES[name].draws)))
    return pickle.loads(path.read_bytes())


def measure(name: str, table: Table, args: Any) -> list[Any]:
    """Medians, so that the first round's compiling does not count, of turns, since speed drifts."""
    reference, rounds, errors = reference_for(name, table, args), [], []
    # In float32, the Hessian of covtype's collinear columns is singular.
    x = table.x.astype(float) if name == "covtype" else table.x
    for seed in range(args.seed, args.seed + args.rounds):
        posterior, seconds = timed(ours, name, table, seed, args.device)
        point_estimate = seconds_of(scikit_learn(table), x, table.y)
        mean, sd = (moment["beta"].cpu().numpy() for moment in (posterior.mean, posterior.stddev))
        errors.append(
            [*reference.errors(mean, sd), abs(posterior.log_evidence - reference.log_evidence)]
        )
        rounds.append([seconds, point_estimate, posterior.accesses / len(table.y)])
        if seed > args.seed and sum(map(sum, rounds)) > args.seconds:
            break
    seconds, first, accesses = map(median, zip(*rounds, strict=True))
    # In float32 its line search stalls on long tables, and it takes several times as long.
    second = seconds_of(glum(table), table.x.astype(float), table.y.astype(float))
    shape = f"{len(table.y):,} × {table.x.shape[1]:,}"
    numbers = [
        seconds,
        first,
        second,
        seconds / first,
        seconds / second,
        accesses,
        *np.max(errors, 0),
    ]
    return [name, shape, len(rounds), *(float(f"{number:.3g}") for number in numbers)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "regressions", 10**7, "the most rows in any table")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("TORCHSMC_DATA"), help="for covtype"
    )
    parser.add_argument("--rounds", type=int, default=7, help="each with a seed of its own")
    parser.add_argument(
        "--seconds", type=float, default=20, help="no round starts after these, bar two"
    )
    args = parser.parse_args(argv)
    lines = []
    for name in args.cases:
        if name == "covtype" and args.data is None:
            continue
        make = partial(covtype, args.data) if name == "covtype" else CASES[name].make
        lines.append(measure(name, make(min(args.size, CASES[name].num_rows)), args))
    header = ["Case", "Rows × coefficients", "Rounds", "torchsmc, s", "scikit-learn, s", "glum, s"]
    header += [
        "× scikit-learn",
        "× glum",
        "Accesses a row",
        "Worst mean, sds",
        "Worst sd",
        "Log evidence",
    ]
    report(args.out / "table.md", header, lines)


if __name__ == "__main__":
    main()
