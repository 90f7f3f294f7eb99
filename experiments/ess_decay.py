"""The ESS of plain importance sampling as rows arrive, against Ridgeway and Madigan's Theorem 1."""

import numpy as np

from experiments import common, gaussian_mean
from experiments.doubts import noting_doubts
from torchsmc import ParticleFilter, theory

START_ROWS, GROWTH = 1000, 2.0
REPORTED = (1.1, 1.25, 1.5, 2.0)


def run(dimension, repeat, args):
    """The posterior on one data set, with no move after the start."""
    seed = args.seed * args.size + repeat
    x = gaussian_mean.simulate(int(START_ROWS * GROWTH), dimension, seed)
    with noting_doubts(quiet=True):  # the collapse is what is measured
        return ParticleFilter(
            gaussian_mean.GaussianMean(dimension).to(args.device),
            args.particles,
            ess_threshold=0,
            start_rows=START_ROWS,
            shuffle=False,
            seed=seed,
            progress=False,
            log_dir=None if repeat else args.out / f"d{dimension}",
        ).fit(x)


def main(argv=None):
    parser = common.make_parser(__doc__, "ess_decay", 200, "data sets for each dimension")
    parser.add_argument("--dimensions", type=int, nargs="+", default=[1, 2, 5, 10])
    parser.add_argument("--particles", type=int, default=1000)
    args = parser.parse_args(argv)

    (figure, ax), rows = common.new_figure(), []
    for index, dimension in enumerate(args.dimensions):
        runs = [run(dimension, repeat, args) for repeat in range(args.size)]
        sizes = np.array([step.num_rows for step in runs[0].history])
        ess = np.array([[step.ess for step in posterior.history] for posterior in runs])
        # The theorem averages the weights' variance, M / ESS - 1, so the mean is harmonic.
        measured = 1 / (1 / ess).mean(0)
        forecast = [theory.forecast_ess(args.particles, START_ROWS, n, dimension) for n in sizes]
        ax.plot(sizes / START_ROWS, measured, f"C{index}", label=f"d = {dimension}")
        ax.plot(sizes / START_ROWS, forecast, f"C{index}--")
        cells = [
            " / ".join(
                f"{np.exp(np.interp(place, np.log(sizes), np.log(values))):.0f}"
                for values in (measured, forecast)
            )
            for place in np.log(START_ROWS * np.array(REPORTED))
        ]
        rows.append([dimension, *cells])
    ax.set(yscale="log", xlabel="N / n", ylabel="ESS", title="measured, and equation 14 (dashed)")
    ax.legend()
    common.save_figure(figure, args.out / "ess.png")
    header = ["d", *(f"N = {growth:g} n: ESS / Theorem 1" for growth in REPORTED)]
    common.report(args.out / "table.md", header, rows)
    return rows


if __name__ == "__main__":
    main()
