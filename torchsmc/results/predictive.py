"""Simulated outcomes and predictive intervals, a tile of rows at a time."""

import math
from collections.abc import Callable
from functools import partial
from itertools import chain
from numbers import Integral

import torch
from torch import Generator, Tensor
from tqdm.auto import tqdm

from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of, running
from torchsmc.core.arguments import one_of, whole_number
from torchsmc.core.evaluation import for_each_row
from torchsmc.core.features import for_each_block, needs_gradient, read_features, require_one_shape
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.protocols import (
    Draws,
    PooledPredictions,
    QuantileFinder,
)
from torchsmc.core.quantiles import quantiles
from torchsmc.core.simulation import drawing, require_simulate
from torchsmc.data.batch import Batch, count_bytes, count_rows, refuse_nonfinite, take
from torchsmc.errors import ArgumentError, RowError, brief
from torchsmc.models import MarginalRegression, MultilevelRegression
from torchsmc.runtime import resampling, rng
from torchsmc.runtime.memory import require_memory

# An interval takes at least this many draws in each tail, which leaves an error of at most
# 0.06 sd at the ends of a 95% interval. Few rows get more, up to a total of `_CHEAP_DRAWS`.
_TAIL_DRAWS, _CHEAP_DRAWS = 50, 2**23
_FEWEST_DRAWS, _PLENTY_OF_DRAWS, _MOST_DRAWS = 2000, 2**15, 2**20
# Copies of a particle and of a row in a trial. So many independent draws never all agree by chance
# in two calls, and on another value in each.
_COPIES = 32

#: From particles and rows to `[particles, rows, ...]`. It may draw from the global RNG.
RowMethod = Callable[[Theta, Batch], Tensor]


def tails_of(interval: float) -> list[float]:
    if not 0 < interval < 1:
        cause = f"interval must lie between 0 and 1, got {brief(interval)}"
        raise ArgumentError(cause, kind="out-of-range", parameter="interval")
    return [(1 - interval) / 2, (1 + interval) / 2]


def pick_draws(posterior: Draws, num_draws: int, generator: Generator) -> Theta:
    """Equally weighted draws in a random order, which repeat as little as the weights allow."""
    return take(posterior.draws, pick_places(posterior, num_draws, generator, posterior.draws))


def pick_places(posterior: Draws, num_draws: int, generator: Generator, copied: Theta) -> Tensor:
    """The places of those draws, if there is room for so many of the parameters in `copied`."""
    num_draws, weights = whole_number("num_draws", num_draws, 1), posterior.log_weights.exp()
    size = num_draws * (16 + count_bytes(copied) // len(weights))
    require_memory(size, f"{num_draws:,} draws", "Ask for fewer", weights.device)
    shuffled = rng.uniform(weights.shape, generator).argsort()
    picks = shuffled[resampling.systematic(weights[shuffled], num_draws, generator)]
    return picks[rng.uniform(picks.shape, generator).argsort()]


def predict(model: Model, posterior: Draws, x: object) -> Tensor:
    """`[rows, ...]`, with a graph only if `x` has one."""
    is_tracked = needs_gradient(x)
    with running(model), torch.set_grad_enabled(is_tracked):
        mean = partial(evaluation.mean_prediction, model, posterior.draws, posterior.log_weights)
        parts = for_each_block(mean, read_features(x, model))
        require_one_shape([part.shape[1:] for part in parts])
        return parts[0] if len(parts) == 1 else torch.cat(parts)


def require_room(num_draws: int, num_rows: int, bytes_each: int, device: torch.device) -> None:
    require_memory(
        num_draws * num_rows * bytes_each,
        f"{num_draws:,} draws of {num_rows:,} rows",
        "Ask for fewer of either, or use predict_interval, which keeps no draws",
        device,
    )


def simulate(
    model: Model,
    theta: Theta,
    x: object,
    generator: Generator,
    progress: bool = False,
    of: str | RowMethod = "outcome",
) -> Tensor:
    """`[particles, rows, ...]`."""
    with drawing(model, generator):
        method = _method(model, of)
        rows, count = _read(model, x, method), count_particles(theta)
        theta = _cast(model, theta, rows[0])
        if of == "outcome":
            _refuse_shared_noise(model, theta, rows[0])
        return _by_tiles(model, partial(for_each_row, method, theta), rows, count, progress)


def predict_interval(
    model: Model,
    posterior: Draws,
    x: object,
    interval: float,
    of: str | RowMethod,
    progress: bool = False,
) -> Tensor:
    """`[2, rows, ...]`."""
    levels, generator = tails_of(interval), rng.make_generator(0, model.device)
    with drawing(model, generator):
        method = _method(model, of)
        rows = _read(model, x, method)
        affordable = min(_CHEAP_DRAWS // sum(map(count_rows, rows)), _PLENTY_OF_DRAWS)
        count = min(max(_FEWEST_DRAWS, affordable, round(_TAIL_DRAWS / levels[0])), _MOST_DRAWS)
        theta = _cast(model, _evenly_weighted(posterior, count, generator), rows[0])
        size = count_particles(theta)
        if of == "outcome":
            _refuse_shared_noise(model, theta, rows[0])
        # A mean is random only through a new level's effects. Otherwise one call says all.
        is_random = of == "outcome" or isinstance(model, MultilevelRegression | MarginalRegression)
        repeats = math.ceil(count / size) if is_random else 1

        def by_simulation(tile: Batch) -> Tensor:
            draws = [for_each_row(method, theta, tile) for _ in range(repeats)]
            return quantiles(torch.cat(draws), levels)

        find: QuantileFinder = by_simulation
        if isinstance(of, str) and (fast := abilities_of(model).quantiles) is not None:
            find = fast.quantile_finder(theta, levels, of, count)
        # Tiles that fit in cache for one call, unless all the repeats would take much memory.
        return _by_tiles(model, find, rows, max(size, size * repeats // 8), progress)


def _method(model: Model, of: str | RowMethod) -> RowMethod:
    if callable(of):
        return of
    if one_of("of", of, "outcome", "mean") == "mean":
        return abilities_of(model).simulate_mean
    require_simulate(model)
    return model.simulate


def _read(model: Model, x: object, method: RowMethod) -> list[Batch]:
    """Checked rows. A number stands for so many rows with no columns."""
    if isinstance(x, Integral):
        return [abilities_of(model).anchor.new_empty(whole_number("the number of rows", x, 1), 0)]

    def try_out(theta: Theta, rows: Batch) -> Tensor:
        return method(_cast(model, theta, rows), abilities_of(model).cast(rows))

    def checked(rows: Batch) -> Batch:
        evaluation.refuse_sparse(model, rows)
        # A mixture is asked about whole rows, which may have gaps.
        (model.check if isinstance(model, PooledPredictions) else refuse_nonfinite)(rows)
        return rows

    return for_each_block(checked, read_features(abilities_of(model).data_from(x), model, try_out))


def _refuse_shared_noise(model: Model, theta: Theta, x: Batch) -> None:
    """Noise that is broadcast gives the right shape, and intervals that mean nothing."""
    if not abilities_of(model).users.simulate:
        return
    copies = torch.zeros(_COPIES, dtype=torch.int64, device=model.device)
    rows = abilities_of(model).cast(take(x, copies))
    first, second = (for_each_row(model.simulate, take(theta, copies), rows) for _ in range(2))
    if not ((first < second) | (first > second)).any():
        return
    for axis, name in enumerate(("particles", "rows")):
        if all((drawn == drawn.narrow(axis, 0, 1)).all() for drawn in (first, second)):
            raise ArgumentError(
                f"simulate gives all {name} the same random numbers",
                kind="shared-noise",
                parameter="simulate",
                remedy="Draw one for each particle and row, as torch.randn_like(mean) does for a "
                "mean of shape [particles, rows]",
            )


def _cast(model: Model, theta: Theta, x: Batch) -> Theta:
    return evaluation.in_working_dtype(model, theta, x)


def _evenly_weighted(posterior: Draws, most: int, generator: Generator) -> Theta:
    """The draws themselves where they will do, as group effects are costly to copy."""
    log_weights = posterior.log_weights
    is_even = bool((log_weights == log_weights[0]).all())
    if is_even and len(log_weights) <= most:
        return posterior.draws
    return pick_draws(posterior, min(most, 8 * len(log_weights)), generator)


def _by_tiles(
    model: Model,
    compute: Callable[[Batch], Tensor],
    blocks: list[Batch],
    num_particles: int,
    progress: bool,
) -> Tensor:
    """The tiles' results, joined on axis 1."""
    whole, start, total = None, 0, sum(map(count_rows, blocks))
    with tqdm(
        total=total, unit=" rows", unit_scale=True, leave=False, delay=1, disable=not progress
    ) as bar:
        for tile in chain(*(abilities_of(model).tiles(num_particles, x) for x in blocks)):
            try:
                part = compute(abilities_of(model).cast(tile))
            except RowError as error:
                raise RowError(start + error.row, error.cause) from None
            if whole is None:
                require_room(len(part), total, count_bytes(part[0, 0]), part.device)
                whole = part.new_empty(len(part), total, *part.shape[2:])
            require_one_shape([whole.shape[2:], part.shape[2:]])
            whole[:, start : start + part.shape[1]] = part
            start += part.shape[1]
            bar.update(part.shape[1])
    assert whole is not None
    return whole
