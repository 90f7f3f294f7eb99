"""The classification task of Neal (1991), Table 1, scored on all 512 items."""

import argparse
import itertools
from collections.abc import Sequence

import numpy as np

from experiments import neal_baselines as baselines
from experiments.common import make_parser, new_figure, report, save_figure
from experiments.doubts import noting_doubts
from torchsmc import GibbsSampler, Posterior
from torchsmc.models import LatentClassMixture

_ONES = np.array([
    [1.0, 0.8, 0.8, 0.8, 0.8, 0.2, 0.2, 0.2, 0.2],
    [1.0, 0.2, 0.2, 0.2, 0.2, 0.8, 0.8, 0.8, 0.8],
    [0.0, 0.8, 0.8, 0.2, 0.2, 0.8, 0.8, 0.2, 0.2],
    [0.0, 0.2, 0.2, 0.8, 0.8, 0.2, 0.2, 0.8, 0.8],
])  # fmt: skip
#: The first 256 are of category 0, and the rest are the same with category 1.
ITEMS = np.array(list(itertools.product((0, 1), repeat=9)))
TRUTH = np.where(ITEMS[:, None], _ONES, 1 - _ONES).prod(2).mean(1)
_ALPHAS, _BETAS = (0.5, 2.0, 8.0), tuple(2.0 ** np.arange(-1, 2.5, 0.5))
_SETS = {"S1": 12, "S2": 12, "S3": 12, "L1": 48, "L2": 48, "L3": 48}
_METHODS = (("Bayes", 4), ("Bayes", None), ("MAP", 4), ("MAP", 10), ("MAP", 100))
_MEASURES = ("error (%)", "bits")


def error_rate(chance_of_one: np.ndarray) -> float:
    return 100 * float(TRUTH[:256] @ chance_of_one + TRUTH[256:] @ (1 - chance_of_one))


def score(probabilities: np.ndarray) -> tuple[float, float]:
    """The expected error in the category, in percent, and the expected bits for a whole item."""
    zero, one = probabilities.reshape(2, -1)
    guesses = np.where(np.isclose(one, zero, 1e-9, 0), 0.5, one > zero)
    # An estimate that gives some item no probability has an infinite loss.
    bits = -TRUTH @ np.log2(probabilities) if probabilities.min() > 1e-250 else np.inf
    return error_rate(guesses), float(bits)


def _predict(posterior: Posterior) -> np.ndarray:
    return posterior.log_predictive(ITEMS).exp().cpu().numpy()


def _convergence(sets: dict[str, np.ndarray], args: argparse.Namespace) -> None:
    figure, axes = new_figure(2, len(sets))
    lengths = np.unique(np.geomspace(1, 5 * args.size // 2, 10).astype(int)).tolist()
    model, lines = LatentClassMixture([2] * 9, 4).to(args.device), []
    for column, (name, rows) in zip(axes.T, sets.items(), strict=True):
        ends = []
        for run in range(3):
            log_dir = args.out / "board" if (name, run) == ("S1", 0) else None
            sampler = GibbsSampler(model, 1, seed=args.seed + run, progress=False, log_dir=log_dir)
            curve = [_predict(sampler.fit(rows, length, 0, thin=1)) for length in lengths]
            ends.append(curve[-1])
            for axis, values in zip(column, np.array(list(map(score, curve))).T, strict=True):
                axis.semilogx(lengths, values)
        if len(rows) <= 12:
            exact = baselines.exact_predictive(rows, ITEMS, 4, 1.0, 1.0)
            for axis, value in zip(column, score(exact), strict=True):
                axis.axhline(value, color="black", linestyle=":")
            distance = max(np.abs(end - exact).sum() / 2 for end in ends)
            lines.append([name, *score(exact), *np.mean(list(map(score, ends)), 0), distance])
        column[0].set_title(name)
        column[1].set_xlabel("sweeps")
    for axis, measure in zip(axes[:, 0], _MEASURES, strict=True):
        axis.set_ylabel(measure)
    save_figure(figure, args.out / "convergence.png")
    header = [f"{kind} {measure}" for kind in ("exact", "sampled") for measure in _MEASURES]
    report(args.out / "convergence.md", ["set", *header, "worst total variation"], lines)


def _alphas(classes: int | None, args: argparse.Namespace) -> list[float]:
    """With many classes, also the values that give each class what it has when there are four."""
    return sorted({alpha * factor for alpha in args.alphas for factor in (1, (classes or 4) / 4)})


def _sweep(
    method: str, classes: int | None, sets: dict[str, np.ndarray], args: argparse.Namespace
) -> np.ndarray:
    """`[alphas, betas, sets, measures]`."""

    def fit(alpha: float, beta: float, rows: np.ndarray) -> np.ndarray:
        if method == "MAP":
            estimate = baselines.fit_by_em(rows, 2, classes, alpha, beta, seed=args.seed)
            return np.exp(estimate.log_prob(ITEMS))
        room = min(len(rows) + 1, 32)
        model = LatentClassMixture([2] * 9, classes, alpha, beta, max_components=room)
        sampler = GibbsSampler(model.to(args.device), 1, seed=args.seed, progress=False)
        return _predict(sampler.fit(rows, args.size, args.size // 4, thin=1))

    return np.array([
        [[score(fit(alpha, beta, rows)) for rows in sets.values()] for beta in args.betas]
        for alpha in _alphas(classes, args)
    ])  # fmt: skip


def _by_size(scores: np.ndarray) -> np.ndarray:
    """`[..., sets, measures]` averaged to `[..., small and large, measures]`."""
    return scores.reshape(*scores.shape[:-2], 2, -1, 2).mean(-2)


def _compare(sets: dict[str, np.ndarray], args: argparse.Namespace) -> None:
    figure, axes = new_figure(2, len(_METHODS))
    lines = [["best possible (paper: 18.6, 7.67)", "", "", *score(TRUTH) * 2]]
    for column, (method, classes) in zip(axes.T, _METHODS, strict=True):
        means, title = (
            _by_size(_sweep(method, classes, sets, args)),
            f"{method}, M = {classes or '∞'}",
        )
        for (index, alpha), size in itertools.product(enumerate(_alphas(classes, args)), (0, 1)):
            style = {"color": f"C{index}", "marker": "o", "fillstyle": ("none", "full")[size]}
            label = f"α = {alpha:g}" if size else None
            column[0].semilogx(args.betas, means[index, :, size, 0], label=label, base=2, **style)
            column[1].semilogx(args.betas, means[index, :, size, 1].clip(0, 10), base=2, **style)
        column[0].set(title=title, ylabel=_MEASURES[0], ylim=(15, 55))
        column[0].legend(fontsize="x-small")
        column[1].set(xlabel="β", ylabel="bits, cut off at 10", ylim=(7.6, 10.1))
        # As in the paper, the best setting is picked with the true distribution in hand.
        merit = means[..., 1].clip(0, 20).mean(2) + means[..., 0].mean(2) / 20
        a, b = np.unravel_index(merit.argmin(), merit.shape)
        lines.append([title, _alphas(classes, args)[a], args.betas[b], *means[a, b].ravel()])
    figure.suptitle("hollow: 12 items, filled: 48 items")
    save_figure(figure, args.out / "sweeps.png")
    for classes in (4, 10):
        fits = [baselines.fit_by_em(rows, 2, classes, seed=args.seed) for rows in sets.values()]
        scores = np.array([score(np.exp(fit.log_prob(ITEMS))) for fit in fits])
        lines.append([f"maximum likelihood, M = {classes}", "", "", *_by_size(scores).ravel()])
    errors = [error_rate(baselines.nearest_neighbour(rows, ITEMS[:256])) for rows in sets.values()]
    lines.append(["nearest neighbour", "", "", np.mean(errors[:3]), "", np.mean(errors[3:]), ""])
    header = [f"{size} items: {measure}" for size in (12, 48) for measure in _MEASURES]
    report(args.out / "table.md", ["method", "α", "β", *header], lines)


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "neal", 400, "sweeps kept from each run")
    parser.add_argument("--alphas", type=float, nargs="+", default=_ALPHAS)
    parser.add_argument("--betas", type=float, nargs="+", default=_BETAS)
    args = parser.parse_args(argv)
    random = np.random.default_rng(args.seed)
    sets = {name: ITEMS[random.choice(len(ITEMS), size, p=TRUTH)] for name, size in _SETS.items()}
    # The paper's runs are single short chains, and are judged by their scores.
    with noting_doubts(quiet=True) as doubts:
        _convergence(sets, args)
        _compare(sets, args)
    print(f"{len(doubts)} warnings, {sum('truncation' in d for d in doubts)} of truncation")


if __name__ == "__main__":
    main()
