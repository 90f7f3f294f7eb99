"""A model's scales, and positions in which its rows do not depend on them.

With effects τ z, the likelihood is far from quadratic in τ and z, and nearly so in the effects.
So a run that may fold its rows holds τ z in the place of z. Its scales then cost nothing for a row.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model, Theta
from torchsmc.core.space import Space
from torchsmc.density.quadratic import Quadratic

# The share of its sd that a pinned scale keeps. Not sensitive.
_PINNED = 1e-4


class Hierarchy(NamedTuple):
    #: The coordinates that are scales and that the rows ignore, and roughly their sds.
    scales: Tensor
    sds: Tensor
    #: A position is multiplied by exp(rate × parent), for each of these `[any, dimension]`.
    parents: Tensor
    rates: Tensor

    def pin(self, point: Tensor) -> Quadratic:
        """A factor that holds the scales where they are at `point`."""
        zeros = torch.zeros_like(point)
        curvatures = zeros.index_copy(0, self.scales, -((_PINNED * self.sds) ** -2))
        return Quadratic(point, zeros.sum(), zeros, curvatures.diag())

    def unpinned(self, factor: Tensor) -> Tensor:
        """A lower factor of a covariance, with the scales' own spread given back."""
        return factor.index_put((self.scales, self.scales), self.sds)


def declared_hierarchy(space: Space) -> Hierarchy | None:
    if space.scaling is None:
        return None
    numbers = torch.arange(space.dimension, device=space.model.device)
    unseen = abilities_of(space.model).hyperparameters
    scales = torch.cat([numbers[space.blocks[name].columns] for name in unseen])
    none = numbers.new_empty(0, space.dimension)
    return Hierarchy(scales, torch.ones_like(scales, dtype=torch.float64), none, none.double())


class CentredSpace(Space):
    def __init__(self, model: Model, hierarchy: Hierarchy) -> None:
        super().__init__(model)
        self._ties = list(zip(hierarchy.parents, hierarchy.rates, strict=True))

    def centred(self, plain: Tensor) -> Tensor:
        """From positions in the model's own `Space`."""
        return plain * self._log_scales(plain).exp()

    def constrain(self, positions: Tensor) -> Theta:
        return super().constrain(positions * (-self._log_scales(positions)).exp())

    def unconstrain(self, theta: Theta) -> Tensor:
        return self.centred(super().unconstrain(theta))

    def sample_declared(self, count: int, generator: Generator) -> Tensor:
        return self.centred(super().sample_declared(count, generator))

    def periodic_log_prior(self, positions: Tensor, declared: bool = False) -> Tensor:
        logs = self._log_scales(positions)
        return super().periodic_log_prior(positions * (-logs).exp(), declared) - logs.sum(1)

    def closed_prior_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor] | None:
        logs = self._log_scales(positions)
        shrinkage = (-logs).exp()
        if (found := super().closed_prior_gradient(positions * shrinkage)) is None:
            return None
        slopes = found[1] * shrinkage
        by_logs = -1 - slopes * positions
        for parents, rates in self._ties:
            slopes.scatter_add_(1, parents.expand_as(slopes), by_logs * rates)
        return found[0] - logs.sum(1), slopes

    def _log_scales(self, positions: Tensor) -> Tensor:
        first, *rest = (
            positions.gather(1, parents.expand_as(positions)) * rates
            for parents, rates in self._ties
        )
        return sum(rest, first)


def space_for(model: Model, hierarchy: Hierarchy | None) -> Space:
    return CentredSpace(model, hierarchy) if hierarchy and len(hierarchy.rates) else Space(model)
