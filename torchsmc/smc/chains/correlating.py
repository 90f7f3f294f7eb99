"""Coordinates in which a level's effects follow their correlations as those change.

The other maps take each effect's prior to be its own. Where the rows say little of an effect, a
correlation near 1 would then leave it almost no room.
"""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchsmc.core.shrinkage import Scaling
from torchsmc.kernels.small import Cholesky
from torchsmc.smc.chains.coordinates import Image, Map

# Of a level. The calls grow as the cube of this, and beyond it cost more than they save.
_MOST_EFFECTS = 8


@dataclass(frozen=True)
class Correlating(Map):
    """From each level's Gaussian under the correlations of `origin`, to that under its own."""

    scaling: Scaling
    origin: Tensor
    #: For each effect, the precision that the rows give it, and where they alone would put it.
    precisions: Tensor
    estimates: Tensor

    def __call__(self, points: Tensor) -> Image:
        with torch.enable_grad():
            tracked = points.detach().requires_grad_()
            moved, log_jacobian = self._moved(tracked, self.origin[None], tracked)

        def pull_back(slopes: Tensor) -> Tensor:
            outputs, given = (moved, log_jacobian), (slopes, torch.ones_like(log_jacobian))
            return torch.autograd.grad(outputs, tracked, given)[0]

        return Image(moved.detach(), log_jacobian.detach(), pull_back)

    def inverse(self, points: Tensor) -> Tensor:
        return self._moved(points, points, self.origin[None])[0]

    def _moved(self, points: Tensor, old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
        """`old` and `new` are points that have the correlations before and after."""
        roots, log_jacobian = (self.scaling.log_precisions(points) / 2).exp(), 0 * points[:, 0]
        for block in self.scaling.correlated:
            places = block.places.T
            if len(places) > _MOST_EFFECTS:
                continue
            columns, own = self.scaling.effects[places].flatten(), roots[:, None, places[:, 0]]
            from_rows = self.precisions[places]
            pull = list(from_rows * self.estimates[places])
            before, after = (
                _factor(block.inverse(at) * own * own.mT, from_rows) for at in (old, new)
            )
            given = points.index_select(1, columns).unflatten(1, places.shape).unbind(1)
            parts = before.transposed_times(list(given)), before.solve(pull), after.solve(pull)
            values = after.solve_transposed([a - b + c for a, b, c in zip(*parts, strict=True)])
            points = points.index_copy(1, columns, torch.cat([*values], 1))
            ratios = map(torch.div, after.inverse_diagonal, before.inverse_diagonal)
            log_jacobian = log_jacobian + reduce(torch.mul, ratios).log().sum(1)
        return points, log_jacobian


def _factor(from_prior: Tensor, from_rows: Tensor) -> Cholesky:
    """From `[chains, size, size]`, and diagonals `[size, levels]`. torch's is far slower."""
    rows = [list(row.unbind(1)) for row in from_prior[..., None].unbind(1)]
    for k, diagonal in enumerate(from_rows):
        rows[k][k] = rows[k][k] + diagonal
    return Cholesky(rows)
