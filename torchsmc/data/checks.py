"""Checking rows before they touch a posterior."""

from collections.abc import Iterable

import torch

from torchsmc.data.batch import Batch, count_rows, split, take, to_device
from torchsmc.devices import validation
from torchsmc.errors import DataError, RowError
from torchsmc.model import Model, Theta
from torchsmc.particles import Cloud
from torchsmc.space import Space, overrides

_CHECKED_ROWS = 2**15
_NUM_CHECKED_PARTICLES = 5


def check_rows(model: Model, batch: Batch) -> None:
    model.check(batch)
    if _relies_on_torch(model):
        space = Space(model)
        for number, part in enumerate(split(batch, _CHECKED_ROWS)):
            # With as many particles as rows, a wrong broadcast would go unseen.
            positions = space.landmarks(3 if count_rows(part) == 2 else 2)
            part = model._prepare(to_device(part, model.device))
            if found := _outside_support(model, space.constrain(positions), part):
                raise RowError(number * _CHECKED_ROWS + found[0], found[1])


def check_supports(space: Space, cloud: Cloud, batches: Iterable[Batch]) -> None:
    """Make sure that the cloud has not been drawn to where a density's formula does not hold."""
    if _relies_on_torch(space.model):
        theta = space.constrain(cloud.spread_out(_NUM_CHECKED_PARTICLES))
        for part in (part for batch in batches for part in split(batch, _CHECKED_ROWS)):
            if found := _outside_support(space.model, theta, part):
                raise DataError(found[1])


def _relies_on_torch(model: Model) -> bool:
    return overrides(model, "log_prob") and not overrides(model, "check")


def _outside_support(model: Model, theta: Theta, batch: Batch) -> tuple[int, str] | None:
    """A row that torch's own checks refuse, and why. Sampling runs with those turned off."""
    theta = model._cast(theta, batch)
    if _complaint(model, theta, batch) is None:
        return None
    for particle in split(theta, 1):
        # A row outside a support that depends on the parameters is fine if it gets no probability.
        with validation(False):
            values = model._checked_log_prob(particle, batch)[0]
        rows = (~values.isneginf()).nonzero()[:, 0]
        while len(rows) > 1:
            first, second = torch.tensor_split(rows, 2)
            rows = first if _complaint(model, particle, take(batch, first)) else second
        if len(rows) and (complaint := _complaint(model, particle, take(batch, rows))):
            return int(rows), (
                f"{complaint}. If the support depends on the parameters, make log_prob -inf "
                "outside it with torch.where, and build the distribution with validate_args=False"
            )
    return None


def _complaint(model: Model, theta: Theta, batch: Batch) -> str | None:
    try:
        with validation(True):
            model._checked_log_prob(theta, batch)
    except ValueError as error:
        if str(error).startswith("Expected value argument"):
            return " ".join(str(error).split())
        if not str(error).startswith("Expected parameter"):
            raise
    return None
