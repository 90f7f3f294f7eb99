"""Multilevel models from a pandas frame to an ESS of 400, beside GPBoost and NumPyro's NUTS.

Each program runs in a process of its own, after its imports and the making of the frame. It fits
several times there, and only the first of them compiles.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.datasets import flights_frame


class Case(NamedTuple):
    target: str
    features: list[str]
    groups: list[str]
    family: str
    peer: str | None


CASES = {
    "flights": Case(
        "late", ["distance", "hour", "origin"], ["carrier", "dest", "tailnum", "day"], "logistic",
        "GPBoost",
    ),
    "InstEval": Case("y", ["service"], ["s", "d", "dept"], "linear", "GPBoost"),
    "VerbAgg": Case(
        "r2", ["Anger", "Gender", "btype", "situ", "mode"], ["id", "item"], "logistic", "NUTS"
    ),
    "tenth": Case("y", ["x1", "x2"], ["a", "b"], "logistic", None),
    "simulated": Case("y", ["x1", "x2"], ["a", "b"], "logistic", None),
}  # fmt: skip


def load(name, folder, size):
    if name == "flights":
        frame = flights_frame()
        scaled = {k: (frame[k] - frame[k].mean()) / frame[k].std() for k in ("distance", "hour")}
        return frame.assign(
            late=1 * (frame.arr_delay > 15), day=frame.month * 100 + frame.day, **scaled
        )
    if name == "InstEval":
        return pd.read_csv(Path(folder, "regression", "InstEval.csv.gz"))
    if name == "VerbAgg":
        frame = pd.read_csv(Path(folder, "regression", "VerbAgg.csv"))
        return frame.assign(r2=1 * (frame.r2 == "Y"))
    # The tenth has a tenth of the rows, and the same levels.
    random, num_rows = np.random.default_rng(0), size // 10 if name == "tenth" else size
    a, b = (random.integers(size // each, size=num_rows, dtype=np.int32) for each in (100, 1000))
    x1, x2 = random.standard_normal((2, num_rows), np.float32)
    eta = x1 - x2 / 2 - 0.5 + random.normal(size=size // 100)[a]
    eta += random.normal(0, 0.5, size // 1000)[b]
    return pd.DataFrame({"x1": x1, "x2": x2, "a": a, "b": b, "y": random.logistic(eta) > 0})


def ours():
    import torchsmc
    from torchsmc import regress

    def fit(case, frame, seed, device):
        terms = " + ".join([*case.features, *(f"(1 | {g})" for g in case.groups)])
        options = {"family": case.family, "seed": seed, "progress": False, "device": device}
        result = regress(f"{case.target} ~ {terms}", frame, **options)
        means = {name: entry["mean"] for name, entry in result.coefficients.items()}
        return {"ess": result.named.ess, "means": means}

    assert torchsmc.GibbsSampler  # loaded before the clock starts, as the peers are
    return fit


def gpboost():
    import gpboost

    def fit(case, frame, seed, device):
        x = (
            pd.get_dummies(frame[case.features], drop_first=True)
            .astype(float)
            .assign(intercept=1.0)
        )
        likelihood = "gaussian" if case.family == "linear" else "bernoulli_logit"
        model = gpboost.GPModel(group_data=frame[case.groups].astype(str), likelihood=likelihood)
        model.fit(y=frame[case.target].to_numpy(float), X=x)
        variances = np.ravel(model.get_cov_pars(format_pandas=False))[-len(case.groups) :]
        return {"means": {f"sd({g})": v**0.5 for g, v in zip(case.groups, variances, strict=True)}}

    return fit


def nuts():
    """A chain on each core, of 1,000 draws after 1,000 of warm-up, under our priors."""
    os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={os.cpu_count()}"
    import jax
    import numpyro
    from numpyro import distributions as laws
    from numpyro.diagnostics import effective_sample_size

    def model(x, groups, y):
        beta = numpyro.sample("beta", laws.Normal(0, 10).expand([x.shape[1]]))
        eta = numpyro.sample("intercept", laws.Normal(0, 10)) + x @ beta
        for name, levels in groups.items():
            sd = numpyro.sample(f"sd({name})", laws.FoldedDistribution(laws.StudentT(3, 0, 2.5)))
            eta += (
                sd * numpyro.sample(f"z {name}", laws.Normal().expand([levels.max() + 1]))[levels]
            )
        numpyro.sample("y", laws.Bernoulli(logits=eta), obs=y)

    def fit(case, frame, seed, device):
        x = pd.get_dummies(frame[case.features], drop_first=True).astype(float)
        x = (x - x.mean()) / [x[name].std() if name in case.features else 1 for name in x]
        groups = {name: pd.factorize(frame[name])[0] for name in case.groups}
        options = {"num_warmup": 1000, "num_samples": 1000, "num_chains": os.cpu_count()}
        run = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **options, progress_bar=False)
        run.run(jax.random.key(seed), x.to_numpy(), groups, frame[case.target].to_numpy())
        draws = {k: np.array(v) for k, v in run.get_samples(True).items() if k[0] != "z"}
        return {
            "ess": float(min(np.min(effective_sample_size(v)) for v in draws.values())),
            "means": {name: float(draws[name].mean()) for name in draws if name.startswith("sd")},
        }

    return fit


PROGRAMS = {"torchsmc": ours, "GPBoost": gpboost, "NUTS": nuts}


def work(program, name, folder, size, rounds, seed, device):
    fit, frame, runs = PROGRAMS[program](), load(name, folder, int(size)), []
    for number in range(int(rounds)):
        start = time.perf_counter()
        result = fit(CASES[name], frame, int(seed) + number, device)
        runs.append({**result, "seconds": time.perf_counter() - start})
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(json.dumps({"runs": runs, "peak": peak}))


def measure(args, program, name, rounds):
    worker = "import sys; from experiments.benchmarks.multilevel import work; work(*sys.argv[1:])"
    job = [program, name, args.data, args.size, rounds, args.seed, args.device]
    command = [sys.executable, "-c", worker, *map(str, job)]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    found = json.loads(done.stdout.splitlines()[-1])
    first, *later = found["runs"]
    seconds = statistics.median(run["seconds"] for run in later or [first])
    rate = statistics.median(run.get("ess", 0) / run["seconds"] for run in later or [first])
    sds = ", ".join(f"{mean:.3f}" for key, mean in first["means"].items() if key.startswith("sd("))
    return [name, program, first["seconds"], seconds, rate or "", found["peak"], sds]


def main(argv=None):
    from experiments.common import add_data_flag, make_parser, report  # these import torch

    parser = make_parser(__doc__, "multilevel", 10_000_000, "simulated rows")
    add_data_flag(parser)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rounds", type=int, default=6, help="of ours, on the real tables")
    args = parser.parse_args(argv)
    lines = []
    for name in args.cases:
        peer = CASES[name].peer
        lines.append(measure(args, "torchsmc", name, args.rounds if peer else 1))
        if peer:
            lines.append(measure(args, peer, name, min(args.rounds, 2)))
    header = ["Case", "Program", "First fit, s", "Later fits, s", "ESS a second", "Peak GB", "sds"]
    report(args.out / "table.md", header, lines)


if __name__ == "__main__":
    main()
