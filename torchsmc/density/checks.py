"""Slips in a user's model that would otherwise give a wrong posterior without a sign."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of
from torchsmc.core.evaluation import sum_rows
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_rows, map_batch, take
from torchsmc.density.cloud import Cloud
from torchsmc.density.derivatives import value_and_gradient
from torchsmc.density.target import draw_prior
from torchsmc.errors import ArgumentError
from torchsmc.problems import Problem
from torchsmc.runtime import repeatable, rng
from torchsmc.runtime.compiled import uncompiled
from torchsmc.runtime.devices import is_device_failure

# Stein's test: more draws see smaller slips, and cost time. Its terms can have heavy tails, so
# it allows many standard errors. Both are judgements.
_NUM_DRAWS = 2000
_MAX_SCORE = 8.0
# Of one parameter, and in one round of draws. More cost memory. Not sensitive.
_TESTED_ENTRIES, _NUMBERS_AT_ONCE = 512, 2**21
# Rows on which float32 is compared with float64. Not sensitive.
_ROUNDED_ROWS = 4096
FLOAT32_ROUNDING = Problem(
    "float32-rounding",
    "float32 rounding in log_prob is large enough to matter",
    "Call model.double()",
)


def check_independence(space: Space, batch: Batch) -> None:
    """A particle's value on a row must not depend on what else is in the call, or on chance."""
    model, positions, name = space.model, space.landmarks(3), type(space.model).__name__
    abilities = abilities_of(model)
    if abilities.is_built_in or not abilities.defined.log_prob:
        return
    if not _agree(space.log_prior(positions)[1:], space.log_prior(positions[1:])):
        raise ArgumentError(
            f"{name}.log_prior mixes the particles",
            kind="mixed-particles",
            parameter="log_prior",
            remedy="Sum over all axes but the first",
        )
    rows, theta = take(batch, slice(7)), space.constrain(positions)
    skip = int(count_rows(rows) > 1)
    part = evaluation.checked_log_prob(
        model, take(theta, slice(1, None)), take(rows, slice(skip, None))
    )
    if not _agree(evaluation.checked_log_prob(model, theta, rows)[1:, skip:], part):
        raise ArgumentError(
            f"{name}.log_prob gives a particle and a row a value that depends on the other "
            "particles, the other rows or chance. Rows must be independent given theta",
            kind="dependent-rows",
            parameter="log_prob",
            remedy="For a time series, write a SequenceModel or put the lags in each row. Pass a "
            "Gaussian process as one row: see docs/time-series.md",
        )


def _agree(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, rtol=1e-3, atol=1e-3, equal_nan=True)


def is_too_coarse(space: Space, cloud: Cloud, batches: Sequence[Batch]) -> bool:
    """Whether float32 rounding, as of large counts' terms, visibly changes the weights."""
    model, abilities = space.model, abilities_of(space.model)
    if abilities.is_built_in or not batches or abilities.working_dtype(batches[0]) != torch.float32:
        return False
    theta, rows = space.constrain(cloud.spread_out(8)), take(batches[0], slice(_ROUNDED_ROWS))
    precise = map_batch(lambda x: x.double() if x.is_floating_point() else x, rows)
    try:
        with uncompiled():  # another dtype would be compiled anew
            exact = sum_rows(evaluation.checked_log_prob(model, theta, precise))
        errors = exact - evaluation.log_likelihood(model, theta, rows)
    except RuntimeError as error:
        if is_device_failure(error):
            raise
        return False  # float32 layers or matrices leave nothing to compare with
    return bool(
        errors.std(correction=0) * math.sqrt(sum(map(count_rows, batches)) / count_rows(rows)) > 0.2
    )


def prior_draws_disagree(space: Space) -> bool:
    """Stein's test of `sample_prior` against `log_prior`: E[f' + f ∇ log p] = 0 for bounded f."""
    model = space.model
    if not abilities_of(model).users.sample_prior:
        return False
    generator, columns = rng.make_generator(0, model.device), _tested_columns(space)
    # In rounds, so that a wide model's draws are never all held at once.
    rounds = math.ceil(_NUM_DRAWS * space.dimension / _NUMBERS_AT_ONCE)
    count, kept = math.ceil(_NUM_DRAWS / rounds), []
    middle, impossible, is_smooth = None, 0.0, True
    for _ in range(rounds):
        draws = space.unconstrain(draw_prior(model, count, generator))
        values, scores = value_and_gradient(space.log_prior, draws)
        impossible += float(values.isneginf().double().mean()) / rounds
        middle = repeatable.median(draws) if middle is None else middle
        is_smooth &= not _has_walls(space.log_prior, draws, middle)
        is_smooth &= bool(scores.isfinite().all())
        kept.append((draws[:, columns], scores[:, columns]))
    if impossible > 0.01:
        return True
    if not is_smooth:
        return False
    draws, scores = map(torch.cat, zip(*kept, strict=True))
    scale = repeatable.median_deviation(draws)
    smooth = ((draws - repeatable.median(draws)) / scale).tanh()
    bump = 1 - smooth.square()
    terms = torch.cat([bump * (scores - 2 * smooth / scale), bump / scale + smooth * scores], 1)
    return bool((terms.mean(0).abs() > _MAX_SCORE * terms.std(0) / math.sqrt(_NUM_DRAWS)).any())


def _tested_columns(space: Space) -> list[int]:
    """Evenly spaced ones of each parameter, whose entries mostly share one line of code."""
    spans = (range(space.dimension)[block.columns] for block in space.blocks.values())
    return [column for span in spans for column in span[:: 1 + len(span) // _TESTED_ENTRIES]]


def _has_walls(log_density: Callable[[Tensor], Tensor], draws: Tensor, centre: Tensor) -> bool:
    """The identity fails at an edge, such as that of an ordering."""
    return not log_density(centre + 2 * (draws - centre)).isfinite().all()
