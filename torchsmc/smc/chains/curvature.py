"""A posterior's shape from its gradients, with no matrix as large as its Hessian."""

import math

import torch
from torch import Generator, Tensor

from torchsmc.density.target import Factor
from torchsmc.rejuvenators.proposals import symmetric_noise
from torchsmc.smc.chains.coordinates import Mapped, Whitening

#: Points in one pass over the rows. They fill the lanes of a kernel.
NUM_CHAINS = 16
# Curvatures within this factor of 1 are left to the step size. A judgement.
_NEAR_ONE = 1.4
# Numbers in a Krylov basis, and the fewest vectors that it may hold whatever their size.
_MAX_BASIS, _MIN_RANK = 2**22, 256
# Of a difference, in sds of the coordinate that it moves most. Far above rounding.
_STEP = 0.25


def rough_precisions(density: Factor, centre: Tensor, offsets: Tensor) -> Tensor:
    """How fast each slope changes over `offsets`, which differ only in their signs."""
    above, below = density.log_prob_and_gradient(centre + torch.cat([offsets, -offsets]))[1].chunk(
        2
    )
    return (above - below).square().mean(0).sqrt() / (2 * offsets[0].abs())


def conditional_sds(density: Factor, centre: Tensor, offsets: Tensor, widest: Tensor) -> Tensor:
    """Each coordinate's sd given the others, from slopes at `offsets` of about that size.

    Strong correlations make it smaller, which keeps a step along all coordinates at once stable.
    """
    sds = offsets[0].abs()
    found = rough_precisions(density, centre, offsets).rsqrt()
    return found.nan_to_num(0.0, math.inf).clamp(sds / 30, sds * 30).minimum(widest)


def principal_axes(density: Mapped, diagonal: Whitening, generator: Generator) -> Whitening:
    """Adds the axes along which the sds are far off, by the block Lanczos method.

    It goes on while it finds more of them, so that a wholly dense Hessian is measured whole.
    """
    standard, dimension = density.through(diagonal), len(diagonal.centre)
    most = min(dimension, max(_MAX_BASIS // dimension, _MIN_RANK))
    basis = products = diagonal.axes
    block = symmetric_noise((NUM_CHAINS // 2, dimension), generator)
    curvatures, due, last = diagonal.stretches, 4 * len(block), (0, math.inf)
    while len(basis) < most:
        block = _orthonormal(block[: most - len(basis)], basis)
        basis, block = torch.cat([basis, block]), _times_precision(standard, block)
        products = torch.cat([products, block])
        if len(basis) < min(due, most):
            continue
        inner = basis @ products.T
        curvatures, turn = torch.linalg.eigh((inner + inner.T) / 2)
        found = int(_are_far_off(curvatures, 2.0).sum()), float(curvatures.abs().min())
        if found[0] <= 1.1 * last[0] and found[1] > last[1] / 1.2:
            break
        due, last = len(basis) * 3 // 2, found
    chosen = _are_far_off(curvatures, _NEAR_ONE)
    stretches = curvatures[chosen].abs().clamp_min(1e-12).rsqrt()
    return Whitening(diagonal.centre, diagonal.sds, turn[:, chosen].T @ basis, stretches)


def fitted_to_draws(points: Tensor, scores: Tensor, directions: Tensor) -> Whitening:
    """What is left to whiten: each coordinate, and the space of a few `directions`.

    Its Σ has Σ Cov(scores) Σ = Cov(points), which for a Gaussian is exact from any sample.
    """
    centre, slope = points.mean(0), scores.mean(0)
    x, g = points - centre, scores - slope
    sds = (x.norm(dim=0) / g.norm(dim=0)).sqrt().nan_to_num(1.0, 1.0).clamp(1e-3, 1e3)
    basis = torch.linalg.qr((directions * sds).T).Q
    x, g = x @ (basis / sds[:, None]), g @ (basis * sds[:, None])
    ridge = torch.eye(basis.shape[1], dtype=x.dtype, device=x.device)
    root = torch.linalg.cholesky_ex(x.T @ x + ridge).L
    values, axes = torch.linalg.eigh((root.T @ (g.T @ g + ridge) @ root).nan_to_num(1.0, 1.0, 1.0))
    factor = root @ axes * values.clamp_min(1e-12) ** -0.25
    variances, turn = torch.linalg.eigh((factor @ factor.T).nan_to_num(1.0, 1.0, 1.0))
    fit = Whitening(centre, sds, (basis @ turn).T, variances.clamp(1e-8, 1e8).sqrt())
    # Scores average to zero, so a Newton step takes the noise out of the mean.
    image = fit(slope[None])
    return Whitening(fit(image.pull_back(slope[None])).points[0], sds, fit.axes, fit.stretches)


def _times_precision(standard: Factor, vectors: Tensor) -> Tensor:
    lengths = _STEP / vectors.abs().amax(1, keepdim=True)
    steps = vectors * lengths
    above, below = standard.log_prob_and_gradient(torch.cat([steps, -steps]))[1].chunk(2)
    products = (below - above) / (2 * lengths)
    return products.where(products.isfinite().all(1, keepdim=True), vectors)


def _orthonormal(block: Tensor, basis: Tensor) -> Tensor:
    for _ in range(2):  # once leaves too much of the basis in a block that lay nearly within it
        block = torch.linalg.qr((block - block @ basis.T @ basis).T).Q.T
    return block


def _are_far_off(curvatures: Tensor, factor: float) -> Tensor:
    return (curvatures < 1 / factor) | (curvatures > factor)
