"""Drawing from sixteen lanes of weights: their running sums, and a search through those."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchsmc.kernels.compiler import kernel
from torchsmc.kernels.simd import WIDTH, Lanes

_LANES = range(WIDTH)


def _permutation(sources: Sequence[int]) -> Any:
    """An intrinsic that fills each lane from its source lane, or with zero for a negative one."""
    picks = [WIDTH + lane if source < 0 else source for lane, source in enumerate(sources)]

    @intrinsic
    def permute(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            mask = ir.VectorType(ir.IntType(32), WIDTH)(picks)
            return builder.shuffle_vector(args[0], args[0].type(None), mask)

        return Lanes(Lanes), emit

    return permute


# Moves within a group of four lanes are the quickest, so sums are taken there first.
_back_one = _permutation([lane - 1 if lane % 4 else -1 for lane in _LANES])
_back_two = _permutation([lane - 2 if lane % 4 > 1 else -1 for lane in _LANES])
_end_of_group = _permutation([lane // 4 * 4 + 3 for lane in _LANES])
_group_before = _permutation([lane // 4 * 4 - 1 for lane in _LANES])
_two_groups_before = _permutation([lane // 4 * 4 - 5 for lane in _LANES])
_last = _permutation([WIDTH - 1] * WIDTH)


@kernel(forceinline=True)
def running_sums(values: Any, used: int) -> tuple[Any, Any]:
    """The cumulative sums and their total, valid in the first `used` lanes. The rest hold zero."""
    values = values + _back_one(values)
    values = values + _back_two(values)
    if used <= 4:
        return values, _end_of_group(values)
    values = values + _group_before(values)
    values = values + _two_groups_before(values)
    return values, _last(values)


@intrinsic
def count_less(typing: Any, a: Any, b: Any) -> Any:
    """In how many lanes a < b."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(WIDTH))
        return builder.ctpop(builder.zext(flags, ir.IntType(64)))

    return types.int64(Lanes, Lanes), emit
