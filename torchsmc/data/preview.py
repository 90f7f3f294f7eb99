"""Showing a model some rows before the first draw from a prior that follows their units."""

from itertools import chain

import numpy as np
import torch

from torchsmc.data.batch import Batch, count_rows, to_device
from torchsmc.data.sources import Index, Indexed, Sequential, Source
from torchsmc.runtime.ranks import Ranks

# Enough for a median and a spread to a few percent, and little to hold. Judgements.
_SPREAD_ROWS = 4096
_LEADING_ROWS = 1024


def preview(source: Source, ranks: Ranks) -> tuple[list[Batch], Source]:
    """Some rows, alike on all ranks, and a source that has lost no row."""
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
    return [batch for part in ranks.gather(own) for batch in part], source
