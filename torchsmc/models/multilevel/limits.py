"""How large a multilevel model may be. These are checked before anything is built for it."""

from collections.abc import Collection

import torch

from torchsmc.errors import DataError
from torchsmc.models.multilevel.groups import GroupEffects, count_effects
from torchsmc.runtime.memory import require_memory

# The chains measure the curvature between each pair of groupings, and compile one formula for a
# row's effects in all of them. Beyond this many, that takes minutes on any table.
MAX_GROUPINGS = 100
# The sds and correlations of all groupings move together, under one dense metric.
MAX_SCALES = 4000
_FEWEST_CHAINS = 8


def check_num_groupings(count: int) -> None:
    if count > MAX_GROUPINGS:
        raise DataError(
            f"there would be {count:,} groupings, and the limit is {MAX_GROUPINGS}",
            kind="too-many-groupings",
            parameter="groups",
            remedy="Group by fewer columns, or by fewer of their interactions",
        )


def check_limits(groups: Collection[GroupEffects], device: torch.device) -> None:
    check_num_groupings(len(groups))
    sizes = [(group, count_effects(group)) for group in groups]
    scales = sum(size * (size + 1) // 2 if group.correlated else size for group, size in sizes)
    if scales > MAX_SCALES:
        raise DataError(
            f"the groupings would have {scales:,} sds and correlations in all, and the limit is "
            f"{MAX_SCALES:,}",
            kind="too-many-scales",
            parameter="groups",
            remedy="Let fewer effects vary, or leave out their correlations",
        )
    # A level has a block of curvatures, and its effects in each chain.
    numbers = sum(group.num_levels * size * (size + _FEWEST_CHAINS) for group, size in sizes)
    what = f"{sum(group.num_levels * size for group, size in sizes):,} group effects"
    remedy = "Let fewer effects vary, or see that the levels are numbered with no gaps"
    require_memory(8 * numbers, what, remedy, device, "groups")
