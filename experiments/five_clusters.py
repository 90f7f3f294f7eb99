"""Smolyakov, Liu and Fisher, section 3.2: a Dirichlet process mixture of five clusters.

Collapsed Gibbs against the mini-batch sampler, from one cluster and at equilibrium.
"""

import argparse
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from experiments.common import make_parser, new_figure, report, save_figure, timed
from experiments.doubts import noting_doubts
from torchsmc import GibbsSampler
from torchsmc.core.model import Theta
from torchsmc.gibbs.chains import Chains
from torchsmc.models import GaussianMixture
from torchsmc.results.diagnostics import autocorrelation_time

_CLUSTERS, _SWEEPS, _LEAST_SHARE = 5, 200, 0.02


class Data(NamedTuple):
    points: torch.Tensor
    labels: np.ndarray
    centres: np.ndarray


def simulate(num_rows: int, seed: int) -> Data:
    """The paper gives no parameters. These lie on a circle, about six sds from their neighbours."""
    random = np.random.default_rng(seed)
    angles = 2 * np.pi * np.arange(_CLUSTERS) / _CLUSTERS
    centres = 5 * np.c_[np.cos(angles), np.sin(angles)] + random.normal(0, 0.5, (_CLUSTERS, 2))
    shapes = np.eye(2) + random.normal(0, 0.2, (_CLUSTERS, 2, 2))
    labels = random.integers(_CLUSTERS, size=num_rows)
    noise = (shapes[labels] @ random.standard_normal((num_rows, 2, 1)))[..., 0]
    return Data(torch.from_numpy(centres[labels] + noise), labels, centres)


def matched_error(means: np.ndarray, centres: np.ndarray) -> float:
    """The mean squared distance after a Hungarian match. A centre left over takes its nearest."""
    distances = np.linalg.norm(centres[:, None] - means, axis=2)
    errors, (rows, columns) = distances.min(1), linear_sum_assignment(distances)
    errors[rows] = distances[rows, columns]
    return float(np.square(errors).mean())


def purity(found: np.ndarray, labels: np.ndarray) -> float:
    return sum(np.bincount(labels[found == k]).max() for k in np.unique(found)) / len(labels)


def _quality(model: GaussianMixture, draw: Theta, data: Data) -> tuple[float, float, int]:
    large = draw["sizes"][0] >= _LEAST_SHARE * len(data.labels)
    found = model.predict(draw, data.points.to(model.device))[0].argmax(1).cpu().numpy()
    error = matched_error(draw["means"][0, large].cpu().numpy(), data.centres)
    return error, purity(found, data.labels), int(large.sum())


def _from_one_cluster(model: GaussianMixture, data: Data, size: int | None, seed: int) -> Chains:
    """A chain without its staged start, which would leave nothing to compare."""
    chains = Chains(model, [data.points], 1, seed, collapsed=size is None, compiled=True)
    state = chains.group.state_dict()
    moments = model._features(data.points.to(model.device))[:, 1:].sum(0).cpu()
    state["chains"][0]["labels"].zero_()
    state["chains"][0]["moments"] = moments.reshape(1, 1, 3, 3)
    chains.group.load_state_dict(state)
    return chains


def _run(
    model: GaussianMixture, data: Data, size: int | None, seed: int, sweeps: int
) -> tuple[np.ndarray, float]:
    """Error, purity and clusters after each early sweep, and then effective draws a second."""
    chains, rows = _from_one_cluster(model, data, size, seed), size or len(data.labels)
    thin = chains.iterations_per_sweep(rows)
    early = chains.advance(min(_SWEEPS, sweeps), rows, thin)
    curve = [
        _quality(model, {name: value[:, sweep] for name, value in early.items()}, data)
        for sweep in range(min(_SWEEPS, sweeps))
    ]
    draws, seconds = timed(chains.advance, sweeps, rows, thin)
    times = [autocorrelation_time(value).flatten() for value in chains.monitored(draws).values()]
    return np.array(curve), sweeps / float(torch.cat(times).nanmean()) / seconds


def _plot(curves: dict[str, list[np.ndarray]], data: Data, args: argparse.Namespace) -> None:
    figure, axes = new_figure(2, 2)
    for axis, name in zip(axes[0], ("collapsed", "adaptive"), strict=True):
        model = GaussianMixture(2).to(args.device)
        sampler = GibbsSampler(model, collapsed=name == "collapsed", seed=args.seed, progress=False)
        labels = model.cluster(sampler.fit(data.points, args.sweeps // 8), data.points).cpu()
        axis.scatter(*data.points.T, c=labels, s=6, cmap="tab10", vmin=0, vmax=10)
        axis.set_title(f"{name}: purity {purity(labels.numpy(), data.labels):.3f}")
    for column, (axis, measure) in enumerate(zip(axes[1], ("error", "purity"), strict=True)):
        for name, runs in curves.items():
            values = np.mean(runs, 0)[:, column]
            axis.semilogx(np.arange(len(values)) + 1, values, label=name)
        axis.set(xlabel="sweeps from one cluster", ylabel=f"mean {measure}")
    axes[1, 0].set_yscale("log")
    axes[1, 1].legend()
    save_figure(figure, args.out / "five_clusters.png")


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "five_clusters", 1000, "points")
    parser.add_argument("--repeats", type=int, default=8, help="data sets, each with its own seed")
    parser.add_argument("--sweeps", type=int, default=8000, help="in each timed run")
    args = parser.parse_args(argv)
    grid = [math.ceil(args.size / 4**power) for power in range(4)]
    sizes = {"collapsed": None, "full scan": grid[0], **{f"m = {m}": m for m in grid[1:]}}
    curves: dict[str, list[np.ndarray]] = {name: [] for name in (*sizes, "adaptive")}
    rates: dict[str, list[float]] = {name: [] for name in curves}
    choices = []
    with noting_doubts():
        for seed in range(args.seed, args.seed + args.repeats):
            data, model = simulate(args.size, seed), GaussianMixture(2).to(args.device)
            options = {"seed": seed, "progress": False, "log_dir": args.out / f"seed-{seed}"}
            sampler = GibbsSampler(model, collapsed=False, costs="measured", **options)
            with noting_doubts(quiet=True):  # only the search is wanted, and not these draws
                choices.append(
                    int(sampler.fit(data.points, args.sweeps // 8, thin=1).info["batch_size"])
                )
            for index, (name, size) in enumerate({**sizes, "adaptive": choices[-1]}.items()):
                curve, rate = _run(model, data, size, 10 * seed + index, args.sweeps)
                curves[name].append(curve)
                rates[name].append(rate)
        _plot(curves, simulate(args.size, args.seed), args)
    lines = []
    for name, runs in curves.items():
        errors, purities, counts = np.array(runs).transpose(2, 0, 1)
        settled = 1 + (purities >= purities.max(1, keepdims=True) - 0.02).argmax(1)
        late, ratios = slice(counts.shape[1] // 2, None), np.divide(rates[name], rates["full scan"])
        lines.append([
            name,
            f"{np.median(settled):g} ({settled.min()} to {settled.max()})",
            f"{(counts[:, late] == _CLUSTERS).mean():.0%}",
            f"{errors[:, late].mean():.3f}",
            f"{purities[:, late].mean():.3f}",
            round(np.median(rates[name])),
            f"{np.exp(np.log(ratios).mean()):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
        ])  # fmt: skip
    header = ["sampler", "sweeps to settle", "five clusters", "error", "purity"]
    header += ["ESS a second", "over a full scan"]
    report(args.out / "table.md", header, lines)
    print(f"chosen batch sizes: {choices}")
    print(
        "paper: by iteration 200 the mini-batch sampler has five clusters, unlike collapsed Gibbs"
    )


if __name__ == "__main__":
    main()
