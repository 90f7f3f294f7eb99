"""Clusters of visits to msnbc.com (D. Heckerman; UCI), and how they predict held-out visits."""

import resource
import sys

import numpy as np
import torch

from experiments import common, sequences
from experiments.doubts import noting_doubts
from torchsmc import GibbsSampler
from torchsmc.core import evaluation
from torchsmc.core.latent import sample_statistics
from torchsmc.models import MarkovMixture

NUM_VISITS, HELD_OUT_SHARE, SCORED_DRAWS = 989_818, 0.1, 100


def fit(batches, num_states, num_components, name, args):
    model = MarkovMixture(num_states, num_components).to(args.device)
    sampler = GibbsSampler(
        model, args.chains, batch_size=args.batch_size, seed=args.seed, log_dir=args.out / name
    )
    burn_in = args.sweeps // 2
    with noting_doubts():
        return common.timed(sampler.fit, batches, args.sweeps - burn_in, burn_in)


def chain_draws(posterior, chain):
    """Evenly spaced draws of one chain. Chains that disagree are scored apart."""
    draws = {
        k: v.unflatten(0, (posterior.num_chains, -1))[chain] for k, v in posterior.draws.items()
    }
    return {k: v[:: max(1, len(v) // SCORED_DRAWS)] for k, v in draws.items()}


def held_out_score(model, draws, batches):
    """The log posterior predictive density, in nats per transition."""
    count = len(draws["weights"])
    log_weights = torch.full((count,), -np.log(count), dtype=torch.float64, device=model.device)
    total = sum(
        float(evaluation.log_predictive(model, draws, log_weights, batch.to(model.device)).sum())
        for batch in batches
    )
    return total / sum(int((batch[:, 1:] >= 0).sum()) for batch in batches)


def describe_clusters(model, draws, batches, names, args):
    """Each cluster's share of the visits with a transition, their length and their pages."""
    last, generator = {k: v[-1:] for k, v in draws.items()}, torch.Generator(model.device)
    generator.manual_seed(args.seed)
    parts = (sample_statistics(model, last, batch.to(model.device), generator) for batch in batches)
    counts = sum(part["counts"][0] for part in parts).cpu().numpy()
    sizes, moves = counts[:, -1], counts[:, :-1].reshape(-1, len(names), len(names))
    transitions, rows = draws["transitions"].mean(0).cpu().numpy(), []
    figure, axes = common.new_figure(2, -(-len(sizes) // 2))
    for ax, cluster in zip(axes.flat, np.argsort(-sizes), strict=False):
        total = max(moves[cluster].sum(), 1)
        pages = moves[cluster].sum(0) / total
        rows.append([
            f"{sizes[cluster] / sizes.sum():.1%}",
            f"{1 + total / max(sizes[cluster], 1):.1f}",
            f"{moves[cluster].trace() / total:.0%}",
            ", ".join(f"{names[page]} {pages[page]:.0%}" for page in np.argsort(-pages)[:3]),
        ])  # fmt: skip
        ax.imshow(transitions[cluster], cmap="Blues", vmin=0, vmax=1)
        ax.set_xticks(range(len(names)), names, rotation=90, fontsize=7)
        ax.set_yticks(range(len(names)), names, fontsize=7)
        ax.set_title(f"{rows[-1][0]} of visits")
    common.save_figure(figure, args.out / "clusters.png")
    header = ["share of visits", "pages a visit", "stays on a kind", "pages moved to"]
    common.report(args.out / "clusters.md", header, rows)


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main(argv=None):
    parser = common.make_parser(__doc__, "msnbc", NUM_VISITS, "visits")
    common.add_data_flag(parser)
    parser.add_argument("--clusters", type=int, default=8)
    parser.add_argument("--sweeps", type=int, default=1000, help="of which half are burn-in")
    parser.add_argument("--chains", type=int, default=3)
    parser.add_argument("--batch-size", default="full", type=lambda s: s if s.isalpha() else int(s))
    parser.add_argument(
        "--parts", nargs="+", choices=["all", "held-out"], default=["all", "held-out"]
    )
    args = parser.parse_args(argv)

    visits, names = sequences.load_msnbc(args.data, args.size)
    rows = []
    if "all" in args.parts:
        batches = sequences.pad_by_length(visits)
        posterior, seconds = fit(batches, len(names), args.clusters, "all", args)
        r_hat = max(float(values.max()) for values in posterior.r_hat.values())
        common.report(
            args.out / "cost.md",
            ["visits", "chains", "sweeps of each", "seconds", "peak GB", "largest R-hat"],
            [[len(visits), args.chains, args.sweeps, seconds, peak_gigabytes(), r_hat]],
        )
        describe_clusters(posterior.model, chain_draws(posterior, 0), batches, names, args)
    if "held-out" in args.parts:
        is_held = np.random.default_rng(args.seed).random(len(visits)) < HELD_OUT_SHARE
        held, kept = (
            sequences.pad_by_length([visits[row] for row in np.flatnonzero(chosen)])
            for chosen in (is_held, ~is_held)
        )
        for count in (1, args.clusters):
            posterior, _ = fit(kept, len(names), count, f"held_out_{count}", args)
            for chain in range(args.chains if count > 1 else 1):
                score = held_out_score(posterior.model, chain_draws(posterior, chain), held)
                rows.append([count, chain, f"{score:.4f}", f"{np.exp(-score):.3f}"])
        header = ["transition matrices", "Gibbs chain", "held-out nats a transition", "perplexity"]
        common.report(args.out / "table.md", header, rows)
    return rows


if __name__ == "__main__":
    main()
