"""Coordinates in which all coefficients together are standard, whatever their scales are.

Where terms overlap, as two smooths of one column do, an effect's room depends on the scales of the
others too, and no rescaling of each by itself can follow that. Here the rows are taken for a fixed
quadratic, so that the coefficients' Gaussian is known for any scales. It costs a Cholesky factor
for each chain and gradient.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.core.shrinkage import Scaling
from torchsmc.density.quadratic import Quadratic
from torchsmc.runtime import repeatable
from torchsmc.smc.chains.coordinates import Image, Map

# Of the rows' precision in any direction, beside that along the axes. Far above rounding.
_LEAST_CURVATURE = 1e-12


@dataclass(frozen=True)
class Conditioning(Map):
    scaling: Scaling
    #: The coordinates that are no scales, with the effects first.
    own: Tensor
    #: Of those: the precision that does not depend on the scales, and that times their mean.
    precision: Tensor
    pull: Tensor

    @staticmethod
    def of(scaling: Scaling, scales: Tensor, rows: Quadratic, prior: Quadratic) -> "Conditioning":
        """`rows` and `prior` are expansions about the same point."""
        is_other = torch.ones_like(rows.centre, dtype=torch.bool)
        is_other[scales], is_other[scaling.effects] = False, False
        others = is_other.nonzero()[:, 0]
        own, centre = torch.cat([scaling.effects, others]), rows.centre
        hessian = rows.hessian[own][:, own].nan_to_num(0.0, 0.0, 0.0)
        sizes = hessian.diagonal().abs().sqrt()
        sizes = sizes.where(sizes > 0, 1.0)
        curvatures, axes = torch.linalg.eigh(hessian / sizes / sizes[:, None])
        root = sizes[:, None] * axes * curvatures.abs().clamp_min(_LEAST_CURVATURE).sqrt()
        fixed = torch.cat([scaling.floors, prior.hessian.diagonal()[others].abs()])
        slopes = torch.cat([-scaling.floors * centre[scaling.effects], prior.gradient[others]])
        precision = root @ root.T + fixed.diag()
        pull = precision @ centre[own] + (rows.gradient[own] + slopes).nan_to_num(0.0)
        return Conditioning(scaling, own, precision, pull)

    def __call__(self, points: Tensor) -> Image:
        factor, varying = self._factors(points)
        identity = torch.eye(len(self.own), dtype=factor.dtype, device=factor.device)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        scores, located = points.index_select(1, self.own), inverse @ self.pull
        values, means = (torch.stack([located + scores, located], 1) @ inverse).unbind(1)

        def pull_back(slopes: Tensor) -> Tensor:
            by_scores = inverse @ slopes.index_select(1, self.own)[..., None]
            count = varying.shape[1]
            columns = inverse[..., :count]
            terms = by_scores * columns
            # In each effect's precision: through the factor and the Jacobian, and through the mean.
            turned = (repeatable.cumsum(terms, 1) - terms / 2) * scores[..., None] + columns / 2
            by_precision = (turned * columns).sum(1) + terms.sum(1) * means[:, :count]
            by_parents = (2 * by_precision * varying)[:, None] * self.scaling.powers
            slopes = slopes.index_copy(1, self.own, by_scores[..., 0])
            return slopes.index_add_(1, self.scaling.parents.flatten(), by_parents.flatten(1))

        log_jacobian = -factor.diagonal(0, 1, 2).log().sum(1)
        return Image(points.index_copy(1, self.own, values), log_jacobian, pull_back)

    def inverse(self, points: Tensor) -> Tensor:
        def standardised(part: Tensor) -> Tensor:
            factor = self._factors(part)[0]
            located = torch.linalg.solve_triangular(factor, self.pull[:, None], upper=False)
            scores = factor.mT @ part.index_select(1, self.own)[..., None] - located
            return part.index_copy(1, self.own, scores[..., 0])

        return torch.cat([standardised(part) for part in points.split(16)])

    def _factors(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Of each point's precision, NaN if it has none; and the part of that from the scales."""
        varying = self.scaling.log_precisions(points).exp()
        precisions = self.precision.repeat(len(points), 1, 1)
        precisions.diagonal(0, 1, 2)[:, : varying.shape[1]] += varying
        factor, failures = torch.linalg.cholesky_ex(precisions)
        return factor.masked_fill((failures > 0)[:, None, None], torch.nan), varying
