"""The forms that a corpus may take, and their one form inside: word ids padded with -1."""

from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import chain, islice
from textwrap import shorten
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchsmc.data.batch import Batch, as_tensor, leaves, refuse
from torchsmc.errors import DataError, RowError
from torchsmc.kernels.lda import MAX_COUNT
from torchsmc.runtime.memory import require_memory

PADDING = -1
_NOT_A_COUNT = f"is not a count: a whole number from 0 to {MAX_COUNT:,}"
# Documents are padded in groups of about this many cells, so one long one costs little.
# Smaller groups mean more batches. Not sensitive.
_GROUP_CELLS = 2**18
_Values = TypeVar("_Values", Tensor, np.ndarray)


def as_batches(data: object, vocab_size: int) -> object:
    """Turn a sparse matrix or a collection of documents into batches. Other data pass through."""
    if isinstance(data, Tensor) and data.layout != torch.strided:
        entries = data.detach().cpu().to_sparse_coo().coalesce()
        return _from_entries([*entries.indices(), entries.values()], data.shape, vocab_size)
    if hasattr(data, "tocoo"):  # SciPy's
        matrix = data.tocoo()
        arrays = (matrix.row, matrix.col, matrix.data)
        return _from_entries([*map(as_tensor, arrays)], matrix.shape, vocab_size)
    if isinstance(data, Mapping):
        is_ragged = set(data) == {"words"} and getattr(data["words"], "ndim", 1) == 1
        return _from_documents(data["words"]) if is_ragged else data
    if hasattr(data, "__array__") and not isinstance(data, Tensor):  # a frame or a column too
        cells = np.asarray(data)
        if cells.dtype.kind in "OUT" and cells.shape[1:] in ((), (1,)):
            return _from_documents(cells.reshape(-1))
        return as_tensor(data)
    if not isinstance(data, Iterable) or isinstance(data, str | Tensor | Dataset | DataLoader):
        return data
    items = iter(data)
    first = list(islice(items, 1))
    items = chain(first, items)
    if first and _is_document(first[0], vocab_size):
        return _from_documents(items)
    return data if isinstance(data, Sequence) else items


def check(batch: Batch, vocab_size: int) -> None:
    if isinstance(batch, Mapping) and set(batch) == {"words"} and batch["words"].ndim == 2:
        ids = batch["words"].double()
        bad = ~((ids >= PADDING) & (ids < vocab_size) & (ids == ids.round()))
        problem = f"is not a word id from 0 to {vocab_size - 1:,}, or -1 for no word"
        refuse(bad, batch["words"], problem)
        return
    if (shapes := [list(leaf.shape[1:]) for leaf in leaves(batch)]) != [[vocab_size]]:
        raise DataError(
            f"documents are counts of shape [documents, {vocab_size}], dense or sparse, lists of "
            'word ids or of (id, count) pairs, or {"words": ids padded with -1}; got rows of shape '
            + shorten(str(shapes), 80),
            kind="batch-form",
        )
    refuse(~_is_count(leaves(batch)[0].double()), leaves(batch)[0], _NOT_A_COUNT)


def padded(batch: Batch) -> Tensor:
    """Int32 `[documents, length]`, from a checked batch."""
    if isinstance(batch, Mapping) and "words" in batch:
        return batch["words"].int()
    counts = leaves(batch)[0].long()
    _require_room(len(counts) * int(counts.sum(1).max()), counts.device)
    rows, words = counts.nonzero().T
    return _pad(words.repeat_interleave(counts[rows, words]), counts.sum(1)).int()


def _is_document(item: object, vocab_size: int) -> bool:
    """Whether this is one document, and not a batch of them."""
    if isinstance(item, Mapping):
        return all(map(np.isscalar, item.values()))
    if isinstance(item, list | tuple):
        first = item[0] if item else 0
        if isinstance(first, list | tuple):  # with two words, a list of two is a row of counts
            return len(first) == 2 and (isinstance(first, tuple) or vocab_size > 2)
        return np.isscalar(first) or getattr(first, "ndim", None) == 0
    return item is None or isinstance(item, str | range | Set) or getattr(item, "ndim", 0) == 1


def _from_documents(documents: Iterable[object]) -> list[Batch]:
    words, total = [], 0
    for row, document in enumerate(documents):
        words.append(_words_of(document, row, total))
        total += len(words[-1])
    lengths = np.array([len(document) for document in words])
    return _grouped(torch.from_numpy(np.concatenate([[], *words])), lengths)


def _words_of(document: object, row: int, words_before: int) -> np.ndarray:
    """From word ids, (id, count) pairs, or a mapping of ids to counts."""
    if not isinstance(document, Iterable):
        raise RowError(row, f"{document} is not a document: drop it, or give an empty list")
    if isinstance(document, Tensor):
        document = document.detach().cpu().numpy()
    if not (isinstance(document, np.ndarray) and document.dtype != object):
        document = list(document.items() if isinstance(document, Mapping) else document)
    try:
        entries = np.asarray(document)
    except ValueError:  # entries of several lengths
        entries = np.empty((1, 0))
    if entries.dtype.kind not in "iuf":
        raise RowError(row, "documents must hold word ids: number the words from 0")
    if entries.ndim == 1:
        return entries
    if entries.shape[1:] != (2,):
        raise RowError(row, "a document must hold only word ids, or only (id, count) pairs")
    words, counts = entries.T
    if (bad := ~_is_count(counts.astype(np.float64))).any():
        raise RowError(row, f"{counts[bad][0]} for word {words[bad][0]:.0f} {_NOT_A_COUNT}")
    _require_room(words_before + int(counts.sum(dtype=np.float64)))
    return words.repeat(counts.astype(np.int64))


def _require_room(num_words: int, device: torch.device | str = "cpu") -> None:
    """A few bytes of counts can stand for many words, and each word is held by itself."""
    remedy = "Check the counts, or give a sparse matrix of fewer documents"
    require_memory(8 * num_words, f"{num_words:,} words", remedy, torch.device(device))


def _is_count(values: _Values) -> _Values:
    return (values >= 0) & (values <= MAX_COUNT) & (values == values.round())


def _from_entries(entries: list[Tensor], shape: Sequence[int], vocab_size: int) -> list[Batch]:
    rows, words, counts = entries
    if tuple(shape[1:]) != (vocab_size,):
        raise DataError(
            f"counts must have shape [documents, {vocab_size}], got {list(shape)}",
            kind="batch-form",
        )
    order = (rows.long() * vocab_size + words).argsort()
    rows, words, counts = rows[order], words[order], counts[order]
    if (bad := ~_is_count(counts.double())).any():
        at = int(bad.nonzero()[0])
        raise RowError(int(rows[at]), f"{counts[at]} in column {words[at]} {_NOT_A_COUNT}")
    lengths = np.bincount(rows.numpy(), counts.double().numpy(), shape[0]).astype(np.int64)
    _require_room(int(lengths.sum()))
    return _grouped(words.repeat_interleave(counts.long()), lengths)


def _grouped(words: Tensor, lengths: np.ndarray) -> list[Batch]:
    if not len(lengths):
        raise DataError("the data have no rows", kind="no-rows")
    if words.is_floating_point() and torch.equal(words, words.int().double()):
        words = words.int()
    cuts, width = [0], 0
    for index, length in enumerate(lengths.tolist()):
        width = max(width, length)
        if width * (index + 1 - cuts[-1]) > _GROUP_CELLS and index > cuts[-1]:
            cuts, width = [*cuts, index], length
    groups = [torch.from_numpy(group) for group in np.split(lengths, cuts[1:])]
    pieces = words.split([int(group.sum()) for group in groups])
    return [{"words": _pad(piece, group)} for piece, group in zip(pieces, groups, strict=True)]


def _pad(words: Tensor, lengths: Tensor) -> Tensor:
    width = max(int(lengths.max()), 1)
    filled = torch.arange(width, device=words.device) < lengths[:, None]
    return words.new_full(filled.shape, PADDING).masked_scatter_(filled, words)
