"""A mixture of two 4 × 4 Markov chains, streamed from disk (Ridgeway and Madigan, section 4.1).

The filters start from 1,000 sequences, keep 1,000 particles and move them below an ESS of 100.
"""

import math
from itertools import pairwise

import numpy as np
from scipy.stats import gaussian_kde

from experiments import common, sequences
from experiments.doubts import noting_doubts
from torchsmc import GibbsSampler, ParticleFilter, plots, theory
from torchsmc.data import NpyDataset
from torchsmc.models import MarkovMixture
from torchsmc.rejuvenators import AdaptiveBatchGibbs, KernelShrinkage

METHODS = {
    "paper": ("one Gibbs sweep a move", AdaptiveBatchGibbs("full", num_steps=1)),
    "gibbs": ("Gibbs sweeps until mixed", AdaptiveBatchGibbs("full")),
    "1pfs": ("1PFS", KernelShrinkage()),
    "gaussian": ("1PFS, Gaussian kernel", KernelShrinkage(simplex_kernel="gaussian")),
    "default": ("default fit", None),
}
START_ROWS, ESS_SHARE, PAPER_SWEEPS, PAPER_DIMENSION = 1000, 0.1, 1000, 17


def flat_draws(posterior, truth):
    """`[draws, 34]` with the components in the truth's order, and their weights."""
    draws = {name: values.cpu().numpy() for name, values in posterior.draws.items()}
    mean = posterior.mean["transitions"].cpu().numpy()
    order = min(([0, 1], [1, 0]), key=lambda o: np.abs(mean[o] - truth["transitions"]).sum())
    parts = [draws[name][:, order].reshape(len(draws[name]), -1) for name in truth]
    return np.concatenate(parts, 1), posterior.log_weights.exp().cpu().numpy()


def moments(draws, weights):
    mean = weights @ draws
    return mean, np.sqrt(weights @ (draws - mean) ** 2)


def run_filter(method, model, data, args):
    """The posterior, and whether it came with a warning."""
    rejuvenator = METHODS[method][1]
    paper = {"start_rows": min(START_ROWS, args.size // 2), "ess_threshold": ESS_SHARE}
    with noting_doubts() as doubts:
        posterior = ParticleFilter(
            model,
            args.particles,
            rejuvenator=rejuvenator,
            shuffle=False,
            seed=args.seed,
            log_dir=args.out / method,
            **(paper if rejuvenator else {}),
        ).fit(data)
    return posterior, bool(doubts)


def plot_schedule(posterior, dimension, path):
    figure, (left, right) = common.new_figure(1, 2)
    plots.accesses(posterior, left)
    history = posterior.history
    moved = [b.num_rows for a, b in pairwise(history) if b.rejuvenations > a.rejuvenations]
    right.plot(range(1, len(moved) + 1), moved, "k.", label="observed")
    for d, label in ((dimension, "fitted"), (25, "all parameters"), (PAPER_DIMENSION, "paper")):
        due = theory.rejuvenation_schedule(history[0].num_rows, posterior.num_rows, d, ESS_SHARE)
        right.plot(range(1, len(due) + 1), due, label=f"equation 18, d = {d:.3g} ({label})")
    right.set(yscale="log", xlabel="rejuvenation", ylabel="rows absorbed")
    right.legend(fontsize="small")
    common.save_figure(figure, path)


def plot_densities(clouds, true_values, path):
    figure, axes = common.new_figure(4, 4)
    for cell, ax in enumerate(axes.flat):
        column = 2 + cell  # the first matrix follows the two weights
        for label, (draws, weights) in clouds.items():
            grid = np.linspace(draws[:, column].min(), draws[:, column].max(), 200)
            ax.plot(grid, gaussian_kde(draws[:, column], weights=weights)(grid), label=label)
        ax.axvline(true_values[column], color="k", linewidth=1, label="truth")
        ax.set(title=f"{cell // 4} → {cell % 4}", yticks=[])
        ax.locator_params("x", nbins=4)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=7)
    common.save_figure(figure, path)


def main(argv=None):
    parser = common.make_parser(__doc__, "markov_mixture", 100_000, "sequences")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=2000, help="of full Gibbs; 0 skips it")
    args = parser.parse_args(argv)

    truth, path = sequences.draw_truth(args.seed), args.out / "sequences.npy"
    true_values = np.concatenate([values.ravel() for values in truth.values()])
    sequences.write_simulated(path, truth, args.size, args.seed)
    model, data = MarkovMixture(sequences.NUM_STATES, 2).to(args.device), NpyDataset(path)
    clouds, rows = {}, []
    if args.draws:
        log_dir = args.out / "full_gibbs"
        sampler = GibbsSampler(model, 2, batch_size="full", seed=args.seed, log_dir=log_dir)
        clouds["full Gibbs"] = flat_draws(sampler.fit(data, args.draws // 2, 100), truth)
    for method in args.methods:
        label, rejuvenator = METHODS[method]
        posterior, warned = run_filter(method, model, data, args)
        clouds[label] = flat_draws(posterior, truth)
        mean, sd = moments(*clouds[label])
        errors = ["not run"] * 2
        if args.draws:
            exact_mean, exact_sd = moments(*clouds["full Gibbs"])
            worst = np.abs((mean - exact_mean) / exact_sd).max(), np.abs(sd / exact_sd - 1).max()
            errors = [f"{worst[0]:.2f}", f"{worst[1]:.0%}"]
        dimension = theory.effective_dimension(posterior, ESS_SHARE) if rejuvenator else math.nan
        per_row = posterior.accesses / args.size
        rows.append([
            label,
            posterior.history[-1].rejuvenations,
            f"{dimension:.1f}",
            f"{per_row:.2f}",
            f"{1 - per_row / PAPER_SWEEPS:.2%}",
            *errors,
            f"{np.abs((mean - true_values) / sd).max():.1f}",
            "yes" if warned else "no",
        ])  # fmt: skip
        if rejuvenator:
            plot_schedule(posterior, dimension, args.out / f"{method}_schedule.png")
    path.unlink()
    plot_densities(clouds, true_values, args.out / "densities.png")
    header = [
        f"{args.size:,} sequences",
        "moves",
        "fitted d",
        "accesses a row",
        f"fewer than {PAPER_SWEEPS:,} sweeps (computed)",
        "worst mean from full Gibbs, in sds",
        "worst width",
        "worst mean from the truth, in own sds",
        "warned",
    ]
    paper = ["paper, 25 million", "", PAPER_DIMENSION, "12 (of 2,000)", "99.4%", "", "", "", ""]
    common.report(args.out / "table.md", header, [*rows, paper])
    return rows


if __name__ == "__main__":
    main()
