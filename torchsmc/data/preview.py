"""Showing a model some rows before the first draw from a prior that follows their units."""

from itertools import chain

import numpy as np
import torch

from torchsmc.data.batch import Batch, count_rows, to_device
from torchsmc.data.sources import Index, Indexed, Sequential, Source
from torchsmc.model import Model
from torchsmc.ranks import Ranks

_SPREAD_ROWS = 4096
_LEADING_ROWS = 1024


def preview(source: Source, model: Model, ranks: Ranks) -> Source:
    """Call `model._preview`, alike on all ranks, and return a source that has lost no row."""
    seen: list[Batch] = []
    if isinstance(source, Indexed):
        count = min(source.num_rows, _SPREAD_ROWS)
        # Rows from all over, in case they are sorted, and at no fixed step, in case they cycle.
        picks: Index = np.sort(np.random.default_rng(0).choice(source.num_rows, count, False))
        seen += source.read([picks] if count else [])
    else:
        rest = source.start()
        for batch in rest:
            seen.append(batch)
            if sum(map(count_rows, seen)) >= _LEADING_ROWS:
                break
        if source.one_shot:
            whole = chain(seen, rest)
            source = Sequential(lambda: whole, one_shot=True)
    own = [to_device(batch, torch.device("cpu")) for batch in seen]
    model._preview([batch for part in ranks.gather(own) for batch in part])
    return source
