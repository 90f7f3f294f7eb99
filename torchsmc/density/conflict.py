"""Priors that a posterior may suffer from. Nothing here reads a row."""

import math
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Distribution, MultivariateNormal, constraints

from torchsmc.core import priors as prior_tools
from torchsmc.core import tails
from torchsmc.core.abilities import abilities_of
from torchsmc.core.labels import is_exchangeable
from torchsmc.core.model import Model, Theta, tile_budget
from torchsmc.core.ordering import increasing
from torchsmc.core.space import Block, Space
from torchsmc.data.batch import joined
from torchsmc.density.target import draw_prior
from torchsmc.runtime import rng

# Enough to place a prior's 1% point, or to see a share of 2%. Not sensitive.
_NUM_PRIOR_DRAWS = 1000
# The rest are judgements. A posterior this many sds into its prior's tail is always reported.
_FAR = 4.4
# The share of fits whose truth is a draw from the prior and that still show a conflict.
_FALSE_ALARMS = 0.002
# A conflict matters if the prior moves the mean by this many posterior sds.
_SHIFT = 2.0
# The least share of a prior's variance that the rows count as having removed. A likelihood that is
# far from Gaussian, as that of one rare event is, can shift a prior by an sd and not narrow it.
_LEAST_LEARNED = 0.2
# With more of a prior at the edge of floating point, the evidence is off by over 0.02.
_AT_EDGE = 0.02


def in_conflict(space: Space, draws: Theta) -> Theta:
    """For each entry, whether the rows contradict its prior. `draws` have equal weights.

    On the scale on which a prior is N(0, 1), a posterior with variance v has a mean that varies
    over data sets with variance 1 - v. A mean beyond that is a conflict. The derivative of the
    mean in a power of the prior is Cov(θ, log p(θ)), and over 1 - v it is the prior's whole shift.
    """
    model, abilities = space.model, abilities_of(space.model)
    if not abilities.samples_own_prior:
        return {}  # the declared priors are only placeholders
    scaled = abilities.scaled_prior
    is_plain = (abilities.has_plain_prior or scaled is not None) and not is_exchangeable(model)
    limit = -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / max(space.dimension, 1))
    found: Theta = {}
    prior_draws: Theta = {}
    for name, block in space.blocks.items():
        is_real = block.support in (constraints.real, increasing) and block.middle is None
        is_scale = block.support in (constraints.positive, constraints.nonnegative)
        scores = _normal_scores(model.priors[name], draws[name]) if is_plain else None
        if scores is None and (is_real or is_scale):
            prior_draws = prior_draws or _prior_draws(model)
            scores = _empirical_scores(prior_draws[name], draws[name])
        if scores is None:
            continue
        mean = scores.mean(0)
        learned = (1 - (scores - mean).square().mean(0)).clamp_min(_LEAST_LEARNED)
        # A bounded parameter has no tail, and a small scale is by itself no cause for alarm.
        outward = mean.abs() if is_real else mean * is_scale
        conflicts = (mean.abs() if is_plain else outward) > limit * learned.sqrt()
        if conflicts.any():
            conflicts &= _pull(model, draws, name).abs() > _SHIFT * learned
        found[name] = conflicts | (outward > _FAR)
    for each in scaled.shrinkages if scaled else ():  # the scales that they share speak for them
        found[each.name][..., list(each.entries)] = False
        size = found[each.name][..., list(each.entries)].numel()
        for own in (found[name] for name in each.scales):
            own &= own.numel() < size
    return found


def _prior_draws(model: Model) -> Theta:
    return draw_prior(model, _NUM_PRIOR_DRAWS, rng.make_generator(0, model.device))


def _pull(model: Model, draws: Theta, name: str) -> Tensor:
    if abilities_of(model).scaled_prior:  # whose effects' density is no part of a scale's prior
        log_prior = model.priors[name].log_prob(draws[name]).reshape(len(draws[name]), -1).sum(1)
    else:
        log_prior = model.log_prior({key: value.to(model.dtype) for key, value in draws.items()})
    log_prior, values = log_prior.double(), draws[name]
    standard = (values - values.mean(0)) / values.std(0)
    return torch.tensordot(log_prior - log_prior.mean(), standard, 1) / len(values)


def _normal_scores(prior: Distribution, values: Tensor) -> Tensor | None:
    """Φ⁻¹ of each entry's prior CDF, where there is a formula for that or one near it."""
    law = prior_tools.entrywise(prior)
    if isinstance(law, MultivariateNormal):
        return (values - law.mean) / law.stddev
    if isinstance(law, Beta | Dirichlet):
        counts = tails.counts_of(law)
        own, rest = counts, counts.sum(-1, keepdim=True) - counts
        if isinstance(law, Beta):
            own, rest = own[..., 0], rest[..., 0]
        spread = (own.polygamma(1) + rest.polygamma(1)).sqrt()
        # A peaked one is near normal in its logit. Any other pulls like less than one row.
        is_peaked = (own > 1) & (rest > 1)
        return ((values.logit() - own.digamma() + rest.digamma()) / spread).where(is_peaked, 0.0)
    try:
        return torch.special.ndtri(law.cdf(values).clamp(1e-15, 1 - 1e-15))
    except NotImplementedError:
        return None


def _empirical_scores(prior_draws: Tensor, values: Tensor) -> Tensor:
    """The same from draws, going on in a straight line beyond their 1% and 99% points."""
    width = max(1, tile_budget(values.device) // len(prior_draws))
    tiles = (each.reshape(len(each), -1).split(width, 1) for each in (prior_draws, values))
    return joined(map(_scores_of_tile, *tiles), values[0].numel(), 1).reshape(values.shape)


def _scores_of_tile(prior_draws: Tensor, values: Tensor) -> Tensor:
    count, edge = len(prior_draws), NormalDist().inv_cdf(0.99)
    columns = prior_draws.T.contiguous().cpu().numpy()
    ordered = torch.from_numpy(np.sort(columns)).to(values.device)  # far faster than torch's
    points = values.T.contiguous()
    low, middle, high = (ordered[:, count * percent // 100, None] for percent in (1, 50, 99))
    shares = torch.searchsorted(ordered, points).double() / count
    scores = torch.special.ndtri(shares.clamp(0.01, 0.99))
    scores = torch.where(points > high, edge * (points - middle) / (high - middle), scores)
    scores = torch.where(points < low, edge * (points - middle) / (middle - low), scores)
    return scores.T


def at_edge_of_floating_point(space: Space) -> list[str]:
    """Parameters much of whose prior rounds to an end of its support, where moves cannot follow."""
    model, abilities = space.model, abilities_of(space.model)
    has_tails = abilities.has_plain_prior and not is_exchangeable(model)  # aligning rounds them
    names = [
        name
        for name, block in space.blocks.items()
        if block.transform is not None
        and (block.support is constraints.simplex or not block.support.event_dim)
        and not (has_tails and tails.are_known(model.priors[name]))
    ]
    if not names or not abilities.samples_own_prior:
        return []
    draws = _declared_draws(model, names) if abilities.has_plain_prior else _prior_draws(model)
    dtype = model.dtype if abilities.users.log_prior else torch.float64
    return [
        name for name in names if _share_at_edge(space.blocks[name], draws[name], dtype) > _AT_EDGE
    ]


def _declared_draws(model: Model, names: list[str]) -> Theta:
    with rng.borrowed_global_rng(rng.make_generator(0, model.device)):
        return {name: prior_tools.sample(model.priors[name], _NUM_PRIOR_DRAWS) for name in names}


def _share_at_edge(block: Block, values: Tensor, dtype: torch.dtype) -> float:
    limits, support = torch.finfo(dtype), block.support
    at_edge = values.abs() > limits.max / 4
    for end in (getattr(support, "lower_bound", 0), getattr(support, "upper_bound", math.nan)):
        at_edge |= (values - end).abs() <= 4 * limits.tiny + 2 * limits.eps * abs(end)
    return float(at_edge.reshape(len(values), -1).any(1).double().mean())


def across_the_cut(space: Space, draws: Theta) -> Theta:
    """For each angle, whether it lies about where its turn ends, so that its draws are split."""
    return {
        name: ((draws[name] - block.middle).cos().mean(0) < -0.5)
        & ((draws[name] > block.middle).double().std(0) > 0.1)
        for name, block in space.blocks.items()
        if block.middle is not None
    }
