"""Trying a form against the `log_prob` that it was traced from."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchsmc.data.batch import Batch, count_rows, leaves, split
from torchsmc.data.sparse import is_sparse
from torchsmc.forms.form import Columns, Form
from torchsmc.forms.formula import Formula, Step
from torchsmc.runtime import rng
from torchsmc.runtime.supports import is_impossible
from torchsmc.tracing.graph import Untraceable

Theta = dict[str, Tensor]
LogProb = Callable[[Theta, Batch], Tensor]
# Roundings by which two ways to one value may differ, and by which a formula is shaken to see
# where cancellation makes that more. Judgements.
_ROUNDINGS, _SHAKE, _NUM_SHAKES = 256, 16, 6
# torch cuts softplus short by more than float64 rounds.
_LEAST_ROUNDING = 1e-10
# The share of its logarithm by which a number is rounded just before it underflows.
_LAST_DIGITS = 0.01
#: Flags and levels pass through these, and must stay whole.
_UNSHAKEN = {"constant", "column", "add", "sub", "mul", "neg", "abs", "less", "equal", "where"}


def require_agreement(form: Form, log_prob: LogProb, theta: Theta, batch: Batch) -> None:
    """The form gets the particles and the rows in two parts, which shows any tie among them."""
    expected = log_prob(theta, batch)
    if is_impossible(expected).all():
        raise Untraceable("log_prob was not finite anywhere that it was tried")
    coefficients = torch.cat(list(map(form.coefficients, _halves(theta))))
    columns = list(map(form.columns, _halves(batch)))
    matrices = (matrix for part in columns for matrix in part.matrices if not is_sparse(matrix))
    if not all(matrix.isfinite().all() for matrix in matrices):  # no mask would hide its slopes
        raise Untraceable("log_prob multiplies the parameters by a matrix that is not finite")
    values, eps = _values(form, coefficients, columns), _rounding(theta)
    # A value near 0 may be the difference of two of the usual size.
    scale = expected.abs() + expected.abs().nan_to_num(posinf=0).median().clamp(max=1)
    excess = (values - expected).abs() - _ROUNDINGS * eps * scale
    is_apart = torch.where(is_impossible(expected), ~is_impossible(values), ~(excess <= 0))
    # Where a chance underflows, the form may have the logarithm that `log_prob` has lost.
    is_lost = is_impossible(expected) | (excess < -_LAST_DIGITS * expected)
    is_apart &= ~(is_lost & (values < math.log(torch.finfo(leaves(theta)[0].dtype).tiny)))
    for noise in _noises(form, coefficients, columns, eps) if is_apart.any() else ():
        is_apart &= ~(noise.isinf() | (excess <= _SHAKE * noise))
    if is_apart.any():
        particle, row = is_apart.nonzero()[0].tolist()
        raise Untraceable(
            f"its trace gave {values[particle, row]:.7g} for a row where log_prob gives "
            f"{expected[particle, row]:.7g}, as when rows or particles depend on each other"
        )


def require_same_sums(
    sums: Tensor, form: Form, log_prob: LogProb, theta: Theta, batch: Batch
) -> None:
    """`sums` are over the rows, for each particle, as a fit's kernel has them."""
    expected, eps = log_prob(theta, batch).double(), _rounding(theta)
    excess = (sums - expected.sum(1)).abs() - _ROUNDINGS * eps * (1 + expected.abs()).sum(1)
    is_apart = ~(excess <= 0) & ~is_impossible(expected).any(1)
    if is_apart.any():
        generator = rng.make_generator(0, sums.device)
        # The kernel's coefficients are float64, so `log_prob` may be the one that rounds.
        shaken = log_prob({k: _shaken(v, eps, generator) for k, v in theta.items()}, batch)
        for noise in _noises(form, form.coefficients(theta), [form.columns(batch)], eps):
            is_apart &= ~(excess <= (noise + (shaken - expected).abs()).sum(1))
    if is_apart.any():
        particle = int(is_apart.nonzero()[0])
        raise Untraceable(
            f"at the posterior the trace gave {sums[particle]:.7g} for {count_rows(batch)} rows "
            f"where log_prob gives {expected[particle].sum():.7g}"
        )


def _values(form: Form, coefficients: Tensor, columns: Sequence[Columns]) -> Tensor:
    return torch.cat([form.log_prob(coefficients, part) for part in columns], 1)


def _noises(
    form: Form, coefficients: Tensor, columns: Sequence[Columns], eps: float
) -> Iterator[Tensor]:
    """How far values move under other roundings: infinitely, if these decide what is possible."""
    values, generator = _values(form, coefficients, columns), rng.make_generator(0, "cpu")
    for _ in range(_NUM_SHAKES):
        other = replace(form, formula=_shaken_formula(form.formula, eps, generator))
        shaken = _values(other, _shaken(coefficients, eps, generator), columns)
        noise = (shaken - values).abs().masked_fill(is_impossible(values), 0)
        yield noise.masked_fill(is_impossible(shaken) != is_impossible(values), math.inf)


def _shaken_formula(formula: Formula, eps: float, generator: Generator) -> Formula:
    factors = _shaken(torch.ones(len(formula.steps), device="cpu").double(), eps, generator)
    steps: list[Step] = []
    places: list[int] = []
    for step, factor in zip(formula.steps, factors.tolist(), strict=True):
        steps.append(step._replace(arguments=tuple(places[k] for k in step.arguments)))
        if step.operation not in _UNSHAKEN:
            steps += [Step("constant", number=factor), Step("mul", (len(steps) - 1, len(steps)))]
        places.append(len(steps) - 1)
    return Formula(tuple(steps))


def _shaken(values: Tensor, eps: float, generator: Generator) -> Tensor:
    return values * (1 + _SHAKE * eps * rng.normal(values.shape, generator)).to(values)


def _rounding(theta: Theta) -> float:
    return max(torch.finfo(leaves(theta)[0].dtype).eps, _LEAST_ROUNDING)


def _halves(batch: Batch) -> list[Batch]:
    return list(split(batch, -(-count_rows(batch) // 2)))
