"""Moving the sds, the correlations and the family's parameters, while the effects follow."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.multilevel.coefficients import CoefficientPrior
from torchsmc.multilevel.likelihood import Gradient, Likelihood, Unknowns
from torchsmc.multilevel.movers import JointMetric
from torchsmc.multilevel.space import Scales, ScaleSpace
from torchsmc.multilevel.transport import LevelTransport
from torchsmc.numerics.hamiltonian import Point
from torchsmc.numerics.hamiltonian_metrics import Diagonal, PartlyDense, Precision
from torchsmc.runtime import rng
from torchsmc.runtime.linalg import robust_cholesky

# The least curvature that the metric has. In a flat tail, steps are then about 1.
_LEAST_CURVATURE = 1.0
# Far above what float32 rows can resolve, and below the scale on which the curvature changes.
_STEP = 0.01
# Each coordinate of a dense metric costs a pass over the rows to measure. With more than the first
# number, only the family's have their own, and all the others share the second. Not sensitive.
_MOST_DENSE, _SHARED_PASSES = 20, 6

ScalePoint = Point[Tensor, tuple[Scales, Unknowns]]


class ScaleShape(NamedTuple):
    """How the coefficients follow the scales, and the scales' curvature when they do."""

    #: `[coefficients, size]`.
    shear: Tensor
    #: Among the first coordinates, and of each other one by itself, `[rest, 1]`.
    dense: Tensor
    rest: Tensor

    def metric(self) -> JointMetric:
        head = Precision(torch.linalg.cholesky_ex(self.dense).L)
        return PartlyDense(head, Diagonal(self.rest.rsqrt())) if len(self.rest) else head

    def sds(self) -> Tensor:
        variances = torch.linalg.inv_ex(self.dense)[0].diagonal()[:, None]
        return torch.cat([variances.sqrt(), self.rest.rsqrt()])


class ScaleTarget:
    """The density of the scales, given the transports' noise.

    The coefficients move by `shear` times the change in the scales' `spreads`, which keeps volume.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        prior: CoefficientPrior,
        space: ScaleSpace,
        transports: Sequence[LevelTransport],
        shear: Tensor,
        scales: Scales,
        values: Unknowns,
        gradient: Gradient,
    ) -> None:
        self._likelihood, self._prior, self._space = likelihood, prior, space
        self._transports, self._shear, self._order = transports, shear, likelihood.fewest_first
        spreads, self._rates = space.spreads(scales.position)
        self._origin = values.coefficients - shear @ spreads
        given = zip(transports, space.split(scales)[2], values.effects, strict=True)
        found = [each.to_noise(factor, own, values.effects) for each, factor, own in given]
        self._noise, densities = zip(*found, strict=True)
        self.start, self._first_slope = self._point(
            scales, self._rates, values, gradient, densities
        )

    def __call__(self, position: Tensor) -> ScalePoint:
        return self._evaluate(position)[0]

    def measure(self, of_coefficients: Tensor) -> ScaleShape:
        """The best shear, and the curvature under it, from a target with none.

        They come from the changes of gradient over short steps, and the coefficients' curvature.
        """
        start, size = self.start, len(self._rates)
        count = size if size <= _MOST_DENSE else max(1, self._space.num_extras)
        rates = self._rates[:count]
        steps = _STEP * torch.eye(count, size, dtype=rates.dtype, device=rates.device)
        points, slopes = zip(
            *(self._evaluate(start.position + s[:, None]) for s in steps), strict=True
        )
        own = (start.gradient - torch.stack([point.gradient for point in points]))[
            :, :count
        ] / _STEP
        mixed = ((torch.stack(slopes) - self._first_slope) / _STEP).nan_to_num(0, 0, 0)
        # Cutpoints are among the scales, so their stand-in stays where it is.
        free = slice(self._prior.size - self._prior.has_cutpoints)
        pulls = (mixed * rates[:, None]).mean(2) / rates.square().mean(1, True)
        shear = torch.zeros_like(self._shear)
        shear[free, :count] = torch.cholesky_solve(
            pulls.T[free], robust_cholesky(of_coefficients[free, free])
        )
        relief = pulls @ shear[:, :count] * (rates @ rates.T) / rates.shape[1]
        hessian = own.nan_to_num(0, 0, 0).mean(2) - relief
        eigenvalues, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
        dense = (vectors * eigenvalues.abs().clamp_min(_LEAST_CURVATURE)) @ vectors.T
        return ScaleShape(shear, dense, self._own_curvatures(count))

    def _own_curvatures(self, first: int) -> Tensor:
        """Many step at once. Their signs differ by chain, so their pulls on each other cancel."""
        position, gradient = self.start.position, self.start.gradient
        generator, found = rng.make_generator(0, position.device), torch.zeros_like(position)
        for offset in range(first, min(first + _SHARED_PASSES, len(position))):
            own, steps = slice(offset, None, _SHARED_PASSES), torch.zeros_like(position)
            steps[own] = _STEP * rng.normal(steps[own].shape, generator).sign()
            found[own] = (gradient - self(position + steps).gradient)[own] / steps[own]
        return found[first:].nan_to_num(0, 0, 0).mean(1, True).abs().clamp_min(_LEAST_CURVATURE)

    def _evaluate(self, position: Tensor) -> tuple[ScalePoint, Tensor]:
        scales, effects, densities = self._space.at(position), dict[int, Tensor](), []
        _, extras, factors = self._space.split(scales)
        for g in self._order:
            transport = self._transports[g]
            effects[g], density = transport.to_effects(factors[g], self._noise[g], effects)
            densities.append(density)
        spreads, rates = self._space.spreads(position)
        coefficients = torch.addmm(self._origin, self._shear, spreads)
        values = Unknowns(coefficients, extras, tuple(effects[g] for g in sorted(effects)))
        return self._point(scales, rates, values, self._likelihood.own_gradient(values), densities)

    def _point(
        self,
        scales: Scales,
        rates: Tensor,
        values: Unknowns,
        gradient: Gradient,
        densities: Sequence[Tensor],
    ) -> tuple[ScalePoint, Tensor]:
        """With the derivative in the coefficients."""
        log_prior, _, factors = self._space.split(scales)
        in_effects, in_factors = list(gradient.effects), list(factors)
        for g in reversed(self._order):
            transport, given = self._transports[g], (factors[g], self._noise[g], in_effects[g])
            in_factors[g], *in_parents = transport.slopes(*given, values.effects)
            for link, slope in zip(transport.links, in_parents, strict=True):
                in_effects[link.outer] = in_effects[link.outer] + slope
        total = self._space.gradient(scales, torch.cat([gradient.extras, *in_factors]))
        of_coefficients, slope = self._prior(values.coefficients)
        slope = slope + gradient.coefficients
        total = total.addcmul(self._shear.T @ slope, rates)
        log_density = torch.cat(list(densities)).sum(0) + log_prior + of_coefficients
        own = [total, log_density + gradient.value, slope]
        total, log_density, slope = self._likelihood.ranks.average(own)
        return Point(scales.position, total, log_density, (scales, values)), slope
