"""Moving the sds, the correlations and the family's parameters, while the effects follow."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.correlations import factor_from_free
from torchsmc.core.model import Model, Theta
from torchsmc.core.space import Space
from torchsmc.models.glm.family import Family
from torchsmc.models.multilevel.sampler.hamiltonian import Point
from torchsmc.models.multilevel.sampler.likelihood import Gradient, Likelihood, Values
from torchsmc.models.multilevel.sampler.transport import Transport

# Of the differences that stand for the derivatives of the priors and transforms, at a third of
# autograd's cost. Their error can only lower the rate of acceptance.
_STEP = 1e-5
# The least curvature that the metric has. In the flat tail of a log sd, steps are then about 1.
_LEAST_CURVATURE = 1.0


class Scales(NamedTuple):
    """Unconstrained positions `[size, chains]`, with what follows from them."""

    position: Tensor
    #: `[numbers, chains]`: the log prior, the family's extras, and each grouping's Λ.
    outputs: Tensor
    #: Their derivatives, `[size, numbers, chains]`.
    jacobian: Tensor


class ScaleSpace:
    def __init__(
        self, family: Family, priors: Mapping[str, Distribution], names: Sequence[str]
    ) -> None:
        self._family, self._names, self.space = family, names, Space(Model(priors))
        like = self.space.landmarks(1)
        identity = torch.eye(self.space.dimension, dtype=like.dtype, device=like.device)
        self._offsets = _STEP * torch.cat([torch.zeros_like(like), identity, -identity])[:, None]
        self._sizes = [part.shape[1] for part in self._parts(like)]

    def at(self, position: Tensor) -> Scales:
        points = position.T + self._offsets
        outputs = torch.cat(self._parts(points.flatten(0, 1)), 1).unflatten(0, points.shape[:2]).mT
        above, below = outputs[1:].chunk(2)
        return Scales(position, outputs[0].contiguous(), (above - below) / (2 * _STEP))

    def split(self, scales: Scales) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
        """The log prior, the extras, and each Λ as `[size², chains]`."""
        log_prior, extras, *factors = scales.outputs.split_with_sizes(self._sizes)
        return log_prior[0], extras, factors

    def parameters(self, position: Tensor) -> Theta:
        return self.space.constrain(position.T)

    def _parts(self, points: Tensor) -> list[Tensor]:
        theta, blocks = self.space.constrain(points), self.space.blocks
        own = [theta[name].reshape(len(points), -1) for name in self._family.parameters]
        extras = self._family.extras(torch.cat([points[:, :0], *own], 1).T).T
        parts = [self.space.log_prior(points)[:, None], extras]
        for name in self._names:
            sd = theta[f"{name}_sd"]
            if block := blocks.get(f"{name}_cor"):
                parts.append(
                    (sd[..., None] * factor_from_free(points[:, block.columns])).flatten(1)
                )
            else:
                parts.append(sd.diag_embed().flatten(1))
        return parts


class ScaleTarget:
    """The density of the scales, given the coefficients and the transports' noise."""

    def __init__(
        self,
        likelihood: Likelihood,
        space: ScaleSpace,
        transports: Sequence[Transport],
        scales: Scales,
        values: Values,
        gradient: Gradient,
    ) -> None:
        self._likelihood, self._space, self._transports = likelihood, space, transports
        self._order, self._coefficients = likelihood.fewest_first, values.coefficients
        given = zip(transports, space.split(scales)[2], values.effects, strict=True)
        found = [transport.to_noise(*own, values.effects) for transport, *own in given]
        self._noise, densities = zip(*found, strict=True)
        self.start = self._point(scales, values, gradient, densities)

    def __call__(self, position: Tensor) -> Point:
        scales, effects, densities = self._space.at(position), dict[int, Tensor](), []
        _, extras, factors = self._space.split(scales)
        for g in self._order:
            effects[g], density = self._transports[g].to_effects(
                factors[g], self._noise[g], effects
            )
            densities.append(density)
        values = Values(self._coefficients, extras, tuple(effects[g] for g in sorted(effects)))
        return self._point(scales, values, self._likelihood.gradient(values), densities)

    def curvature(self, steps: Tensor) -> Tensor:
        """A positive definite matrix, from the chains' mean change of gradient over these steps."""
        start = self.start
        changes = [
            (start.gradient - self(start.position + step[:, None]).gradient).nan_to_num(0, 0, 0)
            for step in steps.diag()
        ]
        hessian = torch.stack(changes).mean(2) / steps[:, None]
        eigenvalues, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
        return (vectors * eigenvalues.abs().clamp_min(_LEAST_CURVATURE)) @ vectors.T

    def _point(
        self, scales: Scales, values: Values, gradient: Gradient, densities: Sequence[Tensor]
    ) -> Point:
        log_prior, _, factors = self._space.split(scales)
        in_effects, in_factors = list(gradient.effects), list(factors)
        for g in reversed(self._order):
            transport, given = self._transports[g], (factors[g], self._noise[g], in_effects[g])
            in_factors[g], *in_parents = transport.slopes(*given, values.effects)
            for link, slope in zip(transport.links, in_parents, strict=True):
                in_effects[link.outer] = in_effects[link.outer] + slope
        slopes = torch.cat([gradient.extras, *in_factors])
        total = scales.jacobian[:, 0] + (scales.jacobian[:, 1:] * slopes).sum(1)
        log_density = log_prior + gradient.value + torch.cat(list(densities)).sum(0)
        return Point(scales.position, total, log_density, (scales, values))
