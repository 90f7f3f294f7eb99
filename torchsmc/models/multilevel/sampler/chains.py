"""One sweep of all the chains, and how they are started and tuned."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchsmc.core.model import Theta
from torchsmc.core.protocols import ChainGroup
from torchsmc.data.batch import Batch
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.multilevel.groups import GroupEffects
from torchsmc.models.multilevel.sampler import hamiltonian
from torchsmc.models.multilevel.sampler.coefficients import CoefficientPrior
from torchsmc.models.multilevel.sampler.crossing import Crossing
from torchsmc.models.multilevel.sampler.guides import make_transports
from torchsmc.models.multilevel.sampler.hamiltonian import Integrator
from torchsmc.models.multilevel.sampler.levels import move_levels, redraw_from_prior
from torchsmc.models.multilevel.sampler.likelihood import Gradient, Values
from torchsmc.models.multilevel.sampler.nesting import find_nestings
from torchsmc.models.multilevel.sampler.scales import ScaleSpace, ScaleTarget
from torchsmc.models.multilevel.sampler.start import gather_rows, starting_point
from torchsmc.models.multilevel.sampler.subspace import (
    Subspace,
    SubspaceTarget,
    find_subspace,
    small_groupings,
)
from torchsmc.models.multilevel.sampler.transport import Link, Transport
from torchsmc.runtime import rng
from torchsmc.runtime.devices import copied
from torchsmc.runtime.linalg import robust_cholesky

# A climb takes about ten rounds, and one more for each factor of e that a scale starts out by.
_MIN_CLIMBS, _MAX_CLIMBS = 3, 100
# The kicks that a level tries while climbing, since Newton's step can overshoot by far.
_REACHES = (1.0, 1 / 6, 1 / 36)
# Sweeps between tunings of the steps, and the shares of the burn-in after which the metrics are
# measured again. Not sensitive.
_TUNING_SWEEPS, _MEASURED_AFTER = 5, (0.15, 0.5)
# The subspace redraws the small groupings. Their own move, at every so many sweeps, is for tails.
_SMALL_EVERY = 4


class Geometry(NamedTuple):
    """What the moves assume of the posterior. It is fixed once the burn-in ends."""

    #: For each grouping, its levels' curvature `[levels, size²]`, in units of the family's.
    information: Sequence[Tensor]
    transports: Sequence[Transport]
    subspace: Subspace
    #: For each nesting.
    resistance: Sequence[Tensor]


class MultilevelChains(ChainGroup):
    """A sweep redraws each grouping's levels, trades between nested ones, moves in the subspace,
    and then moves the scales.
    """

    def __init__(
        self,
        regression: GeneralizedLinearModel,
        groups: Mapping[str, GroupEffects],
        priors: dict[str, Distribution],
        batches: Sequence[Batch],
        num_chains: int,
        seed: int,
        burn_in: int,
    ) -> None:
        self._names, self._num_chains, self._family = list(groups), num_chains, regression.family
        self._seed, self._burn_in, self._sweeps = seed, burn_in, 0
        self._rows = rows = gather_rows(regression, list(groups.values()), batches, num_chains)
        self._nestings = list(find_nestings(rows, list(groups.values())))
        self._small = small_groupings(rows)
        self._prior = CoefficientPrior(priors, regression)
        of_scales = {k: v for k, v in priors.items() if k not in ("beta", "intercept", *groups)}
        self._space = ScaleSpace(self._family, of_scales, self._names)
        start = starting_point(rows, self._space, self._names, self._generator(-1))
        self._place(self._prior.centre.repeat(1, num_chains), *start)
        self._geometry: Geometry | None = None
        self._scale_curvature = torch.ones_like(start[0][:, 0]).diag()
        self._integrators = Integrator(), Integrator()
        effects = sum(grouping.num_levels * grouping.size for grouping in rows.groupings)
        passes = 2 * len(groups) + 4
        self.costs = 0.0, 1e6 + num_chains * (passes * len(rows) / 2 + 20 * effects)

    @property
    def extra_rows(self) -> list[int]:
        parts = [self._rows, *(nesting.resisting for nesting in self._nestings)]
        return [sum(part.rows_read for part in parts if part is not None)]

    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        if self._geometry is None:
            self._climb()
        coefficients, positions, effects = [], [], [[] for _ in self._names]
        for _ in range(num_draws):
            for _ in range(thin):
                self._sweep(self._generator(self._sweeps))
                self._sweeps += 1
                self._tune()
            coefficients.append(self._values.coefficients)
            positions.append(self._scales.position)
            for kept, latest in zip(effects, self._values.effects, strict=True):
                kept.append(latest)
        flat = self._prior.parameters(torch.cat(coefficients, 1))
        flat |= self._space.parameters(torch.cat(positions, 1))
        draws = {k: v.unflatten(0, (num_draws, -1)).transpose(0, 1) for k, v in flat.items()}
        stacked = (torch.stack(kept).movedim(-1, 0) for kept in effects)
        return draws | dict(zip(self._names, stacked, strict=True))

    def state_dict(self) -> dict[str, Any]:
        state = {
            "seed": self._seed,
            "sweeps": self._sweeps,
            "place": (self._values.coefficients, self._scales.position, self._values.effects),
            "geometry": self._geometry,
            "scale_curvature": self._scale_curvature,
            "integrators": [vars(integrator) for integrator in self._integrators],
        }
        return copied(state, "cpu")

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copied(state, self._rows.x.device)
        self._seed, self._sweeps = state["seed"], state["sweeps"]
        self._place(*state["place"])
        self._geometry, self._scale_curvature = None, state["scale_curvature"]
        if state["geometry"] is not None:
            information, transports, subspace, resistance = state["geometry"]
            transports = [
                Transport(*own, [Link(*each) for each in links]) for *own, links in transports
            ]
            self._geometry = Geometry(information, transports, Subspace(*subspace), resistance)
        self._integrators = tuple(Integrator(**each) for each in state["integrators"])

    def _sweep(self, generator: Generator) -> None:
        geometry, precisions = self._geometry, self._precisions()
        assert geometry is not None
        values = self._move_effects(geometry, precisions, generator, [None])
        target, metric = self._subspace_target(geometry, precisions, values)
        gradient = self._take(self._integrators[0].move(target.start, target, metric, generator))
        scales = self._scale_target(geometry, gradient)
        metric = torch.linalg.cholesky_ex(self._scale_curvature).L
        move = self._integrators[1].move
        self._scales, self._values = move(scales.start, scales, metric, generator)

    def _climb(self) -> None:
        """From the start to the bulk of the posterior, by steps that need not be reversible."""
        geometry = self._measure()
        reaches = _REACHES[: 1 if self._family.is_gaussian else None]
        for number in range(1, _MAX_CLIMBS + 1):
            generator, precisions = self._generator(-1 - number), self._precisions()
            target, metric = self._subspace_target(geometry, precisions, self._values)
            distance = hamiltonian.distance(target.start, metric)
            self._take(hamiltonian.climb(target.start, target, metric, generator))
            self._values = self._move_effects(geometry, precisions, generator, reaches)

            geometry = self._measure()
            scales = self._measure_scales(geometry)
            metric = robust_cholesky(self._scale_curvature)
            distance = max(distance, hamiltonian.distance(scales.start, metric))
            # This keeps a step within about 1, as a log sd's density is far from a quadratic.
            damping = scales.start.gradient.abs().amax(1).nan_to_num(0, 0).diag()
            metric = robust_cholesky(self._scale_curvature + damping)
            self._scales, self._values = hamiltonian.climb(scales.start, scales, metric, generator)
            if distance < 1 and number >= _MIN_CLIMBS:
                break
        self._geometry = geometry
        self.climbs = number

    def _tune(self) -> None:
        if self._sweeps > self._burn_in:
            return
        if self._sweeps in [int(share * self._burn_in) for share in _MEASURED_AFTER]:
            self._geometry = self._measure()
            self._measure_scales(self._geometry)
        if self._sweeps % _TUNING_SWEEPS == 0:
            for integrator in self._integrators:
                integrator.tune(may_coarsen=2 * self._sweeps < self._burn_in)

    def _move_effects(
        self,
        geometry: Geometry,
        precisions: Sequence[Tensor],
        generator: Generator,
        reaches: Sequence[float | None],
    ) -> Values:
        rows, values = self._rows, self._values
        for g, given in enumerate(zip(geometry.information, precisions, strict=True)):
            if g in self._small and self._sweeps % _SMALL_EVERY:
                continue
            for reach in reaches:
                values = move_levels(rows, values, g, *given, generator, reach)
            if not self._family.is_log_concave:
                values = redraw_from_prior(rows, values, g, self._factors()[g], generator)
        for nesting, resistance in zip(self._nestings, geometry.resistance, strict=True):
            values = nesting.move(values, resistance, precisions, generator)
        return values

    def _subspace_target(
        self, geometry: Geometry, precisions: Sequence[Tensor], values: Values
    ) -> tuple[SubspaceTarget, Tensor]:
        target = SubspaceTarget(self._rows, self._prior, geometry.subspace, precisions, values)
        return target, geometry.subspace.metric(self._family_precision(), precisions)

    def _take(self, end: tuple[Values, Gradient]) -> Gradient:
        """The end of a move in the subspace."""
        self._values, gradient = end
        if self._prior.has_cutpoints:
            coefficients, position = (
                self._values.coefficients.clone(),
                self._scales.position.clone(),
            )
            position[0] -= coefficients[-1]  # the rest are the gaps between them
            coefficients[-1] = 0
            self._place(coefficients, position, self._values.effects)
        return gradient

    def _scale_target(self, geometry: Geometry, gradient: Gradient) -> ScaleTarget:
        given = geometry.transports, self._scales, self._values, gradient
        return ScaleTarget(self._rows, self._space, *given)

    def _measure(self) -> Geometry:
        rows, values = self._rows, self._values
        crossing = Crossing(rows, rows.information(values), self._prior.size, self._small)
        typical = [
            torch.linalg.inv_ex(torch.einsum("abc,dbc->ad", f, f) / f.shape[2])[0]
            for f in self._factors()
        ]
        prior_precision = self._prior.precision(values.coefficients, values.extras)
        scale = float(self._family_precision().mean())
        subspace = find_subspace(crossing, scale, typical, prior_precision)
        information = [own.flatten(1) for own in crossing.own]
        # A gradient is in proportion to its chain's precision.
        relative = scale / self._family_precision()
        gradients = [(each * relative).mean(2, True) for each in rows.gradient(values).effects]
        effects = [each.mean(2, True) for each in values.effects]
        transports = make_transports(crossing, self._nestings, scale, typical, effects, gradients)
        resistance = [nesting.information(values) for nesting in self._nestings]
        return Geometry(information, transports, subspace, resistance)

    def _measure_scales(self, geometry: Geometry) -> ScaleTarget:
        target = self._scale_target(geometry, self._rows.gradient(self._values))
        steps = self._scale_curvature.diagonal().rsqrt().clamp_max(0.2) / 2
        self._scale_curvature = target.curvature(steps)
        return target

    def _place(self, coefficients: Tensor, position: Tensor, effects: Sequence[Tensor]) -> None:
        self._scales = self._space.at(position)
        self._values = Values(coefficients, self._space.split(self._scales)[1], tuple(effects))

    def _family_precision(self) -> Tensor:
        return self._family.precision(*self._values.extras) + torch.zeros_like(
            self._scales.position[0]
        )

    def _factors(self) -> list[Tensor]:
        """Each Λ, `[size, size, chains]`."""
        pairs = zip(self._space.split(self._scales)[2], self._rows.groupings, strict=True)
        return [factor.view(g.size, g.size, -1) for factor, g in pairs]

    def _precisions(self) -> list[Tensor]:
        """Each Σ⁻¹, `[size², chains]`."""
        return [
            factor[0] ** -2
            if len(factor) == 1
            else torch.cholesky_inverse(factor.movedim(2, 0)).flatten(1).T.contiguous()
            for factor in self._factors()
        ]

    def _generator(self, sweep: int) -> Generator:
        # Each sweep has its own seed, so a checkpoint needs no device's generator state.
        return rng.make_generator((self._seed + sweep) % 2**62, self._rows.x.device)
