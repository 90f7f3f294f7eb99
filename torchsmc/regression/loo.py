"""Leave-one-out on the rows of a table."""

import math

import torch

from torchsmc.core.abilities import running
from torchsmc.regression.observed import ObservedRows
from torchsmc.results.loo.result import Loo
from torchsmc.results.loo.tally import Tally
from torchsmc.results.posterior import Posterior, for_rows


def table_loo(posterior: Posterior, rows: ObservedRows) -> Loo:
    model, design = posterior.model, rows.design
    with running(model):
        tally = Tally(for_rows(posterior))
        for part in rows:
            numbers = torch.from_numpy(part.numbers).to(model.device)
            tally.add(part.batch(design, model), part.namer, numbers)
    return tally.result(rows.doubts(), "cpu", math.log(design.target_units[1]), rows.is_used)
