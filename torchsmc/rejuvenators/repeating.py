"""Calling a rejuvenator: a user writes one step, and how often it runs is decided here."""

from dataclasses import replace

from torch import Generator, Tensor

from torchsmc.density.cloud import Cloud
from torchsmc.density.target import Target, terms_of
from torchsmc.errors import ArgumentError, InferenceError
from torchsmc.problems import Problem
from torchsmc.rejuvenators.base import Move, Rejuvenator
from torchsmc.rejuvenators.mixing import MIXED, UNMIXED, Memory

# As many as the default `max_steps` of `MetropolisHastings`.
_MAX_CALLS = 100


def move_until_mixed(
    rejuvenator: Rejuvenator, cloud: Cloud, target: Target, generator: Generator
) -> Move:
    name, memory = type(rejuvenator).__name__, None
    for calls in range(1, _MAX_CALLS + 1):
        # A copy, in case the move writes into it.
        result = rejuvenator.move(
            replace(cloud, positions=cloud.positions.clone()), target, generator
        )
        move = _checked(result if isinstance(result, Move) else Move(result), cloud, name)
        if isinstance(result, Move) or rejuvenator.needs == "cloud":
            return move
        memory = memory or Memory(cloud.positions, cloud.inflation)
        acceptance = float((move.positions != cloud.positions).any(1).double().mean())
        log_density = None if cloud.log_density is None else target.log_prob(move.positions)
        cloud = replace(cloud, positions=move.positions, log_density=log_density)
        terms_of(target).keep_only(cloud.positions)
        move = Move(cloud.positions, log_density, acceptance, calls)
        if (left := memory(cloud.positions)) < MIXED:
            break
    warning = Problem(
        "rejuvenator-not-mixed",
        f"{name} did not mix in {_MAX_CALLS} calls, so a high ESS proves nothing",
        "Tune its steps, or use MetropolisHastings",
    )
    return replace(move, warning=warning if left > UNMIXED else None)


def _checked(move: Move, cloud: Cloud, name: str) -> Move:
    positions, shape = move.positions, cloud.positions.shape
    if not isinstance(positions, Tensor) or positions.shape != shape:
        cause = f"{name}.move must return positions of shape {list(shape)}"
        raise ArgumentError(cause, kind="move-shape", parameter="rejuvenator")
    if not positions.isfinite().all():
        cause = f"{name}.move returned positions that are not finite"
        raise InferenceError(cause, kind="move-not-finite", parameter="rejuvenator")
    return replace(move, positions=positions.detach().double())
