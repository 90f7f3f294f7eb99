"""The prior of a model some of whose coefficients have scales that are parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmc.core.model import Model, Theta
from torchsmc.core.protocols import ScaledPrior
from torchsmc.core.shrinkage import Shrinkage
from torchsmc.families.base import Family


class Shrinking(ScaledPrior, Model):
    def shrink(self, shrinkages: Sequence[Shrinkage], family: Family) -> None:
        self.is_log_concave = family.is_log_concave and len(family.parameters) == 1
        self.shrinkages = tuple(shrinkages)
        names = (name for each in shrinkages for name in (*each.scales, each.correlations))
        self._hyperparameters = tuple(dict.fromkeys(filter(None, names)))

    def log_prior(self, theta: Theta) -> Tensor:
        theta, terms = {name: value.double() for name, value in theta.items()}, []
        for each in self.shrinkages:
            sds = each.sds(theta)
            theta[each.name] = theta[each.name] / sds
            terms.append(-sds.log().flatten(1).sum(1))
        terms += [each.log_copula(theta) for each in self.shrinkages if each.correlations]
        return torch.stack(terms).sum(0) + Model.log_prior(self, theta)

    def sample_prior(self, num_particles: int) -> Theta:
        theta = Model.sample_prior(self, num_particles)
        for each in self.shrinkages:
            theta[each.name] = each.scaled(theta[each.name], theta)
        return theta
