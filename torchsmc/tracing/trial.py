"""Trying a form against the `log_prob` that it was traced from."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc.data.batch import Batch, count_rows, split
from torchsmc.forms.form import Form
from torchsmc.runtime import rng
from torchsmc.runtime.supports import is_impossible
from torchsmc.tracing.graph import Untraceable

LogProb = Callable[[dict[str, Tensor], Batch], Tensor]
# Roundings by which two ways to one value may differ, and by which the inputs are shaken to see
# where cancellation makes that more. Judgements.
_ROUNDINGS, _SHAKE, _NUM_SHAKES = 256, 16, 4
# The share of its logarithm by which a number is rounded just before it underflows.
_LAST_DIGITS = 0.01


def require_agreement(
    form: Form, log_prob: LogProb, theta: dict[str, Tensor], batch: Batch
) -> None:
    """The form gets the particles and the rows in two parts, which shows any tie among them."""
    expected = log_prob(theta, batch)
    coefficients = torch.cat(list(map(form.coefficients, _halves(theta))))
    columns = list(map(form.columns, _halves(batch)))

    def values_at(coefficients: Tensor) -> Tensor:
        return torch.cat([form.log_prob(coefficients, part) for part in columns], 1)

    values, eps = values_at(coefficients), torch.finfo(expected.dtype).eps
    if is_impossible(expected).all():
        raise Untraceable("log_prob was not finite anywhere that it was tried")
    # A value near 0 may be the difference of two of the usual size.
    scale = expected.abs() + expected.abs().nan_to_num(posinf=0).median().clamp(max=1)
    excess = (values - expected).abs() - _ROUNDINGS * eps * scale
    is_apart = ~(excess <= 0) & ~(is_impossible(values) & is_impossible(expected))
    is_apart |= is_impossible(values) != is_impossible(expected)
    # Where a chance underflows, the form may have the logarithm that `log_prob` has lost.
    is_lost = is_impossible(expected) | (excess < -_LAST_DIGITS * expected)
    is_apart &= ~(is_lost & (values < math.log(torch.finfo(expected.dtype).tiny)))
    generator = rng.make_generator(0, values.device)
    for _ in range(_NUM_SHAKES):
        if not is_apart.any():
            return
        noise = _SHAKE * eps * rng.normal(coefficients.shape, generator).to(coefficients.dtype)
        shaken = values_at(coefficients * (1 + noise))
        is_apart &= ~(excess <= _SHAKE * (shaken - values).abs())
    if is_apart.any():
        particle, row = is_apart.nonzero()[0].tolist()
        raise Untraceable(
            f"its trace gave {values[particle, row]:.7g} for a row where log_prob gives "
            f"{expected[particle, row]:.7g}, as when rows or particles depend on each other"
        )


def _halves(batch: Batch) -> list[Batch]:
    return list(split(batch, -(-count_rows(batch) // 2)))
