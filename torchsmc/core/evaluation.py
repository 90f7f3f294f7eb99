"""A model's sums and averages over rows: by a fast path if it has one, or a tile at a time."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.failures import surviving
from torchsmc.core.hints import add_hints
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.protocols import PooledPredictions
from torchsmc.data.batch import (
    Batch,
    count_bytes,
    count_rows,
    joined,
    leaves,
    map_batch,
    refuse_nonfinite,
)
from torchsmc.data.sparse import is_sparse
from torchsmc.data.text import Text, needs_numbers, places_of_text
from torchsmc.errors import ArgumentError, DataError
from torchsmc.runtime import heartbeat, private
from torchsmc.runtime.compiled import compiled_if_possible
from torchsmc.runtime.supports import guarded


def prepared(model: Model, batch: Batch) -> Batch:
    """Checked rows as `log_prob` gets them."""
    return abilities_of(model).prepare(batch)


def in_working_dtype(model: Model, theta: Theta, batch: Batch) -> Theta:
    dtype = abilities_of(model).working_dtype(batch)
    return {name: value.to(dtype) for name, value in theta.items()}


def checked_log_prob(model: Model, theta: Theta, batch: Batch) -> Tensor:
    return _guarded_log_prob(model, in_working_dtype(model, theta, batch), batch)


def _guarded_log_prob(model: Model, theta: Theta, batch: Batch) -> Tensor:
    num_rows = count_rows(batch)

    def log_prob(theta: Theta, batch: Batch) -> Tensor:
        values, expected = model.log_prob(theta, batch), [count_particles(theta), num_rows]
        return require_shape(values, expected, model, "log_prob", "[particles, rows]")

    return surviving(lambda some: guarded(partial(on_rows, log_prob, some, batch)), theta, num_rows)


def require_shape(values: object, shape: list[int], model: Model, method: str, axes: str) -> Tensor:
    if not isinstance(values, Tensor) or list(values.shape) != shape:
        got = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        # Slicing off the first rows, to pair each with the one before, leaves too few.
        lagged = len(got) == len(shape) == 2 and got[0] == shape[0]
        raise ArgumentError(
            f"{type(model).__name__}.{method} must return shape {axes} = {shape}, got {got}",
            kind="wrong-shape",
            parameter=method,
            remedy="For lags, see docs/time-series.md" if lagged else "",
        )
    return values


def on_rows(method: Callable[[Theta, Batch], Tensor], theta: Theta, batch: Batch) -> Tensor:
    """Call what may be a user's code."""
    heartbeat.beat()
    call = partial(method, theta, map_batch(private.transposable, batch))
    try:
        return compiled_if_possible(call, count_particles(theta), partial(count_bytes, batch))
    except Exception as error:
        if (places := places_of_text(batch)) and f"'{Text.__name__}'" in str(error):
            raise needs_numbers(places) from error
        add_hints(error, batch)
        raise


def for_each_row(method: Callable[[Theta, Batch], Tensor], theta: Theta, x: Batch) -> Tensor:
    """Call what may be a user's `simulate` or `predict`, and check the shape that it gives."""
    values, shape = on_rows(method, theta, x), [count_particles(theta), count_rows(x)]
    if not isinstance(values, Tensor) or list(values.shape[:2]) != shape:
        got = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        name = getattr(method, "__name__", "simulate").replace("_simulate_mean", "predict")
        raise ArgumentError(
            f"{name} must return shape [particles, rows, ...] = {shape}, got {got}",
            kind="wrong-shape",
            parameter=name,
        )
    return values


def refuse_sparse(model: Model, batch: Batch) -> None:
    if not abilities_of(model).takes_sparse and any(map(is_sparse, leaves(batch))):
        raise DataError(
            f"{type(model).__name__} takes no sparse rows here",
            kind="sparse-rows",
            remedy="Make them dense, with toarray() or to_dense()",
        )


def absorb_weights(
    model: Model, batch: Batch, weights: Tensor | None
) -> tuple[Batch, Tensor | None]:
    """Put the weights into the batch, if the model takes them there."""
    if weights is not None and (path := abilities_of(model).frequency_weights) is not None:
        return path.with_weights(batch, weights), None
    return batch, weights


def weighted_tiles(
    model: Model, num_particles: int, batch: Batch, weights: Tensor | None
) -> Iterator[tuple[Batch, Tensor | None]]:
    start = 0
    for tile in abilities_of(model).tiles(num_particles, batch):
        stop = start + count_rows(tile)
        yield tile, None if weights is None else weights[start:stop]
        start = stop


def log_likelihood(
    model: Model, theta: Theta, batch: Batch, weights: Tensor | None = None
) -> Tensor:
    """`log_prob` summed over rows, `[particles]` in float64. Any `weights` are float64."""
    heartbeat.beat()
    path = abilities_of(model).by_coefficients
    if path is not None and not (coefficients := path.coefficients(theta)).requires_grad:
        return path.row_sums(coefficients, batch, weights, with_gradient=False)[0]
    theta = in_working_dtype(model, theta, batch)
    total = torch.zeros(count_particles(theta), dtype=torch.float64, device=model.device)
    for tile, part in weighted_tiles(model, len(total), batch, weights):
        total = total + sum_rows(_guarded_log_prob(model, theta, tile), part)
    return total


def log_predictive(model: Model, theta: Theta, log_weights: Tensor, batch: Batch) -> Tensor:
    abilities = abilities_of(model)
    if abilities.pooled_densities is not None:
        return abilities.pooled_densities.pooled_log_prob(theta, log_weights, batch)
    parts = (
        (checked_log_prob(model, theta, tile) + log_weights[:, None]).logsumexp(0)
        for tile in abilities.tiles(len(log_weights), batch)
    )
    return joined(parts, count_rows(batch))


def mean_prediction(model: Model, theta: Theta, log_weights: Tensor, x: Batch) -> Tensor:
    abilities = abilities_of(model)
    if abilities.as_data is None:
        refuse_sparse(model, x)
    needs_graph = torch.is_grad_enabled() and abilities.defined.predict  # pooling works in place
    if abilities.pooled_predictions is not None and not needs_graph:
        return abilities.pooled_predictions.pooled_prediction(theta, log_weights, x)
    if isinstance(model, PooledPredictions):  # it predicts from whole rows, which may have gaps
        model.check(x)
        x = abilities.prepare(x)
    else:
        refuse_nonfinite(x)
        x = abilities.cast(x)
    theta, weights = in_working_dtype(model, theta, x), log_weights.exp()
    tiles = abilities.tiles(len(weights), x)
    if abilities.users.predict or (parts := abilities.averages(theta, weights, tiles)) is None:
        values = (for_each_row(model.predict, theta, tile) for tile in tiles)
        parts = (torch.tensordot(weights, each.double(), 1) for each in values)
    return joined(parts, count_rows(x))


def sum_rows(values: Tensor, weights: Tensor | None = None) -> Tensor:
    """Sum the last axis in float64. Groups of 16 go first, which saves most of the casting."""
    if weights is not None:
        return values.double() @ weights
    if values.dtype == torch.float32 and values.shape[-1] % 256 == 0:
        values = values.unflatten(-1, (16, -1)).sum(-2)
    return values.sum(-1, dtype=torch.float64)
