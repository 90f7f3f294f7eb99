"""The mean prediction over the rows of a table, or of each of its cells."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchsmc.core.abilities import running
from torchsmc.core.model import Theta
from torchsmc.data.batch import to_device
from torchsmc.errors import ArgumentTypeError, InferenceWarning, brief, warn
from torchsmc.problems import Problem
from torchsmc.regression.cells import By, Cells, CellSums, Line, as_posterior, by_line, columns_in
from torchsmc.regression.design import Design
from torchsmc.regression.groups.drawn import DrawnEffects
from torchsmc.regression.groups.groupings import distinct_places
from torchsmc.regression.predictions import EXPANDED_CELLS, NewLevels
from torchsmc.regression.shifts import predictions
from torchsmc.regression.variables import Reader, Variable
from torchsmc.results.posterior import Posterior, for_rows
from torchsmc.tables.cells import show
from torchsmc.tables.files import TableData, open_table
from torchsmc.tables.options import Reading
from torchsmc.tables.types import ColumnType

# An sd is a quarter of a Gaussian's 95% interval. It is this many intervals for a lognormal with a
# σ of 2, whose mean a thousand draws miss by a quarter.
_MOST_SD = 1.0


def average(
    design: Design,
    posterior: Posterior,
    data: TableData,
    reading: Reading,
    by: By,
    weights: str | None,
    progress: bool,
) -> tuple[Posterior, list[Line]]:
    """Its draws go by the names of the lines."""
    design.require_independent_rows()
    joint, columns = for_rows(posterior), columns_in(by)
    model, theta, drawn = joint.model, in_float64(design, joint), DrawnEffects(design)
    roles = {"weights": _weights(design, weights), **design.roles_read(with_target=False)}
    as_read, new_levels, unidentified = replace(design, roles=roles), NewLevels(), 0
    step = max(1, EXPANDED_CELLS // max(design.num_features, drawn.width * len(joint.log_weights)))
    wanted = [*as_read.columns(True), *columns]
    with open_table(data, wanted, design.extend(reading)) as table, running(model):
        cells = Cells(table, columns)
        sums = CellSums(design, joint, cells)
        reader = as_read.reader(table, True, drawn.levels, texts=columns, progress=progress)
        for rows, totals, sizes in _distinct_rows(design, reader, cells, new_levels, step):
            stored = design.encode(rows[:, 1:], with_target=False)
            if design.count_unidentified(features := stored[:, len(roles) - 1 :]):
                unidentified += sum(
                    size * design.count_unidentified(features[sizes == size])
                    for size in np.unique(sizes).astype(int).tolist()
                )
            batch = to_device(design.batch(stored, with_target=False), model.device)
            known, groups = drawn.for_rows(theta, rows, batch)
            shares = sums.count(totals, rows[:, 0].astype(np.int64))
            tiles = predictions(model, known, batch | groups if groups else batch)
            shares.add_to(sums.values[0], tiles)
    notes = [*reader.notes("left out"), *cells.problems(), *new_levels.problems()]
    for note in *notes, *design.unidentified_notes(unidentified):
        warn(note)
    found, (means,) = sums.means()
    lines = by_line(design, found, {"": means})
    answer = as_posterior(joint, lines)
    if drawn.has_drawn:
        doubt_wild_means(answer)
    return answer, list(lines)


def _distinct_rows(
    design: Design, reader: Reader, cells: Cells, new_levels: NewLevels, step: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """So many at a time: their cells and values, their total weights, and how often they came.

    A table of levels has few rows that differ, however long it is.
    """
    held = np.empty((0, 2 + reader.width))  # the weight, the count, the cell and the values

    def in_parts() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for start in range(0, len(held), step):
            part = held[start : start + step]
            yield part[:, 2:], part[:, 0].copy(), part[:, 1]

    for chunk, values in reader:
        places = cells.place(chunk)
        counted = chunk.usable & (values[0] > 0)
        weights, rows = values[0, counted], values[1:, counted].T
        new_levels.add(design.groupings, rows)
        held = np.vstack(
            [held, np.column_stack([weights, np.ones(len(rows)), places[counted], rows])]
        )
        firsts, copies = distinct_places(held[:, 2:])
        sums = [np.bincount(copies, column) for column in held.T[:2]]
        held = np.column_stack([*sums, held[firsts, 2:]])
        if held.size > EXPANDED_CELLS // 4:
            yield from in_parts()
            held = held[:0]
    yield from in_parts()


def in_float64(design: Design, joint: Posterior) -> Theta:
    """Small differences would drown in float32. Group effects are too many to copy."""
    effects = {varying.key for varying in design.varying}
    return {k: v if k in effects else v.double() for k, v in joint.draws.items()}


def doubt_wild_means(posterior: Posterior) -> None:
    """Under a log link, the tail of an sd gives a new level's mean no posterior mean."""
    ends, sds = posterior.quantile([0.025, 0.975]), posterior.stddev
    if wild := [k for k, (low, high) in ends.items() if not sds[k] <= _MOST_SD * (high - low)]:
        cause = (
            f"a few draws of new levels' effects decide the mean and sd of {show(wild, 3)}, as the "
            "levels so far cannot rule out that they vary far more"
        )
        remedy = "Go by quantiles, or give the groups' sd a half-normal prior with a scale under 1"
        warn(Problem("unstable-mean", cause, remedy), InferenceWarning)


def _weights(design: Design, name: str | None) -> Variable:
    if name is None:
        return Variable("weights", ("number", 1.0))
    if not isinstance(name, str):
        cause = f"weights is the name of a column, got {brief(repr(name), 60)}"
        raise ArgumentTypeError(cause, kind="wrong-type", parameter="weights")
    variables = [*design.roles.values(), *design.features]
    fitted = next((v.types[name] for v in variables if name in v.types), ColumnType("number"))
    return Variable(name, ("column", name, "number"), types={name: fitted})
