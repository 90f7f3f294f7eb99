"""Sparse logistic regression at the size of the "outpic" table, 744,963 × 10.

The table is private, so the rows are simulated from its published coefficients. The papers'
filters start from 10,000 rows, keep 20,000 particles and move them below an ESS of 10,000.
"""

import numpy as np
import torch
from scipy.stats import multivariate_t

from experiments import common, datasets
from experiments.doubts import noting_doubts
from torchsmc import ParticleFilter, plots
from torchsmc.core import evaluation
from torchsmc.models import SparseLogisticRegression
from torchsmc.rejuvenators import KernelShrinkage, MetropolisHastings

PAPER_MOVE = MetropolisHastings("within_gibbs", num_steps=1, widths={"beta": 0.1, "tau": 1.0})
METHODS = {
    "paper": ("paper's filter", PAPER_MOVE),
    "independent": ("one independent step", MetropolisHastings("independent", num_steps=1)),
    "1pfs": ("1PFS", KernelShrinkage()),
    "wide": ("1PFS, bandwidth 1", KernelShrinkage(1.0)),
    "default": ("default fit", None),
}
START_ROWS, PAPER_ITERATIONS, FLAT = 10_000, 25_000, 1e6
PLOTTED = (0, 6)  # the coefficients whose paths Balakrishnan and Madigan show


def full_mcmc(model, rows, mode, precision, iterations, seed):
    """An independence chain on all rows. Its proposals are known in advance, so go in one batch."""
    random = np.random.default_rng(seed)
    proposal = multivariate_t(mode, np.linalg.inv(precision), df=50, seed=random)
    points = proposal.rvs(iterations)
    theta = {"beta": torch.from_numpy(points).to(model.device)}
    batch = tuple(torch.from_numpy(part).to(model.device) for part in rows)
    log_density = (
        (evaluation.log_likelihood(model, theta, batch) + model.log_prior(theta)).cpu().numpy()
    )
    ratios, chain = log_density - proposal.logpdf(points), [0]
    for index, hurdle in enumerate(-random.exponential(size=iterations - 1), 1):
        chain.append(index if hurdle < ratios[index] - ratios[chain[-1]] else chain[-1])
    draws = points[chain[iterations // 5 :]]
    return datasets.Reference(draws.mean(0), draws.std(0), np.nan)


def run_filter(method, rows, start_rows, args):
    """The posterior, its mean after each step, and whether it came with a warning."""
    rejuvenator, path = METHODS[method][1], []
    model = SparseLogisticRegression(10, hierarchical=method == "paper", intercept=False)
    paper = {"num_particles": args.particles, "start_rows": start_rows, "surrogate": False}
    with noting_doubts() as doubts:
        posterior = ParticleFilter(
            model.to(args.device),
            rejuvenator=rejuvenator,
            shuffle=False,
            seed=args.seed,
            log_dir=args.out / method,
            callbacks=[lambda now: path.append([now.num_rows, *now.mean["beta"].tolist()])],
            **(paper if rejuvenator else {}),
        ).fit(rows)
    return posterior, np.array(path), bool(doubts)


def accesses_after(posterior, row):
    profile = posterior.access_profile()
    return sum(reads * max(stop - max(start, row), 0) for start, stop, reads in profile)


def plot_paths(paths, rows, start_rows, path):
    sizes = np.geomspace(start_rows, len(rows[0]), 25).round().astype(int)
    modes = np.array([datasets.newton_fit(*(part[:n] for part in rows), FLAT)[0] for n in sizes])
    figure, axes = common.new_figure(1, len(PLOTTED))
    for ax, index in zip(axes, PLOTTED, strict=True):
        for label, means in paths.items():
            shown = means[means[:, 0] >= start_rows]
            ax.plot(shown[:, 0], shown[:, 1 + index], linewidth=1, label=label)
        ax.plot(sizes, modes[:, index], "k.", label="maximum likelihood")
        ax.set(xscale="log", xlabel="rows absorbed", title=f"mean of beta[{index}]")
    axes[0].legend(fontsize="small")
    common.save_figure(figure, path)


def main(argv=None):
    parser = common.make_parser(__doc__, "outpic", datasets.OUTPIC_ROWS, "rows")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--particles", type=int, default=20_000)
    parser.add_argument("--iterations", type=int, default=PAPER_ITERATIONS, help="of full MCMC")
    args = parser.parse_args(argv)

    rows, start_rows = (
        datasets.simulate_outpic(args.size, args.seed),
        min(START_ROWS, args.size // 4),
    )
    mode, precision = datasets.newton_fit(*rows, FLAT)
    marginal = SparseLogisticRegression(10, intercept=False).to(args.device)
    exact = full_mcmc(marginal, rows, mode, precision, args.iterations, args.seed)
    means = {"simulated from": datasets.OUTPIC_COEFFICIENTS, "maximum likelihood": mode}
    means |= {"full MCMC": exact.mean, "its sd": exact.sd}
    later, in_all = args.size - start_rows, PAPER_ITERATIONS * args.size
    counts = [f"{PAPER_ITERATIONS * part:.2g}" for part in (start_rows, later)]
    results, paths = [["full MCMC (computed)", "", *counts, "", "", "", ""]], {}
    for method in args.methods:
        label = METHODS[method][0]
        posterior, paths[label], warned = run_filter(method, rows, start_rows, args)
        means[label] = posterior.mean["beta"].cpu().numpy()
        mean_error, sd_error = exact.errors(means[label], posterior.stddev["beta"].cpu().numpy())
        after = accesses_after(posterior, start_rows)
        results.append([
            label,
            posterior.history[-1].rejuvenations,
            f"{posterior.accesses - after:.2g}",
            f"{after:.2g}",
            f"{1 - posterior.accesses / in_all:.3%}",
            f"{mean_error:.2f}",
            f"{sd_error:.0%}",
            "yes" if warned else "no",
        ])  # fmt: skip
        common.save_figure(plots.accesses(posterior), args.out / f"{method}_accesses.png")
    plot_paths(paths, rows, start_rows, args.out / "paths.png")
    common.report(
        args.out / "coefficients.md",
        ["simulated rows", *(f"beta[{index}]" for index in range(10))],
        [[label, *(f"{value:.3f}" for value in values)] for label, values in means.items()],
    )
    header = ["", "moves", f"accesses, first {start_rows:,} rows", f"next {later:,}"]
    header += ["fewer than MCMC", "worst mean, in sds", "worst width", "warned"]
    printed = [
        ["in print: Ridgeway and Madigan", "", "2.5e+08", "2.4e+06", "98%", "", "", ""],
        ["in print: 1PFS", 51, "2.5e+08", "7.3e+05", "", "", "", ""],
    ]
    common.report(args.out / "table.md", header, [*results, *printed])
    return results


if __name__ == "__main__":
    main()
