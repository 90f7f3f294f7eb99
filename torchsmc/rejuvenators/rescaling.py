"""Coordinates in which a funnel has one width, so that one step size serves all of it.

Given the log v of a group's sd, its effects have the precision A + B exp(kv): the rows give A and
the prior B. Standardising them by that is the centred form where the rows decide, and the
non-centred form where the prior does. Any such map leaves a step exact; a good one makes it long.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.rejuvenators.hamiltonian import Density
from torchsmc.runtime import repeatable

# Between a coordinate and the log length of the score. Chance gives 0.35 for 100 points.
_MIN_CORRELATION = 0.45
# Between the values of v at which the precision is measured. Not sensitive.
_SPACING = 0.5
# A smaller share of the precision may be rounding, which deep in the neck would grow to rule.
_MIN_SHARE = 0.01


@dataclass(frozen=True)
class Rescaling:
    neck: int
    centre: Tensor
    #: Offsets from the centre are coordinates times this. Its row for the neck moves only that.
    axes: Tensor
    exponent: float
    #: Along each axis, at the centre's v: the share of the precision that changes with v, and
    #: the part of the slope that does not and the part that does.
    shares: Tensor
    slopes: tuple[Tensor, Tensor]

    @staticmethod
    def find(density: Density, points: Tensor, scores: Tensor) -> "Rescaling | None":
        """It costs three gradients for each dimension, if the scores suggest a funnel."""
        centre, scores = repeatable.median(points), scores.nan_to_num(0.0, 0.0, 0.0)
        widths = (1 / repeatable.median(scores.abs())).minimum(points.std(0))
        levels = (scores * widths).norm(dim=1).clamp_min(1e-300).log()
        standard = (points - points.mean(0)) / points.std(0)
        correlations = ((levels - levels.mean()) @ standard / levels.std()).nan_to_num(0.0).abs()
        neck = int(correlations.argmax())
        if len(centre) < 2 or not correlations[neck] > _MIN_CORRELATION * len(points):
            return None
        slopes, precisions = _expand(density, centre, widths, neck)
        traces = precisions.diagonal(0, 1, 2).sum(1).diff()
        exponent = float((traces[1] / traces[0]).log()) / _SPACING
        if not (0.1 < abs(exponent) < 10 and precisions.isfinite().all()):
            return None
        # Axes along which both the precision at the centre and a larger one are diagonal.
        narrow, growth = 2 * (exponent > 0), math.expm1(abs(exponent) * _SPACING)
        values, vectors = torch.linalg.eigh(precisions[1])
        whitener = vectors * values.abs().clamp_min(1e-12).rsqrt()
        ratios, turn = torch.linalg.eigh(whitener.T @ precisions[narrow] @ whitener)
        axes = whitener @ turn
        shares = ((ratios - 1) / growth).clamp_max(1.0)
        changes = shares > _MIN_SHARE
        shares, changing = shares * changes, (slopes[narrow] - slopes[1]) @ axes / growth * changes
        others = torch.arange(len(centre), device=centre.device) != neck
        full = centre.new_zeros(len(centre), len(centre))
        full[:-1, others], full[-1, neck] = axes.T * widths[others], 1.0
        return Rescaling(
            neck, centre, full, exponent, shares, (slopes[1] @ axes - changing, changing)
        )

    def to_standard(self, positions: Tensor) -> Tensor:
        along = torch.linalg.solve_ex(self.axes, positions - self.centre, left=False).result
        precisions, means, _ = self._conditional(along[:, -1:])
        return torch.cat([(along[:, :-1] - means) * precisions.sqrt(), along[:, -1:]], 1)

    def from_standard(self, standard: Tensor) -> Tensor:
        precisions, means, _ = self._conditional(standard[:, -1:])
        along = torch.cat([means + standard[:, :-1] * precisions.rsqrt(), standard[:, -1:]], 1)
        return self.centre + along @ self.axes

    def pulled_back(self, standard: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The log Jacobian of `from_standard`, and the scores there in standard coordinates."""
        precisions, means, ratio = self._conditional(standard[:, -1:])
        along, sds = scores @ self.axes.T, precisions.rsqrt()
        rates = self.exponent * ratio / precisions
        shifts = self.slopes[1] - self.shares * (means + standard[:, :-1] * sds / 2)
        of_neck = along[:, -1] + (rates * (along[:, :-1] * shifts - self.shares / 2)).sum(1)
        return sds.log().sum(1), torch.column_stack([along[:, :-1] * sds, of_neck])

    def _conditional(self, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Precisions and means along the axes, and exp(kv), for v this far from the centre's."""
        ratio = (self.exponent * offsets).exp()
        precisions = 1 - self.shares + self.shares * ratio
        return precisions, (self.slopes[0] + self.slopes[1] * ratio) / precisions, ratio


def _expand(density: Density, centre: Tensor, widths: Tensor, neck: int) -> tuple[Tensor, Tensor]:
    """The slope and precision in the other coordinates, in `widths`, at three values of v."""
    steps = widths.diag()
    others = torch.arange(len(centre), device=centre.device) != neck
    points = (centre + torch.cat([0 * steps[:1], steps[others]])).repeat(3, 1, 1)
    points[..., neck] += _SPACING * centre.new_tensor([[-1.0], [0.0], [1.0]])
    slopes = (density(points.flatten(0, 1))[1] * widths)[:, others].unflatten(0, (3, -1))
    precisions = slopes[:, :1] - slopes[:, 1:]
    return slopes[:, 0], (precisions + precisions.mT) / 2
