"""Coefficients that are Gaussian given their scales: smooths, the horseshoe and group effects.

A model that declares them spares the chains the search for its scales, and autograd its prior.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.correlations import FromPartials, as_matrix
from torchsmc.core.model import Theta

# Of an effect. A scale with less than this to go by stays as it is. Not sensitive.
_NOTHING = 1e-3


class Shrinkage(NamedTuple):
    """Entries on a parameter's last axis are their declared prior's draws, times an sd."""

    name: str
    entries: Sequence[int]
    #: The parameters whose product is the sd, with the place on their last axis for each entry.
    scales: Mapping[str, Sequence[int]]
    #: The sd bends towards this, and never exceeds it.
    slab: float = math.inf
    #: Of `[levels, entries]`: any parameter that has the correlations within a level.
    correlations: str | None = None

    def log_copula(self, standard: Theta) -> Tensor:
        """What the correlations add to the log prior, given the entries over their sds."""
        factor, scores = self.correlation_factor(standard), standard[self.name].mT
        white = torch.linalg.solve_triangular(factor, scores, upper=False)
        volume = scores.shape[2] * factor.diagonal(0, 1, 2).log().sum(1)
        return (scores.square() - white.square()).sum((1, 2)) / 2 - volume

    def correlation_factor(self, theta: Theta) -> Tensor:
        assert self.correlations
        return torch.linalg.cholesky_ex(as_matrix(theta[self.correlations])).L

    def scaled(self, standard: Tensor, theta: Theta) -> Tensor:
        """The parameter, from independent draws of its declared prior."""
        if self.correlations:
            standard = standard @ self.correlation_factor(theta).mT
        return standard * self.sds(theta)

    def sds(self, theta: Theta) -> Tensor:
        """In the shape of the parameter, with 1 for its other entries."""
        values = theta[self.name]
        product = reduce(torch.mul, (theta[k][..., list(at)] for k, at in self.scales.items()))
        sd = (product**-2 + self.slab**-2).rsqrt()
        sds = torch.ones_like(values)
        sds[..., list(self.entries)] = sd.unsqueeze(1) if sd.ndim < values.ndim else sd
        return sds


class Standardised(NamedTuple):
    #: With each effect divided by its sd.
    positions: Tensor
    log_jacobian: Tensor
    #: From a log density's gradient there, that of the same distribution before the division.
    pull_back: Callable[[Tensor], Tensor]


class Correlated(NamedTuple):
    #: `[levels, size]`, among a `Scaling`'s effects.
    places: Tensor
    #: The coordinates of their correlations.
    partials: Tensor

    def inverse(self, positions: Tensor) -> Tensor:
        """Of the correlation matrix."""
        entries = FromPartials()(positions.index_select(1, self.partials))
        return torch.linalg.inv_ex(as_matrix(entries)).inverse


@dataclass(frozen=True)
class Scaling:
    """All of a model's shrinkages, in its positions, where a scale is its logarithm."""

    effects: Tensor
    #: `[any, effects]`: the coordinates that add up to each log sd, and 1 where there is one.
    parents: Tensor
    powers: Tensor
    #: The precision that each has from its slab.
    floors: Tensor
    correlated: Sequence[Correlated]

    @staticmethod
    def of(shrinkages: Sequence[Shrinkage], coordinates: Mapping[str, Tensor]) -> "Scaling":
        """`coordinates` has those of each parameter, in its shape."""
        depth, parts = max(len(each.scales) for each in shrinkages), []
        correlated, start = [], 0
        for name, entries, scales, slab, correlations in shrinkages:
            effects = coordinates[name][..., list(entries)]
            places = torch.arange(start, start := start + effects.numel(), device=effects.device)
            if correlations:
                correlated.append(Correlated(places.view_as(effects), coordinates[correlations]))
            parents = effects.new_zeros(depth, *effects.shape)
            powers = torch.zeros_like(parents, dtype=torch.float64)
            for k, (scale, at) in enumerate(scales.items()):
                parents[k], powers[k] = coordinates[scale][..., list(at)], 1.0
            floors = torch.full_like(powers[0], slab**-2)
            parts.append(
                (effects.flatten(), parents.flatten(1), powers.flatten(1), floors.flatten())
            )
        effects, parents, powers, floors = (torch.cat(own, -1) for own in zip(*parts, strict=True))
        return Scaling(effects, parents, powers, floors, correlated)

    def log_precisions(self, positions: Tensor) -> Tensor:
        """`[particles, effects]`, without the slabs."""
        logs = positions.index_select(1, self.parents.flatten()).unflatten(1, self.parents.shape)
        return -2 * (logs * self.powers).sum(1)

    def wanted_growth(self, mean: Tensor, variances: Tensor) -> Tensor:
        """For each coordinate, MacKay's step of a log scale, from a Gaussian given the scales.

        An sd should be as large as the effects are, counting each as far as the rows decide it.
        """
        precisions = self.log_precisions(mean[None])[0].exp()
        decided = (1 - variances[self.effects] * (precisions + self.floors)).clamp_min(0)
        squares = mean[self.effects].square() * precisions
        found, expected = (
            torch.full_like(mean, _NOTHING).index_add(
                0, self.parents.flatten(), (each * self.powers).flatten()
            )
            for each in (squares, decided)
        )
        return (found / expected).log() / 2

    def standardised(self, positions: Tensor) -> Standardised:
        own = self.log_precisions(positions).exp()
        precisions = own + self.floors
        factors = precisions.sqrt()
        scores = positions.index_select(1, self.effects) * factors

        def pull_back(slopes: Tensor) -> Tensor:
            theirs = slopes.index_select(1, self.effects)
            by_log_sd = (theirs * scores + 1) * own / precisions
            by_parents = (by_log_sd[:, None] * self.powers).flatten(1)
            slopes = slopes.index_copy(1, self.effects, theirs * factors)
            return slopes.index_add_(1, self.parents.flatten(), by_parents, alpha=-1)

        standard = positions.index_copy(1, self.effects, scores)
        return Standardised(standard, factors.log().sum(1), pull_back)
