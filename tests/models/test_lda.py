from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import gammaln, softmax

from tests.latent_models import assert_mean, make_chains, make_sampler
from tests.support import make_filter, raises, warns
from torchsmc import DataError, InferenceWarning
from torchsmc.kernels.lda import Corpus, fold_in
from torchsmc.models import LDA

ALPHA, ETA = 0.2, 0.3


def enumerated(documents, vocab_size, num_topics):
    """Posterior means of Σ_k n_k β_kw for each word, and of Σ_k n_k²."""
    words = np.eye(vocab_size)[[word for document in documents for word in document]]
    owners = np.repeat(np.eye(len(documents)), list(map(len, documents)), 0)
    labels = np.eye(num_topics)[list(product(range(num_topics), repeat=len(words)))]
    counts, sizes = labels.transpose(0, 2, 1) @ words, labels.sum(1)
    log_joint = gammaln(counts + ETA).sum((1, 2)) - gammaln(sizes + vocab_size * ETA).sum(1)
    log_joint += gammaln(owners.T @ labels + ALPHA).sum((1, 2))
    topics = (counts + ETA) / (sizes + vocab_size * ETA)[..., None]
    values = np.column_stack([(sizes[..., None] * topics).sum(1), (sizes**2).sum(1)])
    return softmax(log_joint) @ values


@pytest.mark.parametrize(
    ("num_topics", "size", "kind"),
    [(3, size, "batched") for size in (3, 2, 0.5)]
    + [(3, 3, "torch"), (3, 2, "torch"), (3, 2, "collapsed"), (35, 3, "batched")]
    + [(num_topics, 3, "collapsed") for num_topics in (4, 6, 16, 17, 35)],
)
def test_every_sampler_matches_enumeration(num_topics, size, kind, device):
    documents = [[0, 0, 1], [], [2, 1, 2]] if num_topics < 6 else [[0, 0], [], [1]]
    model = LDA(4, num_topics, alpha=ALPHA, eta=ETA).to(device)
    is_torch = kind == "torch"
    chains = make_chains(
        model, documents, 2000 if is_torch else 2, not is_torch, kind == "collapsed"
    )
    draws = chains.advance(1, size, 60)
    if not is_torch:
        draws = chains.advance(3000, size, chains.iterations_per_sweep(size))
    sizes = draws["topic_sizes"]
    values = [(sizes[..., None] * draws["topics"]).sum(2), sizes.square().sum(2, keepdim=True)]
    assert_mean(torch.cat(values, 2), enumerated(documents, 4, num_topics))
    assert_mean(sizes, sum(map(len, documents)) / num_topics)  # no lane is favoured


def test_new_documents_get_their_enumerated_proportions():
    topics, document, copies = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]), [0, 2, 2, 1], 2000
    labels = np.array(list(product(range(2), repeat=4)))
    counts = np.eye(2)[labels].sum(1)
    weights = softmax(np.log(topics[labels, document]).sum(1) + gammaln(counts + ALPHA).sum(1))
    found = fold_in(Corpus.of([torch.tensor([document] * copies)]), topics, ALPHA, 20, 0)
    assert_mean(torch.tensor(found)[:, None], weights @ (counts + ALPHA) / (4 + 2 * ALPHA))


def test_planted_topics_are_found_and_used(device):
    random = np.random.default_rng(0)
    documents = [(random.integers(5, size=60) + 5 * (d % 2)).tolist() for d in range(60)]
    model = LDA(11, 2).to(device)
    posterior = make_sampler(model).fit(documents[:40], 500, 50)
    assert posterior.info["collapsed"]
    top = model.top_words(posterior, "abcdefghijk", 5)
    assert sorted("".join(sorted(words)) for words in top) == ["abcde", "fghij"]
    first = int("a" not in top[0])
    proportions = model.document_topics(posterior, [[0, 1, 2] * 5, [], [10]])[:, first].tolist()
    assert proportions[0] > 0.98 and proportions[1] == 0.5 and 0.1 <= 1.2 * proportions[2] <= 1.1
    assert posterior.predict(np.array([[5] * 3 + [0] * 8]))[0, first] > 0.98
    assert model.perplexity(posterior, documents[40:]) == pytest.approx(5, rel=0.02)
    # An unseen word has a mean probability of η / (n + Vη) in both topics, of 1,200 words each.
    assert 0.5 < model.perplexity(posterior, [[10]]) * 0.01 / 1200 < 1.01
    with raises(NotImplementedError, "intractable"):
        posterior.log_predictive(np.ones((1, 11)))


def test_chains_in_different_modes_give_a_warning():
    documents = [[word] * 200 * (word + 1) for word in range(4) for _ in range(5)]
    with warns(InferenceWarning, "chains-disagree"):
        make_sampler(LDA(4, 2), 8).fit(documents, 40, 20)


@given(st.lists(st.lists(st.integers(0, 4), max_size=6), min_size=1, max_size=5))
def test_every_form_of_a_corpus_reads_alike(documents):
    model, documents = LDA(5, 2), [sorted(document) for document in documents]
    counts = np.array([np.bincount(document, minlength=5) for document in documents])
    padded = np.array([document + [-1] * (6 - len(document)) for document in documents])
    tensor = torch.tensor(counts)
    pairs = [list(Counter(document).items()) for document in documents]
    series = pd.Series(documents, index=range(len(documents), 0, -1))
    for form in (
        documents,
        [np.array(document) for document in documents],
        counts,
        [tensor[:1].float(), tensor[1:].float()],
        sparse.csc_matrix(counts),
        tensor.to_sparse(),
        {"words": padded},
        {"words": documents},
        tuple(documents),
        iter(documents),
        iter(tensor.split(2)),
        series,
        series.to_numpy(),
        series.to_frame("text"),
        pl.Series(documents, dtype=pl.List(pl.Int32)),
        pa.array(documents, pa.list_(pa.int32())),
        pd.DataFrame(counts, columns=list("edcba")),
        pairs,
        pd.Series(pairs),
        [[[word, float(count)] for word, count in document] for document in pairs],
        dict(enumerate(pairs)).values(),
        [Counter(document) for document in documents],
    ):
        words, starts = model._corpus(form)
        assert [part.tolist() for part in np.split(words, starts[1:-1])] == documents


def test_pairs_are_told_from_counts_of_two_words():
    assert LDA(2, 2)._corpus([[(1, 2)]]).words.tolist() == [1, 1]
    assert LDA(2, 2)._corpus([np.array([[1, 2]])]).words.tolist() == [0, 1, 1]


def test_one_long_document_does_not_pad_the_rest():
    batches = LDA(5, 2)._as_data([[1]] * 3000 + [[2] * 200_000] + [[3]] * 3000)
    assert sum(batch["words"].numel() for batch in batches) == 206_000


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[0], [1, 5]], "row 1: 5 .* word id from 0 to 4"),
        ([[0.5]], "not a word id"),
        ([["a", "b"]], "number the words"),
        (["some text"], "number the words"),
        (pd.Series(["some text"]), "number the words"),
        ([Counter("ab")], "number the words"),
        (pd.Series([[0], None]), "row 1: None is not a document"),
        ([[(0, 1)], [(3, 0.25)]], "row 1: 0.25 for word 3 is not a count"),
        ([[(0, 10**12)]], "not a count"),
        ([[(0, 1)], [(5, 1)]], "row 1: 5 .* word id"),
        ([[(0, 1), 2]], r"only word ids, or only \(id, count\) pairs"),
        ([[], []], "every document is empty"),
        (np.array([[0, 1, 2]]), "counts of shape"),
        (np.array([[0, 1, 2, -1, 0]]), "row 0: -1 in column 3 is not a count"),
        (sparse.csr_matrix([[1, 0, 0, 0, 0], [0, 0.3, 0, 0, 0]]), "row 1: 0.3 in column 1"),
        (sparse.csr_matrix((2, 4)), r"shape \[documents, 5\]"),
        (sparse.csr_matrix((0, 5)), "no rows"),
    ],
)
def test_bad_corpora_are_refused(data, message):
    with pytest.raises(DataError, match=message):
        make_sampler(LDA(5, 2)).fit(data)


def test_counts_that_float32_would_round_are_refused(monkeypatch):
    monkeypatch.setattr("torchsmc.kernels.lda.MAX_COUNT", 2)
    with raises(DataError, "too-many-tokens", saying="more than 2 tokens"):
        make_sampler(LDA(5, 2)).fit([[0, 1], [0, 2], [0]])


def test_bad_settings_and_the_filter_are_refused():
    for options in ({"vocab_size": 1}, {"num_topics": 0}, {"alpha": 0}, {"eta": np.nan}):
        with raises(ValueError, "out-of-range", saying=next(iter(options))):
            LDA(**{"vocab_size": 5, "num_topics": 2, **options})
    with raises(TypeError, "missing-method", "log_prob"):
        make_filter(LDA(5, 2))
