"""`torchsmc.regress` against statsmodels' formula fits, from a pandas frame to the answer.

Each fit runs in a process of its own, after its imports, the making of the frame, and a small fit
that loads any compiled code. Memory is the peak of that whole process.
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

# With the intercept, 30 coefficients.
TERMS = "x1 + x2 + x3 + x4 + x5 + x6 + z * g"
FAMILIES = (
    "linear", "logistic", "probit", "poisson", "binomial", "negative-binomial", "gamma",
    "multinomial", "ordinal", "student", "weibull",
)  # fmt: skip
TARGETS = {"binomial": "cbind(y, failures)", "weibull": "Surv(y, event)"}
WARM_UP_ROWS = 2000
# A child's peak memory starts at its parent's, so a small process launches the one we measure.
LAUNCHER = """
import subprocess, sys
try:
    sys.exit(subprocess.run(sys.argv[2:], timeout=float(sys.argv[1])).returncode)
except subprocess.TimeoutExpired:
    print("null")
"""


def simulate(family, num_rows, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({f"x{i}": rng.normal(i, i, num_rows) for i in range(1, 7)})
    z, level = rng.normal(size=num_rows), rng.integers(12, size=num_rows)
    eta = sum((-1) ** i * 0.1 * (frame[f"x{i}"].to_numpy() / i - 1) for i in range(1, 7))
    eta += 0.05 * level - 0.3 + z * (0.3 - 0.04 * level)
    frame["z"], frame["g"] = z, pd.Categorical.from_codes(level, list("abcdefghijkl"))
    if family == "binomial":
        trials = rng.integers(1, 10, num_rows)
        y = rng.binomial(trials, 1 / (1 + np.exp(-eta)))
        return frame.assign(y=y, failures=trials - y)
    if family == "weibull":
        life, end = np.exp(eta) * rng.weibull(1.5, num_rows), rng.exponential(3, num_rows)
        return frame.assign(y=np.minimum(life, end), event=1 * (life < end))
    draw = {
        "linear": lambda: rng.normal(eta),
        "student": lambda: eta + rng.standard_t(4, num_rows),
        "logistic": lambda: 1 * (rng.logistic(eta) > 0),
        "probit": lambda: 1 * (rng.normal(eta) > 0),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negative-binomial": lambda: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
        "gamma": lambda: rng.gamma(2, np.exp(eta) / 2),
        "ordinal": lambda: np.digitize(rng.logistic(eta), [-1, 0, 1]),
        "multinomial": lambda: rng.gumbel(np.outer(eta, [0, 1, -0.5])).argmax(1),
    }
    return frame.assign(y=draw[family]())


def fit_torchsmc(family, frame, device="cpu", terms=TERMS):
    import torchsmc

    formula = f"{TARGETS.get(family, 'y')} ~ {terms}"
    return torchsmc.regress(
        formula, frame, family=family, seed=0, progress=False, device=device
    ).coefficients


def fit_statsmodels(family, frame, device="cpu", terms=TERMS):
    """Estimates and standard errors of the regressors, under our names."""
    import statsmodels.api as sm
    import statsmodels.formula.api as smf
    from statsmodels.miscmodels.ordinal_model import OrderedModel
    from statsmodels.miscmodels.tmodel import TLinearModel

    formula, gamma = f"y ~ {terms}", sm.families.Gamma(sm.families.links.Log())
    # Where the default optimiser stops short, the options are those that let it converge.
    result = {
        "linear": lambda: smf.ols(formula, frame).fit(),
        "logistic": lambda: smf.logit(formula, frame).fit(disp=False),
        "probit": lambda: smf.probit(formula, frame).fit(disp=False),
        "poisson": lambda: smf.poisson(formula, frame).fit(disp=False),
        "binomial": lambda: smf.glm(
            f"y + failures ~ {terms}", frame, family=sm.families.Binomial()
        ).fit(),
        "negative-binomial": lambda: smf.negativebinomial(formula, frame).fit(
            method="newton", disp=False
        ),
        "gamma": lambda: smf.glm(formula, frame, family=gamma).fit(),
        "multinomial": lambda: smf.mnlogit(formula, frame).fit(disp=False),
        "ordinal": lambda: OrderedModel.from_formula(formula, frame, distr="logit").fit(
            method="bfgs", maxiter=500, disp=False
        ),
        "student": lambda: TLinearModel.from_formula(formula, frame).fit(
            method="bfgs", maxiter=500, disp=False
        ),
    }[family]()
    means, sds = np.asarray(result.params), np.asarray(result.bse)
    found = {}
    for j, name in enumerate(result.model.exog_names[: result.model.exog.shape[1]]):
        name = name.replace("Intercept", "intercept").replace("[T.", "[")
        for k, (mean, sd) in enumerate(zip(np.ravel(means[j]), np.ravel(sds[j]), strict=True), 1):
            found[f"{k}: " * (family == "multinomial") + name] = {"mean": mean, "sd": sd}
    return found


def work(program, family, num_rows, seed, device):
    fit = {"torchsmc": fit_torchsmc, "statsmodels": fit_statsmodels}[program]
    frame = simulate(family, int(num_rows), int(seed))
    with warnings.catch_warnings(action="ignore"):
        fit(family, frame[:WARM_UP_ROWS], device)
    start = time.perf_counter()
    coefficients = fit(family, frame, device)
    seconds, unit = time.perf_counter() - start, 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(json.dumps({"seconds": seconds, "peak": peak, "coefficients": coefficients}))


def measure(args, program, family):
    """None if it ran out of time."""
    worker = "import sys; from experiments.benchmarks.formulas import work; work(*sys.argv[1:])"
    job = [sys.executable, "-c", worker, program, family, args.size, args.seed, args.device]
    command = [sys.executable, "-c", LAUNCHER, args.timeout, *job]
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main(argv=None):
    # These import torch and statsmodels, which each worker must load only if it needs them.
    from experiments.benchmarks.tables import gaps
    from experiments.common import make_parser, report

    parser = make_parser(__doc__, "formulas", 1_000_000, "rows")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--timeout", type=float, default=600, help="seconds for each process")
    args = parser.parse_args(argv)
    rows = []
    for family in args.families:
        ours = measure(args, "torchsmc", family)
        theirs = None if family == "weibull" else measure(args, "statsmodels", family)
        figures = [run[key] if run else "" for key in ("seconds", "peak") for run in (ours, theirs)]
        worst = gaps(ours["coefficients"], theirs["coefficients"]) if ours and theirs else ("", "")
        rows.append([family, *figures, *worst])
    header = [
        "family",
        "seconds",
        "statsmodels",
        "peak GB",
        "statsmodels",
        "mean gap (se)",
        "sd gap",
    ]
    report(args.out / "formulas.md", header, rows)


if __name__ == "__main__":
    main()
