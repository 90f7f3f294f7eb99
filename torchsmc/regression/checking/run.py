"""Checking a fit on a table."""

from dataclasses import replace
from functools import partial

import numpy as np

from torchsmc.data.batch import to_device
from torchsmc.regression.checking.remedies import remedy
from torchsmc.regression.checking.rows import SampledRows, sample_rows
from torchsmc.regression.design import Design
from torchsmc.regression.formula.arithmetic import DATE_PARTS
from torchsmc.regression.groups.new_levels import OpenGroupings, PickedDraws
from torchsmc.results.checks.batches import generators, simulate_beside
from torchsmc.results.checks.discrepancies import SampledColumn
from torchsmc.results.checks.outcomes import REFERENCES, REPLICATES
from torchsmc.results.checks.result import Check, judge
from torchsmc.results.posterior import Posterior, for_rows
from torchsmc.tables.options import Reading


def check_table(
    design: Design,
    posterior: Posterior,
    data: object,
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
    picked = PickedDraws(design, for_rows(posterior), REFERENCES + REPLICATES, generator)
    theta = picked.for_levels(groupings)
    (outcome,), notes = simulate_beside(
        model, theta, batch, rows.sources, rows.has_whole_weights, generator, progress
    )
    name = outcome_name(design)
    outcome = replace(outcome, name=name, classes=design.classes, units=design.target_units)
    columns = [_with_tests(column, design, rows.sources) for column in rows.columns]
    columns += _parts_of_dates(design, rows)
    notes = rows.notes + notes
    return judge(posterior, [outcome], columns, rows.total_weight, partial(remedy, design), notes)


def outcome_name(design: Design) -> str:
    return design.target.name + f" = {' or '.join(design.positive)}" * bool(design.positive)


def _parts_of_dates(design: Design, rows: SampledRows) -> list[SampledColumn]:
    """A curve along hour(time) does not show along the time itself."""
    return [
        SampledColumn(variable.name, rows.values[rows.sources, place], may_curve=True)
        for place, variable in enumerate(design.features, len(design.roles))
        if variable.expression[0] in DATE_PARTS and not (variable.levels or variable.basis)
    ]


def _with_tests(column: SampledColumn, design: Design, sources: np.ndarray) -> SampledColumn:
    """A column whose levels have effects of their own needs none."""
    alone = [design.features[term[0]] for term in design.terms if len(term) == 1]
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
    return replace(
        column,
        may_curve=is_number and num_values > 2 and (is_quantity or is_offset),
        may_group=could_be_codes and spans_rows and not has_effects,
    )
