"""Kernels that spread a cloud out and keep its mean and variance (Liu and West, 2000).

Each particle θ is shrunk to aθ + (1 - a)·mean with a = √(1 - b²), and then drawn from a kernel
of variance b²V about that point, where V is the cloud's variance and b the bandwidth.
"""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchsmc.rejuvenators.proposals import symmetric_noise
from torchsmc.runtime import rng
from torchsmc.runtime.linalg import robust_cholesky, whiten

# A finer grid, or more particles left out, costs more and barely moves b. Not sensitive.
_BANDWIDTHS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0)
_MAX_LEFT_OUT = 256
# No Dirichlet has a variance above m (1 - m). Where one is asked for, this is the precision.
_MIN_PRECISION = 1e-2


def silverman_bandwidth(num_particles: int, dimension: int) -> float:
    """Equation 12 of Balakrishnan and Madigan (2004)."""
    return (4 / ((dimension + 2) * num_particles)) ** (1 / (dimension + 4))


def gaussian_smooth(points: Tensor, bandwidth: float, generator: Generator) -> Tensor:
    """Noise comes in opposite pairs, and the mean and covariance are then restored exactly.

    Any error in them would stay in the cloud for good.
    """
    mean, (count, dimension) = points.mean(0), points.shape
    centred = points - mean
    factor = robust_cholesky(centred.T @ centred / count)
    noise = symmetric_noise((count, dimension), generator)
    noise[1::2] = -noise[: count - 1 : 2]
    white = math.sqrt(1 - bandwidth**2) * whiten(centred, factor) + bandwidth * noise
    white = white - white.mean(0)
    return mean + whiten(white, robust_cholesky(white.T @ white / count)) @ factor.T


def ronning_concentration(points: Tensor, bandwidth: float) -> Tensor:
    """For each particle's simplexes, a Dirichlet with the shrunk mean and about the variance.

    Each entry asks for its own precision, m (1 - m) / (b²V) - 1. Ronning (1989) takes their
    geometric mean over all entries but the last.
    """
    mean = points.mean(0)
    variance = (points - mean).square().mean(0).maximum((1e-13 * mean).square()).clamp_min(1e-300)
    shrunk = torch.lerp(mean, points, math.sqrt(1 - bandwidth**2))
    precisions = (shrunk * (1 - shrunk) / (bandwidth**2 * variance) - 1).clamp_min(_MIN_PRECISION)
    return (shrunk * precisions[..., :-1].log().mean(-1, keepdim=True).exp()).clamp_min(1e-300)


def leave_one_out_bandwidth(simplexes: Sequence[Tensor], families: Tensor) -> float:
    """The b under which the other particles' Dirichlet kernels best predict each particle.

    This is the pseudo-likelihood of Aitchison and Lauder (1985). A particle's copies, which
    share its entry of `families`, are left out with it: they would drive b to zero.
    """
    stride = -(-len(families) // _MAX_LEFT_OUT)
    logs = torch.cat([part[::stride].clamp_min(rng.TINY).log().flatten(1) for part in simplexes], 1)
    is_copy = families[::stride, None] == families
    scores = []
    for bandwidth in _BANDWIDTHS:
        parts = [ronning_concentration(points, bandwidth) for points in simplexes]
        constants = sum(
            (part.sum(-1).lgamma() - part.lgamma().sum(-1)).reshape(len(part), -1).sum(1)
            for part in parts
        )
        log_kernels = logs @ (torch.cat([part.flatten(1) for part in parts], 1) - 1).T + constants
        scores.append(log_kernels.masked_fill_(is_copy, -math.inf).logsumexp(1).mean())
    return _BANDWIDTHS[int(torch.stack(scores).nan_to_num(-math.inf).argmax())]
