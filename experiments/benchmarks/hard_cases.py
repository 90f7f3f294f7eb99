"""What the default fit costs on data that defeat a quadratic, and whether it is right."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit, logsumexp

import torchsmc
from experiments.common import make_parser, report, timed
from experiments.datasets import Reference, logistic_reference
from experiments.references import Table
from torchsmc.models import LogisticRegression, PoissonRegression


@dataclass
class InOrder:
    """Batches that can be replayed but not shuffled, like a file read from its start."""

    x: np.ndarray
    y: np.ndarray

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(self.y), 4096):
            yield self.x[start : start + 4096], self.y[start : start + 4096]


CASES = (
    "ordinary",
    "sorted labels",
    "sorted labels, streamed",
    "separation",
    "late level, streamed",
    "0.1% positives",
    "collinear",
    "Poisson",
    "Poisson, separated",
)


def make_case(name: str, num_rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    size = 2 if name == "separation" else 10
    x = random.standard_normal((num_rows, size), np.float32)
    beta = np.linspace(1, -1, size) / np.sqrt(size)
    x[:, 0], beta[0] = 1, -7.1 if name == "0.1% positives" else -0.5
    if name == "late level, streamed":
        x[:, -1] = (np.arange(num_rows) >= 0.99 * num_rows) & (random.random(num_rows) < 0.5)
    if name == "collinear":
        x[:, -1] = x[:, 1]
        x[:, -2] = x[:, 2] + x[:, 3]
    if name.startswith("Poisson"):
        x[:, -1] = random.random(num_rows) < 0.3
        y = random.poisson(np.exp(x @ beta)) * ((x[:, -1] == 0) | (name == "Poisson"))
        return x, y.astype(np.float32)
    noise = 0 if name == "separation" else random.logistic(size=num_rows)
    y = (x @ beta > noise).astype(np.float32)
    order = np.argsort(y, kind="stable") if name.startswith("sorted") else slice(None)
    return x[order], y[order]


def separated_reference(x: np.ndarray, y: np.ndarray) -> Reference:
    """Quadrature in two dimensions, on a grid along the posterior's ridge."""
    laplace = logistic_reference(x, y)
    signed = np.where(y[:, None] > 0, x, -x).astype(float)
    along = laplace.mean / np.linalg.norm(laplace.mean)
    across = np.array([-along[1], along[0]])
    p = np.exp(log_expit(signed @ laplace.mean))
    widths = [(((signed @ a) ** 2 * p * (1 - p)).sum() + 2.5**-2) ** -0.5 for a in (along, across)]
    steps = np.linspace(-7, 7, 43)
    grid = np.stack(np.meshgrid(steps * widths[0], steps * widths[1]), -1).reshape(-1, 2)
    points = laplace.mean + grid @ np.stack([along, across])
    log_joint = np.array([log_expit(signed @ point).sum() for point in points])
    log_joint -= (points**2).sum(1) / 12.5 + np.log(12.5 * np.pi)
    weights = np.exp(log_joint - logsumexp(log_joint))
    mean = weights @ points
    cell = np.log(widths[0] * widths[1] * (steps[1] - steps[0]) ** 2)
    return Reference(mean, np.sqrt(weights @ (points - mean) ** 2), logsumexp(log_joint) + cell)


def reference_for(name: str, x: np.ndarray, y: np.ndarray) -> Reference:
    if name == "separation":
        return separated_reference(x, y)
    if name.startswith("Poisson"):
        return Table(x, y, "poisson").reference(4000 if name.endswith("separated") else 200)
    # With few events for each coefficient, the posterior is too skewed for Laplace alone.
    is_skewed = min(y.sum(), len(y) - y.sum()) < 300 * x.shape[1]
    return logistic_reference(x, y, num_draws=2000 if is_skewed else 0)


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "hard_cases", 200_000, "rows")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    args = parser.parse_args(argv)

    def fit(name: str, x: np.ndarray, y: np.ndarray, seed: int) -> torchsmc.Posterior:
        kind = PoissonRegression if name.startswith("Poisson") else LogisticRegression
        model = kind(x.shape[1], intercept=False).to(args.device)
        data = InOrder(x, y) if name.endswith("streamed") else (x, y)
        return torchsmc.ParticleFilter(model, seed=seed, progress=False).fit(data)

    lines = []
    for name in args.cases:
        twin = "Poisson" if name.startswith("Poisson") else "ordinary"
        (x, y), twin_rows = (make_case(each, args.size, args.seed) for each in (name, twin))
        reference, costs, errors = reference_for(name, x, y), [], []
        for seed in range(args.seed, args.seed + 5):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                posterior, seconds = timed(fit, name, x, y, seed)
            ratio = seconds / timed(fit, twin, *twin_rows, seed)[1]
            costs.append([seconds, ratio, posterior.accesses / args.size])
            mean, sd = (v["beta"].cpu().numpy() for v in (posterior.mean, posterior.stddev))
            evidence_error = abs(posterior.log_evidence - reference.log_evidence)
            errors.append([*reference.errors(mean, sd), evidence_error, len(caught)])
        lines.append([name, *np.median(costs, 0).tolist(), *np.max(errors, 0).tolist()])
    header = ["Case", "Seconds", "× its twin", "Accesses a row", "Worst mean, sds", "Worst sd"]
    report(args.out / "table.md", [*header, "Log evidence", "Warnings"], lines)


if __name__ == "__main__":
    main()
