"""The mean prediction over the rows of a table, or of each of its cells."""

from dataclasses import replace

import numpy as np

from torchsmc.core.abilities import running
from torchsmc.core.model import Theta
from torchsmc.data.batch import to_device
from torchsmc.errors import ArgumentTypeError, InferenceWarning, brief, warn
from torchsmc.problems import Problem
from torchsmc.regression.cells import Answer, By, Cells, CellSums, by_line, columns_in
from torchsmc.regression.design import Design
from torchsmc.regression.groups.drawn import DrawnEffects
from torchsmc.regression.groups.groupings import distinct_places
from torchsmc.regression.predictions import EXPANDED_CELLS, NewLevels
from torchsmc.regression.shifts import predictions
from torchsmc.regression.variables import Variable
from torchsmc.results.posterior import Posterior, derived, for_rows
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
) -> Answer:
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
        for chunk, values in reader:
            places = cells.place(chunk)
            counted = chunk.usable & (values[0] > 0)
            new_levels.add(design.groupings, values[:, counted].T)
            # A table of levels has few rows that differ, however long it is.
            rows = np.column_stack([places[counted], values[1:, counted].T])
            firsts, copies = distinct_places(rows)
            totals, sizes = np.bincount(copies, values[0, counted]), np.bincount(copies)
            for start in range(0, len(firsts), step):
                part = slice(start, start + step)
                own = rows[firsts[part]]
                stored = design.encode(own[:, 1:], with_target=False)
                if design.count_unidentified(features := stored[:, len(roles) - 1 :]):
                    unidentified += design.count_unidentified(features.repeat(sizes[part], 0))
                batch = to_device(design.batch(stored, with_target=False), model.device)
                known, groups = drawn.for_rows(theta, own, batch)
                shares = sums.count(totals[part], own[:, 0].astype(np.int64))
                shares.add_to(
                    sums.values[0], predictions(model, known, batch | groups if groups else batch)
                )
    notes = [*reader.notes("left out"), *cells.problems(), *new_levels.problems()]
    for note in *notes, *design.unidentified_notes(unidentified):
        warn(note)
    found, (means,) = sums.means()
    lines = by_line(design, found, {"": means})
    answer = Answer(derived(joint, {line.name: v for line, v in lines.items()}), list(lines))
    if drawn.has_drawn:
        doubt_wild_means(answer.posterior)
    return answer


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
