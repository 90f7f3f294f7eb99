"""New outcomes of a regression, and their quantiles with little or no simulation."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.protocols import QuantileFinder
from torchsmc.core.quantiles import quantiles
from torchsmc.data.batch import Batch, refuse
from torchsmc.errors import ArgumentError, DataError
from torchsmc.families.base import Binary, Classes, Continuous, Counts, Family
from torchsmc.families.parameters import counts
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.intervals import add_recurrence
from torchsmc.problems import option
from torchsmc.runtime import repeatable, rng

# Draws of the noise, of which an evenly spaced few serve all rows. They leave an error of 0.004 sd
# at the ends of a 95% interval.
_NOISE_POOL = 2**19
# Adding up the probabilities of more counts than this takes longer than simulating.
_MOST_COUNTS = 2000
# With plenty of data the particles differ little, and this many of them are enough.
_FEW_PARTICLES = 128
# The exp of anything less is close to underflowing.
_LEAST_LOG = -600.0
_GOLDEN = (math.sqrt(5) - 1) / 2


class LinearPredictor(NamedTuple):
    """Rows as a family sees them."""

    #: `[particles, rows]`, or `[particles, predictors, rows]`.
    eta: Tensor
    #: The sd that the effects of new levels add to η, if any row has one.
    spread: Tensor | None = None


def known_of(family: Family, x: Batch) -> list[Tensor]:
    """What follows the extras in `simulate`: each row's trials or standard error, if any."""
    if family.known == "se":
        if not isinstance(x, Mapping) or not {"se", "y"} & set(x):
            cause, remedy = "outcomes need each row's standard error", 'Pass {"x": x, "se": se}'
            raise DataError(cause, kind="no-errors", parameter="se", remedy=remedy)
        return [(x["se"] if "se" in x else x["y"][:, 1]).double().reshape(-1)]
    if family.known is None:
        return []
    if not isinstance(x, Mapping) or not {"trials", "y"} & set(x):
        raise DataError(
            "binomial outcomes need each row's number of trials",
            kind="no-trials",
            parameter="trials",
            remedy='Pass {"x": x, "trials": n}',
        )
    name, shapes = ("trials", [(), (1,)]) if "trials" in x else ("y", [(2,)])
    if x[name].shape[1:] not in shapes:
        raise DataError(
            '"trials" must have shape [rows], or else "y" [rows, 2]', kind="shape", parameter=name
        )
    rule = counts()
    refuse(rule.is_broken(x[name].double()), x[name], rule.cause)
    return [x[name].double().reshape(len(x[name]), -1).sum(1)]


def unordered() -> ArgumentError:
    return ArgumentError(
        "unordered classes have no interval",
        kind="no-interval",
        parameter="of",
        remedy=f"For one on each class's probability, use {option('of', 'mean')}",
    )


def draw(family: Family, eta: Tensor, extras: Sequence[Tensor], x: Batch) -> Tensor:
    """An outcome for each η, from the global RNG."""
    return family.simulate(eta.double(), *(e.double() for e in extras), *known_of(family, x))


def quantile_finder(
    family: Family,
    extras: Tensor,
    predictor: Callable[[Batch], LinearPredictor],
    levels: list[float],
    of: str,
    count: int,
    row_extras: Callable[[Batch], Sequence[Tensor]] | None = None,
) -> QuantileFinder:
    """For equally weighted particles. Any noise comes in `count` draws, which all rows share.

    `extras` is `[numbers, particles]`. Where some follow predictors, `row_extras` gives them all.
    """
    has_shortcut = isinstance(family, Binary | Classes | Continuous | Counts)
    if family.predicted or not has_shortcut:
        of_rows = row_extras or (lambda _: list(extras[..., None]))
        return partial(_by_simulation, family, predictor, of_rows, levels, of, count)
    extras, size = extras.double(), extras.shape[1]
    picks, noise = torch.arange(-(-count // size) * size, device=extras.device) % size, None
    if of == "outcome" and isinstance(family, Continuous):
        picks, noise = _balanced_noise(family, extras, len(picks))
    elif of == "outcome" and family.has_many_predictors:
        raise unordered()
    picked, normals = extras[:, picks], _even_normals(len(picks), extras.device)[:, None]

    def find(x: Batch) -> Tensor:
        (eta, spread), own = predictor(x), extras
        if spread is not None or noise is not None:
            eta, own = eta.index_select(0, picks), picked
        if spread is not None:
            eta = eta + spread.index_select(0, picks) * normals
        if noise is not None:
            assert isinstance(family, Continuous)
            return family.outcome(quantiles(eta.add_(noise[:, None]), levels))
        if of == "outcome" and isinstance(family, Counts):
            return _of_counts(family, eta.double(), own, known_of(family, x), levels, count)
        means = family.mean(eta, *own[..., None].to(eta.dtype))
        if of == "mean":
            return quantiles(means, levels)
        assert isinstance(family, Binary | Classes)
        chances = means.mean(0).double()
        is_binary = isinstance(family, Binary)
        below = 1 - chances[:, None] if is_binary else repeatable.cumsum(chances, 1)[:, :-1]
        return torch.stack([(below < level).sum(1) for level in levels]).double()

    return find


def _by_simulation(
    family: Family,
    predictor: Callable[[Batch], LinearPredictor],
    row_extras: Callable[[Batch], Sequence[Tensor]],
    levels: list[float],
    of: str,
    count: int,
    x: Batch,
) -> Tensor:
    (eta, spread), extras = predictor(x), row_extras(x)
    if of == "mean" and spread is None:
        return quantiles(family.mean(eta, *extras), levels)

    def one_round() -> Tensor:
        drawn = eta if spread is None else eta + spread * torch.randn_like(spread)
        return family.mean(drawn, *extras) if of == "mean" else draw(family, drawn, extras, x)

    return quantiles(torch.cat([one_round() for _ in range(0, count, len(eta))]), levels)


def _balanced_noise(family: Continuous, extras: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Particles and their noise: a sample of the pair that is stratified by the noise."""
    stride, size = max(1, _NOISE_POOL // count), extras.shape[1]
    owners = torch.arange(count * stride, device=extras.device) % size
    noise, order = family.noise(*extras[:, owners]).sort()
    return owners[order[stride // 2 :: stride]], noise[stride // 2 :: stride].contiguous()


def _even_normals(count: int, device: torch.device) -> Tensor:
    """The normal's quantiles, in an order in which any stretch covers them evenly."""
    ranks = (torch.arange(count, device=device).double() * _GOLDEN).frac().argsort().argsort()
    return torch.special.ndtri((ranks.double() + 0.5) / count)


def _of_counts(
    family: Counts,
    eta: Tensor,
    extras: Tensor,
    trials: list[Tensor],
    levels: list[float],
    count: int,
) -> Tensor:
    """By adding up the probabilities of small counts. Large ones are simulated."""
    stride = _stride(family, eta, extras, trials, count)
    eta, extras = eta[::stride], extras[:, ::stride]
    log_first, a, b = family.recurrence(eta, *extras[..., None], *trials)
    b, found = b.expand_as(a), eta.new_full((len(levels), eta.shape[1]), math.nan)
    is_small = (log_first > _LEAST_LOG).all(0) & ((a / (1 - b)).mean(0) < _MOST_COUNTS / 2)
    if is_small.any():
        parts = (part if is_small.all() else part[:, is_small] for part in (log_first.exp(), a, b))
        found[:, is_small] = _by_recurrence(*parts, levels=levels)
    if (rest := found.isnan().any(0)).any():
        draw = partial(
            family.simulate, eta[:, rest], *extras[..., None], *(n[rest] for n in trials)
        )
        found[:, rest] = quantiles(torch.cat([draw() for _ in range(0, count, len(eta))]), levels)
    return found


def _stride(family: Counts, eta: Tensor, extras: Tensor, trials: list[Tensor], count: int) -> int:
    """The thinning of the particles that leaves an eighth of the error of `count` simulations."""
    if (most := len(eta) // _FEW_PARTICLES) < 2:
        return 1
    _, a, b = family.recurrence(eta[::most], *extras[:, ::most, None], *trials)
    mean = a / (1 - b)
    sd = (mean / (1 - b)).sqrt()
    spread = ((mean + 2 * sd).std(0) / (sd.mean(0) + rng.TINY)).nan_to_num(math.inf).max()
    return int((len(eta) / (8 * count * spread.square())).clamp(1, most))


def _by_recurrence(terms: Tensor, a: Tensor, b: Tensor, *, levels: list[float]) -> Tensor:
    """From each particle's P(0), which is used up. NaN for a level that is not reached."""
    wanted = terms.new_tensor(levels)[:, None] * len(terms)
    found, total = terms.new_zeros(len(levels), terms.shape[1]), torch.zeros_like(terms[0])
    terms, a, b, first = terms.contiguous(), a.contiguous(), b.contiguous(), 0
    while first < _MOST_COUNTS and (total < wanted).any():
        sums = terms.new_zeros(8 + first // 2, terms.shape[1])
        if compiled_for(terms):
            add_recurrence(terms.numpy(), a.numpy(), b.numpy(), first, sums.numpy())
        else:
            for k, part in enumerate(sums, first):
                part += terms.sum(0)
                terms *= (a + b * k) / (k + 1)
        below = total + repeatable.cumsum(sums, 0)
        found += (below < wanted[:, None]).sum(1)
        total, first = below[-1], first + len(sums)
    return found.where(total >= wanted, math.nan)
