"""Hamiltonian steps that are exact where the metric is the target's own precision.

Such a target's trajectory is a rotation, and a quarter turn is an independent draw. A leapfrog step
follows it without error if its kicks last tan(h / 2) and its drift sin(h), for an angle h. A single
step through the quarter turn is Newton's step plus noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchsmc.runtime import rng

# One in this many trajectories is cut short at random. A chain in a tail, where the metric is
# wrong, would otherwise refuse every proposal.
SHORT_ODDS = 8
# A little past the quarter turn, which makes up for refusals and for skewed targets.
_TURN = 0.57 * math.pi
# More steps than this are worse than a shorter trajectory. Not sensitive.
_MAX_STEPS, _MAX_FINENESS = 8, 256
# Steps are made finer below the first rate of acceptance, and coarser above the second.
_LOW_ACCEPTANCE, _HIGH_ACCEPTANCE = 0.8, 0.96
# While climbing, a step is cut to a quarter this many times at most, to 1e-12 of Newton's.
_MAX_CUTS = 11


class Point(NamedTuple):
    #: Both `[size, chains]`.
    position: Tensor
    gradient: Tensor
    log_density: Tensor
    #: Nested tuples of tensors that go with the position, with the chains last.
    state: Any


Evaluate = Callable[[Tensor], Point]


@dataclass
class Integrator:
    """`factor` is a lower factor of the metric: `[size, size]`, or one for each chain."""

    #: Steps in a whole trajectory.
    fineness: int = 1
    least_fineness: int = 1
    #: Since the last `tune`.
    accepted: float = 0.0
    moves: int = 0

    def move(self, start: Point, evaluate: Evaluate, factor: Tensor, generator: Generator) -> Any:
        """Gives the state that each chain ends in."""
        shortening, threshold = rng.uniform((2, start.position.shape[1]), generator)
        angle = (shortening * SHORT_ODDS).clamp_max(1) * (_TURN / self.fineness)
        steps = min(self.fineness, _MAX_STEPS)
        end, log_ratio = _trajectory(start, evaluate, factor, angle, steps, generator)
        is_taken = threshold.log() < log_ratio
        rate = int(is_taken.count_nonzero()) / is_taken.numel()
        self.accepted, self.moves = self.accepted + rate, self.moves + 1
        return end.state if rate == 1 else choose(is_taken, end.state, start.state)

    def tune(self, may_coarsen: bool) -> None:
        rate = self.accepted / self.moves
        if rate < _LOW_ACCEPTANCE:
            growth = 2 if rate < _LOW_ACCEPTANCE / 2 else 1.25
            self.fineness = min(math.ceil(self.fineness * growth), _MAX_FINENESS)
        elif rate > _HIGH_ACCEPTANCE and may_coarsen:
            self.fineness = max(self.least_fineness, self.fineness * 3 // 4)
        self.accepted, self.moves = 0.0, 0


@dataclass
class Climber:
    """Newton's step with noise, cut until it does not go far down. It is no valid Markov move."""

    #: Whether to keep each coordinate's step within about 1, as logs of scales need.
    is_damped: bool = False
    #: Whether the last step began as near the top as the posterior's own draws are.
    was_near_top: bool = False

    def move(self, start: Point, evaluate: Evaluate, factor: Tensor, generator: Generator) -> Any:
        size, best = len(start.position), start.state
        rise = _solve(factor, start.gradient).square().sum(0)
        self.was_near_top = bool((rise < 4 * size + 16).all())
        if self.is_damped:
            damping = start.gradient.abs().nan_to_num(0, 0).T.diag_embed()
            factor = torch.linalg.cholesky_ex(factor @ factor.T + damping).L
        waiting = torch.ones_like(start.log_density, dtype=torch.bool)
        for cuts in range(_MAX_CUTS):
            angle = torch.full_like(start.log_density, math.pi / 2 / 4**cuts)
            end, _ = _trajectory(start, evaluate, factor, angle, 1, generator)
            is_taken = waiting & (end.log_density > start.log_density - 2 * math.sqrt(size))
            best, waiting = choose(is_taken, end.state, best), waiting & ~is_taken
            if not waiting.any():
                break
        return best


Mover = Integrator | Climber


def choose(is_new: Tensor, new: Any, old: Any) -> Any:
    """For each chain, one of two nested tuples of tensors."""
    if isinstance(new, Tensor):
        return new if new is old else new.where(is_new, old)
    parts = [choose(is_new, *pair) for pair in zip(new, old, strict=True)]
    return new._make(parts) if hasattr(new, "_make") else tuple(parts)


def _trajectory(
    start: Point,
    evaluate: Evaluate,
    factor: Tensor,
    angle: Tensor,
    steps: int,
    generator: Generator,
) -> tuple[Point, Tensor]:
    """Its end, and the log of the ratio for accepting that."""
    kick, drift = (angle / 2).tan(), angle.sin()
    first = rng.normal(start.position.shape, generator)
    point, momentum, push = start, first, kick * _solve(factor, start.gradient)
    for _ in range(steps):
        momentum = momentum + push
        point = evaluate(point.position + drift * _solve(factor.mT, momentum, upper=True))
        push = kick * _solve(factor, point.gradient)
        momentum = momentum + push
    kinetic = (momentum.square() - first.square()).sum(0) / 2
    return point, point.log_density - start.log_density - kinetic


def _solve(factor: Tensor, vectors: Tensor, upper: bool = False) -> Tensor:
    if factor.ndim == 2:
        return torch.linalg.solve_triangular(factor, vectors, upper=upper)
    return torch.linalg.solve_triangular(factor, vectors.T[..., None], upper=upper)[..., 0].T
