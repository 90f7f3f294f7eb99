"""Checking rows before they touch a posterior."""

import torch

from torchsmc.data.batch import Batch, count_rows, take, to_device
from torchsmc.devices import validation
from torchsmc.errors import RowError
from torchsmc.model import Model, Theta
from torchsmc.space import Space, overrides


def check_rows(model: Model, batch: Batch) -> None:
    model.check(batch)
    if not overrides(model, "check"):
        for start in range(0, count_rows(batch), 2**15):
            try:
                _try_out(model, take(batch, slice(start, start + 2**15)))
            except RowError as error:
                raise RowError(start + error.row, error.problem) from None


def _try_out(model: Model, batch: Batch) -> None:
    """Run `log_prob` with torch's own checks on, which sampling turns off."""
    batch = model._prepare(to_device(batch, model.device))
    space = Space(model)
    # With as many particles as rows, a wrong broadcast would go unseen.
    theta = model._cast(space.constrain(space.landmarks(3 if count_rows(batch) == 2 else 2)), batch)
    if _complaint(model, theta, batch) is None:
        return
    # A row outside a support that depends on the parameters is fine, if it gets no probability.
    theta = {name: value[:1] for name, value in theta.items()}
    with validation(False):
        rows = (~model._checked_log_prob(theta, batch)[0].isneginf()).nonzero()[:, 0]
    while len(rows) > 1:
        first, second = torch.tensor_split(rows, 2)
        rows = first if _complaint(model, theta, take(batch, first)) else second
    if len(rows) and (complaint := _complaint(model, theta, take(batch, rows))):
        raise RowError(int(rows), complaint)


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
