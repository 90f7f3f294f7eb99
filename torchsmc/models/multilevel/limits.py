"""How large a multilevel model may be to be fitted. A stored one opens whatever its size."""

from collections.abc import Callable, Collection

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


def check_buildable(groups: Collection[GroupEffects], device: torch.device) -> None:
    """Whether even the priors can be made. No release has fitted a model near these limits."""
    _check_scales(groups, 100 * MAX_SCALES)
    _require_room(groups, device, lambda _: 2)


def check_limits(groups: Collection[GroupEffects], device: torch.device) -> None:
    check_num_groupings(len(groups))
    _check_scales(groups, MAX_SCALES)
    # A level has a block of curvatures, and its effects in each chain.
    _require_room(groups, device, lambda size: size + _FEWEST_CHAINS)


def _check_scales(groups: Collection[GroupEffects], most: int) -> None:
    sizes = [(group, count_effects(group)) for group in groups]
    scales = sum(size * (size + 1) // 2 if group.correlated else size for group, size in sizes)
    if scales > most:
        raise DataError(
            f"the groupings would have {scales:,} sds and correlations in all, and a fit takes "
            f"{MAX_SCALES:,}",
            kind="too-many-scales",
            parameter="groups",
            remedy="Let fewer effects vary, or leave out their correlations",
        )


def _require_room(
    groups: Collection[GroupEffects], device: torch.device, copies: Callable[[int], int]
) -> None:
    """`copies` gives the numbers that each effect takes, from the effects of a level."""
    sizes = [(group.num_levels, count_effects(group)) for group in groups]
    numbers = sum(levels * size * copies(size) for levels, size in sizes)
    what = f"{sum(levels * size for levels, size in sizes):,} group effects"
    remedy = "Let fewer effects vary, or see that the levels are numbered with no gaps"
    require_memory(8 * numbers, what, remedy, device, "groups")
