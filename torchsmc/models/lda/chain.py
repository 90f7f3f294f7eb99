"""LDA's compiled chain."""

import numpy as np
import torch

from torchsmc.core.model import Theta
from torchsmc.core.protocols import Chain, ChainState
from torchsmc.kernels import lda, random


class TopicChain(Chain):
    """Each document's proportions are integrated out, and with `collapsed` the topics too."""

    def __init__(
        self,
        corpus: lda.Corpus,
        shape: tuple[int, int],
        priors: tuple[float, float],
        seed: int,
        collapsed: bool,
    ) -> None:
        self._corpus, self._priors, self._collapsed = corpus, priors, collapsed
        self._state, self._position = random.make_state(seed, 0), 0
        self._topics, self.num_rows = np.empty(shape), len(corpus.starts) - 1
        per_word = 18 + shape[0] / 4
        self.costs = (per_word * (1 + len(corpus.words) / self.num_rows), 25.0 * self._topics.size)
        self.labels, self._table = lda.random_labels(corpus, shape, seed), lda.aligned_zeros(0, 0)
        if not collapsed:
            self.redraw_topics()

    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        topics = np.empty((num_draws, *self._topics.shape))
        sizes = np.empty(topics.shape[:2])
        for draw in range(num_draws):
            if self._collapsed:  # it never looks at the topics, so only the kept ones are drawn
                self.redraw_labels(rows * thin)
                lda.draw_topics(self._state, self.labels, self._priors[1], topics[draw])
            else:
                for _ in range(thin):
                    self.redraw_labels(rows)
                    for _ in range(global_draws):
                        self.redraw_topics()
                topics[draw] = self._topics
            sizes[draw] = self.labels.totals[self.labels.columns]
        return {"topics": torch.from_numpy(topics), "topic_sizes": torch.from_numpy(sizes)}

    def redraw_labels(self, rows: int) -> None:
        settings = (self._table, self._priors, self._position, rows)
        lda.sweep_documents(self._state, self._corpus, self.labels, *settings)
        self._position = (self._position + rows) % self.num_rows

    def redraw_topics(self) -> None:
        lda.draw_topics(self._state, self.labels, self._priors[1], self._topics)
        self._table = self.labels.laid_out(self._topics)

    def state(self) -> ChainState:
        arrays = {"random": self._state, "labels": self.labels.topics.view(np.int16)}
        topics = {} if self._collapsed else {"topics": self._topics}
        return {**arrays, **topics, "position": self._position}

    def restore(self, state: ChainState) -> None:
        self._state[:], self._position = state["random"], state["position"]
        topics = state["labels"].view(np.uint16).copy()
        self.labels = lda.Labels.of(self._corpus, topics, self._topics.shape)
        if not self._collapsed:
            self._topics[:] = state["topics"]
            self._table = self.labels.laid_out(self._topics)
