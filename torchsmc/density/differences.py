"""Differences of gradients, in place of a Hessian that autograd cannot give, as that of 0 ** x."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.protocols import Expander, RowExpansion
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, take
from torchsmc.density.derivatives import likelihood_gradient
from torchsmc.density.expansion import Expansions


def mended(
    expansions: Expansions, space: Space, centre: Tensor, factor: Callable[[], Tensor]
) -> Expansions:
    """`factor` gives a lower one of about the posterior's covariance, should steps be needed."""
    abilities = abilities_of(space.model)
    if abilities.fold or not abilities.has_users_likelihood:
        return expansions
    return expansions._replace(of=_Mender(expansions.of, space, centre, factor))


@dataclass
class _Mender:
    expander: Expander
    space: Space
    centre: Tensor
    factor: Callable[[], Tensor]
    #: Whether a Hessian has been mended, so that the next is not worth trying.
    is_needed: bool = False

    def __call__(self, batch: Batch) -> RowExpansion:
        return _Mended(self, self.expander(batch), batch)

    def total(self, batch: Batch, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        # Each position's sd given the others. A far shorter step would drown in float32's rounding.
        steps = torch.cholesky_inverse(self.factor()).diagonal().rsqrt().diag()
        points = self.centre + torch.cat([steps, -steps, 0 * steps[:1]])
        values, slopes = likelihood_gradient(self.space, points, [batch], [weights])
        above, below = slopes[:-1].chunk(2)
        hessian = (above - below) / (2 * steps.diagonal()[:, None])
        return values[-1], slopes[-1], (hessian + hessian.T) / 2


@dataclass(frozen=True)
class _Mended:
    source: _Mender
    own: RowExpansion
    batch: Batch

    @property
    def roughness(self) -> Tensor:
        return self.own.roughness

    def total(self, rows: Tensor | None, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        if not self.source.is_needed:
            value, gradient, hessian = self.own.total(rows, weights)
            if hessian.isfinite().all() or not value.isfinite():
                return value, gradient, hessian
        found = self.source.total(self.batch if rows is None else take(self.batch, rows), weights)
        self.source.is_needed |= bool(found[2].isfinite().all())
        return found
