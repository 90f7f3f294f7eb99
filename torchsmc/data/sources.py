"""Whatever users pass as `data`, as one of two kinds: indexed or sequential."""

import os
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset

from torchsmc.data.batch import (
    Batch,
    as_batch,
    count_bytes,
    count_rows,
    leaves,
    merge,
    take,
)
from torchsmc.data.readings import BatchReader
from torchsmc.data.store import NUM_BLOCKS, RowStore
from torchsmc.data.workers import WatchedWorkers
from torchsmc.errors import ArgumentTypeError, DataError
from torchsmc.problems import option
from torchsmc.runtime import private, rng
from torchsmc.runtime.devices import copied

Index = slice | np.ndarray
# A dataset that hands over one row at a time is slow to replay, so a small one is read once.
# It trades memory for that time, and is a judgement.
_PRELOAD_BYTES = 2**28
# A shuffle of many rows keeps so many neighbours together, which fill whole cache lines. Longer
# runs gain little, and mix a sorted table less.
_MAX_RUN_IN_MEMORY = 8
# Of the rows that a prediction reads at once. Not sensitive.
_BLOCK_BYTES = 2**24
_SHUFFLERS = (
    torch_data.RandomSampler,
    torch_data.SubsetRandomSampler,
    torch_data.WeightedRandomSampler,
)


@dataclass(frozen=True)
class Indexed:
    """Rows that can be read in any order."""

    num_rows: int
    read: Callable[[Iterable[Index]], Iterator[Batch]]
    run_length: int = 1
    in_memory: bool = False


@dataclass(frozen=True)
class Sequential:
    """Batches that come in an order of their own."""

    start: Callable[[], Iterator[Batch]]
    one_shot: bool = False


Source = Indexed | Sequential


def as_indices(index: Index) -> np.ndarray:
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def is_one_shot(source: Source) -> bool:
    return isinstance(source, Sequential) and source.one_shot


def mapped(source: Source, function: Callable[[Batch], Batch]) -> Source:
    if isinstance(source, Indexed):
        return replace(source, read=lambda indices: map(function, source.read(indices)))
    return replace(source, start=lambda: map(function, source.start()))


def in_blocks(source: Source) -> Iterator[Batch]:
    """All rows in their order, once, in batches that are neither tiny nor huge."""
    if isinstance(source, Indexed):
        if source.num_rows:
            size = max(1, _BLOCK_BYTES // max(1, count_bytes(next(source.read([slice(0, 1)])))))
            starts = range(0, source.num_rows, size)
            yield from source.read(slice(at, min(at + size, source.num_rows)) for at in starts)
        return
    held, size = [], 0
    for batch in source.start():
        held.append(batch)
        if (size := size + count_bytes(batch)) >= _BLOCK_BYTES:
            yield from merge(held)
            held, size = [], 0
    yield from merge(held)


def open_source(
    data: object, reader: BatchReader, num_ranks: int = 1, keeps_order: bool = False
) -> Source:
    """`keeps_order`: a loader's rows come in its order, or in its dataset's if it shuffles."""
    if isinstance(data, str | bytes | os.PathLike):
        raise ArgumentTypeError(
            "data is a path",
            kind="data-is-path",
            parameter="data",
            remedy="Open it with torchsmc.data.NpyDataset or TableDataset",
        )
    if isinstance(data, RowStore):
        return _open_store(data, num_ranks)
    if isinstance(data, DataLoader):
        return _open_loader(data, num_ranks, keeps_order)
    if isinstance(data, Dataset):
        batch_size = None if isinstance(data, IterableDataset) else 1024
        return _open_loader(DataLoader(data, batch_size=batch_size), num_ranks)
    if (batch := reader.whole(data)) is not None:
        return _in_memory(as_batch(batch))
    if isinstance(data, list | tuple):
        return _from_batches(map(reader.batch, data))
    if isinstance(data, Iterable):
        is_one_shot = isinstance(data, Iterator)
        return Sequential(lambda: map(copied, map(reader.batch, data)), is_one_shot)
    raise ArgumentTypeError(
        f"data must be tensors, a dataset or batches, not {type(data).__name__}",
        kind="not-data",
        parameter="data",
    )


def _own_copy(raw: object) -> Batch:
    # Batches are gathered into steps, and a reader may fill one buffer again and again.
    return copied(as_batch(raw))


def _open_store(store: RowStore, num_ranks: int) -> Indexed:
    # Each block costs a seek, so the ranks share out the blocks that one process would shuffle.
    run_length = store.run_length * num_ranks if store.run_length > 1 else 1
    return Indexed(store.num_rows, partial(map, store.read), run_length)


def _in_memory(batch: Batch) -> Indexed:
    def read(index: Index) -> Batch:
        return take(batch, index if isinstance(index, slice) else torch.from_numpy(index))

    run_length = min(max(count_rows(batch) // NUM_BLOCKS, 1), _MAX_RUN_IN_MEMORY)
    return Indexed(count_rows(batch), partial(map, read), run_length, in_memory=True)


def _from_batches(batches: Iterable[Batch]) -> Source:
    pieces = merge(batches)
    return _in_memory(pieces[0]) if len(pieces) == 1 else Sequential(lambda: iter(pieces))


def _open_loader(loader: DataLoader, num_ranks: int, keeps_order: bool = False) -> Source:
    dataset = loader.dataset
    plain = loader.collate_fn in (torch_data.default_collate, torch_data.default_convert)
    if isinstance(dataset, RowStore) and plain:
        if isinstance(loader.sampler, torch_data.DistributedSampler):
            raise DataError(
                "give each rank its own files, not a DistributedSampler over batches",
                kind="distributed-sampler",
            )
        return _open_store(dataset, num_ranks)
    if isinstance(dataset, IterableDataset):
        return Sequential(WatchedWorkers(loader, _own_copy))

    chosen = _chosen_items(loader, num_ranks)
    if keeps_order and (own := _own_order(loader)) is not None:
        chosen = own
    rebuild = partial(
        DataLoader,
        dataset,
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
    )
    if loader.batch_sampler is None:  # each item is a whole batch
        items = range(len(dataset)) if chosen is None else chosen  # type: ignore[arg-type]
        return Sequential(lambda: _iterate(rebuild(batch_size=None, sampler=items)))
    if plain and (tensors := _tensors_of(dataset)) is not None:
        rows = slice(None) if chosen is None else torch.tensor(chosen, device="cpu").long()
        return _in_memory(take(as_batch(tensors), rows))

    order = np.arange(len(dataset)) if chosen is None else np.array(chosen, np.int64)  # type: ignore[arg-type]

    def read(indices: Iterable[Index]) -> Iterator[Batch]:
        return _iterate(rebuild(batch_sampler=(order[index].tolist() for index in indices)))

    if not len(order):
        return _from_batches([])
    row_bytes = count_bytes(as_batch(loader.collate_fn([dataset[int(order[0])]])))
    if row_bytes * len(order) > _PRELOAD_BYTES:
        return Indexed(len(order), read)
    size = max(loader.batch_size or 1, 1024)
    return _from_batches(read(slice(start, start + size) for start in range(0, len(order), size)))


def _tensors_of(dataset: Dataset) -> tuple[Tensor, ...] | None:
    if type(dataset) is TensorDataset:
        return as_batch(dataset.tensors)
    if type(dataset) is Subset and (tensors := _tensors_of(dataset.dataset)) is not None:
        return take(tensors, torch.as_tensor(dataset.indices, device="cpu").long())
    return None


def _chosen_items(loader: DataLoader, num_ranks: int) -> list[int] | None:
    """The items that the loader's sampler picks, sorted, or None for all of them."""
    sampler: Any = loader.sampler
    if loader.batch_sampler is not None:
        sampler = getattr(loader.batch_sampler, "sampler", loader.batch_sampler)
    size = len(loader.dataset) if isinstance(loader.dataset, Sized) else None
    if isinstance(sampler, torch_data.DistributedSampler):
        if sampler.num_replicas > 1 and num_ranks == 1:
            raise DataError(
                "a DistributedSampler gives only one shard",
                kind="distributed-sampler",
                remedy=f"Pass {option('distributed', True)}",
            )
        # Its own list is padded with repeats or cut short, and changes with the epoch.
        return list(range(sampler.rank, size or 0, sampler.num_replicas))
    whole = type(sampler) is torch_data.SequentialSampler or (
        type(sampler) is torch_data.RandomSampler and not sampler.replacement
    )
    if whole and len(sampler) == size:
        return None
    with rng.Redirected(lambda _: torch.default_generator.clone_state()):
        picks = list(sampler)
    rows = sorted(int(row) for row in leaves(picks))
    if len(set(rows)) < len(rows):
        raise DataError(
            "the loader's sampler repeats rows, which would count them twice", kind="repeated-rows"
        )
    return sorted(picks) if loader.batch_sampler is None else rows


def _own_order(loader: DataLoader) -> list[int] | None:
    """The items as the loader gives them, unless that order is random or its dataset's."""
    is_plain = type(loader.batch_sampler) is torch_data.BatchSampler
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    sampler = sampler.sampler if is_plain else sampler
    inner = getattr(sampler, "sampler", sampler)
    if type(sampler) is torch_data.SequentialSampler or isinstance(
        inner, (*_SHUFFLERS, torch_data.DistributedSampler)
    ):
        return None
    with rng.Redirected(lambda _: torch.Generator("cpu").manual_seed(0)):
        first, second = ([*sampler] for _ in range(2))
    rows, again = (np.hstack([[], *picks]).astype(int).tolist() for picks in (first, second))
    if rows != again:
        return None
    return first if loader.batch_sampler is None else rows


def _iterate(loader: DataLoader) -> Iterator[Batch]:
    return map(_own_copy, private.iterate_apart(loader))
