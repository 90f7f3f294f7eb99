"""Whole groups as quadratics in the positions, by differences: an integral has no second slope."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsmc.core.evaluation import sum_rows, weighted_tiles
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, take
from torchsmc.forms.expansion import weighted_roughness
from torchsmc.models.multilevel.likelihoods import GroupLikelihood
from torchsmc.runtime import rng

# Of a difference of gradients, in units of the predictor or of a log scale. Exact weights take out
# what it gets wrong.
_STEP = 3e-3
# With four points on each and the centre, they fill the lanes of one pass of a kernel.
_NUM_DIRECTIONS = 3


@dataclass(frozen=True)
class GroupExpansion:
    space: Space
    likelihood: GroupLikelihood
    centre: Tensor
    #: Of the posterior's covariance, if it is known.
    factor: Tensor | None
    batch: Batch

    @cached_property
    def roughness(self) -> Tensor:
        """A group's cubic and quartic terms along typical steps, and its rows' leverage."""
        assert self.factor is not None
        centre = self.centre
        noise = rng.normal((_NUM_DIRECTIONS, len(centre)), rng.make_generator(0, centre.device))
        steps = centre.new_tensor([1, -1, 0.5, -0.5])[:, None, None] * (noise @ self.factor.T)
        theta = self.space.constrain(torch.cat([centre[None], centre + steps.flatten(0, 1)]))
        values = self.likelihood.log_prob(theta, self.batch)
        stencils = centre.new_tensor([[1, -1, -2, 2], [1, 1, -4, -4]]) / 1.5
        terms = (stencils @ (values[1:] - values[0]).reshape(4, -1)).reshape(2 * len(noise), -1)
        roughness = terms.norm(dim=0) / len(noise) ** 0.5
        groups, x = self.likelihood.groups(self.batch), self.likelihood.features(self.batch)
        if x is None:
            return roughness
        sds = (x @ self.factor[self.space.blocks["beta"].columns]).norm(dim=1)
        return roughness + groups.totals(weighted_roughness(0 * sds, sds, None))

    def total(self, rows: Tensor | None, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        space, centre = self.space, self.centre
        batch = self.batch if rows is None else take(self.batch, rows)
        steps = torch.full_like(centre, _STEP)
        if (x := self.likelihood.features(batch)) is not None:
            steps[space.blocks["beta"].columns] /= x.abs().amax(0).clamp_min(1)
        points = centre + torch.cat([0 * steps[None], steps.diag(), -steps.diag()])
        value, slopes = centre.new_zeros(()), torch.zeros_like(points.requires_grad_())
        for tile, part in weighted_tiles(space.model, len(points), batch, weights):
            with torch.enable_grad():
                totals = sum_rows(self.likelihood.log_prob(space.constrain(points), tile), part)
                slopes += torch.autograd.grad(totals.sum(), points)[0]
            value += totals[0].detach()
        above, below = slopes[1:].chunk(2)
        hessian = (above - below) / (2 * steps[:, None])
        return value, slopes[0], (hessian + hessian.T) / 2
