"""A map along a funnel, where one coordinate sets the spread of the others."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.rejuvenators.proposals import Ellipsoid
from torchsmc.runtime.linalg import whiten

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
        offsets, sds = points - whole.mean, whole.factor.norm(dim=1)
        standard = offsets / sds
        # For each coordinate, how far out each point is in all the others.
        distances = whiten(offsets, whole.factor).square().sum(1, keepdim=True) - standard.square()
        levels = distances.clamp_min(1e-12).log()
        correlations = ((standard * (levels - levels.mean(0))).mean(0) / levels.std(0)).abs()
        neck = int(correlations.nan_to_num(0.0).argmax())
        if not correlations[neck] > _MIN_CORRELATION:
            return None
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
