"""The forms that a multilevel regression's batches take."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchsmc.data.batch import Batch, leaves, refuse, refuse_nonfinite
from torchsmc.errors import DataError
from torchsmc.models.multilevel.groups import GroupEffects

#: In a prediction, the level of a group that the fit never saw.
NEW_LEVEL = -1
_OPTIONAL = {"z", "weights", "offset"}


def as_columns(batch: Batch, with_outcome: bool = True) -> dict[str, Tensor]:
    """By name, with "groups" as `[rows, groupings]`. A prediction's batch needs no "y"."""
    names = ["x", "groups", "y"][: 2 + with_outcome]
    if isinstance(batch, tuple | list) and len(batch) == len(names):
        batch = dict(zip(names, batch, strict=True))
    is_known = isinstance(batch, Mapping) and {*names} <= {*batch} <= {*names, "y", *_OPTIONAL}
    if not is_known or len(leaves(batch)) != len(batch):
        raise DataError(
            f"a multilevel regression takes batches ({', '.join(names)}), or dicts with those "
            'names and optionally "z", "weights" and "offset"',
            kind="batch-form",
        )
    levels = batch["groups"].reshape(len(batch["groups"]), -1)
    # Bounds would wrap round in a narrow type. Fractions are left for `check_groups` to refuse.
    return {**batch, "groups": levels.double() if levels.is_floating_point() else levels.long()}


def without_groups(columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The batch that the plain regression takes."""
    return {name: value for name, value in columns.items() if name not in ("groups", "z")}


def slope_columns(group: GroupEffects, columns: Mapping[str, Tensor]) -> Tensor:
    return columns[group.slopes_from if group.slopes else "x"]


def check_groups(
    columns: Mapping[str, Tensor], groups: Mapping[str, GroupEffects], least: int = 0
) -> None:
    """`least` is the lowest level allowed."""
    levels = columns["groups"]
    readers = [name for name, group in groups.items() if group.slopes and group.slopes_from == "z"]
    if readers and "z" not in columns:
        cause = f'the slopes of {readers[0]!r} are of "z"'
        raise DataError(cause, kind="batch-form", parameter="z", remedy="Pass a dict that has it")
    if "z" in columns and not readers:
        cause = 'the rows have a "z", but no grouping has slopes with slopes_from="z"'
        raise DataError(cause, kind="batch-form", parameter="z")
    if levels.shape[1] != len(groups):
        raise DataError(
            f"groups must have shape [rows, {len(groups)}], with a column for each of "
            f"{list(groups)}, got {list(levels.shape)}",
            kind="shape",
            parameter="groups",
        )
    for (name, group), column in zip(groups.items(), levels.T, strict=True):
        bad = (column < least) | (column >= group.num_levels)
        bad |= column != column.floor() if column.is_floating_point() else torch.zeros_like(bad)
        top = f"{group.num_levels - 1:,}"
        refuse(bad, column, f"is not a level of {name!r}: they are numbered from 0 to {top}")
        z = slope_columns(group, columns)
        if group.slopes and (z.ndim != 2 or z.shape[1] <= max(group.slopes)):
            raise DataError(
                f"{name!r} has a slope for column {max(group.slopes)}, but "
                f"{group.slopes_from} has shape {list(z.shape)}",
                kind="shape",
                parameter=group.slopes_from,
            )
    if "z" in columns:
        refuse_nonfinite({"z": columns["z"]})
