"""Hamiltonian steps for many chains at once: a metric, an integrator and a Metropolis test.

Chains are the last axis. Momenta are in the metric's own units, and so standard normal. The caller
draws all random numbers, so `integrate` and `accepts` also run inside a compiled kernel.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from torch import Tensor

from torchsmc.kernels.values import Value, choose


class Vector(Protocol):
    """A tensor `[size, chains]`, or a kernel's column of lanes."""

    def addcmul(self, direction: Self, time: Value, /) -> Self:
        """self + direction × time."""


V = TypeVar("V", bound=Vector)
#: Nested tuples of tensors, with the chains last.
State = TypeVar("State")


class Point(NamedTuple, Generic[V, State]):
    position: V
    #: Any function of the position keeps a step valid. The true gradient gets it accepted.
    gradient: V
    #: `[chains]`.
    log_density: Value
    #: Whatever else was found there, and should go with it.
    state: State


class Metric(Protocol[V]):
    """A factor F, where FF' is about the target's covariance."""

    def force(self, gradient: V) -> V:
        """F' gradient."""

    def velocity(self, momentum: V) -> V:
        """F momentum."""

    def squared_length(self, momentum: V) -> Value: ...


class Leapfrog(NamedTuple):
    """`num_steps` times a kick, a drift and a kick. The times are `[chains]`."""

    kick: Value
    drift: Value
    num_steps: int = 1

    @staticmethod
    def plain(size: Value, count: int) -> "Leapfrog":
        return Leapfrog(size / 2, size, count)

    @staticmethod
    def turning(angle: Value, count: int = 1) -> "Leapfrog":
        """Exact for a Gaussian of the metric's covariance, whose trajectory is a rotation.

        Kicks of tan(angle / 2) and a drift of sin(angle) make up that rotation. So the only error
        is from what the Gaussian misses, and its mean is not needed. A quarter turn is an
        independent draw, and in a single step it is Newton's step plus noise.
        """
        return Leapfrog((angle / 2).tan(), angle.sin(), count)

    @staticmethod
    def turning_by(tangent: Value) -> "Leapfrog":
        """One such step without trigonometry, from tan(angle / 2). 1 is a quarter turn."""
        return Leapfrog(tangent, 2 * tangent / (tangent * tangent + 1))


class Flight(NamedTuple, Generic[V, State]):
    end: Point[V, State]
    momentum: V
    #: What the log of the Metropolis ratio gains apart from the density.
    kinetic_drop: Value

    def log_ratio(self, start: Point[V, State]) -> Value:
        return self.end.log_density - start.log_density + self.kinetic_drop


class Verdict(NamedTuple):
    #: `[chains]`, and its mean. Reading that would make the host wait for a GPU.
    is_accepted: Tensor
    rate: Tensor


def leap(
    point: Point[V, State], momentum: V, metric: Metric[V], kick: Value, drift: Value
) -> tuple[V, V]:
    """The position and the momentum after a kick and a drift."""
    momentum = momentum.addcmul(metric.force(point.gradient), kick)
    return point.position.addcmul(metric.velocity(momentum), drift), momentum


def integrate(
    start: Point[V, State],
    momentum: V,
    evaluate: Callable[[V], Point[V, State]],
    metric: Metric[V],
    leapfrog: Leapfrog,
) -> Flight[V, State]:
    """It keeps volume, and from its end the opposite momentum leads back."""
    (kick, drift, count), point, now = leapfrog, start, momentum
    # Between two drifts, the kicks of two steps are one.
    for time in [kick] if count == 1 else [kick, *[2 * kick] * (count - 1)]:
        position, now = leap(point, now, metric, time, drift)
        point = evaluate(position)
    now = now.addcmul(metric.force(point.gradient), kick)
    return Flight(point, now, (metric.squared_length(momentum) - metric.squared_length(now)) * 0.5)


def accepts(log_ratio: Value, uniform: Value) -> Value:
    """Metropolis's test, which NaN fails. A uniform of exactly 0 would pass nearly anything."""
    return uniform < log_ratio.exp()


def step(
    start: Point[Tensor, State],
    evaluate: Callable[[Tensor], Point[Tensor, State]],
    metric: Metric[Tensor],
    leapfrog: Leapfrog,
    momentum: Tensor,
    uniform: Tensor,
) -> tuple[Point[Tensor, State], Verdict]:
    """Leaves the density invariant, if neither the metric nor the leapfrog depends on `start`."""
    flight = integrate(start, momentum, evaluate, metric, leapfrog)
    is_accepted = accepts(flight.log_ratio(start), uniform)
    rate = is_accepted.double().mean()
    is_whole = rate.is_cpu and rate.item() == 1
    end = flight.end if is_whole else choose(is_accepted, flight.end, start)
    return end, Verdict(is_accepted, rate)


def adapted(
    size: float, acceptance: float, aim: float, bounds: tuple[float, float], gain: float = 1.5
) -> float:
    """A step's next size, which is larger if more than the aim was accepted."""
    growth = math.exp(gain * (acceptance - aim))
    if acceptance > 0.99:  # which says only that the step is too short, and not by how much
        growth = max(growth, 1.5)
    return min(max(size * growth, bounds[0]), bounds[1])
