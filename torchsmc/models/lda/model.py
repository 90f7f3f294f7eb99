"""Latent Dirichlet allocation (Blei, Ng and Jordan, 2003)."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet

from torchsmc.core import protocols
from torchsmc.core.arguments import require_size, whole_number
from torchsmc.core.labels import Exchangeable
from torchsmc.core.latent import LatentModel
from torchsmc.core.model import Settings, Theta, count_particles, tile_budget
from torchsmc.core.protocols import Chain, CompiledChain, Draws, MarkovLatents, Statistics
from torchsmc.core.reading import read_in_order
from torchsmc.data.batch import Batch, split
from torchsmc.errors import ArgumentError, DataError, UnsupportedError
from torchsmc.kernels.compiler import thread_map
from torchsmc.kernels.lda import Corpus, fold_in
from torchsmc.models.lda import documents as corpora
from torchsmc.models.lda.chain import TopicChain
from torchsmc.runtime import rng

_MAX_TOPICS = 2**15 - 1  # labels are saved as int16
# For a new document's proportions: more sweeps lessen their noise, and take longer. A judgement.
_FOLD_IN_SWEEPS = 100
Word = TypeVar("Word")


class LDA(Exchangeable, protocols.PooledPredictions, MarkovLatents, CompiledChain, LatentModel):
    """Each word comes from one of the `topics`, in proportions of its document's own.

    This is latent Dirichlet allocation (Blei, Ng and Jordan, 2003). The posterior holds `topics`,
    `[num_topics, vocab_size]`, and `topic_sizes`, the words that each accounts for. A document's
    likelihood has no closed form, so it runs in `GibbsSampler` alone.

    A row is a document. Give one of:

    - counts `[documents, vocab_size]`: an array, a data frame or a sparse matrix;
    - a list, Series or other iterable of documents, each of them word ids, `(id, count)` pairs as
      gensim writes them, or a mapping of ids to counts;
    - batches `{"words": ids padded with -1}`.

    Args:
        vocab_size: Words are numbered from 0 to one less than this.
        num_topics: How many topics.
        alpha: A document's proportions ~ Dirichlet(alpha).
        eta: Each topic ~ Dirichlet(eta).

    Example:
        >>> from torchsmc import GibbsSampler
        >>> from torchsmc.models import LDA
        >>> documents = [[0, 0, 0, 1, 1]] * 20 + [[2, 2, 2, 3, 3]] * 20
        >>> model = LDA(vocab_size=4, num_topics=2)
        >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(documents)
        >>> posterior.mean["topics"].shape
        torch.Size([2, 4])
    """

    component_parameters = ("topics", "topic_sizes")
    collapsed_by_default = True
    _takes_sparse = False  # `_as_data` turns a whole matrix of counts into words

    def __init__(
        self, vocab_size: int, num_topics: int, *, alpha: float = 0.1, eta: float = 0.01
    ) -> None:
        vocab_size = whole_number("vocab_size", vocab_size, 2)
        num_topics = whole_number("num_topics", num_topics, 1, _MAX_TOPICS)
        if not (1e-8 <= alpha <= 1e8 and 1e-8 <= eta <= 1e8):
            raise ArgumentError(
                f"alpha and eta must be from 1e-8 to 1e8, got {alpha} and {eta}",
                kind="out-of-range",
                parameter="eta" if 1e-8 <= alpha <= 1e8 else "alpha",
            )
        require_size(num_topics * vocab_size, "vocab_size", "num_topics")
        concentration = torch.full((num_topics, vocab_size), float(eta), device="cpu")
        super().__init__({"topics": Dirichlet(concentration)})
        self.vocab_size, self.num_topics = vocab_size, num_topics
        self.alpha, self.eta = float(alpha), float(eta)

    def top_words(
        self,
        posterior: Draws,
        vocabulary: Sequence[Word] | Mapping[int, Word] | None = None,
        count: int = 10,
    ) -> list[list[Word | int]]:
        """Each topic's likeliest words: their ids, or their entries in `vocabulary`.

        Args:
            posterior: A fit of this model.
            vocabulary: Each id's word: a list, or a mapping such as gensim's `Dictionary`.
            count: How many words for each topic.

        Example:
            >>> from torchsmc import GibbsSampler
            >>> from torchsmc.models import LDA
            >>> documents = [[0, 0, 0, 1, 1]] * 20 + [[2, 2, 2, 3, 3]] * 20
            >>> model = LDA(vocab_size=4, num_topics=2)
            >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(documents)
            >>> sorted(model.top_words(posterior, ["cat", "dog", "bond", "stock"], count=2))
            [['bond', 'stock'], ['cat', 'dog']]
        """
        if vocabulary is not None and len(vocabulary) != self.vocab_size:
            raise ArgumentError(
                f"vocabulary has {len(vocabulary):,} words, not {self.vocab_size:,}",
                kind="wrong-shape",
                parameter="vocabulary",
            )
        best = posterior.mean["topics"].topk(min(count, self.vocab_size)).indices.tolist()
        return best if vocabulary is None else [[vocabulary[word] for word in row] for row in best]

    def document_topics(self, posterior: Draws, documents: object, *, seed: int = 0) -> Tensor:
        """The mean topic proportions of any documents, `[documents, num_topics]`.

        Args:
            posterior: A fit of this model.
            documents: In any form that a fit takes.
            seed: Of the Gibbs sweeps that estimate them.

        Example:
            >>> from torchsmc import GibbsSampler
            >>> from torchsmc.models import LDA
            >>> documents = [[0, 0, 0, 1, 1]] * 20 + [[2, 2, 2, 3, 3]] * 20
            >>> model = LDA(vocab_size=4, num_topics=2)
            >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(documents)
            >>> model.document_topics(posterior, [[0, 1, 2, 3]]).round(decimals=1).tolist()
            [[0.5, 0.5]]
        """
        topics = self._mean_topics(posterior.draws, posterior.num_chains or 1)
        return self._proportions(self._corpus(documents), topics, seed).mean(0).to(self.device)

    def perplexity(self, posterior: Draws, documents: object, *, seed: int = 0) -> float:
        """Of held-out documents, by completion: a random half of each predicts the other half.

        It is exp(-mean log p(word)), with p(word) = Σ_k θ_k β_k,word averaged over the chains.

        Args:
            posterior: A fit of this model.
            documents: In any form that a fit takes.
            seed: Of the halves, and of the sweeps that estimate each document's θ.

        Example:
            >>> from torchsmc import GibbsSampler
            >>> from torchsmc.models import LDA
            >>> documents = [[0, 0, 0, 1, 1]] * 20 + [[2, 2, 2, 3, 3]] * 20
            >>> model = LDA(vocab_size=4, num_topics=2)
            >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(documents)
            >>> round(model.perplexity(posterior, [[0, 0, 0, 1, 1] * 4]))  # a choice of two words
            2
        """
        topics = self._mean_topics(posterior.draws, posterior.num_chains or 1)
        return self._completion_perplexity(self._corpus(documents), topics, seed)

    def check(self, batch: Batch) -> None:
        corpora.check(batch, self.vocab_size)

    def sample_latents(self, theta: Theta, batch: Batch, generator: Generator) -> Tensor:
        """Uniform topics for all words: a chain's start, since no exact draw is tractable."""
        shape = (count_particles(theta), *corpora.padded(batch).shape)
        return (rng.uniform(shape, generator) * self.num_topics).to(torch.int16)

    def statistics(self, latents: Tensor, batch: Batch) -> Statistics:
        """How often each topic holds each word."""
        words = corpora.padded(batch)
        cells = (latents.long() * self.vocab_size + words.clamp_min(0)).flatten(1)
        present = (words >= 0).double().flatten().expand_as(cells)
        counts = present.new_zeros(len(cells), self.num_topics * self.vocab_size)
        counts.scatter_add_(1, cells, present)
        return {"counts": counts.unflatten(1, (self.num_topics, -1))}

    def sample_globals(self, statistics: Statistics, theta: Theta, generator: Generator) -> Theta:
        return {"topics": rng.dirichlet(statistics["counts"] + self.eta, generator)}

    def update_latents(
        self, theta: Theta, batch: Batch, latents: Tensor, generator: Generator
    ) -> Tensor:
        """Each document's proportions given its words' topics, then all those at once."""
        words = corpora.padded(batch)
        present = (words >= 0).double().expand_as(latents)
        counts = present.new_zeros(*latents.shape[:2], self.num_topics)
        counts.scatter_add_(2, latents.long(), present)
        log_proportions = rng.log_gamma(counts + self.alpha, generator)
        logits = theta["topics"].mT[:, words.clamp_min(0)].log() + log_proportions[:, :, None]
        return rng.categorical(logits, generator).to(torch.int16)

    def recorded(self, statistics: Statistics) -> Theta:
        return {"topic_sizes": statistics["counts"].sum(2)}

    def compile_chain(self, batches: Sequence[Batch], seed: int, collapsed: bool) -> Chain | None:
        corpus = Corpus.of([batch["words"] for batch in batches])
        if not len(corpus.words):
            raise DataError("every document is empty", kind="no-words")
        shape = (self.num_topics, self.vocab_size)
        return TopicChain(corpus, shape, (self.alpha, self.eta), seed, collapsed)

    def label_free(self, draws: Theta) -> Theta:
        sizes = draws["topic_sizes"]
        # Word by word, log would cost as much as the sweep, and roots also favour the rare words.
        breadths = torch.stack([topics.sqrt().sum(1) for topics in draws["topics"]])
        return {"sorted topic sizes": sizes.sort(1).values, "breadth": (breadths * sizes).sum(1)}

    def signature(self, theta: Theta) -> Tensor:
        return theta["topics"].sqrt().float()  # for the Hellinger distance

    def _as_data(self, data: object) -> object:
        return corpora.as_batches(data, self.vocab_size)

    def _prepare(self, batch: Batch) -> Batch:
        return {"words": corpora.padded(batch)}

    def _tiles(self, num_particles: int, batch: Batch) -> Iterator[Batch]:
        # A tile's statistics are as large as the topics, so smaller tiles would only cost time.
        budget = tile_budget(self.device)
        words = max(budget // (num_particles * self.num_topics), self.vocab_size)
        return split(batch, max(1, words // max(batch["words"].shape[1], 1)))

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        return torch.float64

    def _settings(self) -> Settings:
        return {"alpha": self.alpha, "eta": self.eta}

    def pooled_log_prob(self, theta: Theta, log_weights: Tensor, batch: Batch) -> Tensor:
        raise UnsupportedError(
            "a document's likelihood under LDA is intractable",
            kind="intractable",
            remedy="Use model.perplexity instead",
        )

    def pooled_prediction(self, theta: Theta, log_weights: Tensor, x: Batch) -> Tensor:
        return self._proportions(self._corpus(x), self._mean_topics(theta, 1), 0)[0].to(self.device)

    def _corpus(self, documents: object) -> Corpus:
        return Corpus.of([b["words"] for b in read_in_order(documents, self)])

    def _mean_topics(self, draws: Theta, num_chains: int) -> np.ndarray:
        """`[chains, topics, words]`. Chains stay apart, since they may hold different topics."""
        topics, sizes = (
            draws[name].unflatten(0, (num_chains, -1)).mean(1) for name in self.component_parameters
        )
        # An unseen word's mean is this, but its draws are so skewed that most fall far below.
        topics = topics.maximum(self.eta / (sizes[..., None] + self.vocab_size * self.eta))
        return (topics / topics.sum(2, keepdim=True)).cpu().numpy()

    def _proportions(self, corpus: Corpus, topics: np.ndarray, seed: int) -> Tensor:
        def run(chain: int) -> np.ndarray:
            own_seed = (seed * len(topics) + chain) % 2**62
            return fold_in(corpus, topics[chain], self.alpha, _FOLD_IN_SWEEPS, own_seed)

        return torch.from_numpy(np.stack(thread_map(run, range(len(topics)))))

    def _completion_perplexity(self, corpus: Corpus, topics: np.ndarray, seed: int) -> float:
        lengths = np.diff(corpus.starts)
        owners = np.repeat(np.arange(len(lengths)), lengths)
        if not len(owners):
            raise DataError("every document is empty", kind="no-words")
        keys = np.random.default_rng(seed % 2**62).random(len(owners))
        words = corpus.words[np.lexsort((keys, owners))]
        is_seen = np.arange(len(owners)) - corpus.starts[owners] < lengths[owners] // 2
        seen = Corpus(words[is_seen], np.concatenate([[0], (lengths // 2).cumsum()]))
        proportions = self._proportions(seen, topics, seed).numpy()
        owners, words = owners[~is_seen], words[~is_seen]
        chances = sum(
            proportions[chain, owners, topic] * topics[chain, topic, words]
            for chain, topic in np.ndindex(topics.shape[:2])
        )
        return float(np.exp(-np.log(chances / len(topics)).mean()))
