"""Metropolis-Hastings steps for a whole cloud at once."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import takewhile

import torch
from torch import Generator, Tensor

from torchsmc.core.series import is_noisy
from torchsmc.density.cloud import Cloud
from torchsmc.density.target import Geometry, Proposal, Target, terms_of
from torchsmc.numerics.hamiltonian import accepts, adapted
from torchsmc.rejuvenators.dynamics import Dynamics
from torchsmc.rejuvenators.flared import Flared, flared_mixture
from torchsmc.rejuvenators.funnel import Funnel
from torchsmc.rejuvenators.hamiltonian import (
    POINTS_PER_DIMENSION,
    FittedMetric,
    StepSize,
    has_gradient,
)
from torchsmc.rejuvenators.proposals import Ellipsoid, EllipsoidMixture, symmetric_noise
from torchsmc.rejuvenators.skewed import SkewedShape, skewed_coordinates
from torchsmc.runtime import rng
from torchsmc.runtime.replay import replayed

# More groups leave more points for each fit, but cost more fits. Not sensitive.
_NUM_GROUPS = 4
# Earlier states that add to the points of a small cloud's metric. Not sensitive.
_REMEMBERED_STEPS = 3
# With fewer particles for each dimension, a sample's sds are off by over a third in some
# direction (Marchenko and Pastur), and a known shape is the better one.
_PARTICLES_PER_DIMENSION = 12
# From here on, a fit to few points is too poor to repay its cost. Set on radon's 390 parameters.
_MANY_DIMENSIONS = 200

_Redraw = Callable[[SkewedShape, Tensor, float, Generator], tuple[Tensor, Tensor]]


class Walkers:
    """One chain per particle. Each step returns the share of proposals that it accepted.

    A proposal fitted to the particle that it moves favours staying put, which shrinks the cloud
    in high dimensions. So the families of copies are dealt into groups, and each group's
    proposal is fitted to the other groups.
    """

    def __init__(self, cloud: Cloud, target: Target, generator: Generator) -> None:
        self._target, self._terms, self._generator = target, terms_of(target), generator
        positions = cloud.positions
        log_density = target.log_prob(positions) if cloud.log_density is None else cloud.log_density
        families = (positions != positions.roll(1, 0)).any(1).cumsum(0)
        if families[-1] < 4 * _NUM_GROUPS:
            families = torch.arange(len(positions), device=positions.device)
        groups = families % _NUM_GROUPS
        self._order = groups.argsort(stable=True)
        self._sizes = [size for size in groups.bincount().tolist() if size]
        self.positions, self.log_density = positions[self._order], log_density[self._order]
        self.tuning = dict(cloud.tuning)
        #: The best that a fitted proposal has had.
        self.fresh_acceptance = 0.0
        self.has_cover = self._terms.cover is not None
        #: Only tempered steps trust a model's prior draws.
        self.is_tempered = self._terms.is_tempered
        self.gradient_cost = self._terms.gradient_cost
        self._scores: Tensor | None = None
        self._has_enough = False
        self._visited: list[tuple[Tensor, Tensor]] = []
        #: Whether fits spend a sweep on gradients, which in many dimensions pays for itself.
        self.use_scores = False
        self._has_moved = torch.zeros_like(groups, dtype=torch.bool)
        #: The share of the particles that no step has moved.
        self.unmoved = 1.0
        #: How far the fresh draws so far have failed to renew the part of the target that their
        #: proposals cover worst. Correlations miss this, as the cloud has few particles there.
        self.unreached = 1.0
        # Some proposals, some positions, and the proposals' log density there.
        self._backward: tuple[object, object, Tensor] = None, None, log_density
        self.refit()

    def refit(self) -> None:
        """Fit the next proposals to the particles as they are by then."""
        for name in ("_ellipsoids", "_flared", "_mixtures", "dynamics", "funnels", "skewed"):
            vars(self).pop(name, None)

    def known_shape(self, per_dimension: int = _PARTICLES_PER_DIMENSION) -> Geometry | None:
        """The target's own geometry, if the cloud is too small to estimate a better one."""
        count, dimension = self.positions.shape
        return self._target.geometry if count < per_dimension * dimension else None

    @cached_property
    def differentiable(self) -> bool:
        return has_gradient(self._current_scores())

    @property
    def can_fit_ellipsoids(self) -> bool:
        """Whether each group's fit has enough distinct points for its draws to stand a chance."""
        if self.known_shape() is None and not self._has_enough:  # no step makes copies
            dimension = self.positions.shape[1]
            needed = dimension * (1.5 if dimension < _MANY_DIMENSIONS else 3)
            self._has_enough = len(self.positions[:, 0].unique()) > needed
        return self.known_shape() is not None or self._has_enough

    @cached_property
    def dynamics(self) -> Dynamics:
        # It is shared by all groups: one point has next to no say in it.
        if known := self.known_shape(POINTS_PER_DIMENSION):
            return Dynamics(FittedMetric(known.factor))
        count, dimension = self.positions.shape
        states = [*self._visited[1:], (self.positions, self._current_scores())]
        points, scores = map(torch.cat, zip(*states[-1 - 4 * dimension // count :], strict=True))
        if self._target.geometry is not None:
            return Dynamics(FittedMetric.fit(points, scores))
        return Dynamics.fit(self._target.log_prob_and_gradient, points, scores)

    @cached_property
    def funnels(self) -> list[Funnel] | None:
        """One for each group, if the cloud has that shape."""
        if self._target.geometry is not None or not self.can_fit_ellipsoids:
            return None
        fits = takewhile(bool, map(Funnel.find, self._others(self.positions)))
        found = [funnel for funnel in fits if funnel]
        return found if len(found) == len(self._sizes) else None

    @cached_property
    def skewed(self) -> list[SkewedShape] | None:
        """One for each group, if the target has one mode and some skewed coordinates."""
        geometry = self._target.geometry
        if geometry is None or not self.can_fit_ellipsoids:
            return None
        if not len(chosen := skewed_coordinates(self.positions, geometry)):
            return None
        groups = zip(self._others(self.positions), self._ellipsoids, strict=True)
        return [SkewedShape.fit(points, Geometry(e.mean, e.factor), chosen) for points, e in groups]

    @cached_property
    def _ellipsoids(self) -> list[Ellipsoid]:
        if known := self.known_shape():
            return [Ellipsoid(*known)] * len(self._sizes)
        points = self._others(self.positions)
        if self.use_scores and self.differentiable:
            return list(map(Ellipsoid.fit, points, self._others(self._current_scores())))
        return list(map(Ellipsoid.fit, points))

    @cached_property
    def _flared(self) -> list[Flared]:
        return list(map(Flared.fit, self._others(self.positions)))

    @property
    def can_fit_mixtures(self) -> bool:
        count, dimension = self.positions.shape
        return (
            self._target.geometry is None
            and EllipsoidMixture.size_for(count * 3 // 4, dimension) > 1
        )

    @cached_property
    def _mixtures(self) -> Sequence[Proposal]:
        fit = flared_mixture if is_noisy(self._target.model) else EllipsoidMixture.fit
        return [fit(points, self._generator) for points in self._others(self.positions)]

    @property
    def features(self) -> Tensor:
        """What a move must change: the positions, and a last column for the log density."""
        # That shows slow changes of scale, which leave each coordinate uncorrelated. Its small
        # jitter by position keeps a flat target from looking stuck.
        log_density = self.log_density.add(self.positions[:, 0].sin(), alpha=1e-6)
        return torch.column_stack([self.positions, log_density])

    def in_cloud_order(self) -> tuple[Tensor, Tensor]:
        back = self._order.argsort()
        return self.positions[back], self.log_density[back]

    def independent(self) -> float:
        """Fresh draws from a Student-t fitted to the cloud (Chopin, 2002)."""
        return self._draw_afresh(self._flared if is_noisy(self._target.model) else self._ellipsoids)

    def mixture(self) -> float:
        """Fresh draws from a mixture fitted to the cloud."""
        return self._draw_afresh(self._mixtures)

    def from_cover(self) -> float:
        """Fresh draws from the modes that a search has found."""
        assert self._terms.cover is not None
        return self._draw_afresh([self._terms.cover] * len(self._sizes))

    def from_prior(self) -> float:
        """Fresh draws from the prior, whose funnels and tails no fitted shape follows as well."""
        proposed = self._terms.sample_prior(len(self.positions), self._generator)
        backward, forward = map(self._terms.log_prob_of_prior_draws, (self.positions, proposed))
        return self._accept_fresh(proposed, backward, forward)

    def random_walk(self) -> float:
        count, dimension = self.positions.shape
        scale = self.tuning.get("walk_scale", 2.38 / math.sqrt(dimension))
        # Step lengths vary, since one length cannot suit both a funnel's neck and its mouth.
        lengths = scale * (0.7 * symmetric_noise((count, 1), self._generator)).exp()
        steps = lengths * symmetric_noise((count, dimension), self._generator)
        proposed = self.positions + self._by_group(steps, lambda part, e: part @ e.factor.T)
        acceptance = self._accept(proposed, self._target.log_prob(proposed))
        self.tuning["walk_scale"] = adapted(scale, acceptance, 0.3, (1e-12, 10), gain=3)
        return acceptance

    def along_funnel(self) -> float:
        """A walk in a scale that takes with it the parameters whose spread it sets."""
        assert self.funnels is not None
        scale = self.tuning.get("funnel_scale", 1.0)
        noise = scale * symmetric_noise((len(self.positions),), self._generator)
        groups = zip(
            self.funnels, self.positions.split(self._sizes), noise.split(self._sizes), strict=True
        )
        moves = (funnel.slide(points, steps * funnel.spread) for funnel, points, steps in groups)
        proposed, log_jacobian = map(torch.cat, zip(*moves, strict=True))
        acceptance = self._accept(proposed, self._target.log_prob(proposed), log_jacobian)
        self.tuning["funnel_scale"] = adapted(scale, acceptance, 0.4, (0.01, 10), gain=2)
        return acceptance

    def one_sided(self) -> float:
        """Redraw the skewed coordinates, as many at a time as are accepted, and then the rest."""
        shapes = self.skewed
        assert shapes is not None

        def step(redraw: _Redraw, name: str, size: float, largest: float) -> float:
            groups = zip(shapes, self.positions.split(self._sizes), strict=True)
            moves = (redraw(shape, points, size, self._generator) for shape, points in groups)
            proposed, correction = map(torch.cat, zip(*moves, strict=True))
            acceptance = self._accept(proposed, self._target.log_prob(proposed), correction)
            self.tuning[name] = adapted(size, acceptance, 0.45, (0.02, largest), gain=1)
            return acceptance

        share = self.tuning.get("skewed_share", min(4 / len(shapes[0].chosen), 1))
        acceptances = [
            step(SkewedShape.redraw_skewed, "skewed_share", share, 1)
            for _ in range(math.ceil(1 / share))
        ]
        if len(shapes[0].chosen) < self.positions.shape[1]:
            step(SkewedShape.redraw_rest, "angle", self.tuning.get("angle", 1.0), math.pi / 2)
        return sum(acceptances) / len(acceptances)

    def hamiltonian(self) -> float:
        if not self.differentiable:
            return self.random_walk()
        step = StepSize.first(self.positions.shape[1])
        step = StepSize(self.tuning.get("step_size", step.size), self.tuning.get("reach", 1.0))
        # Only the end of a trajectory need keep to a mixture's labelling, which is slow to check.
        density = self._terms.in_any_labelling().log_prob_and_gradient
        scores = self._current_scores()
        end = self.dynamics.propose(density, self.positions, scores, step, self._generator)
        end = end._replace(log_density=self._terms.restricted(end.log_density, end.positions))
        self._visited = [*self._visited[-_REMEMBERED_STEPS:], (self.positions, scores)]
        acceptance = self._accept(end.positions, end.log_density, end.correction)
        self._scores = end.scores.where(self._accepted[:, None], scores)
        self.tuning["hmc_leapfrogs"] = end.num_leapfrogs
        self.tuning["hmc_width"] = self.dynamics.metric.width
        step = step.adapted(self._accepted, end, self.dynamics.metric)
        self.tuning["step_size"], self.tuning["reach"] = step
        return acceptance

    def _current_scores(self) -> Tensor:
        if self._scores is None:
            is_first = (self.positions != self.positions.roll(1, 0)).any(1)
            is_first[0] = True  # the copies of a particle lie side by side
            scores = self._target.log_prob_and_gradient(self.positions[is_first])[1]
            self._scores = scores[is_first.cumsum(0) - 1]
        return self._scores

    def _draw_afresh(self, proposals: Sequence[Proposal]) -> float:
        cached_for, cached_at, backward = self._backward
        if cached_for is not proposals or cached_at is not self.positions:
            groups = zip(proposals, self.positions.split(self._sizes), strict=True)
            backward = torch.cat([proposal.log_prob(group) for proposal, group in groups])
        draws = (p.sample(n, self._generator) for p, n in zip(proposals, self._sizes, strict=True))
        proposed, forward = map(torch.cat, zip(*draws, strict=True))
        acceptance = self._accept_fresh(proposed, backward, forward)
        self.fresh_acceptance = max(self.fresh_acceptance, acceptance)
        self._backward = proposals, self.positions, forward.where(self._accepted, backward)
        return acceptance

    def _accept_fresh(self, proposed: Tensor, backward: Tensor, forward: Tensor) -> float:
        """`backward` and `forward` are the proposal's log density at the old and new points."""
        log_density = self._target.log_prob(proposed)
        self.unreached *= 1 - float(_turnover_in_thin_tail(log_density - forward))
        return self._accept(proposed, log_density, backward - forward, is_local=False)

    def _accept(
        self,
        proposed: Tensor,
        log_density: Tensor,
        correction: Tensor | float = 0,
        is_local: bool = True,
    ) -> float:
        log_ratio = log_density - self.log_density + correction
        accepted = accepts(log_ratio, rng.uniform(log_ratio.shape, self._generator))
        self.positions = proposed.where(accepted[:, None], self.positions)
        self.log_density = log_density.where(accepted, self.log_density)
        self._scores = None
        self._terms.keep_only(self.positions)
        if is_local:
            self.unreached *= 0.6
        self._accepted, self._has_moved = accepted, self._has_moved | accepted
        num_accepted, num_moved = torch.stack([accepted, self._has_moved]).sum(1).tolist()
        self.unmoved = (len(accepted) - num_moved) / len(accepted)
        return num_accepted / len(accepted)

    def _others(self, values: Tensor) -> list[Tensor]:
        groups = values.split(self._sizes)
        return [torch.cat(groups[:index] + groups[index + 1 :]) for index in range(len(groups))]

    def _by_group(self, values: Tensor, apply: Callable[[Tensor, Ellipsoid], Tensor]) -> Tensor:
        return torch.cat(list(map(apply, values.split(self._sizes), self._ellipsoids)))


@replayed
def _turnover_in_thin_tail(log_weights: Tensor) -> Tensor:
    """The acceptance rate from the tenth of the target's mass that has the largest π / q."""
    ordered = log_weights.sort().values
    level = ordered[(rng.cumulative(ordered.softmax(0))[:-1] < 0.9).sum(0, keepdim=True)]
    return (ordered - level).clamp_max(0).exp().mean().nan_to_num(0.0)
