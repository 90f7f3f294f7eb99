"""Smolyakov, Liu and Fisher, section 3.1: the probit lasso at 1,200 × 4, and 100 times the rows.

Errors are those of a chain's running mean, in posterior sds. The reference is the particle
filter's posterior, which uses no latents. Times are CPU seconds.
"""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from experiments.common import make_parser, new_figure, report, save_figure
from torchsmc import GibbsSampler, InferenceWarning, ParticleFilter, Posterior
from torchsmc.core.reading import read_in_order
from torchsmc.gibbs.chains import Chains
from torchsmc.models import BayesianLasso
from torchsmc.results import diagnostics

# The paper does not give its coefficients.
COEFFICIENTS = (1.5, 0.0, -1.0, 0.0)
PAPER_GRID = (1, 4, 16, 63, 251)
NUM_CHAINS = 3
#: Each size gets as long as a full scan takes for these numbers of sweeps.
BUDGETS = (25, 50, 100, 200, 400)


def simulate(num_rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    x = random.standard_normal((num_rows, len(COEFFICIENTS)))
    return x, x @ COEFFICIENTS + random.standard_normal(num_rows) > 0


def race(
    model: BayesianLasso, data: Any, size: int, seed: int, num_sweeps: int
) -> tuple[torch.Tensor, float]:
    """Draws of beta from fresh chains, up to 16 a sweep, and the seconds that one chain took."""
    batches = list(read_in_order(data, model))
    compiled = model.device.type == "cpu"
    chains = Chains(model, batches, NUM_CHAINS, seed, collapsed=False, compiled=compiled)
    iterations = chains.iterations_per_sweep(size)
    thin, start = -(-iterations // 16), time.process_time()
    draws = chains.advance(num_sweeps * iterations // thin, size, thin)["beta"]
    return draws.cpu(), (time.process_time() - start) / NUM_CHAINS


def error_curves(
    model: BayesianLasso, data: Any, sizes: list[int], seeds: range, budgets: np.ndarray
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Seconds, and by size `[seeds, times, (error, R-hat)]` from the later half of the draws."""
    exact = ParticleFilter(model, 4000, seed=seeds[0], progress=False).fit(data)
    mean, sd = exact.mean["beta"].cpu(), exact.stddev["beta"].cpu()
    race(model, data, sizes[-1], 0, 1)  # compiles
    runs = {m: [race(model, data, m, seed, int(budgets[-1])) for seed in seeds] for m in sizes}
    seconds = {size: np.median([spent for _, spent in runs[size]]) for size in sizes}
    times = budgets / budgets[-1] * min(seconds.values())

    def scores(draws: torch.Tensor, share: float) -> tuple[float, float]:
        count = max(2, round(share * draws.shape[1]))
        later = draws[:, count // 2 : count]
        error = ((later.mean(1) - mean) / sd).square().mean()
        return float(error), float(diagnostics.r_hat(later).max())

    return times, {
        size: np.array([[scores(d, t / seconds[size]) for t in times] for d, _ in runs[size]])
        for size in sizes
    }


def fit(model: BayesianLasso, data: Any, num_draws: int, **options: Any) -> tuple[Posterior, float]:
    """A whole fit, and its effective draws a second, with burn-in and search in the time."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):  # R-hat is reported
        sampler = GibbsSampler(model, NUM_CHAINS, costs="measured", progress=False, **options)
        posterior = sampler.fit(data, num_draws, num_draws // 5)
    return posterior, posterior.ess / (time.process_time() - start)


def study(args: Any, scale: int, axes: Any) -> list[list[Any]]:
    num_rows, seeds = args.size * scale, range(args.seed, args.seed + args.repeats)
    model, data = BayesianLasso(len(COEFFICIENTS)).to(args.device), simulate(num_rows, args.seed)
    sizes = [size * scale for size in PAPER_GRID if size * scale < num_rows] + [num_rows]
    times, curves = error_curves(model, data, sizes, seeds, np.array(BUDGETS) * args.draws / 1000)
    folder = args.out / f"rows_{num_rows}"
    full = [fit(model, data, args.draws, batch_size="full", seed=seed) for seed in seeds]
    adaptive = [fit(model, data, args.draws, batch_size=sizes, seed=seed) for seed in seeds]
    fit(model, data, args.draws, batch_size=sizes, seed=args.seed, log_dir=folder)
    searches = [posterior.info for posterior, _ in adaptive]
    objective = np.array([[info["objective"][size] for size in sizes] for info in searches])
    chosen = [info["batch_size"] for info in searches]

    for size, curve in curves.items():
        label = "full scan" if size == num_rows else f"m = {size:,}"
        axes[0].loglog(times, curve[..., 0].mean(0), "o-", label=label)
        axes[2].loglog(times, np.median(curve[..., 1], 0) - 1, "o-")
    axes[0].set(xlabel="seconds", ylabel="mean squared error, in sds", title=f"{num_rows:,} rows")
    axes[0].legend(fontsize="small")
    axes[1].loglog(sizes, objective.T, "o-", color="grey", alpha=0.6)
    axes[1].set(xlabel="batch size", ylabel="objective (seconds)", title="a line for each seed")
    axes[2].set(xlabel="seconds", ylabel="R-hat − 1")
    report(
        folder / "sizes.md",
        ["batch size", f"error after {times[-1]:.2g} s", "R-hat", "objective (ms)", "times chosen"],
        [
            [size, end[:, 0].mean(), np.median(end[:, 1]), 1e3 * value, chosen.count(size)]
            for size, value in zip(sizes, np.median(objective, 0), strict=True)
            for end in [curves[size][:, -1]]
        ],
    )
    gains = [rate / base for (_, rate), (_, base) in zip(adaptive, full, strict=True)]
    rates = [float(np.median([rate for _, rate in fits])) for fits in (full, adaptive)]
    worst = [max(float(p.r_hat["beta"].max()) for p, _ in fits) for fits in (full, adaptive)]
    return [
        [num_rows, "251" if num_rows == 1200 else "", " ".join(map(str, chosen)), *rates,
         " ".join(f"{gain:.2f}" for gain in gains), *worst]
    ]  # fmt: skip


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "lasso", 1200, "rows in the smaller table")
    parser.add_argument("--repeats", type=int, default=5, help="seeds for each method")
    parser.add_argument("--draws", type=int, default=1000, help="in each chain of a whole fit")
    args = parser.parse_args(argv)
    if args.size < 2 or args.repeats < 1 or args.draws < 10:
        parser.error("--size must be at least 2, --repeats 1 and --draws 10")
    figure, axes = new_figure(2, 3)
    rows = study(args, 1, axes[0]) + study(args, 100, axes[1])
    header = ["rows", "paper's m", "chosen m", "ESS/s, full", "ESS/s, adaptive", "gain by seed"]
    report(args.out / "table.md", [*header, "worst R-hat, full", "worst R-hat, adaptive"], rows)
    save_figure(figure, args.out / "lasso.png")


if __name__ == "__main__":
    main()
