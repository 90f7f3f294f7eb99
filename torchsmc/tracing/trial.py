"""Trying a form against the `log_prob` that it was traced from."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchsmc.data.batch import Batch, count_rows, leaves, split
from torchsmc.data.sparse import is_sparse
from torchsmc.forms.form import Form
from torchsmc.runtime import rng
from torchsmc.runtime.supports import is_impossible
from torchsmc.tracing.graph import Untraceable

LogProb = Callable[[dict[str, Tensor], Batch], Tensor]
# Roundings by which two ways to one value may differ, and by which the inputs are shaken to see
# where cancellation makes that more. Judgements.
_ROUNDINGS, _SHAKE, _NUM_SHAKES = 256, 16, 4
# torch cuts softplus short by more than float64 rounds.
_LEAST_ROUNDING = 1e-10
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

    values, precision = values_at(coefficients), torch.finfo(leaves(theta)[0].dtype)
    eps = max(precision.eps, _LEAST_ROUNDING)
    matrices = (matrix for part in columns for matrix in part.matrices if not is_sparse(matrix))
    if not all(matrix.isfinite().all() for matrix in matrices):  # no mask would hide its slopes
        raise Untraceable("log_prob multiplies the parameters by a matrix that is not finite")
    if is_impossible(expected).all():
        raise Untraceable("log_prob was not finite anywhere that it was tried")
    # A value near 0 may be the difference of two of the usual size.
    scale = expected.abs() + expected.abs().nan_to_num(posinf=0).median().clamp(max=1)
    excess = (values - expected).abs() - _ROUNDINGS * eps * scale
    is_apart = ~(excess <= 0) & ~(is_impossible(values) & is_impossible(expected))
    is_apart |= is_impossible(values) != is_impossible(expected)
    # Where a chance underflows, the form may have the logarithm that `log_prob` has lost.
    is_lost = is_impossible(expected) | (excess < -_LAST_DIGITS * expected)
    is_apart &= ~(is_lost & (values < math.log(precision.tiny)))
    generator = rng.make_generator(0, values.device)
    for _ in range(_NUM_SHAKES):
        if not is_apart.any():
            return
        shaken = values_at(_shaken(coefficients, eps, generator))
        is_apart &= ~(excess <= _SHAKE * (shaken - values).abs())
    if is_apart.any():
        particle, row = is_apart.nonzero()[0].tolist()
        raise Untraceable(
            f"its trace gave {values[particle, row]:.7g} for a row where log_prob gives "
            f"{expected[particle, row]:.7g}, as when rows or particles depend on each other"
        )


def require_same_sums(
    sums: Tensor, log_prob: LogProb, theta: dict[str, Tensor], batch: Batch
) -> None:
    """`sums` are over the rows, for each particle, as a fit's kernel has them."""
    expected = log_prob(theta, batch).double()
    eps = max(torch.finfo(leaves(theta)[0].dtype).eps, _LEAST_ROUNDING)
    excess = (sums - expected.sum(1)).abs() - _ROUNDINGS * eps * (1 + expected.abs()).sum(1)
    is_apart = ~(excess <= 0) & ~is_impossible(expected).any(1)
    if is_apart.any():
        generator = rng.make_generator(0, sums.device)
        shaken = log_prob({k: _shaken(v, eps, generator) for k, v in theta.items()}, batch)
        is_apart &= ~(excess <= (shaken - expected).abs().sum(1))
    if is_apart.any():
        particle = int(is_apart.nonzero()[0])
        raise Untraceable(
            f"at the posterior the trace gave {sums[particle]:.7g} for {count_rows(batch)} rows "
            f"where log_prob gives {expected[particle].sum():.7g}"
        )


def _shaken(values: Tensor, eps: float, generator: Generator) -> Tensor:
    return values * (1 + _SHAKE * eps * rng.normal(values.shape, generator)).to(values.dtype)


def _halves(batch: Batch) -> list[Batch]:
    return list(split(batch, -(-count_rows(batch) // 2)))
