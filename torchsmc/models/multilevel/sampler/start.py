"""The rows as the chains hold them, and where the chains start."""

from collections.abc import Sequence

from torch import Generator, Tensor

from torchsmc.data.batch import Batch
from torchsmc.errors import DataError
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.multilevel.groups import GroupEffects
from torchsmc.models.multilevel.rows import slope_columns
from torchsmc.models.multilevel.sampler.likelihood import Grouping, Likelihood
from torchsmc.models.multilevel.sampler.scales import ScaleSpace
from torchsmc.runtime import rng


def gather_rows(
    regression: GeneralizedLinearModel,
    groups: Sequence[GroupEffects],
    batches: Sequence[Batch],
    num_chains: int,
) -> Likelihood:
    """Sorted by the largest grouping, whose effects are then read in order."""
    if len(batches) > 1:
        raise DataError("all batches must have the same columns")
    (columns,) = batches
    largest = max(range(len(groups)), key=lambda g: groups[g].num_levels * groups[g]._size)
    order = columns["groups"][:, largest].int().argsort(stable=True)
    x = columns["x"][order]
    y, weights, offset = (
        columns[name][order].reshape(len(x), -1) if name in columns else x[:, :0]
        for name in ("y", "weights", "offset")
    )
    groupings = [
        Grouping(
            levels.int()[order],
            slope_columns(columns)[:, list(group.slopes)][order] if group.slopes else x[:, :0],
            group.num_levels,
            group.intercept,
        )
        for group, levels in zip(groups, columns["groups"].T, strict=True)
    ]
    return Likelihood(regression.family, x, y, weights, offset, groupings, largest, num_chains)


def starting_point(
    rows: Likelihood, space: ScaleSpace, names: Sequence[str], generator: Generator
) -> tuple[Tensor, list[Tensor]]:
    """The scales' positions and the effects. They differ widely, so that R-hat has power."""
    num_chains = rows.num_chains
    blocks, has_units = space.space.blocks, "sigma" in rows.family.parameters
    unit = (rows.y - rows.offset.sum(1, True)).double().std(correction=0) if has_units else 1.0
    guesses = {"sigma": unit} if has_units else {}
    for name, grouping in zip(names, rows.groupings, strict=True):
        guesses[f"{name}_sd"] = unit / 2 / grouping.columns.square().mean(1).sqrt()
    position = rng.normal((space.space.dimension, num_chains), generator) / 2
    for name, guess in guesses.items():
        free = blocks[name].transform.inv(guess).reshape(-1, 1)
        # A guess beyond a bounded prior's end, or from a column of zeros, is of no use.
        position[blocks[name].columns] += free.where(free.abs() < 30, 0)
    effects = [
        (
            factor.view(g.size, g.size, -1)
            * rng.normal((g.num_levels, 1, g.size, num_chains), generator)
        ).sum(2)
        for factor, g in zip(space.split(space.at(position))[2], rows.groupings, strict=True)
    ]
    return position, effects
