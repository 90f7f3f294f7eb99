"""Moving the sds, the correlations and the family's parameters, while the effects follow."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmc.models.multilevel.sampler.hamiltonian import Point
from torchsmc.models.multilevel.sampler.likelihood import Gradient, Likelihood, Values
from torchsmc.models.multilevel.sampler.space import Scales, ScaleSpace
from torchsmc.models.multilevel.sampler.transport import Transport

# The least curvature that the metric has. In a flat tail, steps are then about 1.
_LEAST_CURVATURE = 1.0
# Far above what float32 rows can resolve, and below the scale on which the curvature changes.
_STEP = 0.01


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

    def curvature(self) -> Tensor:
        """A positive definite matrix, from the chains' mean change of gradient over short steps."""
        start, steps = self.start, _STEP * torch.ones_like(self.start.position[:, 0]).diag()
        changes = [start.gradient - self(start.position + step[:, None]).gradient for step in steps]
        hessian = torch.stack(changes).nan_to_num(0, 0, 0).mean(2) / _STEP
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
