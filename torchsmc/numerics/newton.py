"""The damped Newton method, for one problem or for many at once.

The caller knows its curvature, be it dense, in blocks or remembered from past steps, and so works
out each step. `climb` decides how much of it to take, and when to stop. It is elementwise, so it
also runs inside a compiled kernel.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsmc.kernels import values
from torchsmc.kernels.values import Repeat, Value, choose
from torchsmc.runtime.replay import replayed

#: For many problems, nested tuples of values with the problems last. For one, anything.
Held = TypeVar("Held")
#: Relative to the diagonal. A flatter direction is rounding error.
_LEAST_CURVATURE = 1e-14


class Foothold(NamedTuple, Generic[Held]):
    """Where a climb stands. `height` and `promise` are `[problems]`, or `[]` for one."""

    #: NaN counts as lower than anything.
    height: Value
    #: gradient · step, which for Newton's step is its squared length in sds. Zero ends the climb.
    promise: Value
    #: The point, the step from it, and whatever else should go with them.
    held: Held


class Ascent(NamedTuple, Generic[Held]):
    top: Foothold[Held]
    #: The share of the step from there that would be tried next.
    length: Value

    @property
    def promise(self) -> Value:
        """Above the tolerance only if the climb ran out of trials."""
        return self.top.promise * self.length


def climb(
    start: Foothold[Held],
    advance: Callable[[Foothold[Held], Value], Foothold[Held]],
    *,
    tolerance: float,
    max_trials: int,
    slack: Callable[[Value], Value | float] = lambda height: 0.0,
    cut: float = 0.25,
    repeat: Repeat = values.repeat,
) -> Ascent[Held]:
    """Take each step that rises and cut each that does not, until none promises `tolerance`.

    Args:
        advance: From a foothold, the one at `length` times its step. It is called once a trial.
            A problem that has ended has a length of zero, and what is found for it is ignored.
        slack: How far below a height still counts as a rise, as for rounding or noise.
        repeat: A kernel's loop, if the values are lanes.
    """

    def unsettled(ascent: Ascent[Held]) -> Value:
        return ascent.promise - tolerance

    def trial(_: int, ascent: Ascent[Held]) -> Ascent[Held]:
        (here, length), goes_on = ascent, ascent.promise > tolerance
        there = advance(here, torch.where(goes_on, length, 0.0))
        # A lone problem is chosen by a look at its flag, and a table of them changes its shape.
        judge = _replayed_judge if isinstance(length, Tensor) and length.ndim == 1 else _judge
        return judge(ascent, there, goes_on, slack(here.height), cut)

    zero = start.promise.clamp_min(0).clamp_max(0)  # a product with zero would be NaN at infinity
    return repeat((0, max_trials), trial, Ascent(start, zero + 1), unsettled)[1]


def _judge(
    ascent: Ascent[Held], there: Foothold[Held], goes_on: Value, slack: Value | float, cut: float
) -> Ascent[Held]:
    here, length = ascent
    rose = there.height > torch.where(goes_on, here.height - slack, torch.inf)
    length = torch.where(rose, 1.0, torch.where(goes_on, length * cut, length))
    return Ascent(choose(rose, there, here), length)


_replayed_judge = replayed(_judge)


class NewtonStep(NamedTuple):
    """From a point of a dense problem. The vectors are `[size]`."""

    point: Tensor
    step: Tensor
    promise: Tensor
    #: Of the covariance -hessian⁻¹. Lower, if the problem is concave here.
    factor: Tensor
    is_concave: bool


def newton_step(point: Tensor, gradient: Tensor, hessian: Tensor) -> NewtonStep:
    """Curvatures count by their size, so that it climbs. If they overflow, it promises nothing."""
    scale = hessian.diagonal().abs().sqrt()
    precision, identity = -hessian / scale / scale[:, None], torch.ones_like(scale).diag()
    if not precision.isfinite().all() & gradient.isfinite().all():
        return NewtonStep(point, torch.zeros_like(point), point.new_zeros(()), identity, False)
    # Reversing the axes gives precision = U U' with U upper, whose inverse transpose is lower.
    reversed_factor, info = torch.linalg.cholesky_ex(precision.flip(0, 1))
    if failed := bool(info):
        curvatures, axes = torch.linalg.eigh(precision)
        factor = axes / curvatures.abs().clamp_min(_LEAST_CURVATURE).sqrt() / scale[:, None]
    else:
        lower = reversed_factor.flip(0, 1).T * scale
        factor = torch.linalg.solve_triangular(lower, identity, upper=False)
    standard = gradient @ factor
    return NewtonStep(point, factor @ standard, standard @ standard, factor, not failed)


def climb_dense(
    start: Tensor,
    step_at: Callable[[Tensor], NewtonStep],
    heights: Callable[[Tensor], Tensor],
    *,
    tolerance: float,
    max_trials: int,
    powers: range = range(6, -25, -1),
) -> NewtonStep:
    """`climb`, for one problem whose `heights` at many points cost less than one `step_at`.

    A trial takes the highest of the step's multiples by these `powers` of two. The result is from
    the last call of `step_at`, with its step and promise cut as far as they had to be.
    """
    multiples = start.new_tensor([2.0**power for power in powers])[:, None]

    def advance(here: Foothold[NewtonStep], length: Tensor) -> Foothold[NewtonStep]:
        point, step = here.held.point, here.held.step
        points = torch.cat([point[None], point + length * multiples * step])
        if not (best := int(heights(points).argmax())):
            return here
        found = step_at(points[best])
        # Only heights from one call are compared, as they share their rounding. So this is a rank.
        return Foothold(here.height + 1, found.promise, found)

    first = step_at(start)
    if not first.promise > tolerance:
        return first
    ascent = climb(
        Foothold(start.new_zeros(()), first.promise, first),
        advance,
        tolerance=tolerance,
        max_trials=max_trials,
        cut=2.0 ** powers[-1],
    )
    last = ascent.top.held
    return last._replace(step=last.step * ascent.length, promise=ascent.promise)
