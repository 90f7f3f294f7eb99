"""A table's fit for ArviZ, in the table's names and units."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchsmc.core.model import Theta
from torchsmc.errors import InferenceWarning, import_extra, warn
from torchsmc.regression.coefficients import coefficient_names, named_draws
from torchsmc.regression.design import Design
from torchsmc.regression.groups.spreads import effect_names
from torchsmc.regression.observed import ObservedRows
from torchsmc.results import export
from torchsmc.results.posterior import Posterior
from torchsmc.runtime.devices import evaluating, sampling_mode

Axes = dict[str, dict[str, list[str]]]


def to_arviz(
    design: Design, posterior: Posterior, log_evidence: float, rows: ObservedRows | None
) -> Any:
    """Without `rows`, the parameters alone."""
    import_extra("arviz", "arviz")
    theta = export.even_draws(posterior._for_rows)
    draws, axes = _parameters(design, theta)
    arrays = None if rows is None else _in_user_units(design, posterior, theta, rows)
    scaled = replace(posterior, log_evidence=log_evidence)
    return export.assemble(scaled, draws, arrays, design.target.name, axes, design.classes)


def _in_user_units(
    design: Design, posterior: Posterior, theta: Theta, rows: ObservedRows
) -> export.RowArrays:
    model, (centre, scale), numbers = posterior.model, design.target_units, []

    def batches() -> Iterable[Any]:
        for part in rows:
            numbers.append(part.numbers)
            yield part.batch(design, model)

    with sampling_mode(model.device), evaluating(model):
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
    named, (linear, own) = named_draws(design, theta), coefficient_names(design)
    draws, linear = {name: named.pop(name) for name in own}, linear["intercept" not in theta :]
    axes: Axes = {}
    if named:
        lines = {"class": design.classes[1:]} if design.family == "multinomial" else {}
        axes["coefficients"] = lines | {"coefficient": linear}
        shape = [len(labels) for labels in axes["coefficients"].values()]
        draws = {"coefficients": torch.stack(list(named.values()), 1).unflatten(1, shape)} | draws
    for grouping in design.groupings:
        blocks = [varying for varying in design.varying if varying.grouping is grouping]
        parts = [
            theta[v.key].double() @ torch.from_numpy(v.to_user.T).to(theta["beta"]) for v in blocks
        ]
        name, level = f"effects({grouping.name})", grouping.name
        while level in ("chain", "draw", "coefficient", *draws):
            level = f"({level})"
        effects = [effect for varying in blocks for effect in effect_names(design, varying)]
        draws[name] = torch.cat(parts, 2).mul_(design.target_units[1])
        axes[name] = {level: grouping.labels, f"effect({grouping.name})": effects}
    return draws, axes
