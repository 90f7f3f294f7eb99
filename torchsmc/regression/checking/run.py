"""Checking a fit on a table."""

from dataclasses import replace
from functools import partial

import numpy as np

from torchsmc.data.batch import to_device
from torchsmc.families.base import Family
from torchsmc.families.ranges import forbids_zero
from torchsmc.regression.checking.remedies import for_unused_zeros, remedy
from torchsmc.regression.checking.rows import SampledRows, sample_rows
from torchsmc.regression.design import Design
from torchsmc.regression.formula.arithmetic import DATE_PARTS
from torchsmc.regression.groups.new_levels import OpenGroupings, PickedDraws
from torchsmc.regression.summary import outcome_name
from torchsmc.results.checks.batches import generators, sds_too_small, simulate_beside
from torchsmc.results.checks.columns import SampledColumn
from torchsmc.results.checks.discrepancies import LEAST_ZEROS
from torchsmc.results.checks.outcomes import REFERENCES, REPLICATES, Outcome
from torchsmc.results.checks.result import Check, Finding, Scope, judge
from torchsmc.results.checks.significance import percent
from torchsmc.results.posterior import Posterior, for_rows
from torchsmc.tables.files import TableData
from torchsmc.tables.options import Reading

# A level's fitted effect follows its own few counts, and so does the sd that divides their
# residuals. That skews them along the mean, which would pass for a curve. Measured.
_LEAST_ROWS = 3


def check_table(
    design: Design,
    posterior: Posterior,
    data: TableData,
    reading: Reading,
    seed: int | None,
    progress: bool,
) -> Check:
    model = posterior.model
    generator, random = generators(seed, model)
    # The rows of a new level share its effects, in the simulated tables as in the real one.
    groupings = OpenGroupings(design.groupings.factors, design.groupings.parts)
    opened = replace(design, groupings=groupings)
    rows = sample_rows(opened, data, reading, random, progress)
    batch = to_device(opened.batch(opened.encode(rows.values)), model.device)
    name, notes = outcome_name(design), list(rows.notes)

    def simulate() -> list[Outcome]:
        picked = PickedDraws(design, for_rows(posterior), REFERENCES + REPLICATES, generator)
        theta = picked.for_levels(groupings, _LEAST_ROWS * design.likelihood.is_discrete)
        given = theta, batch, rows.sources, rows.has_whole_weights
        (outcome,), own = simulate_beside(model, *given, generator, progress)
        notes.extend(note for note in own if note not in notes)
        if outcome.above_zero:
            own_rows, positive = outcome.above_zero
            outcome = replace(outcome, above_zero=(own_rows, replace(positive, name=name)))
        return [replace(outcome, name=name, classes=design.classes, units=design.target_units)]

    columns = [_with_tests(column, design, rows.sources) for column in rows.columns]
    columns += _parts_of_dates(design, rows)
    known = _impossible_zeros(design.likelihood, rows, name)
    is_new = [np.less(groupings.met(k), 0) for k, _ in enumerate(groupings)]
    notes += [
        f"every row has a level of {grouping.name!r} that the fit never saw"
        for grouping, own in zip(groupings, is_new, strict=True)
        if own.all()
    ]
    if not any(own.any() for own in is_new):  # a new level has no effects to measure a row from
        joint, fitted = posterior.joint, design.batch(design.encode(rows.values))
        given = design.coefficients[0].lines(joint.draws), fitted, rows.sources, rows.total_weight
        if cause := sds_too_small(joint, *given, name):
            known.append(Finding("dispersion", None, cause, remedy(design, "dispersion")))
    scope = Scope(rows.total_weight, ["effects of unused columns that hold fractions"])
    advise = partial(remedy, design, y=rows.values[:, 0])
    return judge(posterior, simulate, columns, scope, advise, notes, known)


def _impossible_zeros(family: Family, rows: SampledRows, name: str) -> list[Finding]:
    share = rows.dropped_zeros / (rows.dropped_zeros + rows.total_weight)
    if share < LEAST_ZEROS or not forbids_zero(family):
        return []
    problem = (
        f"{name!r} is zero in {percent(share)} of the rows, which a {family.name} fit cannot use. "
        "It describes only the rows above zero, so its predictions are too high for the table"
    )
    return [Finding("zeros", None, problem, for_unused_zeros(family))]


def _parts_of_dates(design: Design, rows: SampledRows) -> list[SampledColumn]:
    """A curve along hour(time) does not show along the time itself."""
    return [
        SampledColumn(variable.name, rows.values[rows.sources, place], may_curve=True)
        for place, variable in enumerate(design.features, len(design.roles))
        if variable.expression[0] in DATE_PARTS and not (variable.levels or variable.basis)
    ]


def _with_tests(column: SampledColumn, design: Design, sources: np.ndarray) -> SampledColumn:
    """A column whose levels have effects of their own needs none."""
    first = design.predictors[0]
    alone = [design.features[own[0]] for own in first.products if len(own) == 1]
    factors = [variable for variable in alone if variable.levels]
    factors += [
        design.groupings.factors[own[0]] for own, _ in design.groupings.parts if not own[1:]
    ]
    has_effects = any(v.kind and v.columns == [column.name] for v in factors)
    is_number, num_values = column.labels is None, int(column.levels.max()) + 1
    # The copies of one row agree whatever the model is.
    spans_rows = num_values < sources[-1] + 1
    could_be_codes = not is_number or (num_values > 2 and bool((column.values % 1 == 0).all()))
    is_quantity = any(column.name in v.columns for v in design.features if not v.levels)
    is_offset = "offset" in design.roles and column.name in design.roles["offset"].columns
    has_gaps = bool(np.isnan(column.values).any())  # a spline in it would lose those rows
    return replace(
        column,
        may_curve=is_number and num_values > 2 and (is_quantity or is_offset) and not has_gaps,
        may_group=could_be_codes and spans_rows and not has_effects,
    )
