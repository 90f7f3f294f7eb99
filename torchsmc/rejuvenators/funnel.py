"""A map along a funnel, where one coordinate sets the spread of the others."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.rejuvenators.proposals import Ellipsoid
from torchsmc.runtime.linalg import whiten
from torchsmc.runtime.replay import replayed_padded

# Between a coordinate and the log spread of the rest. Chance gives about 0.1. A judgement.
_MIN_CORRELATION = 0.3


@dataclass(frozen=True)
class Funnel:
    """Adding ε to the neck's coordinate stretches axis j about `apex` by exp(slopes[j] ε)."""

    neck: int
    others: Tensor
    apex: Tensor
    scale: Tensor
    axes: Tensor
    slopes: Tensor
    spread: Tensor

    @staticmethod
    def find(points: Tensor) -> "Funnel | None":
        count, dimension = points.shape
        if dimension < 2:
            return None
        whole = Ellipsoid.fit(points)
        sds, weights = whole.factor.norm(dim=1), points.new_full((count,), 1 / count)
        standard, levels, correlations = _necks((points, weights), whole.mean, whole.factor, sds)
        found = correlations.tolist()
        if not found[neck := found.index(max(found))] > _MIN_CORRELATION:
            return None
        standard, levels = standard[:count], levels[:count]
        others = torch.arange(dimension - 1, device=points.device)
        others = others + (others >= neck)
        # The points nearest to the narrow end place the apex best.
        weights = (-levels[:, neck]).clamp_max(-levels[:, neck].quantile(0.1)).softmax(0)
        apex = weights @ points[:, others]
        rest = (points[:, others] - apex) / sds[others]
        axes = torch.linalg.eigh(rest.T @ rest / count).eigenvectors
        sizes = (rest @ axes).abs().clamp_min(1e-12).log()
        slopes = standard[:, neck] @ (sizes - sizes.mean(0)) / (count * sds[neck])
        return Funnel(neck, others, apex, sds[others], axes, slopes, sds[neck])

    def slide(self, points: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The points moved by `steps`, and the log Jacobian. The opposite steps undo it."""
        logs = steps[:, None] * self.slopes
        along = (points[:, self.others] - self.apex) / self.scale @ self.axes
        moved = points.clone()
        moved[:, self.neck] += steps
        moved[:, self.others] = self.apex + (along * logs.exp()) @ self.axes.T * self.scale
        return moved, logs.sum(1)


@replayed_padded
def _necks(
    weighted: tuple[Tensor, Tensor], mean: Tensor, factor: Tensor, sds: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each point's place in each coordinate, how far out it is in all the others, and how strongly
    the two are correlated.
    """
    offsets, weights = weighted[0] - mean, weighted[1]
    standard = offsets / sds
    distances = whiten(offsets, factor).square().sum(1, keepdim=True) - standard.square()
    levels = distances.clamp_min(1e-12).log()
    centred = levels - weights @ levels
    variances = weights @ centred.square() / (1 - weights[0])
    return standard, levels, (weights @ (standard * centred) / variances.sqrt()).abs().nan_to_num(0)
