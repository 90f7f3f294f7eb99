"""`lockstep.apply` for a formula of matrices, in the form that suits their size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

from torch import Tensor

from torchsmc.kernels import lockstep
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.lockstep import ByLevel, Common, Each, Picked
from torchsmc.kernels.looped import Looped
from torchsmc.kernels.matrices import Matrix
from torchsmc.kernels.operands import shape_of
from torchsmc.kernels.unrolled import Unrolled
from torchsmc.kernels.values import Value, Values
from torchsmc.runtime.memory import tile_cells

#: Takes a vector for each input. Gives a matrix, which is read row by row, or one value for each
#: output. Equal formulas share one compiled loop.
MatrixFormula = Callable[..., Sequence[Matrix | Value]]

# Unrolled formulas run up to five times as fast, but take seconds to compile from a size of 8 on.
# Up to the first size that is always worth it, and up to the second if there are this many levels ×
# chains for each effect, where a usual run repays it.
_ALWAYS_UNROLLED, _MOST_UNROLLED, _REPAYING_LANES = 4, 12, 400
# The numbers of one matrix for a tile of levels. On the CPU a few of those stay in the cache.
_TILE = 2**17


def apply(
    formula: MatrixFormula,
    inputs: Sequence[lockstep.Input],
    outputs: Sequence[lockstep.Output],
    num_chains: int,
    size: int,
) -> list[Tensor]:
    """`size` is the longest side of its matrices."""
    like = inputs[0].values
    if size <= _ALWAYS_UNROLLED or _repays_unrolling(like, num_chains, size):
        return lockstep.apply(_OnEntries(formula), inputs, outputs, num_chains)
    step = max(1, tile_cells(like.device, _TILE) // (size**2 * num_chains))
    results = [like.new_zeros(shape_of(x, len(like), num_chains), dtype=x.dtype) for x in outputs]
    for start in range(0, len(like), step):
        tile = slice(start, start + step)
        found = formula(*(Looped(_vectors(given, tile)[:, :, None]) for given in inputs))
        for output, result, own in zip(outputs, results, found, strict=True):
            values = (own.tensor if isinstance(own, Looped) else cast(Tensor, own)).flatten(1, 2)
            values = values.expand(len(like[tile]), -1, num_chains)
            if isinstance(output, Each):
                result[tile] = values
            elif isinstance(output, ByLevel):
                result.index_add_(0, output.levels[tile], values)
            else:
                result += values.sum(0)
    return results


def _repays_unrolling(like: Tensor, num_chains: int, size: int) -> bool:
    has_work = len(like) * num_chains >= _REPAYING_LANES * size
    return has_work and size <= _MOST_UNROLLED and compiled_for(like)


@dataclass(frozen=True)
class _OnEntries:
    formula: MatrixFormula

    def __call__(self, *given: Values) -> list[Values]:
        found = self.formula(*map(Unrolled.column, given))
        return [
            each.entries if isinstance(each, Unrolled) else [cast(Value, each)] for each in found
        ]


def _vectors(given: lockstep.Input, tile: slice) -> Tensor:
    if isinstance(given, Common):
        return given.values[None]
    values = given.values[given.levels[tile] if isinstance(given, Picked) else tile]
    return values if values.ndim == 3 else values[..., None]
