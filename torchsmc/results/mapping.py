"""Functions of the parameters, as a posterior of their own."""

from collections.abc import Callable, Mapping
from typing import NoReturn

import torch
from torch import Tensor
from torch.distributions import Normal

from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.errors import ArgumentError, ArgumentTypeError, UnsupportedError, brief


class NoModel(Model):
    """A mapped posterior's. Its draws fit no model, so it holds only the device."""

    def __init__(self, device: torch.device) -> None:
        super().__init__({"unused": Normal(torch.zeros((), device=device), 1.0)})


def refuse_rows() -> NoReturn:
    raise UnsupportedError(
        "a mapped posterior has no model, so it knows nothing of rows",
        kind="mapped-posterior",
        remedy="Call this on the posterior that it was mapped from",
    )


def mapped(function: Callable[[Theta], Mapping[str, Tensor]], draws: Theta) -> Theta:
    """Checked, and in float64 on the draws' device."""
    if not callable(function):
        cause = f"map takes a function of the parameters, got {brief(repr(function))}"
        raise ArgumentTypeError(cause, kind="wrong-type", parameter="function")
    with torch.no_grad():
        # Copies, which the function may change in place.
        found = function({name: values.clone() for name, values in draws.items()})
    if not isinstance(found, Mapping) or not found or not all(isinstance(k, str) for k in found):
        raise ArgumentTypeError(
            f"the function must return a dict of tensors by name, got {brief(repr(found), 60)}",
            kind="wrong-type",
            parameter="function",
            remedy='Return one such as {"odds": theta["beta"].exp()}',
        )
    count, device = count_particles(draws), next(iter(draws.values())).device
    return {name: _checked(name, values, count).to(device) for name, values in found.items()}


def _checked(name: str, values: object, count: int) -> Tensor:
    try:
        tensor = torch.as_tensor(values).detach()
    except (TypeError, ValueError, RuntimeError):
        tensor = None
    if tensor is None or tensor.is_complex():
        cause = f"the function must give real numbers for {name!r}, got {brief(repr(values), 60)}"
        raise ArgumentTypeError(cause, kind="wrong-type", parameter=name)
    if tensor.shape[:1] != (count,):
        raise ArgumentError(
            f"the function must give {name!r} the shape [draws, ...] = [{count}, ...], got "
            f"{list(tensor.shape)}",
            kind="wrong-shape",
            parameter=name,
            remedy='It gets all draws at once, on axis 0, so an entry is theta["beta"][:, 0]',
        )
    # A copy, as a slice would keep all that it is a slice of.
    return tensor.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
