"""Where a user, or a module's own weights, say that the search should begin."""

from collections.abc import Mapping
from contextlib import suppress

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.space import Block, Space
from torchsmc.errors import ArgumentError, ArgumentTypeError, brief
from torchsmc.runtime import repeatable, rng

# Prior draws, whose median stands for a parameter that is not given. Not sensitive.
_NUM_DRAWS = 33


def start_position(space: Space, start: Mapping[str, object] | None) -> Tensor | None:
    """`[dimension]`, unconstrained. None if neither the user nor the model has any values."""
    if not isinstance(start, Mapping | None):
        raise ArgumentTypeError(
            f"start must be a dict of values by parameter, got {brief(repr(start))}",
            kind="wrong-type",
            parameter="start",
        )
    known: dict[str, Tensor] = {}
    for name, value in abilities_of(space.model).start.items():
        with suppress(ArgumentError):  # an untrained weight may lie outside its prior
            known[name] = _unconstrained(space, name, value)
    known |= {name: _unconstrained(space, name, value) for name, value in (start or {}).items()}
    if not known:
        return None
    draws = space.sample_declared(_NUM_DRAWS, rng.make_generator(0, space.model.device))
    position = repeatable.median(draws)
    for name, free in known.items():
        position[space.blocks[name].columns] = free.flatten()
    return position


def _unconstrained(space: Space, name: str, given: object) -> Tensor:
    if name not in space.blocks:
        raise ArgumentError(
            f"start names {name!r}, and the parameters are {brief(list(space.blocks))}",
            kind="unknown-parameter",
            parameter="start",
        )
    block = space.blocks[name]
    value = _shaped(name, given, block, space.model.device)
    free = block.unconstrain(value[None])
    back = value if block.transform is None else block.transform(free)[0]
    # Only a value inside the support comes back as itself, and one on its edge is infinitely far.
    is_inside = block.transform is None or bool(free.abs().max() < 700)
    if not (is_inside and free.isfinite().all() and torch.allclose(back, value, 1e-4, 1e-7)):
        raise ArgumentError(
            f"start[{name!r}] must be finite and strictly inside {block.support}, got "
            f"{brief(value.tolist())}",
            kind="out-of-range",
            parameter="start",
        )
    return free


def _shaped(name: str, given: object, block: Block, device: torch.device) -> Tensor:
    try:
        value = torch.as_tensor(given, dtype=torch.float64, device=device).detach()
    except (TypeError, ValueError, RuntimeError):
        cause = f"start[{name!r}] must hold numbers, got {brief(repr(given))}"
        raise ArgumentTypeError(cause, kind="wrong-type", parameter="start") from None
    try:
        return value.broadcast_to(block.shape)
    except RuntimeError:
        raise ArgumentError(
            f"start[{name!r}] has shape {list(value.shape)}, not {list(block.shape)}",
            kind="wrong-shape",
            parameter="start",
            remedy="Give one value, with no axis for the particles",
        ) from None
