"""Smolyakov, Liu and Fisher, section 3.3: LDA on the Brown corpus, K = 4, V = 6,000, D = 250.

Perplexity is by document completion on as many other documents. Times are CPU seconds.
"""

import time
from collections.abc import Sequence

import numpy as np

from experiments.common import add_data_flag, make_parser, new_figure, report, save_figure
from experiments.corpora import Brown, load_brown, state_perplexity
from experiments.doubts import noting_doubts
from torchsmc import GibbsSampler
from torchsmc.models import LDA
from torchsmc.models.lda.chain import TopicChain

NUM_TOPICS = 4
GRID = (1, 4, 16, 63)


def perplexities(
    model: LDA, brown: Brown, size: int | None, seed: int, times: np.ndarray
) -> list[float]:
    """Of one compiled chain after each of these times. No size means the collapsed sampler."""
    shape, priors = (model.num_topics, model.vocab_size), (model.alpha, model.eta)
    chain = TopicChain(model._corpus(brown.train), shape, priors, seed, collapsed=size is None)
    test, spent, found = model._corpus(brown.test), 0.0, []
    for limit in times:
        start = time.process_time()
        while time.process_time() - start + spent < limit:
            chain.redraw_labels(size or chain.num_rows)
            if size is not None:
                chain.redraw_topics()
        spent += time.process_time() - start
        found.append(state_perplexity(model, chain.labels.by_topic(), test))
    return found


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "brown", 250, "training documents, at most 250")
    add_data_flag(parser)
    parser.add_argument("--repeats", type=int, default=5, help="seeds for each method")
    parser.add_argument("--seconds", type=float, default=2.0, help="for each timed chain")
    parser.add_argument("--draws", type=int, default=400, help="in a chain of an adaptive fit")
    args = parser.parse_args(argv)
    if min(args.size, args.repeats, args.draws) < 1 or not args.seconds > 0:
        parser.error("--size, --repeats, --seconds and --draws must be positive")
    if args.device.type != "cpu":
        parser.error("this times compiled chains, which run on the CPU")
    brown = load_brown(args.data, args.size)
    model, count = LDA(len(brown.vocabulary), NUM_TOPICS), len(brown.train)
    sizes = [size for size in GRID if size < count] + [count]
    seeds, times = (
        range(args.seed, args.seed + args.repeats),
        args.seconds / 4.0 ** np.arange(3, -1, -1),
    )
    perplexities(model, brown, count, 0, times[:1])  # compiles
    curves = {
        size: np.array([perplexities(model, brown, size, seed, times) for seed in seeds])
        for size in [*sizes, None]
    }

    searches = []
    for seed in seeds:
        is_last = seed == seeds[-1]
        sampler = GibbsSampler(
            model, 1, batch_size=sizes[-4:], costs="measured", seed=seed, progress=False,
            log_dir=args.out if is_last else None,
        )  # fmt: skip
        with noting_doubts(quiet=True) as doubts:
            posterior = sampler.fit(brown.train, args.draws, args.draws // 2)
        searches.append(posterior.info)
    for words in model.top_words(posterior, brown.vocabulary):
        print(" ".join(words))
    print(f"perplexity of the last fit: {model.perplexity(posterior, brown.test):.0f}")
    print(*(f"warning: {doubt}" for doubt in doubts), "", sep="\n")

    names = {**{size: f"m = {size}" for size in sizes}, count: "full scan", None: "collapsed"}
    chosen = [info["batch_size"] for info in searches]
    report(
        args.out / "table.md",
        ["sampler", *(f"{t:.3g} s" for t in times), "times chosen", "paper's choice"],
        [
            [names[size], *(f"{c.mean():.0f} ± {c.std():.0f}" for c in curve.T),
             chosen.count(size), "yes" if size == 16 else ""]
            for size, curve in curves.items()
        ],
    )  # fmt: skip
    figure, (left, right) = new_figure(1, 2)
    for size, curve in curves.items():
        left.semilogx(times, curve.mean(0), "o-", label=names[size])
    left.set(xlabel="seconds", ylabel="held-out perplexity")
    left.legend(fontsize="small")
    for curve in (info["objective"] for info in searches if "objective" in info):
        right.loglog(list(curve), list(curve.values()), "o-", color="grey", alpha=0.6)
    right.set(xlabel="batch size", ylabel="objective (seconds)", title="a line for each seed")
    save_figure(figure, args.out / "brown.png")


if __name__ == "__main__":
    main()
