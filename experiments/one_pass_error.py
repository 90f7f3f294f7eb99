"""How the error of 1PFS grows with the dimension and falls with the particles.

The model is a Gaussian mean, which suits a Gaussian kernel perfectly: other models do worse.
"""

import math

import numpy as np

from experiments import common, gaussian_mean
from experiments.doubts import noting_doubts
from torchsmc import ParticleFilter, theory
from torchsmc.rejuvenators import KernelShrinkage

#: Dimension, particles and ESS threshold.
CASES = (
    (2, 200, 0.5),
    (4, 1000, 0.5),
    (10, 1000, 0.5),
    (10, 1000, 0.1),
    (10, 1000, 0.9),
    (10, 5000, 0.5),
    (10, 20_000, 0.5),
    (25, 1000, 0.5),
    (25, 1000, 0.1),
)
VARIANTS = {"Silverman": None, "bandwidth 1": 1.0}


def run_case(dimension, particles, threshold, variant, args):
    """For each repeat: the root mean square and worst errors, width, warning and fitted d."""
    model, results = gaussian_mean.GaussianMean(dimension).to(args.device), []
    for repeat in range(args.repeats):
        seed = args.seed * args.repeats + repeat
        x = gaussian_mean.simulate(args.size, dimension, seed)
        name = f"{variant} d{dimension} M{particles} p{threshold}".replace(" ", "_")
        with noting_doubts(quiet=True) as doubts:
            posterior = ParticleFilter(
                model,
                particles,
                rejuvenator=KernelShrinkage(VARIANTS[variant]),
                ess_threshold=threshold,
                seed=seed,
                progress=False,
                log_dir=None if repeat else args.out / name,
            ).fit(x)
        mean, sd = gaussian_mean.exact_posterior(x)
        errors = np.abs(posterior.mean["mu"].cpu().numpy() - mean) / sd
        width = float(posterior.stddev["mu"].mean()) / sd
        fitted = theory.effective_dimension(posterior)
        results.append([math.sqrt((errors**2).mean()), errors.max(), width, bool(doubts), fitted])
    return np.array(results)


def main(argv=None):
    parser = common.make_parser(__doc__, "one_pass_error", 50_000, "rows")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cases", type=int, default=len(CASES), help="run only the first few")
    args = parser.parse_args(argv)

    (figure, ax), rows = common.new_figure(), []
    for dimension, particles, threshold in CASES[: args.cases]:
        rows.append([dimension, particles, threshold])
        for color, variant in enumerate(VARIANTS):
            results = run_case(dimension, particles, threshold, variant, args)
            typical, worst, width, warned, fitted = results.mean(0)
            rows[-1] += [f"{typical:.2f}, {worst:.2f}", f"{width:.2f}", f"{warned:.0%}"]
            if threshold == 0.5:
                scales = [dimension / math.sqrt(particles)] * len(results)
                label = variant if len(rows) == 1 else None
                ax.plot(scales, results[:, 0], f"C{color}.", label=label)
        rows[-1].append(f"{fitted:.1f}")
    ends = np.array([0.06, 0.9])
    ax.plot(ends, 1.5 * ends, "k--", label="1.5 d / √M")
    ax.set(xscale="log", yscale="log", xlabel="d / √M", ylabel="typical error of a mean, in sds")
    ax.legend()
    common.save_figure(figure, args.out / "error.png")
    header = ["d", "particles", "threshold"]
    for variant in VARIANTS:
        header += [f"{variant}: typical and worst mean, in sds", "width", "warned"]
    common.report(args.out / "table.md", [*header, "fitted d"], rows)
    return rows


if __name__ == "__main__":
    main()
