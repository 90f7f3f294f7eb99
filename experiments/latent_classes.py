"""Latent classes in real data: the house votes, carcinoma ratings and the 2000 election."""

import argparse
import csv
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.special import expit
from torch.distributions import Gamma

from experiments import neal_baselines as baselines
from experiments.common import add_data_flag, make_parser, new_figure, report, save_figure
from experiments.doubts import noting_doubts
from torchsmc import GibbsSampler, ParticleFilter
from torchsmc.models import LatentClassMixture
from torchsmc.rejuvenators import AdaptiveBatchGibbs

#: Maximum log-likelihoods as published for poLCA, by data set and number of classes.
PUBLISHED = {
    ("carcinoma", 2): -317.2568,
    ("carcinoma", 3): -293.705,
    ("election", 2): -17344.92,
    ("election", 3): -16714.66,
}
_FILES = {"votes": "house-votes-84.csv", "carcinoma": "carcinoma.csv", "election": "election.csv"}


def load(folder: Path, name: str) -> np.ndarray:
    """Codes in each column's sorted order, and -1 for a gap. The election's are complete rows."""
    with open(folder / _FILES[name], encoding="utf-8", newline="") as file:
        cells = np.array(list(csv.reader(file))[1:])
    if name == "election":
        cells = cells[(cells[:, :12] != "").all(1), :12]
    return np.stack([np.unique(c, return_inverse=True)[1] - ("" in c) for c in cells.T], 1)


def _classify_votes(args: argparse.Namespace) -> None:
    rows = load(args.data, "votes")
    folds = np.random.default_rng(args.seed).permutation(len(rows)) % args.folds

    def bayes(*settings: object) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        def predict(train: np.ndarray, test: np.ndarray) -> np.ndarray:
            model = LatentClassMixture([2] * rows.shape[1], *settings).to(args.device)
            sampler = GibbsSampler(model, seed=args.seed, progress=False)
            posterior = sampler.fit(train, args.size, args.size // 5, thin=1)
            return model.predict_attribute(posterior, test, 0)[:, 1].cpu().numpy()

        return predict

    def by_em(*settings: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        def predict(train: np.ndarray, test: np.ndarray) -> np.ndarray:
            fit = baselines.fit_by_em(train, 2, *settings, seed=args.seed)
            zero, one = (fit.log_prob(np.c_[[party] * len(test), test[:, 1:]]) for party in (0, 1))
            return expit(one - zero)

        return predict

    methods = {
        "Bayes, infinite": bayes(None),
        "Bayes, infinite, α and β sampled": bayes(None, Gamma(2.0, 2.0), Gamma(2.0, 2.0)),
        "Bayes, 4 classes": bayes(4),
        "MAP, 4 classes, α = 8, β = 4": by_em(4, 8, 4),
        "maximum likelihood, 4 classes": by_em(4),
        "nearest neighbour": baselines.nearest_neighbour,
    }
    lines = []
    for name, method in methods.items():
        ones = np.empty(len(rows))
        for held in folds == np.arange(args.folds)[:, None]:
            ones[held] = method(rows[~held], rows[held])
        right = np.where(rows[:, 0], ones, 1 - ones)
        error = np.where(right == 0.5, 0.5, right < 0.5).mean()
        bits = -np.log2(right).mean() if right.all() else np.inf
        lines.append([name, 100 * error, 100 * np.sqrt(error * (1 - error) / len(rows)), bits])
    report(args.out / "votes.md", ["party from votes", "error (%)", "its sd", "bits"], lines)


def _find_classes(args: argparse.Namespace) -> None:
    figure, axes = new_figure(1, 2)
    lines, figures = [], iter(axes)
    for (name, classes), published in PUBLISHED.items():
        rows = load(args.data, name)
        values = int(rows.max()) + 1
        fit = baselines.fit_by_em(
            rows, values, classes, starts=10, iterations=args.size // 2, seed=args.seed
        )
        model = LatentClassMixture([values] * rows.shape[1], classes).to(args.device)
        log_dir = args.out / f"{name}-{classes}"
        sampler = GibbsSampler(model, seed=args.seed, progress=False, log_dir=log_dir)
        posterior = sampler.fit(rows, 2 * args.size, args.size // 2)
        profiles = torch.stack(model.profiles(posterior), 1).cpu().numpy()
        order = fit.weights.argsort()[::-1]
        match = linear_sum_assignment(abs(fit.profiles[order, None] - profiles).sum((2, 3)))[1]
        bounds = posterior.quantile([0.025, 0.975])["weights"].cpu().numpy().T[match]
        lines.append([
            name,
            classes,
            str(published),
            f"{fit.log_prob(rows).sum():.4f}",
            ", ".join(f"{share:.4f}" for share in fit.weights[order]),
            ", ".join(f"{low:.2f} to {high:.2f}" for low, high in bounds),
        ])  # fmt: skip
        if classes == 3:
            axis = next(figures)
            axis.plot((profiles[match] @ np.arange(values)).T, "o-")
            axis.plot((fit.profiles[order] @ np.arange(values)).T, "k+")
            axis.set(title=f"{name} (+ is EM)", xlabel="attribute", ylabel="class's mean code")
    save_figure(figure, args.out / "profiles.png")
    header = ["data", "classes", "published", "EM", "EM's shares", "95% intervals"]
    report(args.out / "table.md", header, lines)


def _count_classes(args: argparse.Namespace) -> None:
    rows, lines = load(args.data, "carcinoma"), []
    model = LatentClassMixture([2] * rows.shape[1]).to(args.device)
    posterior = GibbsSampler(model, seed=args.seed, progress=False).fit(rows, 2 * args.size)
    chances = [*model.count_components(posterior).tolist(), 0.0, 0.0, 0.0]
    for classes in range(1, 5):
        model = LatentClassMixture([2] * rows.shape[1], classes).to(args.device)
        cloud = ParticleFilter(
            model, args.size, rejuvenator=AdaptiveBatchGibbs(), seed=args.seed, progress=False
        ).fit(rows)
        lines.append([classes, f"{cloud.log_evidence:.1f}", f"{chances[classes]:.2f}"])
    header = ["carcinoma classes", "log evidence", "chance in the infinite model"]
    report(args.out / "evidence.md", header, lines)


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "latent_classes", 1000, "draws a chain, and particles")
    parser.add_argument("--folds", type=int, default=10)
    add_data_flag(parser)
    args = parser.parse_args(argv)
    for part in (_find_classes, _count_classes, _classify_votes):
        with noting_doubts():
            part(args)


if __name__ == "__main__":
    main()
