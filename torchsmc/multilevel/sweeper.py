"""Where the chains are, and the moves that they can make from there."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.multilevel.groups import GroupEffects
from torchsmc.multilevel.coefficients import CoefficientPrior
from torchsmc.multilevel.crossing import Crossing
from torchsmc.multilevel.guides import make_transports
from torchsmc.multilevel.levels import move_levels, redraw_from_prior
from torchsmc.multilevel.likelihood import Gradient, GroupColumns, Likelihood, Unknowns
from torchsmc.multilevel.movers import Climber, Mover
from torchsmc.multilevel.nesting import find_nestings
from torchsmc.multilevel.scales import ScaleShape, ScaleTarget
from torchsmc.multilevel.space import Scales, ScaleSpace
from torchsmc.multilevel.start import starting_point
from torchsmc.multilevel.stretch import is_lopsided, stretch
from torchsmc.multilevel.subspace import (
    Subspace,
    SubspacePoint,
    SubspaceTarget,
    find_subspace,
    small_groupings,
)
from torchsmc.multilevel.transport import LevelTransport, NestLink
from torchsmc.numerics.hamiltonian_metrics import Precision

# In η. Within it, a quadratic still says something about a log or logit link.
_LONGEST_CLIMB = 4.0

#: The coefficients, the scales' position, and each grouping's effects.
Place = tuple[Tensor, Tensor, Sequence[Tensor]]


class ChainGeometry(NamedTuple):
    """What the moves assume of the posterior. Errors in it slow them, and bias nothing."""

    #: For each grouping, its levels' curvature `[levels, size²]`, in units of the family's.
    information: Sequence[Tensor]
    #: For each nesting.
    resistance: Sequence[Tensor]
    #: For each grouping, whether many levels are so far from Gaussian as to need more moves.
    are_lopsided: Sequence[bool]
    subspace: Subspace
    transports: Sequence[LevelTransport]
    knees: Tensor
    of_scales: ScaleShape

    @classmethod
    def from_saved(cls, saved: Sequence[Any]) -> "ChainGeometry":
        information, resistance, are_lopsided, subspace, guides, knees, *shape = saved
        # Before format 4, the shear and a dense curvature were the last two fields.
        shape = shape[0] if len(shape) == 1 else [*shape, knees.new_zeros(0, 1)]
        transports = [
            LevelTransport(curvature, linear, [NestLink(*link) for link in links])
            for curvature, linear, links in guides
        ]
        parts = Subspace(*subspace), transports, knees, ScaleShape(*shape)
        return cls(information, resistance, are_lopsided, *parts)


#: All that a move reads and that can change.
State = tuple[Scales, Unknowns, ChainGeometry]


class Sweeper:
    #: Set by `measure`, which comes before any move.
    geometry: ChainGeometry

    def __init__(
        self,
        rows: Likelihood,
        regression: GeneralizedLinearModel,
        groups: Mapping[str, GroupEffects],
        priors: dict[str, Distribution],
        generator: Generator,
    ) -> None:
        self.rows, self.small = rows, small_groupings(rows)
        self.nestings = list(find_nestings(rows))
        #: Kept where the rows' curvature is the same everywhere.
        self._crossing: Crossing | None = None
        self.prior = CoefficientPrior(priors, regression)
        of_scales = {k: v for k, v in priors.items() if k not in ("beta", "intercept", *groups)}
        self.space = ScaleSpace(rows.family, of_scales, list(groups))
        start = starting_point(rows, self.space, list(groups), generator)
        self.place(self.prior.centre.repeat(1, rows.num_chains), *start)

    def place(self, coefficients: Tensor, position: Tensor, effects: Sequence[Tensor]) -> None:
        scales = self.space.at(position)
        values = Unknowns(coefficients, self.space.split(scales)[1], tuple(effects))
        self.scales, self.values = scales, values

    def where(self) -> Place:
        return self.values.coefficients, self.scales.position, self.values.effects

    @property
    def state(self) -> State:
        return self.scales, self.values, self.geometry

    @state.setter
    def state(self, state: State) -> None:
        self.scales, self.values, self.geometry = state
        self.space.knees = self.geometry.knees

    def restore(self, place: Place, geometry: ChainGeometry) -> None:
        self.geometry, self.space.knees = geometry, geometry.knees
        self.place(*place)

    def move_effects(
        self, generator: Generator, with_small: bool, is_climbing: bool = False
    ) -> None:
        rows, precisions = self.rows, self.precisions()
        for g, given in enumerate(zip(self.geometry.information, precisions, strict=True)):
            if g in self.small and not with_small:
                continue
            self.values = move_levels(rows, self.values, g, *given, generator, is_climbing)
            if not rows.family.is_log_concave or (
                self.geometry.are_lopsided[g] and not is_climbing
            ):
                factor = self.space.split(self.scales)[2][g]
                self.values = redraw_from_prior(rows, self.values, g, factor, generator)
        for nesting, resistance in zip(self.nestings, self.geometry.resistance, strict=True):
            self.values = nesting.move(self.values, resistance, precisions, generator)

    def move_in_subspace(self, mover: Mover, generator: Generator) -> Gradient:
        subspace, precisions = self.geometry.subspace, self.precisions()
        target = SubspaceTarget(self.rows, self.prior, subspace, precisions, self.values)
        metric = Precision(subspace.metric(self.family_precision(), precisions))
        is_bounded = isinstance(mover, Climber) and not self.rows.family.is_gaussian
        evaluate = (lambda step: self._if_near(target(step))) if is_bounded else target
        values, gradient = mover.move(target.start, evaluate, metric, generator)
        if not self.prior.has_cutpoints:
            self.values = values
            return gradient
        coefficients, position = values.coefficients.clone(), self.scales.position.clone()
        position[0] -= coefficients[-1]  # the other coordinates are the gaps between cutpoints
        coefficients[-1] = 0
        self.place(coefficients, position, values.effects)
        return gradient

    def move_scales(self, mover: Mover, gradient: Gradient, generator: Generator) -> None:
        """`gradient` is the likelihood's where the chains are, or this rank's own."""
        shape = self.geometry.of_scales
        target = self._scale_target(self.geometry.transports, shape.shear, gradient)
        self.scales, self.values = mover.move(target.start, target, shape.metric(), generator)

    def stretch(self, generator: Generator) -> None:
        if any(self.geometry.are_lopsided) and self.space.can_stretch:
            given = (self.scales, self.values), self.rows.value(self.values), generator
            self.scales, self.values = stretch(self.rows, self.prior, self.space, *given)

    def measure(self) -> Gradient:
        """Set the geometry from where the chains are. Gives the gradient there."""
        rows, values, gradient = self.rows, self.values, self.rows.gradient(self.values)
        crossing = self._crossing or Crossing(
            rows, rows.information(values), self.prior.size, self.small
        )
        self._crossing = crossing if rows.family.is_gaussian else None
        typical, own = self.typical_precisions(), self.family_precision()
        scale = float(own.mean())
        prior = self.prior.precision
        subspace = find_subspace(crossing, scale, typical, prior)
        # A gradient is in proportion to its chain's precision.
        slopes = [(each * (scale / own)).mean(2, True) for each in gradient.effects]
        means = [each.mean(2, True) for each in values.effects]
        transports = make_transports(crossing, self.nestings, scale, typical, means, slopes)
        position = self.space.move_knees([t.knee() for t in transports], self.scales.position)
        self.place(values.coefficients, position, values.effects)
        self.geometry = ChainGeometry(
            [table.flatten(1) for table in crossing.own],
            [nesting.information(values) for nesting in self.nestings],
            [
                is_lopsided(rows, g, crossing.own[g], typical[g] / scale)
                for g in range(len(typical))
            ],
            subspace,
            transports,
            self.space.knees,
            self._measure_scales(transports, subspace, gradient),
        )
        return gradient

    def refine_scales(self, share: float) -> None:
        """Mix in the scales' curvature here. One look by a few chains is noisy."""
        geometry, gradient = self.geometry, self.rows.gradient(self.values)
        found = self._measure_scales(geometry.transports, geometry.subspace, gradient)
        mixed = (old.lerp(new, share) for old, new in zip(geometry.of_scales, found, strict=True))
        self.geometry = geometry._replace(of_scales=ScaleShape(*mixed))

    def subspace_metric(self) -> Tensor:
        return self.geometry.subspace.metric(self.family_precision(), self.precisions())

    def family_precision(self) -> Tensor:
        extras = self.values.extras
        return self.rows.family.precision(*extras) + extras.new_zeros(extras.shape[1])

    def precisions(self) -> list[Tensor]:
        """Each Σ⁻¹, `[size², chains]`."""
        return [
            factor**-2 if len(factor) == 1 else _precision(_square(factor, grouping.size))
            for factor, grouping in self._factors()
        ]

    def typical_precisions(self) -> list[Tensor]:
        """The inverse of each Σ's mean over the chains."""
        factors = (_square(factor, grouping.size) for factor, grouping in self._factors())
        return [torch.linalg.inv_ex((factor @ factor.mT).mean(0))[0] for factor in factors]

    def _if_near(self, point: SubspacePoint) -> SubspacePoint:
        """Refuse a long step. The steepest levels can gain more by it than the others lose."""
        rows, old, new = self.rows, self.values, point.state[0]
        squares = torch.cat([rows.mean(rows.x.square()), rows.x.new_ones(1)])[: self.prior.size]
        changes = [(new.coefficients - old.coefficients).square() * squares[:, None]]
        for grouping, after, before in zip(rows.groupings, new.effects, old.effects, strict=True):
            changes.append((after - before).square().amax(0) * grouping.mean_squares[:, None])
        is_far = torch.cat(changes).amax(0) * self.family_precision() > _LONGEST_CLIMB**2
        return point._replace(log_density=point.log_density.masked_fill(is_far, -math.inf))

    def _measure_scales(
        self, transports: Sequence[LevelTransport], subspace: Subspace, gradient: Gradient
    ) -> ScaleShape:
        prior, size = self.prior.precision, self.prior.size
        curvature = self.family_precision().mean() * subspace.information[:size, :size] + prior
        no_shear = prior.new_zeros(size, len(self.scales.position))
        return self._scale_target(transports, no_shear, gradient).measure(curvature)

    def _scale_target(
        self, transports: Sequence[LevelTransport], shear: Tensor, gradient: Gradient
    ) -> ScaleTarget:
        start = self.scales, self.values, gradient
        return ScaleTarget(self.rows, self.prior, self.space, transports, shear, *start)

    def _factors(self) -> Iterator[tuple[Tensor, GroupColumns]]:
        return zip(self.space.split(self.scales)[2], self.rows.groupings, strict=True)


def _precision(factor: Tensor) -> Tensor:
    """`cholesky_inverse` would wait for a GPU, to check its result."""
    identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
    return (inverse.mT @ inverse).flatten(1).T.contiguous()


def _square(factor: Tensor, size: int) -> Tensor:
    """Λ as `[chains, size, size]`."""
    return factor.T.diag_embed() if len(factor) == size else factor.T.view(-1, size, size)
