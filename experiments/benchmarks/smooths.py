"""Smooths beside mgcv's `bam`, and the horseshoe beside NumPyro's NUTS.

Our time runs from the frame, or from the Parquet file, to the fit. mgcv's leaves out its reading.
A fit of the large table runs in a process of its own, for its peak memory.
"""

import json
import resource
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchsmc
from experiments.common import make_parser, report, timed
from experiments.datasets import flights_frame
from torchsmc.results.diagnostics import autocorrelation_time

FORMULA = "late ~ s(time, k=20) + s(day_of_year, k=40) + s(distance, k=20) + origin + carrier"
ROWS = {
    "time": [6, 10, 14, 18, 22],
    "day_of_year": 200,
    "distance": 1000,
    "origin": "JFK",
    "carrier": "B6",
}
BAM = """
suppressMessages(library(mgcv)); given <- commandArgs(TRUE)
rows <- read.csv(given[1], stringsAsFactors=TRUE,
  colClasses=c("numeric", "numeric", "numeric", "factor", "factor", "integer"))
threads <- as.integer(given[2]); basis <- given[3]
formula <- late ~ s(time, k=20, bs=basis) + s(day_of_year, k=40, bs=basis) +
  s(distance, k=20, bs=basis) + origin + carrier
took <- system.time(fit <- bam(formula, binomial, rows, discrete=TRUE, nthreads=threads))
new <- data.frame(time=c(6, 10, 14, 18, 22), day_of_year=200, distance=1000, origin="JFK",
  carrier="B6")
found <- predict(fit, new, se.fit=TRUE, discrete=FALSE)
cat(took[["elapsed"]], found$fit, found$se.fit)
"""


def flights() -> pd.DataFrame:
    frame = flights_frame()
    days = pd.to_datetime(frame[["year", "month", "day"]]).dt.day_of_year
    own = {"time": frame.hour + frame.minute / 60, "day_of_year": days}
    return frame.assign(late=1 * (frame.arr_delay > 15), **own)[[*ROWS, "late"]]


def simulated(num_rows: int, seed: int) -> pd.DataFrame:
    """Columns like those of the flights."""
    random = np.random.default_rng(seed)
    hour, day = random.uniform(5, 24, num_rows), random.integers(1, 366, num_rows)
    distance = random.lognormal(6.7, 0.6, num_rows).clip(80, 5000).round()
    origin, carrier = random.integers(3, size=num_rows), random.integers(16, size=num_rows)
    eta = np.sin((hour - 13) / 4) + 0.4 * np.sin(day / 29) + 0.1 * np.log(distance) - 2
    eta += 0.05 * origin + random.normal(0, 0.3, 16)[carrier]
    codes = pd.Categorical.from_codes
    carriers = codes(carrier, ["B6", *(f"C{k}" for k in range(15))])
    columns = hour, day, distance, codes(origin, ["EWR", "JFK", "LGA"]), carriers
    late = 1 * (random.logistic(eta) > 0)
    return pd.DataFrame(dict(zip(ROWS, columns, strict=True)) | {"late": late})


def fit_smooths(data: Any, seed: int, device: torch.device) -> dict[str, Any]:
    fit, seconds = timed(torchsmc.regress, FORMULA, data, seed=seed, progress=False, device=device)
    logits = fit.simulate(ROWS, 1000, of="mean", seed=seed).logit()
    ess = min((line["sd"] / line["mcse"]) ** 2 for line in fit.coefficients.values())
    return {"seconds": seconds, "logits": logits.mean(0).tolist(), "ess": ess}


def beside_bam(
    name: str, frame: pd.DataFrame, ours: dict[str, Any], folder: Path, basis: str = "ps"
) -> list[Any]:
    """The basis "cr" is the same as ours."""
    path = folder / "rows.csv"
    frame.to_csv(path, index=False, float_format="%.6g")
    command = ["Rscript", "-e", BAM, str(path), str(torch.get_num_threads()), basis]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    path.unlink()
    seconds, *found = map(float, output.split())
    means, errors = np.reshape(found, (2, -1))
    note = f"log odds within {np.abs((ours['logits'] - means) / errors).max():.1f} of its errors"
    note += "".join(f"; {ours[key]:.3g} {key}" for key in ("s at first", "GB") if key in ours)
    ratio = ours["seconds"] / seconds
    return [name, ours["seconds"], ours["ess"], f"mgcv, {basis}", seconds, ratio, note]


def horseshoe(seed: int, device: torch.device, num_rows: int, num_columns: int) -> list[Any]:
    """Ten slopes matter. Columns are standardised, so that both programs have the same priors."""
    random = np.random.default_rng(seed)
    x = random.standard_normal((num_rows, num_columns))
    y = x[:, :10] @ np.linspace(0.1, 1, 10) + random.standard_normal(num_rows)
    x, y = ((each - each.mean(0)) / each.std(0) for each in (x, y))
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y)
    options = {"priors": {".": "horseshoe()"}, "seed": seed, "progress": False, "device": device}
    fit, seconds = timed(torchsmc.regress, "y ~ .", frame, **options)
    draws, theirs = timed(_nuts, x, y, seed)
    their_ess = draws.shape[1] / autocorrelation_time(draws)
    lines = [fit.coefficients[name] for name in [*frame.columns[:-1], "sd(horseshoe)", "sigma"]]
    mean, sd, error = (torch.tensor([line[k] for line in lines]) for k in ("mean", "sd", "mcse"))
    gaps = (mean - draws.mean((0, 1))) / (error.square() + draws.var((0, 1)) / their_ess).sqrt()
    ess, least = float((sd / error).square().min()), float(their_ess.min())
    note = f"its ESS {least:.0f}; means {gaps.square().mean().sqrt():.2f} errors apart"
    return ["Horseshoe", seconds, ess, "NUTS", theirs, (ess / seconds) / (least / theirs), note]


def _nuts(x: np.ndarray, y: np.ndarray, seed: int) -> torch.Tensor:
    """One non-centred chain of 1,000 draws after 1,000 of warm-up, with NumPyro's defaults."""
    import jax
    import numpyro
    from numpyro import distributions as laws
    from numpyro import infer

    def model(x: Any, y: Any) -> None:
        count = x.shape[1]
        tau = numpyro.sample("tau", laws.HalfCauchy(count**-0.5))
        own = tau * numpyro.sample("local", laws.HalfCauchy(1.0).expand([count]))
        z = numpyro.sample("z", laws.Normal().expand([count]))
        beta = numpyro.deterministic("beta", z * own * jax.lax.rsqrt(1 + (own / 10) ** 2))
        mean = numpyro.sample("intercept", laws.Normal(0, 10)) + x @ beta
        numpyro.sample("y", laws.Normal(mean, numpyro.sample("sigma", laws.HalfCauchy(2.5))), obs=y)

    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(seed), *map(jax.numpy.asarray, (x, y)))
    draws = [np.array(mcmc.get_samples()[name]) for name in ("beta", "tau", "sigma")]
    return torch.tensor(np.column_stack(draws), dtype=torch.float64)[None]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "smooths", 10_000_000, "rows of the simulated table")
    names = ["flights", "simulated", "horseshoe"]
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--file", type=Path, help="used by the process that this starts")
    args = parser.parse_args(argv)
    if args.file:
        found = fit_smooths(args.file, args.seed, args.device)
        status = Path("/proc/self/status")  # the usual peak includes that of the parent
        lines = status.read_text().splitlines() if status.exists() else []
        peaks = [int(line.split()[1]) for line in lines if line.startswith("VmHWM")]
        peak = peaks[0] if peaks else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(json.dumps(found | {"GB": peak / 1e6}))
        return
    args.out.mkdir(parents=True, exist_ok=True)
    table = []
    if "flights" in args.cases:
        frame = flights()
        first, *later = (fit_smooths(frame, args.seed + k, args.device) for k in range(4))
        ours = first | {"seconds": median(each["seconds"] for each in later)}
        ours["s at first"] = first["seconds"]
        table += [beside_bam("Flights", frame, ours, args.out, basis) for basis in ("ps", "cr")]
    if "simulated" in args.cases:
        frame, path = simulated(args.size, args.seed), args.out / "rows.parquet"
        frame.to_parquet(path)
        flags = ["--file", str(path), "--seed", str(args.seed), "--device", str(args.device)]
        command = [sys.executable, "-m", "experiments.benchmarks.smooths", *flags]
        ours = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        path.unlink()
        table.append(beside_bam("Simulated", frame, ours, args.out))
    if "horseshoe" in args.cases:
        table.append(horseshoe(args.seed, args.device, 1000, 500))
    header = ["Case", "Seconds", "Least ESS", "Peer", "Its seconds", "Ratio", "Note"]
    report(args.out / "table.md", header, table)


if __name__ == "__main__":
    main()
