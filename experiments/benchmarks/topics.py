"""Words sampled a second by `GibbsSampler` on LDA and by tomotopy, on the Brown corpus.

Both run collapsed Gibbs with the same fixed priors for the same sweeps. Our time is all of `fit`,
and tomotopy's is `train` alone. On two threads we run two exact chains, and tomotopy one
approximate chain. Perplexity is of each chain's last state, by the same function.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import torch

from experiments.common import add_data_flag, make_parser, report, timed
from experiments.corpora import Brown, load_brown, state_perplexity
from torchsmc import GibbsSampler, InferenceWarning
from torchsmc.errors import import_extra
from torchsmc.models import LDA

NUM_DRAWS = 10


def ours(model: LDA, brown: Brown, sweeps: int, threads: int, seed: int) -> tuple[float, list]:
    """Sweeps a second, and the final counts of each chain."""
    sampler = GibbsSampler(model, threads, seed=seed, progress=False)
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        seconds = timed(sampler.fit, brown.train, NUM_DRAWS, sweeps - NUM_DRAWS)[1]
    return threads * sweeps / seconds, [c.labels.by_topic() for c in sampler._chains.group._chains]


def peer(model: LDA, brown: Brown, sweeps: int, threads: int, seed: int) -> tuple[float, list]:
    tomotopy = import_extra("tomotopy", "bench")
    lda = tomotopy.LDAModel(k=model.num_topics, alpha=model.alpha, eta=model.eta, seed=seed)
    lda.optim_interval = 0
    for document in brown.train:
        lda.add_doc(list(map(str, document)))
    with warnings.catch_warnings(action="ignore"):  # that two workers are not reproducible
        lda.train(0, workers=threads)
        seconds = timed(lda.train, sweeps, workers=threads)[1]
    counts, ids = np.zeros((model.num_topics, model.vocab_size)), np.array(lda.vocabs).astype(int)
    for document in lda.docs:
        np.add.at(counts, (np.asarray(document.topics), ids[np.asarray(document.words)]), 1)
    return sweeps / seconds, [counts]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "benchmarks", 300, "sweeps")
    add_data_flag(parser)
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args(argv)
    if args.size <= NUM_DRAWS or args.device.type != "cpu":
        parser.error(f"--size must be above {NUM_DRAWS}, and --device cpu")
    brown, rows = load_brown(args.data), []
    millions = sum(map(len, brown.train)) / 1e6
    ours(LDA(len(brown.vocabulary), 2), brown, NUM_DRAWS + 1, 1, 0)  # compiles
    for num_topics, threads in [(4, 1), (4, 2), (50, 1), (50, 2)]:
        torch.set_num_threads(threads)
        model, rates, scores = LDA(len(brown.vocabulary), num_topics), [], []
        test = model._corpus(brown.test)
        for sampler in (ours, peer):
            seeds = range(
                args.seed + threads * args.repeats, args.seed + (threads + 1) * args.repeats
            )
            runs = [sampler(model, brown, args.size, threads, seed) for seed in seeds]
            rates.append(millions * max(rate for rate, _ in runs))
            found = [state_perplexity(model, c, test) for _, chains in runs for c in chains]
            scores.append(f"{min(found):.0f} to {max(found):.0f}")
        rows.append([num_topics, threads, *rates, rates[0] / rates[1], *scores])
    header = ["topics", "threads", "million words/s", "tomotopy's", "ratio", "perplexity"]
    report(args.out / "topics.md", [*header, "tomotopy's"], rows)


if __name__ == "__main__":
    main()
