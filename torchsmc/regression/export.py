"""A table's fit for ArviZ, in the table's names and units."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchsmc.core.abilities import running
from torchsmc.core.model import Theta
from torchsmc.core.series import SeriesModel
from torchsmc.data.batch import Batch
from torchsmc.errors import InferenceWarning, import_extra, warn
from torchsmc.regression.design import Design
from torchsmc.regression.observed import ObservedRows
from torchsmc.results import export
from torchsmc.results.loo.fitted import require_whole_rows
from torchsmc.results.posterior import Posterior, assemble, for_rows, parts_of

Axes = dict[str, dict[str, list[str]]]


def to_arviz(
    design: Design, posterior: Posterior, log_evidence: float, rows: ObservedRows | None
) -> Any:
    """Without `rows`, the parameters alone."""
    import_extra("arviz", "arviz")
    is_in_time = isinstance(posterior.model, SeriesModel)
    theta = export.even_draws(posterior if is_in_time else for_rows(posterior))
    draws, axes = _parameters(design, theta)
    arrays = None if rows is None else _in_user_units(design, posterior, theta, rows)
    scaled = assemble(replace(parts_of(posterior), log_evidence=log_evidence))
    return export.assemble(scaled, draws, arrays, design.target.name, axes, design.classes)


def _in_user_units(
    design: Design, posterior: Posterior, theta: Theta, rows: ObservedRows
) -> export.RowArrays:
    require_whole_rows(posterior)
    model, (centre, scale), numbers = posterior.model, design.target_units, []

    def batches() -> Iterable[Batch]:
        for part in rows:
            numbers.append(part.numbers)
            yield part.batch(design, model)

    with running(model):
        arrays = export.row_arrays(model, theta, batches())
    for doubt in rows.doubts():
        warn(doubt, InferenceWarning)
    if (centre, scale) != (0, 1):
        assert arrays.simulated is not None
        arrays.log_likelihood -= math.log(scale)
        arrays.simulated *= scale
        arrays.simulated += centre
        arrays.observed = np.concatenate(numbers)[arrays.rows]
    arrays.rows = np.flatnonzero(rows.is_used)[arrays.rows]
    return arrays


def _parameters(design: Design, theta: Theta) -> tuple[Theta, Axes]:
    """The coefficients as one array, each other parameter by its name, and each grouping's."""
    first = design.coefficients[0]
    named, linear = first.lines(theta), first.names[not first.has_intercept :]
    draws = {name: line for name, line in design.lines(theta).items() if name not in named}
    axes: Axes = {}
    if named:
        lines = {"class": design.classes[1:]} if design.likelihood.has_many_predictors else {}
        axes["coefficients"] = lines | {"coefficient": linear}
        shape = [len(labels) for labels in axes["coefficients"].values()]
        draws = {"coefficients": torch.stack(list(named.values()), 1).unflatten(1, shape)} | draws
    for grouping in design.groupings:
        blocks = [varying for varying in design.varying if varying.grouping is grouping]
        parts = [
            theta[v.key].double() @ torch.from_numpy(v.unit * v.to_user.T).to(theta["beta"])
            for v in blocks
        ]
        name, level = f"effects({grouping.name})", grouping.name
        while level in ("chain", "draw", "coefficient", *draws):
            level = f"({level})"
        effects = [effect for varying in blocks for effect in varying.effect_names]
        draws[name] = torch.cat(parts, 2)
        axes[name] = {level: grouping.labels, f"effect({grouping.name})": effects}
    return draws, axes
