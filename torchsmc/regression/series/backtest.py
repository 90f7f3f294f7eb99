"""Each row of a table scored from the rows before it."""

import numpy as np
import torch

from torchsmc.core.arguments import whole_number
from torchsmc.data.batch import take
from torchsmc.data.series import Series
from torchsmc.errors import warn
from torchsmc.problems import Problem
from torchsmc.regression.samplers import table_audience
from torchsmc.regression.series.design import SeriesDesign
from torchsmc.regression.series.rows import Grid, as_series, placed_rows, units_of
from torchsmc.results.loo.one_step import OneStep
from torchsmc.results.posterior import Posterior
from torchsmc.smc.series.backtest import backtest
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
    fitted = placed.lengths(design.tracks)
    goes_on = fitted.any() and (placed.steps >= fitted[placed.stamped.series])[placed.is_seen].all()
    for note in [*placed.notes, *([] if goes_on else placed.notes_on_history(design.tracks))]:
        warn(note)
    grid = Grid.of(placed, fitted * goes_on, placed.is_seen)
    ticks = placed.firsts[grid.series] + grid.steps * design.calendar.step
    order = ticks.argsort(kind="stable")
    whole = as_series(design, placed, grid)
    rows = Series(*take((whole.rows, whole.ids), torch.from_numpy(order)))
    scores, problems = np.empty(len(order)), list[Problem]()
    if goes_on:
        scores[order] = posterior.log_predictive(rows).cpu()
    else:
        audience = table_audience(design, problems)
        given = posterior.model, len(posterior.log_weights), rows, None, 0, seed, audience.report
        scores[order] = backtest(*given).pointwise.cpu()
    y, lengths = grid.at(placed.values.y), np.bincount(grid.series)[grid.series]
    scores -= np.log(units_of(design, grid.series)[1]) + (np.log(y) if design.is_log else 0)
    skipped = lengths // 4 * (not goes_on) if start is None else whole_number("start", start, 0)
    pointwise = np.full(len(placed.steps), np.nan)
    is_scored = (grid.rows >= 0) & (grid.steps >= skipped)
    pointwise[grid.rows[is_scored]] = scores[is_scored]
    placed.require_rows(~np.isnan(pointwise))
    outcomes = torch.from_numpy(placed.values.y)
    return OneStep.of(posterior.model, outcomes, torch.from_numpy(pointwise), [*map(str, problems)])
