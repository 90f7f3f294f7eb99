"""The forms that a corpus may take, and their one form inside: word ids padded with -1."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.data.batch import Batch, as_tensor, leaves, refuse
from torchsmc.errors import DataError, RowError

PADDING = -1
# Documents are padded in groups of about this many cells, so one long one costs little.
# Smaller groups mean more batches. Not sensitive.
_GROUP_CELLS = 2**18


def as_batches(data: Any, vocab_size: int) -> Any:
    """Turn a sparse matrix or a list of documents into batches. Other data pass through."""
    if isinstance(data, Tensor) and data.layout != torch.strided:
        entries = data.detach().cpu().to_sparse_coo().coalesce()
        return _from_entries([*entries.indices(), entries.values()], data.shape, vocab_size)
    if hasattr(data, "tocoo"):  # SciPy's
        matrix = data.tocoo()
        arrays = (matrix.row, matrix.col, matrix.data)
        return _from_entries([*map(as_tensor, arrays)], matrix.shape, vocab_size)
    if isinstance(data, list) and data and all(map(_is_document, data)):
        try:
            documents = [as_tensor(document).cpu().double() for document in data]
        except DataError:
            raise DataError("documents must hold word ids: number the words from 0") from None
        lengths = np.array([len(document) for document in documents])
        return _grouped(torch.cat(documents), lengths)
    return data


def check(batch: Batch, vocab_size: int) -> None:
    if isinstance(batch, Mapping) and set(batch) == {"words"} and batch["words"].ndim == 2:
        ids = batch["words"].double()
        bad = ~((ids >= PADDING) & (ids < vocab_size) & (ids == ids.round()))
        problem = f"is not a word id from 0 to {vocab_size - 1:,}, or -1 for no word"
        refuse(bad, batch["words"], problem)
        return
    if (shapes := [list(leaf.shape[1:]) for leaf in leaves(batch)]) != [[vocab_size]]:
        raise DataError(
            f"documents are counts of shape [documents, {vocab_size}], dense or sparse, a list of "
            f'lists of word ids, or {{"words": ids padded with -1}}; got rows of shape {shapes}'
        )
    refuse(_is_not_count(leaves(batch)[0]), leaves(batch)[0], "is not a count")


def padded(batch: Batch) -> Tensor:
    """Int32 `[documents, length]`, from a checked batch."""
    if isinstance(batch, Mapping) and "words" in batch:
        return batch["words"].int()
    counts = leaves(batch)[0].long()
    rows, words = counts.nonzero().T
    return _pad(words.repeat_interleave(counts[rows, words]), counts.sum(1)).int()


def _is_document(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return not item or np.isscalar(item[0]) or getattr(item[0], "ndim", None) == 0
    return isinstance(item, str | range) or getattr(item, "ndim", None) == 1


def _is_not_count(values: Tensor) -> Tensor:
    values = values.double()
    return ~((values >= 0) & (values < 2**31) & (values == values.round()))


def _from_entries(entries: list[Tensor], shape: Any, vocab_size: int) -> list[Batch]:
    rows, words, counts = entries
    if tuple(shape[1:]) != (vocab_size,):
        raise DataError(f"counts must have shape [documents, {vocab_size}], got {list(shape)}")
    order = (rows.long() * vocab_size + words).argsort()
    rows, words, counts = rows[order], words[order], counts[order]
    if (bad := _is_not_count(counts)).any():
        at = int(bad.nonzero()[0])
        raise RowError(int(rows[at]), f"{counts[at]} in column {words[at]} is not a count")
    lengths = np.bincount(rows.numpy(), counts.double().numpy(), shape[0]).astype(np.int64)
    return _grouped(words.repeat_interleave(counts.long()), lengths)


def _grouped(words: Tensor, lengths: np.ndarray) -> list[Batch]:
    if not len(lengths):
        raise DataError("the data have no rows")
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
