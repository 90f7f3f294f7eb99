"""Gibbs sweeps over the words of a corpus, sixteen topics at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.errors import DataError
from torchsmc.kernels import prefix, random, simd
from torchsmc.kernels.compiler import kernel, subroutine
from torchsmc.kernels.simd import WIDTH

# Word probabilities are floored here, clear of float32's slow subnormal numbers.
_FLOOR = 1e-25
#: Float32 counts up to here are exact.
MAX_COUNT = 2**24


class Corpus(NamedTuple):
    """Document d is `words[starts[d]:starts[d + 1]]`."""

    words: np.ndarray
    starts: np.ndarray

    @staticmethod
    def of(padded: Sequence[Tensor]) -> "Corpus":
        arrays = [batch.cpu().numpy() for batch in padded]
        lengths = np.concatenate([[0], *((array >= 0).sum(1) for array in arrays)])
        words = np.concatenate([array[array >= 0] for array in arrays])
        if len(words) > MAX_COUNT and max(lengths.max(), np.bincount(words).max()) > MAX_COUNT:
            raise DataError(
                f"a word or a document has more than {MAX_COUNT:,} tokens",
                kind="too-many-tokens",
                remedy="Drop the commonest words, or split the document",
            )
        return Corpus(words.astype(np.uint32), lengths.cumsum())


class Labels(NamedTuple):
    """Each word's topic, and tables with a padded column for each topic."""

    topics: np.ndarray
    #: Each topic's column. Topics run down a lane first, so sums across lanes are taken only once.
    columns: np.ndarray
    #: Float32 `[vocabulary, columns]`: how often each topic holds each word.
    counts: np.ndarray
    #: Float64 sums of those over the words.
    totals: np.ndarray

    @staticmethod
    def of(corpus: Corpus, topics: np.ndarray, shape: tuple[int, ...]) -> "Labels":
        size, vocab_size = shape
        depth = -(-size // WIDTH)
        lanes, blocks = np.divmod(np.arange(size), depth)
        columns, counts = blocks * WIDTH + lanes, aligned_zeros(vocab_size, depth * WIDTH)
        cells = corpus.words.astype(np.int64) * counts.shape[1] + columns[topics]
        counts[:] = np.bincount(cells, minlength=counts.size).reshape(counts.shape)
        return Labels(topics, columns.astype(np.uint32), counts, counts.sum(0, np.float64))

    def by_topic(self) -> np.ndarray:
        """The counts as `[topics, vocabulary]`."""
        return self.counts.T[self.columns].astype(np.float64)

    def laid_out(self, topics: np.ndarray) -> np.ndarray:
        """Probabilities `[topics, vocabulary]` as a table like the counts."""
        table = aligned_zeros(*self.counts.shape)
        table[:, self.columns] = np.maximum(topics, _FLOOR).T
        return table


@subroutine(forceinline=True)
def _redraw_words(
    state: np.ndarray,
    words: np.ndarray,
    topics: np.ndarray,
    labels: Labels,
    table: np.ndarray,
    eta: float,
    scratch: np.ndarray,
    width: int,
) -> None:
    """One document's topics, each with weight (n_dk + α) β_kw, for the β in `table`.

    An empty table collapses β to (n_wk + η) / (n_k + Vη), as in equation 35. The document's counts
    change by whole vectors, since a vector load would stall on a scalar store.
    """
    columns, counts, size = labels.columns, labels.counts, len(labels.columns)
    elsewhere, alphas, sums, unit = width, 2 * width, 3 * width, 5 * width
    used, new = -(-size * WIDTH // width), width
    for token in range(len(words)):
        word, old = words[token], columns[topics[token]]
        row, total = word * width, simd.splat(0.0)
        for block in range(0, width, WIDTH):
            own = simd.load(scratch, unit - old + block)
            # The last word's new topic joins the counts only now, which saves a pass.
            others = simd.load(scratch, block) - own + simd.load(scratch, unit - new + block)
            simd.store(scratch, block, others)
            factor = others + simd.load(scratch, alphas + block)
            if len(table):
                weight = simd.load(table, row + block) * factor
            else:
                weight = (simd.load(counts, row + block) - own + simd.splat(eta)) * factor
                weight = weight / (simd.load(scratch, elsewhere + block) + others)
            total = total + weight if block else weight
            simd.store(scratch, sums + block, total)
        through, whole = prefix.running_sums(total, used)
        share = simd.splat(random.uniform(state))
        if width == WIDTH:
            new = topic = min(simd.count_less(through, whole * share), size - 1)
        else:
            point, topic = simd.fma(whole, share, total - through), 0
            for block in range(0, width, WIDTH):
                topic += simd.count_less(simd.load(scratch, sums + block), point)
            topic = min(topic, size - 1)
            new = np.int64(columns[np.uint64(topic)])  # type: ignore[assignment]
        topics[token] = topic
        counts[word, old] -= 1
        counts[word, np.uint64(new)] += 1
    if len(words):
        scratch[new] += 1


@kernel
def sweep_documents(
    state: np.ndarray,
    corpus: Corpus,
    labels: Labels,
    table: np.ndarray,
    priors: tuple[float, float],
    first: int,
    num_documents: int,
) -> None:
    totals, width, (alpha, eta) = labels.totals, len(labels.totals), priors
    # By column: n_dk, n_k + Vη without this document, α, running sums, and two widths that read
    # from `5 * width - c` as one in column c. Vectors that straddle cache lines are slow.
    scratch = np.zeros(6 * width + WIDTH, np.float32)
    scratch = scratch[-(np.int64(scratch.ctypes.data) // 4) % WIDTH :]
    scratch[5 * width] = 1
    for column in labels.columns:
        scratch[2 * width + column] = alpha
    for step in range(num_documents):
        document = (first + step) % (len(corpus.starts) - 1)
        begin, end = corpus.starts[document], corpus.starts[document + 1]
        words, topics = corpus.words[begin:end], labels.topics[begin:end]
        for topic in topics:
            scratch[labels.columns[topic]] += 1
        for column in range(width):
            totals[column] -= scratch[column]
            scratch[width + column] = totals[column] + len(labels.counts) * eta
        if width == WIDTH:  # as a constant, it takes the loops over blocks out
            _redraw_words(state, words, topics, labels, table, eta, scratch, np.int64(WIDTH))
        else:
            _redraw_words(state, words, topics, labels, table, eta, scratch, width)
        for column in range(width):
            totals[column] += scratch[column]
            scratch[column] = 0


@kernel
def draw_topics(state: np.ndarray, labels: Labels, eta: float, topics: np.ndarray) -> None:
    for word in range(topics.shape[1]):
        for topic in range(len(topics)):
            topics[topic, word] = labels.counts[word, labels.columns[topic]] + eta
    for topic in range(len(topics)):
        random.dirichlet(state, topics[topic], topics[topic])


def fold_in(corpus: Corpus, topics: np.ndarray, alpha: float, sweeps: int, seed: int) -> np.ndarray:
    """Each document's mean proportions given `topics`, from the later half of the sweeps."""
    size, lengths, state = len(topics), np.diff(corpus.starts), random.make_state(seed, 0)
    labels = random_labels(corpus, topics.shape, seed)
    table = labels.laid_out(topics)
    cells, total = np.repeat(np.arange(len(lengths)) * size, lengths), np.zeros(len(lengths) * size)
    for sweep in range(sweeps):
        sweep_documents(state, corpus, labels, table, (alpha, 0.0), 0, len(lengths))
        if sweep >= sweeps // 2:
            total += np.bincount(cells + labels.topics, minlength=len(total))
    means = total.reshape(-1, size) / (sweeps - sweeps // 2)
    return (means + alpha) / (lengths[:, None] + size * alpha)


def random_labels(corpus: Corpus, shape: tuple[int, ...], seed: int) -> Labels:
    topics = np.random.default_rng(seed).integers(shape[0], size=len(corpus.words), dtype=np.uint16)
    return Labels.of(corpus, topics, shape)


def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """Zeros from torch, which starts them on a cache line, so that no load straddles two."""
    return torch.zeros(rows, columns, dtype=torch.float32, device="cpu").numpy()
