"""Coordinates in which a level's effects follow their correlations as those change.

The other maps take each effect's prior to be its own. Where the rows say little of an effect, a
correlation near 1 would then leave it almost no room.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.core.shrinkage import Scaling
from torchsmc.smc.chains.coordinates import Image, Map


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
            columns, own = self.scaling.effects[block.places], roots[:, None, block.places[0]]
            from_rows = self.precisions[block.places]
            pull = (from_rows * self.estimates[block.places])[..., None]
            before, after = (
                torch.linalg.cholesky_ex(
                    (block.inverse(at) * own * own.mT)[:, None] + from_rows.diag_embed()
                ).L
                for at in (old, new)
            )
            scores = before.mT @ points[:, columns, None] - _solved(before, pull)
            values = torch.linalg.solve_triangular(
                after.mT, scores + _solved(after, pull), upper=True
            )
            points = points.index_copy(1, columns.flatten(), values.flatten(1))
            ratios = before.diagonal(0, 2, 3) / after.diagonal(0, 2, 3)
            log_jacobian = log_jacobian + ratios.log().sum((1, 2))
        return points, log_jacobian


def _solved(factor: Tensor, vectors: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, vectors, upper=False)
