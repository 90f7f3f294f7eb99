"""The `torchsmc fit` command against pandas and statsmodels: agreement, speed and memory.

Every time and peak is that of a whole process, from its start to its last line of output.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import statsmodels.api as sm

from experiments.common import add_data_flag, make_parser, report
from experiments.datasets import OUTPIC_COEFFICIENTS, flights_path
from torchsmc.tables.sql import sql_text

PARTS = ("agreement", "speed", "memory")
FLIGHT_FEATURES = ["distance", "hour", "carrier", "origin", "month"]
# A child's peak memory starts at its parent's, so a small process launches the one we measure.
LAUNCHER = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
output = subprocess.run(sys.argv[1:], stdout=subprocess.PIPE, check=True).stdout
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit
print(json.dumps({"seconds": time.perf_counter() - start, "peak": peak, **json.loads(output)}))
"""
PEER = """
import json, sys
import pandas as pd, statsmodels.api as sm
table = pd.read_parquet(sys.argv[1])
y = table.pop("y")
table.insert(0, "intercept", 1.0)
fit = sm.Logit(y, table).fit(disp=False)
found = {name: {"mean": mean, "sd": fit.bse[name]} for name, mean in fit.params.items()}
print(json.dumps({"coefficients": found}))
"""


def measure(*arguments):
    command = [sys.executable, "-c", LAUNCHER, sys.executable, *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def run_fit(args, path, *flags):
    common = ["--json", "--quiet", "--seed", args.seed, "--device", args.device]
    return measure("-m", "torchsmc", "fit", path, *flags, *common)


def gaps(ours, theirs):
    """The worst gap between means in standard errors, and the worst relative gap between sds."""
    pairs = [(ours[name], entry) for name, entry in theirs.items()]
    return (
        max(abs(a["mean"] - b["mean"]) / b["sd"] for a, b in pairs),
        max(abs(a["sd"] / b["sd"] - 1) for a, b in pairs),
    )


def statsmodels_fit(model, y, features):
    """Maximum likelihood on pandas' dummies, less any column that earlier ones add up to."""
    x = pd.get_dummies(features, prefix_sep="[", drop_first=True, dtype=float)
    x.columns = [name if name in features else f"{name}]" for name in x]
    x.insert(0, "intercept", 1.0)
    pivots = np.abs(np.linalg.qr(x / np.linalg.norm(x, axis=0), mode="r").diagonal())
    x = x.loc[:, pivots > 1e-9]
    fit = model(y, x).fit() if model is sm.OLS else model(y, x).fit(disp=False)
    return {name: {"mean": mean, "sd": fit.bse[name]} for name, mean in fit.params.items()}


def telco_case(data):
    path = data / "tables" / "Telco-Customer-Churn.csv"
    table = pd.read_csv(path, na_values=" ").drop(columns="customerID").dropna()
    y = (table.pop("Churn") == "Yes").astype(float)
    flags = [path, "--target", "Churn", "--exclude", "customerID"]
    return flags, statsmodels_fit(sm.Logit, y, table)


def flights_case(folder, family="logistic"):
    """The published file in its own order, with one more column that says who was late."""
    with zipfile.ZipFile(flights_path()) as archive, archive.open("flights.csv") as file:
        table = pd.read_csv(file, usecols=[*FLIGHT_FEATURES, "arr_delay"])
    flags = ["--features", ",".join(FLIGHT_FEATURES), "--categorical", "month"]
    table["late"] = (table.arr_delay > 15).astype("Int64").where(table.arr_delay.notna())
    if family == "linear":
        flags = [flights_path(), "--target", "arr_delay", *flags]
    else:
        table.to_csv(folder / "flights.csv", index=False)
        flags = [folder / "flights.csv", "--target", "late", *flags]
    table = table.dropna().astype({"month": "category", "late": float})
    model, y = (sm.OLS, table.arr_delay) if family == "linear" else (sm.Logit, table.late)
    return flags, statsmodels_fit(model, y, table[FLIGHT_FEATURES])


def simulate(path, num_rows, seed, decimals=None):
    """Ten columns in unlike units. Returns the coefficients that drew `y`."""
    slopes = {f"x{i}": beta / (i + 1) for i, beta in enumerate(OUTPIC_COEFFICIENTS)}
    normal = "sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random())"
    columns = [f"{i + 1} * {normal}" for i in range(len(slopes))]
    if decimals is not None:
        columns = [f"round({column}, {decimals})" for column in columns]
    named = ", ".join(f"{column} AS {name}" for name, column in zip(slopes, columns, strict=True))
    eta = " + ".join(f"({slope}) * {name}" for name, slope in slopes.items())
    with duckdb.connect(config={"threads": 1}) as database:  # so that the seed fixes the rows
        database.execute("SET enable_progress_bar = false")
        database.execute("SELECT setseed(?)", [1 / (2 + abs(seed))])
        database.execute(
            f"COPY (SELECT *, (random() < 1 / (1 + exp(0.5 - ({eta}))))::INTEGER AS y "
            f"FROM (SELECT {named} FROM range({num_rows}))) TO {sql_text(str(path))}"
        )
    return {"intercept": -0.5, **slopes}


def agreement(args, folder):
    cases = {
        "Telco, logistic": telco_case(args.data),
        "flights, logistic": flights_case(folder),
        "flights, linear": flights_case(folder, "linear"),
    }
    rows = []
    for name, (flags, reference) in cases.items():
        ours = run_fit(args, *flags)
        worst = gaps(ours["coefficients"], reference)
        rows.append([name, ours["rows"], len(reference), *worst, ours["seconds"]])
    header = ["table", "rows", "coefficients", "worst mean gap (se)", "worst sd gap", "seconds"]
    report(args.out / "agreement.md", header, rows)


def speed(args, folder):
    path = folder / "rows.parquet"
    simulate(path, args.size, args.seed)
    # Turn about, so that a busy spell slows both.
    runs = [
        (run_fit(args, path, "--target", "y"), measure("-c", PEER, path))
        for _ in range(args.repeats)
    ]
    rows = []
    for name, own in zip(["torchsmc fit", "pandas + Logit"], zip(*runs, strict=True), strict=True):
        seconds = [run["seconds"] for run in own]
        worst = gaps(own[0]["coefficients"], runs[0][1]["coefficients"])
        peak = max(run["peak"] for run in own) / 1e9
        rows.append([name, args.size, statistics.median(seconds), max(seconds), peak, *worst])
    header = ["program", "rows", "median seconds", "slowest", "peak GB", "mean gap (se)", "sd gap"]
    report(args.out / "speed.md", header, rows)


def memory(args, folder):
    path = folder / "rows.csv"
    truth = simulate(path, args.csv_rows, args.seed, decimals=6)
    ours = run_fit(args, path, "--target", "y")
    found = ours["coefficients"]
    worst = max(abs(found[name]["mean"] - true) / found[name]["sd"] for name, true in truth.items())
    row = [path.stat().st_size / 1e9, ours["rows"], ours["seconds"], ours["peak"] / 1e9, worst]
    header = ["CSV GB", "rows", "seconds", "peak GB", "worst distance from the truth (sd)"]
    report(args.out / "memory.md", header, [row])


def main(argv=None):
    parser = make_parser(__doc__, "tables", 10_000_000, "Parquet rows")
    add_data_flag(parser)
    parser.add_argument("--csv-rows", type=int, default=21_000_000, help="default: about 2 GB")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args(argv)
    for part in (agreement, speed, memory):
        if part.__name__ in args.parts:
            with tempfile.TemporaryDirectory() as folder:
                part(args, Path(folder))


if __name__ == "__main__":
    main()
