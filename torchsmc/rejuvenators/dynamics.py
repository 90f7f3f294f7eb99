"""The coordinates and the metric that a cloud's Hamiltonian steps use."""

from typing import NamedTuple

from torch import Generator, Tensor

from torchsmc.rejuvenators.hamiltonian import Density, FittedMetric, StepSize, Trajectory, leapfrog
from torchsmc.rejuvenators.rescaling import Rescaling

# A target that is no wider than this in its metric has no funnel that matters. A judgement.
_FUNNEL_WIDTH = 1.7


class Dynamics(NamedTuple):
    metric: FittedMetric
    rescaling: Rescaling | None = None

    @staticmethod
    def fit(density: Density, points: Tensor, scores: Tensor) -> "Dynamics":
        """With a funnel rescaled, if that leaves the points nearer to a Gaussian."""
        plain = FittedMetric.fit(points, scores)
        if plain.width > _FUNNEL_WIDTH and (rescaling := Rescaling.find(density, points, scores)):
            standard = rescaling.to_standard(points)
            metric = FittedMetric.fit(standard, rescaling.pulled_back(standard, scores)[1])
            if metric.width < plain.width and standard.isfinite().all():
                return Dynamics(metric, rescaling)
        return Dynamics(plain)

    def propose(
        self,
        density: Density,
        positions: Tensor,
        scores: Tensor,
        step: StepSize,
        generator: Generator,
    ) -> Trajectory:
        if (rescaling := self.rescaling) is None:
            return leapfrog(density, positions, scores, self.metric, step, generator)
        latest: tuple[Tensor, Tensor, Tensor]  # in the target's own coordinates

        def rescaled(standard: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal latest
            points = rescaling.from_standard(standard)
            latest = points, *density(points)
            log_jacobian, scores = rescaling.pulled_back(standard, latest[2])
            return latest[1] + log_jacobian, scores

        start = rescaling.to_standard(positions)
        before, scores = rescaling.pulled_back(start, scores)
        end = leapfrog(rescaled, start, scores, self.metric, step, generator)
        after, _ = rescaling.pulled_back(end.positions, latest[2])
        correction = end.correction + after - before
        return Trajectory(*latest, correction, end.num_leapfrogs)
