"""Leave-one-out on the rows of a table."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from torchsmc.core import evaluation
from torchsmc.data.batch import to_device
from torchsmc.regression.design import Design
from torchsmc.regression.observed import ObservedRows
from torchsmc.results.loo.result import Loo
from torchsmc.results.loo.tally import Tally
from torchsmc.results.posterior import Posterior
from torchsmc.runtime.devices import evaluating, sampling_mode
from torchsmc.tables.options import Reading


def table_loo(
    design: Design,
    posterior: Posterior,
    total_weight: float,
    checksums: Sequence[int | None],
    data: Any,
    reading: Reading,
    progress: bool,
) -> Loo:
    """`total_weight` and `checksums` are those of the fitted tables."""
    model, rows = posterior.model, ObservedRows(design, data, reading, progress)
    with sampling_mode(model.device), evaluating(model):
        tally = Tally(posterior)
        for part in rows:
            batch = evaluation.prepared(model, to_device(design.batch(part.stored), model.device))
            numbers = torch.from_numpy(part.numbers).to(model.device)
            tally.add(batch, part.namer, numbers)
    known = [each for each in checksums if each is not None]
    # An update numbers the levels of a grouping afresh, and old files have no checksum.
    can_tell = 0 < len(known) == len(checksums) and not (design.groupings and len(known) > 1)
    is_same = not can_tell or (sum(known) - rows.checksum) % 2**63 == 0
    doubts = tally.doubts(posterior.num_rows, total_weight, is_same)
    return tally.result(doubts, "cpu", math.log(design.target_units[1]), rows.is_used)
