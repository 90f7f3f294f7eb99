"""Each row of a table scored from the rows before it."""

import numpy as np
import torch

from torchsmc.core.arguments import whole_number
from torchsmc.data.batch import take
from torchsmc.data.series import Series
from torchsmc.errors import warn
from torchsmc.regression.series.design import SeriesDesign
from torchsmc.regression.series.rows import Grid, as_series, placed_rows, units_of
from torchsmc.results.loo.one_step import OneStep
from torchsmc.results.posterior import Posterior
from torchsmc.tables.files import TableData
from torchsmc.tables.options import Reading


def one_step(
    design: SeriesDesign,
    posterior: Posterior,
    data: TableData,
    reading: Reading,
    start: int | None,
    seed: int | None,
) -> OneStep:
    with placed_rows(design, data, reading, True) as placed:
        placed.refuse_new(design.tracks)
        placed.refuse_repeats()
        placed.require_rows(placed.is_seen)
    for note in placed.notes:
        warn(note)
    grid = Grid.of(placed, np.zeros(len(placed.firsts), np.int64), placed.is_seen)
    ticks = placed.firsts[grid.series] + grid.steps * design.calendar.step
    order = ticks.argsort(kind="stable")
    whole = as_series(design, placed, grid)
    rows = Series(*take((whole.rows, whole.ids), torch.from_numpy(order)))
    scores = np.empty(len(order))
    scores[order] = posterior.one_step(rows, seed=seed).pointwise.cpu()
    y, lengths = grid.at(placed.values.y), np.bincount(grid.series)[grid.series]
    scores -= np.log(units_of(design, grid.series)[1]) + (np.log(y) if design.is_log else 0)
    skipped = lengths // 4 if start is None else whole_number("start", start, 0)
    pointwise = np.full(len(placed.steps), np.nan)
    is_scored = (grid.rows >= 0) & (grid.steps >= skipped)
    pointwise[grid.rows[is_scored]] = scores[is_scored]
    placed.require_rows(~np.isnan(pointwise))
    outcomes = torch.from_numpy(placed.values.y)
    return OneStep.of(posterior.model, outcomes, torch.from_numpy(pointwise), [])
