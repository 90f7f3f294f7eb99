"""The two ways to take a joint step: up towards the mode, and then in the posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchsmc.numerics.hamiltonian import Leapfrog, Point, State, adapted, leap, step
from torchsmc.numerics.hamiltonian_metrics import PartlyDense, Precision
from torchsmc.numerics.newton import Foothold, climb
from torchsmc.runtime import rng

# One in this many trajectories is cut short at random. A chain in a tail, where the metric is
# wrong, would otherwise refuse every proposal.
_SHORT_ODDS = 8
# A little past the quarter turn, which makes up for refusals and for skewed targets.
_TURN = 0.57 * math.pi
# More steps than this are worse than a shorter trajectory. Not sensitive.
_MAX_STEPS, _MAX_FINENESS = 8, 256
# Steps are made finer below the first rate of acceptance, and coarser above the second.
_LOW_ACCEPTANCE, _HIGH_ACCEPTANCE = 0.8, 0.96
# While climbing, a step is cut to a quarter this many times at most, to 1e-12 of Newton's.
_MAX_CUTS = 11

Evaluate = Callable[[Tensor], Point[Tensor, State]]
JointMetric = Precision | PartlyDense


def shortening(uniform: Tensor) -> Tensor:
    """The share of a whole trajectory that is taken, which is mostly 1."""
    return (uniform * _SHORT_ODDS).clamp_max(1)


@dataclass
class Hamiltonian:
    """Turns about a quarter of an orbit. Its fields are saved by name."""

    #: Steps in a whole trajectory.
    fineness: int = 1
    least_fineness: int = 1
    #: Since the last `tune`.
    accepted: Tensor | float = 0.0
    moves: int = 0

    def move(
        self,
        start: Point[Tensor, State],
        evaluate: Evaluate[State],
        metric: JointMetric,
        generator: Generator,
    ) -> State:
        length, threshold = rng.uniform((2, start.position.shape[1]), generator)
        angle = shortening(length) * (_TURN / self.fineness)
        leapfrog = Leapfrog.turning(angle, min(self.fineness, _MAX_STEPS))
        momentum = rng.normal(start.position.shape, generator)
        end, verdict = step(start, evaluate, metric, leapfrog, momentum, threshold)
        self.count(verdict.rate)
        return end.state

    def count(self, rate: Tensor | float) -> None:
        self.accepted, self.moves = self.accepted + rate, self.moves + 1

    def tune(self, may_coarsen: bool) -> None:
        rate = float(self.accepted) / self.moves
        bounds = 1 / _MAX_FINENESS, 1 / self.least_fineness
        if rate < _LOW_ACCEPTANCE:
            self.fineness = math.ceil(1 / adapted(1 / self.fineness, rate, _LOW_ACCEPTANCE, bounds))
        elif rate > _HIGH_ACCEPTANCE and may_coarsen:
            self.fineness = int(1 / adapted(1 / self.fineness, rate, _LOW_ACCEPTANCE, bounds))
        self.accepted, self.moves = 0.0, 0


@dataclass
class Climber:
    """Newton's step with noise, cut until it does not go far down. It is no valid Markov move."""

    #: Whether to keep each coordinate's step within about 1, as logs of scales need.
    is_damped: bool = False
    #: Whether the last step began as near the top as the posterior's own draws are.
    was_near_top: bool = False

    def move(
        self,
        start: Point[Tensor, State],
        evaluate: Evaluate[State],
        metric: JointMetric,
        generator: Generator,
    ) -> State:
        size, nothing = len(start.position), torch.zeros_like(start.log_density)
        rise = metric.squared_length(metric.force(start.gradient))
        self.was_near_top = bool((rise < 4 * size + 16).all())
        if self.is_damped:
            metric = metric.stiffened(start.gradient.abs().nan_to_num(0, 0))

        def advance(_: Foothold[State], length: Tensor) -> Foothold[State]:
            kick, drift, _count = Leapfrog.turning(length * (math.pi / 2))
            noise = rng.normal(start.position.shape, generator)
            end = evaluate(leap(start, noise, metric, kick, drift)[0])
            return Foothold(end.log_density, nothing, end.state)  # one step is all

        here, slack = Foothold(start.log_density, nothing + 1, start.state), 2 * math.sqrt(size)
        return climb(
            here, advance, tolerance=0, max_trials=_MAX_CUTS, slack=lambda _: slack
        ).top.held


Mover = Hamiltonian | Climber
