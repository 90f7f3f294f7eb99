"""Running sums across sixteen lanes."""

from collections.abc import Sequence

from llvmlite import ir

from torchsmc.kernels.compiler import Kernel, subroutine
from torchsmc.kernels.simd import WIDTH, Floats, float32x16, instruction, integers

_LANES = range(WIDTH)


def _permutation(sources: Sequence[int]) -> Kernel:
    """An intrinsic that fills each lane from its source lane, or with zero for a negative one."""
    picks = [WIDTH + lane if source < 0 else source for lane, source in enumerate(sources)]

    @instruction(float32x16(float32x16))
    def permute(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return builder.shuffle_vector(value, value.type(None), integers(picks))

    return permute


# Moves within a group of four lanes are the quickest, so sums are taken there first.
_back_one = _permutation([lane - 1 if lane % 4 else -1 for lane in _LANES])
_back_two = _permutation([lane - 2 if lane % 4 > 1 else -1 for lane in _LANES])
_end_of_group = _permutation([lane // 4 * 4 + 3 for lane in _LANES])
_group_before = _permutation([lane // 4 * 4 - 1 for lane in _LANES])
_two_groups_before = _permutation([lane // 4 * 4 - 5 for lane in _LANES])
_last = _permutation([WIDTH - 1] * WIDTH)


@subroutine(forceinline=True)
def running_sums(values: Floats, used: int) -> tuple[Floats, Floats]:
    """The cumulative sums and their total, valid in the first `used` lanes. The rest hold zero."""
    values = values + _back_one(values)
    values = values + _back_two(values)
    if used <= 4:
        return values, _end_of_group(values)
    values = values + _group_before(values)
    values = values + _two_groups_before(values)
    return values, _last(values)
