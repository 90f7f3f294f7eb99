"""Derivatives in unconstrained space: a model's closed forms, or else autograd.

Where a model has no derivative the result is NaN, which then reaches every rank alike.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import repeat

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of
from torchsmc.core.evaluation import sum_rows
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.protocols import ByCoefficients
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, map_batch
from torchsmc.errors import InferenceError
from torchsmc.runtime.compiled import uncompiled
from torchsmc.runtime.devices import is_device_failure


def _raise_unless_about_derivatives(error: RuntimeError) -> None:
    """It is also what NumPy calls, in-place writes and operations with no derivative raise."""
    if isinstance(error, InferenceError) or is_device_failure(error):
        raise error


def _grad(output: Tensor, inputs: Sequence[Tensor], create_graph: bool = False) -> Sequence[Tensor]:
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    return torch.autograd.grad(output, inputs, create_graph=create_graph, materialize_grads=True)


def value_and_gradient(
    function: Callable[[Tensor], Tensor], positions: Tensor
) -> tuple[Tensor, Tensor]:
    try:
        with torch.enable_grad():
            tracked = positions.detach().requires_grad_()
            value = function(tracked)
            return value.detach(), _grad(value.sum(), [tracked])[0]
    except RuntimeError as error:
        _raise_unless_about_derivatives(error)
        return function(positions), torch.full_like(positions, math.nan)


def gradient_and_hessian(
    function: Callable[[Tensor], Tensor], centre: Tensor
) -> tuple[Tensor, Tensor]:
    """Of a function over particles. Copy i of `centre` yields row i, so one pass gives all."""
    try:
        with uncompiled(), torch.enable_grad():  # compiled code has no second derivatives
            copies = centre.repeat(len(centre), 1).requires_grad_()
            (gradients,) = _grad(function(copies).sum(), [copies], create_graph=True)
            (hessian,) = _grad(gradients.diagonal().sum(), [copies])
    except RuntimeError as error:
        _raise_unless_about_derivatives(error)
        return torch.full_like(centre, math.nan), centre.new_full((len(centre),) * 2, math.nan)
    return gradients[0].detach(), (hessian + hessian.T) / 2


def likelihood_gradient(
    space: Space,
    positions: Tensor,
    batches: Iterable[Batch],
    weights: Iterable[Tensor | None] | None = None,
) -> tuple[Tensor, Tensor]:
    rows = zip(batches, weights or repeat(None), strict=False)
    if (path := abilities_of(space.model).by_coefficients) is not None:
        return _through_coefficients(path, space, positions, rows)
    model, theta = space.model, space.constrain(positions)
    value = positions.new_zeros(len(positions))
    slopes = {name: torch.zeros_like(tensor) for name, tensor in theta.items()}
    for batch, counts in rows:
        part, part_slopes = _by_autograd(model, theta, batch, counts)
        value += part
        for name, slope in part_slopes.items():
            slopes[name] += slope

    def linearised(tracked: Tensor) -> Tensor:
        return torch.stack([(v * slopes[k]).sum() for k, v in space.constrain(tracked).items()])

    return value, value_and_gradient(linearised, positions)[1]


def _through_coefficients(
    path: ByCoefficients,
    space: Space,
    positions: Tensor,
    rows: Iterable[tuple[Batch, Tensor | None]],
) -> tuple[Tensor, Tensor]:
    """Autograd goes once from the positions to the coefficients, and never meets a row."""
    with torch.enable_grad():
        tracked = positions.detach().requires_grad_()
        coefficients = path.coefficients(space.constrain(tracked))
    parts = (path.row_sums(coefficients.detach(), *each, True) for each in rows)
    value, slopes = next(parts, (positions.new_zeros(len(positions)), None))
    if slopes is None or not coefficients.requires_grad:
        return sum((part for part, _ in parts), value), torch.zeros_like(positions)
    for part, part_slopes in parts:
        value, slopes = value.add_(part), slopes.add_(part_slopes)
    try:
        with torch.enable_grad():
            return value, _grad((coefficients * slopes).sum(), [tracked])[0]
    except RuntimeError as error:
        _raise_unless_about_derivatives(error)
        return value, torch.full_like(positions, math.nan)


def _by_autograd(
    model: Model, theta: Theta, batch: Batch, weights: Tensor | None
) -> tuple[Tensor, Theta]:
    tracked = {
        k: v.detach().requires_grad_()
        for k, v in evaluation.in_working_dtype(model, theta, batch).items()
    }
    slopes = {name: torch.zeros_like(tensor) for name, tensor in theta.items()}
    value = torch.zeros(count_particles(theta), dtype=torch.float64, device=model.device)
    try:
        # One tile's graph at a time.
        for tile, counts in evaluation.weighted_tiles(model, len(value), batch, weights):
            with torch.enable_grad():
                part = sum_rows(
                    evaluation.checked_log_prob(model, tracked, _trackable(tile)), counts
                )
                gradients = _grad(part.sum(), list(tracked.values()))
            value += part.detach()
            for name, gradient in zip(tracked, gradients, strict=True):
                slopes[name] += gradient
    except RuntimeError as error:
        _raise_unless_about_derivatives(error)
        return evaluation.log_likelihood(model, theta, batch, weights), {
            k: v * math.nan for k, v in slopes.items()
        }
    return value, slopes


def likelihood_expansion(
    space: Space, centre: Tensor, batch: Batch, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The gradient and Hessian of a batch's log-likelihood at one position."""
    model = space.model
    if weights is None and (path := abilities_of(model).by_coefficients):
        closed = path.likelihood_expansion(space.constrain(centre[None]), batch)
        if closed is not None:
            return closed
    gradient, hessian = torch.zeros_like(centre), centre.new_zeros(len(centre), len(centre))

    def log_prob(tile: Batch, counts: Tensor | None, copies: Tensor) -> Tensor:
        values = evaluation.checked_log_prob(model, space.constrain(copies), tile)
        return values if counts is None else values * counts.to(values.dtype)

    for tile, counts in evaluation.weighted_tiles(model, len(centre), _trackable(batch), weights):
        tile_gradient, tile_hessian = gradient_and_hessian(partial(log_prob, tile, counts), centre)
        gradient, hessian = gradient + tile_gradient, hessian + tile_hessian
    return gradient, hessian


def _trackable(batch: Batch) -> Batch:
    # Autograd refuses tensors that were made under inference_mode.
    return map_batch(lambda leaf: leaf.clone() if leaf.is_inference() else leaf, batch)
