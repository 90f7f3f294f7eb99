"""The rows as the chains hold them, and where the chains start."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchsmc.core.model import Theta
from torchsmc.data.batch import Batch
from torchsmc.errors import DataError
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.multilevel.groups import GroupEffects, count_effects
from torchsmc.models.multilevel.rows import slope_columns
from torchsmc.multilevel.levels import coloured
from torchsmc.multilevel.likelihood import GroupColumns, Likelihood, mean_over_ranks
from torchsmc.multilevel.space import ScaleSpace
from torchsmc.runtime import rng
from torchsmc.runtime.ranks import Ranks


def gather_rows(
    regression: GeneralizedLinearModel,
    groups: Sequence[GroupEffects],
    batches: Sequence[Batch],
    num_chains: int,
    ranks: Ranks | None = None,
) -> Likelihood:
    """Sorted by the largest grouping, whose effects are then read in order."""
    ranks = ranks or Ranks()
    if ranks.count(len(batches) > 1):
        raise DataError("all batches must have the same columns", kind="mixed-batches")
    (columns,) = batches
    largest = max(range(len(groups)), key=lambda g: groups[g].num_levels * count_effects(groups[g]))
    order = columns["groups"][:, largest].int().argsort(stable=True)
    x = columns["x"][order]
    y, weights, offset = (
        columns[name][order, None].flatten(1) if name in columns else x[:, :0]
        for name in ("y", "weights", "offset")
    )
    groupings, num_rows = [], ranks.count(len(x))
    for group, levels in zip(groups, columns["groups"].T, strict=True):
        slopes = slope_columns(group, columns)[:, list(group.slopes)][order]
        squares = mean_over_ranks(slopes.square(), ranks, num_rows)
        squares = torch.cat([squares.new_ones(int(group.intercept)), squares])
        traits = group.num_levels, group.intercept, group.correlated
        groupings.append(GroupColumns(levels.int()[order], slopes, *traits, squares))
    parts = x, y, weights, offset
    return Likelihood(regression.family, *parts, groupings, largest, num_chains, ranks)


def starting_point(
    rows: Likelihood, space: ScaleSpace, names: Sequence[str], generator: Generator
) -> tuple[Tensor, list[Tensor]]:
    """The scales' positions and the effects. The sds start low, in any pooled mode's basin."""
    has_units = rows.family.has_units
    residuals = (rows.y[:, 0] - rows.offset.sum(1)).double()
    unit = rows.mean((residuals - rows.mean(residuals)).square()).sqrt() if has_units else 1.0
    guesses: Theta = {}
    if has_units and rows.family.extra_names:
        guesses[rows.family.extra_names[0]] = torch.as_tensor(unit, device=rows.x.device)
    for name, grouping in zip(names, rows.groupings, strict=True):
        guesses[f"{name}_sd"] = unit / 4 / grouping.mean_squares.sqrt()
    position = space.around(guesses, rng.normal((len(space.knees), rows.num_chains), generator) / 2)
    effects = []
    for factor, g in zip(space.split(space.at(position))[2], rows.groupings, strict=True):
        effects.append(
            coloured(factor, rng.normal((g.num_levels, g.size, rows.num_chains), generator))
        )
    return position, effects
