"""Some rows before a fit begins: for a prior that follows their units, and for a trace."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import torch

from torchsmc.data.batch import Batch, count_rows, take, to_device
from torchsmc.data.sources import Index, Indexed, Sequential, Source
from torchsmc.runtime.ranks import Ranks

# Enough for a median and a spread to a few percent, and little to hold. Judgements.
_SPREAD_ROWS = 4096
_LEADING_ROWS = 1024


def peek(source: Source, least: int, most: int) -> tuple[list[Batch], Source]:
    """A few of this rank's rows, and a source that has lost no row and makes no further pass."""
    if isinstance(source, Indexed):
        count = min(source.num_rows, most)
        picks = _spread(source.num_rows, count) if source.in_memory else slice(0, count)
        return list(source.read([picks] if count else [])), source
    rest = source.start()
    seen = _leading(rest, least)
    passes = chain([chain(seen, rest)], iter(source.start, None))
    return [take(batch, slice(most)) for batch in seen], replace(source, start=passes.__next__)


def preview(source: Source, ranks: Ranks) -> tuple[list[Batch], Source]:
    """Some rows, alike on all ranks, and a source that has lost no row."""
    seen: list[Batch] = []
    if isinstance(source, Indexed):
        count = min(source.num_rows, _SPREAD_ROWS)
        seen += source.read([_spread(source.num_rows, count)] if count else [])
    else:
        rest = source.start()
        seen = _leading(rest, _LEADING_ROWS)
        if source.one_shot:
            whole = chain(seen, rest)
            source = Sequential(lambda: whole, one_shot=True)
    own = [to_device(batch, torch.device("cpu")) for batch in seen]
    return [batch for part in ranks.gather(own) for batch in part], source


def _spread(num_rows: int, count: int) -> Index:
    """Rows from all over, in case they are sorted, and at no fixed step, in case they cycle."""
    return np.sort(np.random.default_rng(0).choice(num_rows, count, False))


def _leading(batches: Iterator[Batch], count: int) -> list[Batch]:
    seen = []
    for batch in batches:
        seen.append(batch)
        if sum(map(count_rows, seen)) >= count:
            break
    return seen
