"""The Brown corpus (Francis and Kučera), as NLTK distributes it."""

import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsmc.kernels.lda import Corpus
from torchsmc.models import LDA

# Nouns, names, lexical verbs and adjectives. The corpus's own tags replace a list of stop words.
_CONTENT_WORD = re.compile(r"(?<!\S)([A-Za-z]{3,})/(?:nn|np|vb|jj)")


class Brown(NamedTuple):
    train: list[list[int]]
    test: list[list[int]]
    vocabulary: list[str]


def load_brown(folder: Path, num_documents: int = 250, vocab_size: int = 6000) -> Brown:
    """Alternate documents train and test, so that both halves hold every genre."""
    if not (path := Path(folder, "brown.zip")).is_file():
        raise SystemExit(f"{path} is missing: it is NLTK's brown corpus, still zipped")
    with zipfile.ZipFile(path) as archive:
        names = sorted(n for n in archive.namelist() if re.fullmatch(r"brown/c[a-r]\d\d", n))
        halves = []
        for half in (names[::2], names[1::2]):
            picks = np.linspace(0, len(half) - 1, min(num_documents, len(half))).astype(int)
            texts = (archive.read(half[pick]).decode("latin-1") for pick in picks)
            halves.append([[w.lower() for w in _CONTENT_WORD.findall(text)] for text in texts])
    frequency = Counter(word for document in halves[0] for word in document)
    ids = {word: index for index, (word, _) in enumerate(frequency.most_common(vocab_size))}
    train, test = ([[ids[w] for w in text if w in ids] for text in half] for half in halves)
    return Brown(train, test, list(ids))


def state_perplexity(model: LDA, counts: np.ndarray, test: Corpus) -> float:
    """Of one state of any LDA sampler, from its `[topics, words]` counts, as in equation 38."""
    topics = counts + model.eta
    return model._completion_perplexity(test, (topics / topics.sum(1, keepdims=True))[None], 0)
