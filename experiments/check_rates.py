"""How often a fit and its check fault a right model, and find what is wrong with others."""

import warnings
from typing import NamedTuple

import numpy as np

import torchsmc
from experiments import common


class Case(NamedTuple):
    family: str
    #: What the outcome has that the formula `y ~ x + z` lacks.
    flaw: str = ""
    more_terms: str = ""
    #: The kind and the column of the finding that it should get.
    expected: tuple[str, str | None] | None = None


FAMILIES = (
    "linear", "student", "logistic", "probit", "binomial", "poisson", "negative-binomial", "gamma",
    "weibull", "ordinal", "multinomial",
)  # fmt: skip
RIGHT = {
    **{family: Case(family) for family in FAMILIES},
    "rare events": Case("logistic", "rare"),
    **{
        f"multilevel {family}": Case(family, "customers", "+ (1 | customer)")
        for family in ("linear", "logistic", "poisson")
    },
    # The fit follows a lone customer's row closely, which is no change of spread.
    "uneven customers": Case("linear", "customers uneven", "+ (1 | customer)"),
}
WRONG = {
    **{f"{f}, curve": Case(f, "curve", "", ("curve", "x")) for f in FAMILIES},
    **{f"{f}, shops": Case(f, "shops", "", ("grouping", "shop")) for f in FAMILIES},
    "linear, customers": Case("linear", "customers", "", ("grouping", "customer")),
    "multilevel, shops": Case(
        "linear", "shops customers", "+ (1 | customer)", ("grouping", "shop")
    ),
    "poisson, overdispersed": Case("poisson", "noise", "", ("dispersion", None)),
    "binomial, overdispersed": Case("binomial", "noise", "", ("dispersion", None)),
    "poisson, zeros": Case("poisson", "zeros", "", ("zeros", None)),
    "linear, heavy tails": Case("linear", "tails", "", ("tails", None)),
    **{
        f"{f}, changing spread": Case(f, "spread", "", ("spread", "z"))
        for f in ("linear", "student", "negative-binomial", "gamma", "weibull")
    },
    **{f"{f}, zeros": Case(f, "zeros", "", ("zeros", None)) for f in ("linear", "binomial")},
    "gamma, overdispersed": Case("gamma", "outliers", "", ("dispersion", None)),
}


def make_table(case, num_rows, seed, effects_seed=None):
    """Tables with the same `effects_seed` have the same shops and customers."""
    random, effects = (
        np.random.default_rng([seed, 0]),
        np.random.default_rng([effects_seed or seed, 1]),
    )
    x, z, noise = random.normal(size=(3, num_rows))
    shop, customer = (random.integers(count, size=num_rows) for count in (30, num_rows // 4))
    if "uneven" in case.flaw:
        customer = np.where(x > 0, customer % 5, customer)
    flaws = {
        "curve": 0.4 * x**2,
        "shops": effects.normal(0, 0.5, 30)[shop],
        "customers": effects.normal(0, 0.7, num_rows // 4)[customer],
        "noise": 0.5 * noise,
        "outliers": 2.0 * (noise > 1.5),
        "rare": -5.0,
    }
    eta = 0.5 * x - 0.3 * z + sum(flaws.get(flaw, 0) for flaw in case.flaw.split())
    width = np.exp(0.4 * z) if case.flaw == "spread" else 1.0
    table = {"x": x, "z": z, "shop": [f"s{k}" for k in shop], "customer": customer}
    table |= {"age": random.integers(20, 70, num_rows), **_outcome(case, eta, width, random)}
    if case.flaw == "zeros":
        table["y"] = table["y"] * (random.random(num_rows) > 0.1)
    return table


def _outcome(case, eta, width, random):
    size, mean, logistic = len(eta), np.exp(1 + eta), eta + random.logistic(size=len(eta))
    match case.family:
        case "student" | "linear" if case.family == "student" or case.flaw == "tails":
            return {"y": eta + width * random.standard_t(3, size)}
        case "linear":
            return {"y": eta + width * random.normal(size=size)}
        case "logistic":
            return {"y": logistic > 0}
        case "probit":
            return {"y": eta > random.normal(size=size)}
        case "binomial":
            trials = random.integers(1, 20, size)
            return {"y": random.binomial(trials, 1 / (1 + np.exp(-eta))), "trials": trials}
        case "poisson":
            return {"y": random.poisson(mean)}
        case "negative-binomial":
            return {"y": random.poisson(mean * random.gamma(2 / width**2, width**2 / 2, size))}
        case "gamma":
            return {"y": mean * random.gamma(2 / width**2, width**2 / 2, size)}
        case "weibull":
            time, end = mean * random.weibull(1.5 / width, size), random.exponential(6, size)
            return {"y": np.minimum(time, end), "event": time < end}
        case "ordinal":
            return {"y": np.digitize(logistic, [-1, 0, 1.5])}
        case _:
            return {"y": (np.outer(eta, [0, 1, -1]) + random.gumbel(size=(size, 3))).argmax(1)}


def fit_case(case, table, seed, **options):
    return fit_and_listen(case, table, seed, **options)[0]


def fit_and_listen(case, table, seed, **options):
    """The fit, and whether it warned that its sds are too small."""
    targets = {"binomial": "cbind(y, trials - y)", "weibull": "Surv(y, event)"}
    formula = f"{targets.get(case.family, 'y')} ~ x + z {case.more_terms}"
    options |= {"num_chains": 8, "num_draws": 60} if case.more_terms else {"num_particles": 400}
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = torchsmc.regress(
            formula, table, family=case.family, seed=seed, progress=False, **options
        )
    return fit, any(getattr(each.message, "kind", None) == "sds-too-small" for each in caught)


def found(fit, table, seed):
    return {
        (each.kind, each.column) for each in fit.check(table, seed=seed, progress=False).findings
    }


def main(argv=None):
    parser = common.make_parser(__doc__, "check_rates", 1000, "rows")
    parser.add_argument("--seeds", type=int, default=20, help="tables for each case")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES, metavar="NAME")
    args = parser.parse_args(argv)
    right, wrong = [], []
    for number, (name, case) in enumerate((RIGHT | WRONG).items()):
        if case.family not in args.families:
            continue
        counts = np.zeros(3, int)
        for turn in range(args.seeds):
            seed = 1 + 10**6 * args.seed + 1000 * number + turn
            table = make_table(case, args.size, seed)
            fit, warned = fit_and_listen(case, table, seed, device=args.device)
            kinds = found(fit, table, seed)
            if case.expected:
                columns = {column for _, column in kinds} - {None, case.expected[1]}
                counts += case.expected in kinds, bool(columns), warned
            else:
                fresh = make_table(case, args.size, seed + 10**9, effects_seed=seed)
                counts += bool(kinds), bool(found(fit, fresh, seed)), warned
        (wrong if case.expected else right).append([name, args.seeds, *counts.tolist()])
    header = ["Right model", "Tables", "Faulted on its own rows", "On new rows", "Fit warned"]
    common.report(args.out / "right.md", header, right)
    header = ["Wrong model", "Tables", "Flaw found", "Another column blamed", "Fit warned"]
    common.report(args.out / "wrong.md", header, wrong)


if __name__ == "__main__":
    main()
