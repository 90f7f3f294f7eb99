"""Pareto-smoothed importance sampling (Vehtari et al., 2024), for draws that have weights.

A draw of weight w counts as that share of the posterior, both in the fit to the tail of the ratios
and in the quantiles that replace it. With equal weights this is the paper's method.
"""

import math

import torch
from torch import Tensor

from torchsmc.runtime import repeatable

#: Fewer ratios than this in the tail give no estimate of its shape.
MIN_TAIL = 5
_LOG_TINY = math.log(torch.finfo(torch.float64).tiny)


def tail_length(num_draws: int, efficiency: float) -> int:
    return math.ceil(min(num_draws / 5, 3 * math.sqrt(num_draws / efficiency)))


def k_threshold(num_draws: float) -> float:
    """Above this k̂, so many draws are too few for a reliable estimate."""
    return min(1 - 1 / math.log10(max(num_draws, 10)), 0.7)


def shrunk(k: Tensor, count: Tensor) -> Tensor:
    """An estimate from `count` ratios, under the paper's prior of ten more with a shape of ½."""
    return (count * k + 5) / (count + 10)


def smooth(log_ratios: Tensor, weights: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """`[rows, draws]`, up to a constant and with the largest `length` smoothed; and each k̂."""
    log_ratios = log_ratios - log_ratios.amax(1, keepdim=True)
    if length < MIN_TAIL:
        return log_ratios, torch.full_like(log_ratios[:, 0], math.inf)
    top, places = log_ratios.topk(length + 1)
    tail, places, cutoff = top[:, :-1], places[:, :-1], top[:, -1:].clamp_min(_LOG_TINY)
    is_inside = tail > cutoff  # copies of the draw at the cutoff are not
    shares, count = weights[places] * is_inside, is_inside.sum(1, keepdim=True)
    shares /= shares.sum(1, keepdim=True)
    k, scale = _fit_pareto((tail.exp() - cutoff.exp()).clamp_min(0), shares, count)
    is_fitted = (count >= MIN_TAIL) & k.isfinite() & (scale > 0)
    survival = repeatable.cumsum(shares, 1) - shares / 2
    quantiles = scale * (-k * survival.log()).expm1() / k
    smoothed = (quantiles + cutoff.exp()).log().clamp_max(0)
    log_ratios.scatter_(1, places, smoothed.where(is_inside & is_fitted, tail))
    return log_ratios, k.where(is_fitted, math.inf)[:, 0]


def _fit_pareto(excess: Tensor, shares: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """The shape and scale, by Zhang and Stephens' (2009) posterior mean of -shape / scale.

    `excess` falls along each row, and only its first `count` entries have a share.
    """
    worth = 1 / shares.square().sum(1, keepdim=True)
    num_nodes = 30 + count.double().sqrt().floor()
    nodes = torch.arange(30 + math.isqrt(excess.shape[1]), device=excess.device).double() + 0.5
    quartile = excess.gather(1, (count - (count + 2) // 4).clamp_max(excess.shape[1] - 1))
    rates = 1 / excess[:, :1] + (1 - (num_nodes / nodes).sqrt()) / (3 * quartile)

    def shapes(rates: Tensor) -> Tensor:
        return ((-rates[..., None] * excess[:, None]).log1p_() @ shares[..., None])[..., 0]

    at_nodes = shapes(rates)
    profile = worth * ((-rates / at_nodes).log() - at_nodes - 1)
    profile = profile.where((nodes < num_nodes) & ~profile.isnan(), -math.inf)
    rate = (profile.softmax(1) * rates).sum(1, keepdim=True)
    k = shapes(rate)
    return shrunk(k, worth), -k / rate
